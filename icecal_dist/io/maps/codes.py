"""Fields whose numbers are codes for classes, and no amounts."""

import numpy as np
import xarray as xr

from ...errors import note


def note_codes(field: xr.DataArray, where: str) -> None:
    """Tell of a field that declares its values to be flags. One of 0 and 1 alone is a sound map of presence."""
    codes = np.atleast_1d(field.attrs.get("flag_values", field.attrs.get("flag_masks", [])))
    if codes.dtype.kind not in "fiu":
        codes = np.array(" ".join(map(str, codes)).replace(",", " ").split())
    if set(map(str, codes)) <= {"0", "1", "0.0", "1.0"}:
        return
    note(
        f"{where}: '{field.name}' declares that it holds the codes of {len(codes)} classes (flags), yet they are "
        "taken as amounts. Pick another `variable`, or turn the codes into amounts first."
    )
