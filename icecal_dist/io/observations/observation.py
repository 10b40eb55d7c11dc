"""The public `Observation`. Its options are declared in `ObservationOptions`."""

from typing import Any, TypeAlias

import pandas as pd

from ...settings import checked
from ..maps.files import MapSource
from ..options import ObservationOptions

Source: TypeAlias = MapSource | pd.DataFrame | pd.Series | float | None


class Observation(ObservationOptions):
    """Something observed, with how to read it. See docs/observations.md.

    Nothing is read until it is given to a call such as `calibrate`, which refuses any option that has no use for it.

    Parameters
    ----------
    source : path, xarray or pandas object, or float
        A map; a table of points, of totals or of a series; outlines or points in a vector file; or one number.
        None for a number that has only bounds.
    variable : str, optional
        The field or column to read. By default the runs' variable, or else the only one.
    of : str, optional
        The study's variable or output that it observes, where more than one could be meant.
    data, model_error : optional
        Its own, in place of those given to `calibrate`.
    total : {"area", "volume"}, optional
        Its values are such sums over a map, in km² or km³, by the table's columns `basin` and `time`.
    basins : path, xarray.DataArray or dict, optional
        For totals: a map of codes, outlines, or a dict of `source`, `variable` and `names`.
    lower, upper : float or str, optional
        For points and numbers that have no value: what it is at least and at most, as a number or a column's
        name. An empty cell is no bound, and where zero is absent a lower bound of 0 says "present".
    terrain : path, xarray.DataArray or dict, optional
        Its values are water levels, and this map, on any grid, is subtracted. A mark below it says only "wet". A
        dict has `source`, and options such as `variable`, `units` and `crs`.
    known : dict, optional
        The known inputs of the event that it shows, in place of those given to `calibrate`.
    cutoff : float, optional
        For a number: the implausibility at which `history_match` rules out, in place of that of its `level`.
    nan : {"unobserved", "absent"}, optional
        What NaN means. By default "unobserved": those cells leave the likelihood.
    error : float, str or xarray.DataArray, optional
        The standard deviation of its error, in its own units: a number, a map, or the name of a
        variable or column in `source`. A number needs one. Only the robust method uses it.
    time : float, str or list, optional
        The time to take from `source`, or the time of the runs that a single map belongs to. "all"
        takes every row of a table to belong to the runs' one time.
    run : str or int, optional
        The id of the map to take from a source that stacks several.
    name : str, optional
        What to call it in the names of results. By default its file's name.
    fill : float or list of float, optional
        Numbers that stand for NaN, though the file does not say so.
    mask, coverage : str, xarray.DataArray or dict, optional
        Where anything can be present (elsewhere it is absent), and where it was observed at all. Each is a
        variable's name, a map, or a dict of `variable`, `source` and one of `codes`, `at_least` and `bit`.
    min_fraction : float
        On another grid, the share of a cell's observed area that must be covered for it to be present.
    unreached : {"present", "unobserved"}
        What to make of cells that are present here and in no run.
    grid, axis_units, crs : str, optional
        A file with the coordinates that it lacks, the units of its x and y ("m", "km", "ft" or "degrees"), and
        its projection. For `grid`, `crs` and `units`, "runs" means the same as the runs'.
    units, x_variable, y_variable, time_variable, elements_variable, origin : optional
        What the file does not declare, as for `ingest`.
    layer, sheet, decimal, encoding : str, optional
        The layer of a vector file, and how to read a table, where the file leaves them in doubt.

    Examples
    --------
    >>> survey = ic.Observation(observed, error=20, name="survey")
    >>> grounded = ic.Observation("bedmachine.nc", "thickness", mask={"variable": "mask", "codes": [2]})
    >>> mass = ic.Observation(1.3, of="volume", error=0.1)
    """

    __eq__ = object.__eq__  # arrays and tables do not compare as one truth
    __hash__ = object.__hash__

    def __init__(self, source: Source, variable: str | None = None, **options: Any) -> None:
        given = options | {"source": source, "variable": variable}
        super().__init__(**dict(checked(ObservationOptions, given, "Observation")))


ObservationLike: TypeAlias = Observation | Source
