"""A new likelihood is one file: this one. Nothing in the package knows of it."""

from dataclasses import dataclass

import numpy as np
import pytest
from conftest import dome, dome_table
from scipy import stats

import icecal_dist as ic
from icecal_dist.likelihoods.base import Likelihood
from icecal_dist.sampling.priors import Prior
from icecal_dist.sampling.sampler import PlainTarget


@dataclass(frozen=True)
class SummitTarget(PlainTarget):
    summit: float
    prior: Prior

    @property
    def parameters(self):
        return len(self.prior.space.names)

    def features(self, levels):
        return stats.norm.logpdf(self.prior.values(levels)[:, 1:], self.summit, 100)


class SummitLikelihood(Likelihood):
    """The highest observed value is the dome's height, give or take 100 m."""

    name = "summit"
    version = 1

    def target(self, subsamples, prepared, prior):
        return SummitTarget(max(np.nanmax(datum.values) for datum in self.data), prior)

    @classmethod
    def describe(cls, attrs):
        return "Only the summit was compared."


def test_a_likelihood_of_ones_own_goes_from_calibrate_to_a_report(store):
    table = dome_table(16)
    emulator = ic.fit(ic.ingest(dome(table), table, store, outputs="volume"), "paper", thickness_components=2)
    observed = dome(table.assign(height=2000))[0].drop_vars("run")
    posterior = ic.calibrate(emulator, observed, likelihood="summit")
    height = posterior["posterior"]["height"].values.ravel()
    assert stats.kstest(height, stats.norm(observed.max(), 100).cdf).statistic < 0.05
    assert "radius" in posterior["warnings"].attrs["uninformed"]
    assert "Only the summit was compared." in ic.report(emulator.study).read_text(encoding="utf-8")
    with pytest.raises(ic.InputError, match="Did you mean 'summit'"):
        ic.calibrate(emulator, observed, likelihood="sumit")
