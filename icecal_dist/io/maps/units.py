"""Telling the user about units that differ from the runs'."""

from math import isclose

from ...data.units import in_si
from ...errors import InputError, note


def compare_units(given: object, wanted: object, where: str) -> None:
    """Say what is done about units that differ, and refuse a length for a speed."""
    if not given or not wanted or given == wanted:
        return
    have, want = in_si(str(given)), in_si(str(wanted))
    if have is None or want is None:
        note(f"{where} is in '{given}' and the runs are in '{wanted}'. They are taken to be the same unit.")
    elif have[1] != want[1]:
        raise InputError(f"{where} is in '{given}', but the runs are in '{wanted}'. Check `variable`.")
    elif not isclose(have[0], want[0]):
        note(f"{where} is in '{given}', and is converted to the runs' '{wanted}'.")
