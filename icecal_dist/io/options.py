"""Every option for reading the runs, their table and an observation, and the refusal of one that nothing used.

A step that acts on an option takes it with `use`. Any that was given, and that no step took, is refused.
"""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, FiniteFloat, PrivateAttr, field_serializer, model_validator

from ..errors import InputError
from ..settings import Count, Data, NanMeaning, Positive, Settings, Total
from ..storage.datasets import plain
from ..storage.folder import without_secrets
from .addresses import suffix_of

VECTOR_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg")
AxisUnits = Literal["m", "km", "ft", "degrees"]


def is_vector(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and suffix_of(source) in VECTOR_SUFFIXES


def is_number(source: object) -> bool:
    return isinstance(source, int | float | np.number)


def _listed(value: Any) -> Any:
    return [value] if is_number(value) else value


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_mask(value: Any) -> Any:
    if is_vector(value) or isinstance(value, xr.DataArray | os.PathLike):
        return {"source": value}
    return {"variable": value} if isinstance(value, str) else value


def _as_terrain(value: Any) -> Any:
    several = isinstance(value, Mapping | MapOptions) and not isinstance(value, xr.Dataset)
    return value if value is None or several else {"source": _as_text(value)}


def _as_ids(value: Any) -> Any:
    if isinstance(value, list | tuple | set | range | np.ndarray):
        return [str(item) for item in value]
    return [str(value)] if isinstance(value, str | int | np.integer) and value != "unusable" else value


def _as_error(value: Any) -> Any:
    if is_number(value) and not 0 <= value < np.inf:
        raise ValueError("Give a finite number that is not negative")
    if not (is_number(value) or isinstance(value, str | xr.DataArray | None)):
        raise ValueError("An observation's error must be a number, a variable's name or a DataArray")
    return value


NumberList = Annotated[list[float], BeforeValidator(_listed)]
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
PathText = Annotated[str, BeforeValidator(_as_text)]


class Mask(Settings):
    """Cells picked by a variable: those with one of `codes`, with `bit` set, of `at_least`, or else of 1."""

    variable: str | None = None
    source: Annotated[Any, BeforeValidator(_as_text)] = None  # by default, the file of the map itself
    layer: str | None = None  # of a vector file
    codes: NumberList | None = None
    at_least: float | None = None
    bit: Count | None = None

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        rules = sum(rule is not None for rule in (self.codes, self.at_least, self.bit))
        if rules > 1:
            raise ValueError("Give only one of codes, at_least and bit")
        if rules and not self.given:
            raise ValueError("Name the mask's variable or source")
        if self.layer and not is_vector(self.source):
            raise ValueError("`layer` is for a source that is a vector file")
        return self

    @property
    def given(self) -> bool:
        return self.variable is not None or self.source is not None

    @field_serializer("source")
    def _recorded(self, source: Any) -> str | None:
        return source if source is None or isinstance(source, str) else f"a {type(source).__name__}"


class Region(Mask):
    """The cells in a box, in a mask, or in both. The box is in the units of the runs' coordinates."""

    x: tuple[float, float] | None = None
    y: tuple[float, float] | None = None
    lon: tuple[float, float] | None = None
    lat: tuple[float, float] | None = None


MaskLike = Mapping[str, Any] | str | os.PathLike[str] | xr.DataArray
MaskOption = Annotated[Mask | None, BeforeValidator(_as_mask)]


def option(serves: str, default: Any = None) -> Any:
    """Declare an option. `serves` ends the sentence "It is for ...", which tells a user why it went unused."""
    return Field(default, description=serves)


class Options(Settings):
    _used: set[tuple[str, str]] = PrivateAttr(default_factory=set)  # names and values; copies share this set

    def use(self, name: str) -> Any:
        """An option's value, for the step that acts on it."""
        value = getattr(self, name)
        self._used.add((name, repr(value)))
        return value

    @property
    def given(self) -> list[str]:
        """The options that differ from their defaults."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        return [
            name for name, value in self if value is not None and (defaults[name] is None or value != defaults[name])
        ]

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)

    def afresh(self) -> Self:
        """A copy of which nothing has been used."""
        copy = self.model_copy()
        copy._used = set()
        return copy


def refuse_unused(each: Sequence[Options], where: str, among: Collection[str] | None = None) -> None:
    """Refuse the options, or those `among` some, that nothing used. One that variables share need serve only one."""
    used = set().union(*(options._used for options in each))
    lines = {}
    for options in each:
        for name in options.given:
            serves = type(options).model_fields[name].description
            if serves and (among is None or name in among) and (name, repr(getattr(options, name))) not in used:
                lines[name] = f"`{name}` has no use for {where}, so leave it out. It is for {serves}."
    if lines:
        raise InputError("\n".join(lines.values()))


class MapOptions(Options):
    """What runs and observations have in common."""

    variable: str | None = option("files, Datasets and tables that hold fields or columns")
    nan: NanMeaning | None = option("values that can have gaps")
    fill: NumberList | None = option("values that can have gaps")
    mask: MaskOption = option("maps; of a table, leave out rows instead")
    time: Any = option("data with a time axis; if one is not found, name it with `time_variable`")
    grid: PathText | None = option("maps that lack coordinates")
    axis_units: AxisUnits | None = option("x and y, and not for longitudes and latitudes")
    crs: str | None = option("x and y, and not for longitudes and latitudes")
    units: str | None = option(
        "values that can be converted to a unit of the runs. State that in the ensemble's `units`, or for an output "
        "in the header of its column, as in 'rise (mm)'"
    )
    x_variable: str | None = option("maps and tables of points")
    y_variable: str | None = option("maps and tables of points")
    area_variable: str | None = option("the runs' maps")
    time_variable: str | None = option("maps and tables that hold times")
    elements_variable: str | None = option("meshes")
    origin: tuple[FiniteFloat, FiniteFloat] | None = option("the x and y of maps and points")

    def with_paths(self, locate: Callable[[str], str]) -> Self:
        """These options, with the path of each local file that they name passed through `locate`."""

        def moved(value: Any) -> Any:
            if isinstance(value, MapOptions):
                return value.with_paths(locate)
            if isinstance(value, Mask):
                return value.model_copy(update={"source": moved(value.source)})
            if isinstance(value, list):
                return list(map(moved, value))
            if isinstance(value, dict) and "source" in value:
                return value | {"source": moved(value["source"])}
            return locate(value) if isinstance(value, str) and "://" not in value else value

        keys = {"runs", "table", "source", "mask", "coverage", "region", "basins", "model_error", "terrain"} | (
            {"grid"} if self.grid != "runs" else set()
        )
        return self.model_copy(update={key: moved(value) for key, value in self if key in keys})


class TableOptions(Options):
    sheet: str | None = option("xlsx workbooks")
    decimal: Literal[".", ","] | None = option("tables in files")
    encoding: str | None = option("tables in text files")


class IngestSettings(MapOptions, TableOptions):
    outputs: Names = option("a table", [])
    parameters: list[str] | None = option("a table")
    id_column: str | None = option("a table, or runs that are stacked in one file")
    first_id: Annotated[int, Field(ge=0)] | None = option("a table")
    run_dim: str | None = option("runs that are stacked in one file")
    bounds: dict[str, tuple[float, float]] = option("a table", {})
    scale: dict[str, Literal["linear", "log"]] = option("a table", {})
    threshold: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = option("variables that are not signed")
    region: Annotated[Region | None, BeforeValidator(_as_mask)] = option("maps")
    skip: Annotated[list[str] | Literal["unusable"], BeforeValidator(_as_ids)] = option("runs that have files", [])
    chunk_cells: Count | None = option("maps")
    signed: Names = option("maps", [])
    categorical: Names = option("a table", [])
    known: Names = option("a table", [])

    @property
    def skipped_ids(self) -> list[str]:
        return self.skip if isinstance(self.skip, list) else []


BY_VARIABLE = (*(key for key in MapOptions.model_fields if key != "variable"), "threshold", "region")


class TerrainOptions(MapOptions):
    source: Annotated[Any, BeforeValidator(_as_text)]

    @field_serializer("source")
    def _recorded(self, source: Any) -> str:
        return source if isinstance(source, str) else f"a {type(source).__name__}"


class ObservationOptions(MapOptions, TableOptions):
    """Those of `Observation`, and of study.toml, in which `run` with no `source` holds out one of the study's runs."""

    source: Annotated[Any, BeforeValidator(_as_text)] = None
    of: str | None = option("any observation")
    name: str | None = option("any observation")
    error: Annotated[Any, BeforeValidator(_as_error)] = option("values, which an outline does not have")
    model_error: Any = option("any observation")
    data: Data | None = option('maps and points; an outline can only be "binary"')
    total: Total | None = option("sums over a map")
    basins: Any = option('totals, which need total="volume" or total="area"')
    cutoff: Positive | None = option("outputs; for maps, give `history_match` a `level`")
    lower: float | str | None = option("points and numbers of which only a bound is known")
    upper: float | str | None = option("points and numbers of which only a bound is known")
    terrain: Annotated[TerrainOptions | None, BeforeValidator(_as_terrain)] = option(
        "water levels, at points or as a map, where the runs hold depths"
    )
    known: dict[str, Any] | None = option("any observation")
    layer: str | None = option("vector files")
    coverage: MaskOption = option("maps; of a table, leave out rows instead")
    min_fraction: Annotated[float, Field(ge=0, lt=1)] = option(
        "points, and maps on another grid, unless the variable is `signed`", 0.5
    )
    unreached: Literal["present", "unobserved"] = option("maps and points, unless the variable is `signed`", "present")
    run: Annotated[str | None, BeforeValidator(lambda run: run if run is None else str(run))] = option(
        "files that hold several maps, each with a run id"
    )

    @property
    def has_bounds(self) -> bool:
        return self.lower is not None or self.upper is not None

    def stated(self) -> dict[str, Any]:
        """How the user had it read, as JSON. Maps in memory are left out."""
        names = set(self.given) - {"source", "name", "model_error", "known"}
        names -= {name for name in ("error", "basins") if isinstance(getattr(self, name), xr.DataArray | Mapping)}
        return without_secrets(plain(self.model_dump(include=names, exclude_none=True)))
