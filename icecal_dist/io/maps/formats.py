"""Telling a file's format from its first bytes, so that one that is not read can be named."""

import re

START_BYTES = 128
_READ = "NetCDF, zarr, GeoTIFF or an ESRI ASCII grid"
_HDF5 = b"\x89HDF"
_PACKED = {
    rb"\x1f\x8b": "gzip",
    rb"BZh": "bzip2",
    rb"\xfd7zXZ": "xz",
    rb"PK\x03\x04": "zip",
    rb"\x28\xb5\x2f\xfd": "zstd",
}
_OTHERS = {
    rb"(\0\0\0P|P\0\0\0).{80}\1": "a Selafin (TELEMAC) file",
    rb"(?i)\s*(north|south|east|west|proj) *:": "a GRASS ASCII grid",
    rb"DS(AA|BB|RB)": "a Surfer grid",
    rb"GRIB": "a GRIB file",
    rb"\x0e\x03\x13\x01": "an HDF4 file",
    rb"MATLAB": "a MATLAB file",
    rb"\x93NUMPY": "a NumPy array",
    rb"# vtk|.*<VTKFile": "a VTK file",
    rb"\0\0\x27\x0a": "a shapefile",
    rb"SQLite format": "a GeoPackage or another SQLite database",
    rb"EHFA_HEADER": "an ERDAS Imagine raster",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"[^\0-\x08\x0e-\x1f]+\Z": "text without the header of an ASCII grid (ncols, nrows and so on)",
}


def is_hdf5(start: bytes) -> bool:
    return start.startswith(_HDF5)


def is_netcdf(start: bytes) -> bool:
    return start.startswith((b"CDF", _HDF5))


def raster_driver(start: bytes) -> str | None:
    """GDAL's name for the format of a file that starts with these bytes."""
    if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return "GTiff"
    return "AAIGrid" if start.lstrip().lower().startswith((b"ncols", b"nrows")) else None


def why_unread(start: bytes, error: Exception) -> str:
    """What to say, after its name, of a file that starts with these bytes and could not be opened."""
    if is_netcdf(start) or raster_driver(start) or len(start) < len(_HDF5) or not any(start):
        return f"cannot be read as {_READ} ({error}). Is it truncated, or still being written?"
    for signature, name in _PACKED.items():
        if re.match(signature, start):
            return f"is compressed with {name}. Unpack it first."
    names = (name for signature, name in _OTHERS.items() if re.match(signature, start, re.DOTALL))
    return f"is {next(names, 'in an unknown format')}, which is not read. Convert it to {_READ}."
