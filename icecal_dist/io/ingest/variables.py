"""Several variables in one study: what to read for each, and how."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from ...data.cells import is_time
from ...errors import InputError, InputWarning, choices, listing
from ...settings import by_variable, checked
from ..maps.fields import Sources, field_names
from ..maps.files import MapSource
from ..options import BY_VARIABLE, IngestSettings
from ..tables.table import Tables, each_table, read_frame, spelt
from .patterns import find_files, is_pattern

RunsSource = MapSource | Mapping[str, MapSource] | None


class VariableSource(NamedTuple):
    source: MapSource | None
    settings: IngestSettings


def split_variables(runs: RunsSource, given: Mapping[str, Any], where: str) -> list[VariableSource]:
    """One for each variable that `given` names, or one alone. `runs` and options may be dicts by variable."""
    if isinstance(runs, Mapping) and not isinstance(runs, xr.Dataset):
        sources: Mapping[str, MapSource | None] = runs
    else:
        sources = {}
    signed = _names(given.get("signed"))
    names: list[Any] = _names(given.get("variable")) or list(sources) or signed[:1] or [None]
    if runs is None and names != [None]:
        raise InputError(f"{where}: `variable` names {listing(names)}, but there are no `runs` to read it from.")
    for name in [*signed, *sources]:
        if name not in names:
            raise InputError(f"{where}: '{name}' is not among those in `variable`. {choices(name, names)}")
    if sources and (missing := [name for name in names if name not in sources]):
        raise InputError(
            f"{where}: `runs` has no files for {listing(missing)}. Give a file or pattern for each variable."
        )

    variables = []
    for name, own in zip(names, by_variable(given, BY_VARIABLE, names, where), strict=True):
        own |= {"variable": name, "signed": [name] if name in signed else []}
        source: Any = sources[name] if sources else runs
        variables.append(VariableSource(source, checked(IngestSettings, own, where)))
    return variables


def with_series(variables: list[VariableSource], table: Tables) -> list[VariableSource]:
    """Outputs that the table lacks, and the runs' files hold along time, become signed variables."""
    source, settings = variables[0]
    if source is None or table is None or not settings.outputs:
        return variables
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # they are given when both are read again
            columns = [name for one in each_table(table) for name in read_frame(one, settings)]
            lacking = [name for name in settings.outputs if spelt(name, columns) not in columns]
            in_files, has_maps = series_in(source) if lacking else ([], True)
    except InputError:
        return variables
    series = [name for name in lacking if name in in_files]
    outputs = [name for name in settings.outputs if name not in series]
    by_name = {one.settings.variable: one.settings for one in variables}
    if series and settings.variable is None and not has_maps:
        by_name, variables = dict.fromkeys(series, settings), []
    # Beside maps, a series shares with them the files' fill values other than 0, and no other way of reading.
    fills = [fill for fill in settings.fill or () if fill]
    shared = settings.changed(**dict.fromkeys(BY_VARIABLE) | {"fill": fills or None})
    maps = [one for one in variables if one.settings.variable not in series]
    added = [VariableSource(source, by_name.get(name, shared).changed(variable=name, signed=[name])) for name in series]
    return [VariableSource(one.source, one.settings.changed(outputs=outputs)) for one in maps + added]


def series_in(source: MapSource) -> tuple[list[str], bool]:
    """The variables that have one number for each run and time, and whether there are maps too."""
    stacked = not is_pattern(str(source)) or isinstance(source, xr.DataArray | xr.Dataset)
    with Sources() as sources:
        content = sources.content(source if stacked else find_files(str(source))[0].path)
        dataset = content if isinstance(content, xr.Dataset) else content.to_dataset(name=content.name or "map")
        series = [
            str(name)
            for name, item in dataset.data_vars.items()
            if item.ndim == 1 + stacked and any(is_time(dim, dataset.coords) for dim in item.dims)
        ]
        return series, any(dataset[name].ndim > stacked and name not in series for name in field_names(dataset))


def _names(given: str | Sequence[str] | None) -> list[str]:
    if isinstance(given, list | tuple):
        return list(dict.fromkeys(given))
    return [] if given is None else [given]  # type: ignore[list-item]
