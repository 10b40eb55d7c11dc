"""A prior is recorded with its numbers, and no two priors look alike."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

from icecal_dist.data.inputs import ParameterSpace
from icecal_dist.sampling.priors import Prior

SPACE = ParameterSpace(("a", "law"), np.array([1.0, 0]), np.array([2.0, 1]), np.zeros(2, bool), {"law": ("x", "y")})


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1.37, 0.11),
        stats.Normal(mu=1.37, sigma=0.11),
        0.11 * stats.Normal() + 1.37,
        stats.Mixture([stats.Normal(mu=1.37, sigma=0.11), stats.Normal(mu=1.6, sigma=0.1)]),
        {"distribution": "norm", "loc": 1.37, "scale": 0.11},
    ],
)
def test_a_prior_is_recorded_with_its_numbers(law):
    words = Prior.of(SPACE, {"a": law}).describe()["a"]
    assert "1.37" in words
    assert "0.11" in words
    assert "np." not in words


def test_a_prior_with_no_arguments_to_show_is_recorded_by_its_quantiles():
    law = stats.rv_histogram(([1.0], [1.2, 1.4]))
    assert Prior.of(SPACE, {"a": law}).describe()["a"] == "rv_histogram with median 1.3 and 90% between 1.21 and 1.39"


def test_priors_that_differ_only_a_little_have_different_outlines():
    given = [
        {},
        {"a": "log-uniform"},
        {"a": stats.Normal(mu=1.5, sigma=0.1)},
        {"a": stats.Normal(mu=1.5, sigma=0.100001)},
        {"law": {"x": 0.3, "y": 0.7}},
        {"law": {"x": 0.30001, "y": 0.69999}},
    ]
    outlines = [Prior.of(SPACE, one).outline() for one in given]
    assert not any(np.array_equal(*pair) for pair in combinations(outlines, 2))
