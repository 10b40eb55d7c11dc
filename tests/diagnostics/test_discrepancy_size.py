"""Intervals at other sizes of the discrepancy do not differ by sampling noise alone."""

import numpy as np
import pytest
from conftest import QUICK, dome_at

import icecal_dist as ic
from icecal_dist.diagnostics.discrepancy_size import Draws, consistent_quantiles
from icecal_dist.reporting.verdict import at_other_sizes


def gaussian(seed, scale):
    values = scale * np.random.default_rng(seed).standard_normal((1280, 200))
    return Draws(values, np.ones(1280), np.arange(1280) % 8)


def test_noise_is_not_reported_as_narrowing_but_a_real_change_is():
    own = gaussian(0, 1)

    def widths(scale, factor):
        return np.ptp(consistent_quantiles(gaussian(1, scale), own, factor), axis=0) / np.ptp(own.quantiles(), axis=0)

    assert (widths(1, 2) < 1).mean() <= 0.02
    assert (widths(1, 0.5) > 1).mean() <= 0.02
    assert widths(1.5, 2).mean() == pytest.approx(1.5, rel=0.02)
    assert widths(0.5, 2).mean() == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_the_reported_interval_lies_between_those_at_half_and_twice(robust, seed):
    """Presence says nothing of the height, so that only noise could change its interval."""
    posterior = ic.calibrate(robust, dome_at(0.8, 2200), "binary", seed, **QUICK)
    summary = ic.summary(robust.study, posterior)

    def width(interval):
        low, high = (float(end.replace(",", "")) for end in interval.split(" to "))
        return high - low

    for row in summary.parameters + summary.projections:
        half, twice = map(width, at_other_sizes(summary.calibrated, row))
        rounding = 0.005 * row.posterior[2]
        assert half - rounding <= width(row.interval) <= twice + rounding
