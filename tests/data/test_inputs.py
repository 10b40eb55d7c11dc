"""Inputs and data: the two seams that everything else is built on."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from icecal_dist.data.datum import Datum, Extent, PositiveValues
from icecal_dist.data.inputs import Continuous, Input


@given(st.floats(1e-25, 1e3), st.floats(1.1, 1e4), st.booleans())
def test_a_continuous_input_spreads_the_cube_as_its_default_prior_does(lower, ratio, log):
    column, levels = Continuous(lower, lower * ratio, log), np.linspace(0, 1, 7)
    law = stats.loguniform(lower, lower * ratio) if log else stats.uniform(lower, lower * (ratio - 1))
    np.testing.assert_allclose(column.from_cube(levels), law.ppf(levels), rtol=1e-9)
    np.testing.assert_allclose(column.gp_columns_at(levels), Input.gp_columns_at(column, levels), atol=1e-9)


@pytest.mark.parametrize(
    ("data", "expected"),
    [("full", [5, 7, np.nan, 0]), ("binary", [1, 1, np.nan, 0]), ("positive", [5, np.nan, np.nan, 0])],
)
def test_each_kind_of_datum_shows_its_own_part_of_a_map(data, expected):
    kind = {"full": Datum, "binary": Extent, "positive": PositiveValues}[data]
    datum = kind(np.array([2, 0, np.nan, 3]), None, "here", "here")
    np.testing.assert_array_equal(datum.operator(np.array([5.0, 7, 9, 0])), expected)
