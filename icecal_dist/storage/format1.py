"""Studies of format 1, which may lack checksums. All that is particular to them is here."""

import dask.array as da
import numpy as np
import xarray as xr
import zarr


def fault_in_values(values: zarr.Array, table: xr.Dataset) -> str | None:
    """What is wrong with the runs (n, p), if they no longer give the totals stored with them."""
    lazy = da.from_array(values, chunks=values.chunks, name=False, meta=np.empty((0, 0), np.float32))
    present, total = da.compute((lazy > 0).sum(axis=1), da.nansum(lazy, axis=1, dtype=float))
    if np.array_equal(present, table["present"]) and np.allclose(total, table["total"], rtol=1e-9, atol=0):
        return None
    return "its values do not add up to the totals stored with them"
