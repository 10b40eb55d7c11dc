"""A datum's key changes with all that a likelihood could notice, and with nothing else."""

from dataclasses import replace

import numpy as np
import pytest

from icecal_dist.data.datum import Datum, Extent, Numbers, PositiveValues, SignedValues, Totals

VALUES = np.float32([1, 2, np.nan])
SIGNED = SignedValues(VALUES, None, "a.nc", "a", of="dhdt")
NUMBER = Numbers(VALUES[:1], VALUES[:1], "a.csv", "a", of="rise", kind="number", quantities=("rise",))
BASINS = {"total": "area", "groups": np.array([0, 1, 1]), "areas": np.ones(3), "units": "km²"}
TOTALS = Totals(VALUES[:2], None, "a.csv", "a", of="depth", kind="totals", **BASINS)


@pytest.mark.parametrize(
    ("datum", "change"),
    [
        (SIGNED, {"values": np.float32([1, 2, -1])}),
        (SIGNED, {"error": VALUES}),
        (SIGNED, {"of": "speed"}),
        (SIGNED, {"kind": "points"}),
        (SIGNED, {"model_error": 0.0}),
        (SIGNED, {"model_error": VALUES}),
        (NUMBER, {"quantities": ("mass",)}),
        (NUMBER, {"options": {"cutoff": 3}}),
        (TOTALS, {"total": "volume"}),
        (TOTALS, {"groups": np.array([0, 0, 1])}),
        (TOTALS, {"areas": np.full(3, 2.0)}),
    ],
)
def test_the_key_changes_with_what_a_likelihood_sees(datum, change):
    assert replace(datum, **change).key != datum.key


def test_the_same_values_as_another_kind_of_data_have_another_key():
    kinds = (Datum, Extent, PositiveValues, SignedValues)
    assert len({kind(VALUES, None, "a.nc", "a").key for kind in kinds}) == len(kinds)


@pytest.mark.parametrize("datum", [SIGNED, NUMBER, TOTALS])
def test_labels_have_no_part_in_the_key(datum):
    assert replace(datum, where="b.nc", label="b", options={"variable": "b"}).key == datum.key
