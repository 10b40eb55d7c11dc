import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc

import icecal_dist as ic


@settings(max_examples=10)
@given(st.integers(3, 12), st.integers(0, 100), st.floats(1e-20, 1e3), st.floats(1.5, 1e4))
def test_each_stretch_of_a_range_has_one_run_and_labels_are_even(runs, seed, lower, ratio):
    ranges = {"n": (lower, lower * ratio), "law": ["a", "b", "c"], "inflow": [10, 20], "grid": 5, "order": [1, 2]}
    table = ic.design(ranges, runs, scale={"n": "log"}, known=["inflow"], categorical=["order"], seed=seed)
    assert list(table) == ["run", *ranges]
    assert table["run"].tolist() == list(range(1, runs + 1))
    assert sorted((runs * np.log(table["n"] / lower) / np.log(ratio)).astype(int)) == list(range(runs))
    assert np.ptp(table["law"].value_counts()) <= 1
    assert (table["inflow"].min(), table["inflow"].max()) == (10, 20)
    assert (set(table["law"]), set(table["grid"]), set(table["order"])) == ({"a", "b", "c"}, {5}, {1, 2})


def test_it_repeats_and_fills_the_space_better_than_plain_hypercubes():
    ranges = dict.fromkeys("abc", (0, 1))
    table = ic.design(ranges, 30)
    assert table.equals(ic.design(ranges, 30))
    assert not table.equals(ic.design(ranges, 30, seed=1))
    plain = [qmc.discrepancy(qmc.LatinHypercube(3, rng=seed).random(30)) for seed in range(20)]
    assert qmc.discrepancy(table[list(ranges)]) < min(plain)


@pytest.mark.parametrize(
    ("ranges", "options", "message"),
    [
        ({"n": (2, 1)}, {}, "lower end first"),
        ({"n": (0, 1)}, {"scale": {"n": "log"}}, "needs positive values"),
        ({"n": (0, np.inf)}, {}, "ranges.n"),
        ({"rough": (0, 1)}, {"known": ["rugh"]}, "Did you mean 'rough'"),
        ({"law": ["a", "b"]}, {"scale": {"law": "log"}}, "no `scale`"),
        ({"law": ["a", "a"]}, {}, "different labels"),
        ({"flag": [False, True]}, {}, "as labels"),
        ({"status": (0, 1)}, {}, "Rename it"),
    ],
)
def test_mistakes_are_named(ranges, options, message):
    with pytest.raises(ic.InputError, match=message):
        ic.design(ranges, 5, **options)
