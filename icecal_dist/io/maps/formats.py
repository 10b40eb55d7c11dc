"""Telling a map file's format from its first bytes. To read another that GDAL knows, add it to `_DRIVERS`."""

import os
import re

from ..addresses import located, reaching

NETCDF_3, NETCDF_4 = "netCDF", "HDF5"  # these are opened by xarray, and all others by GDAL
BINARY_GRID, BINARY_SUFFIXES = "EHdr", (".flt", ".bil", ".hdr")  # ESRI's, whose values have no first bytes to tell
# GDAL is not left to choose, since some of its formats fetch whatever files and addresses they name.
_DRIVERS = {
    rb"CDF": NETCDF_3,
    rb"\x89HDF": NETCDF_4,
    rb"II[*+]\0|MM\0[*+]": "GTiff",
    rb"(?i)\s*(ncols|nrows)": "AAIGrid",
}
_READ = "NetCDF, zarr, GeoTIFF or an ESRI grid"
_START_BYTES = 128
_PACKED = {rb"\x1f\x8b": "gzip", rb"BZh": "bzip2", rb"\xfd7zXZ": "xz", rb"PK\x03\x04": "zip"}
_OTHERS = {
    rb"(\0\0\0P|P\0\0\0).{80}\1": "a Selafin (TELEMAC) file",
    rb"(?i)\s*(north|south|east|west|proj) *:": "a GRASS ASCII grid",
    rb"GRIB": "a GRIB file",
    rb"MATLAB": "a MATLAB file",
    rb"[^\0-\x08\x0e-\x1f]+\Z": "text without the header of an ASCII grid (ncols, nrows and so on)",
}


def first_bytes(path: str | os.PathLike[str]) -> bytes:
    with reaching(os.fspath(path), "Check the path."):
        filesystem, name = located(os.path.expanduser(path))
        return filesystem.cat_file(name, 0, _START_BYTES)[:_START_BYTES]


def driver_of(start: bytes) -> str | None:
    """GDAL's name for the format of a file that starts with these bytes, if it is one that is read."""
    return _matching(_DRIVERS, start)


def why_unread(start: bytes, error: Exception) -> str:
    """What to say, after its name, of a file that starts with these bytes and could not be opened."""
    if driver_of(start) or len(start) < 4 or not any(start):
        return f"cannot be read as {_READ} ({error}). Is it truncated, or still being written?"
    if packing := _matching(_PACKED, start):
        return f"is compressed with {packing}. Unpack it first."
    return f"is {_matching(_OTHERS, start) or 'in an unknown format'}, which is not read. Convert it to {_READ}."


def _matching(names: dict[bytes, str], start: bytes) -> str | None:
    return next((name for signature, name in names.items() if re.match(signature, start, re.DOTALL)), None)
