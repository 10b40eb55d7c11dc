"""Units as files spell them."""

import pytest

from icecal_dist.data.units import in_si

YEAR = 365.2422 * 86400
SPELLINGS = {
    (1, "m"): ["m", "M", " Meters ", "metre"],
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


@pytest.mark.parametrize("text", ["", "1", "None", "m ice", "Pa", "nan", "inf", "m/nan", "m//s", "m***s", "9**9**9"])
def test_other_text_is_no_unit(text):
    assert in_si(text) is None
