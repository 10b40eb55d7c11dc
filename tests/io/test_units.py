"""Units as files spell them."""

import pytest

import icecal_dist as ic
from icecal_dist.data.units import compare_units, in_si, unit_factor

YEAR = 365.2422 * 86400
SPELLINGS = {
    (1, "m"): ["m", "M", " Meters ", "metre", "m ice", "m AOD"],
    (1e3, "m"): ["km", "kilometres"],
    (0.3048, "m"): ["ft", "feet"],
    (1, "m/s"): ["m/s", "m s-1", "m.s-1", "m s^-1", "m s**-1", "m*s-1", "meters per second", "m / secs"],
    (1e-2 / 86400, "m/s"): ["cm/d", "centimetres day-1"],
    (1 / YEAR, "m/s"): ["m/a", "m a-1", "m/y", "m yr-1", "m.yr^-1", "m year-1", "meter/years", "m per yrs"],
    (1e6, "m²"): ["km2", "km^2", "km**2", "km²", "km^{2}"],
}


@pytest.mark.parametrize(("size", "base"), SPELLINGS)
def test_each_spelling_gives_the_size(size, base):
    for text in SPELLINGS[size, base]:
        assert in_si(text) == (pytest.approx(size, rel=1e-14), base), text


@pytest.mark.parametrize("text", ["", "1", "None", "m water", "Pa", "nan", "inf", "m/nan", "m//s", "m***s", "9**9**9"])
def test_other_text_is_no_unit(text):
    assert in_si(text) is None


@pytest.mark.parametrize(
    ("given", "wanted", "factor"),
    [
        ("inches", "m", 0.0254),
        ("US survey foot", "m", 1200 / 3937),
        ("0.01 m", "m", 0.01),
        ("m h-1", "m/s", 1 / 3600),
        ("g cm-2", "kg m-2", 10),
        ("kg m-2 s-1", "kg/m2/a", YEAR),
        ("M3", "km3", 1e-9),
        ("ML", "m3", 1e3),
        ("km/Ma", "m/yr", 1e-3 * 365.2422 / 365.25),
        ("%", "1", 0.01),
        ("MPa", "kPa", 1e3),
    ],
)
def test_units_of_one_kind_are_converted(given, wanted, factor):
    assert unit_factor(given, wanted) == pytest.approx(factor)


@pytest.mark.parametrize(("given", "wanted"), [("kg m-2", "m"), ("m", "Pa"), ("m3 s-1", "m/s"), ("degC", "K")])
def test_units_that_no_factor_converts_are_refused(given, wanted):
    with pytest.raises(ic.InputError, match=f"map.nc is in '{given}', but the runs are in '{wanted}'"):
        compare_units(given, wanted, "map.nc")


@pytest.mark.parametrize("text", ["1", "dimensionless", "m water", "m w.e.", "blocks", "Mm3"])
def test_text_that_is_no_length_is_refused(text):
    with pytest.raises(ic.InputError, match=f"map.nc is in '{text}'"):
        compare_units(text, "m", "map.nc")


@pytest.mark.parametrize("text", ["-", "none", "N/A"])
def test_text_that_states_nothing_gets_a_note(text):
    with pytest.warns(ic.InputWarning, match="states no units"):
        compare_units(text, "m", "map.nc")
