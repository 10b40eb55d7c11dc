"""How to read the runs, their table and an observation."""

import os
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field, FiniteFloat, field_serializer, model_validator

from ..settings import Count, Data, NanMeaning, Positive, Settings, Total

VECTOR_SUFFIXES = (".geojson", ".json", ".shp", ".gpkg")
AxisUnits = Literal["m", "km", "ft", "degrees"]


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, int | float | np.number) else value


def _as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_mask(value: Any) -> Any:
    is_outline = isinstance(value, str) and value.lower().endswith(VECTOR_SUFFIXES)
    if is_outline or isinstance(value, xr.DataArray | os.PathLike):
        return {"source": value}
    return {"variable": value} if isinstance(value, str) else value


def _as_ids(value: Any) -> Any:
    if isinstance(value, list | tuple | set | range | np.ndarray):
        return [str(item) for item in value]
    return [str(value)] if isinstance(value, str | int | np.integer) and value != "unusable" else value


NumberList = Annotated[list[float], BeforeValidator(_listed)]
Names = Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)]
PathText = Annotated[str, BeforeValidator(_as_text)]


class Mask(Settings):
    """Cells picked by a variable: those with one of `codes`, with `bit` set, of `at_least`, or else of 1."""

    variable: str | None = None
    source: Annotated[Any, BeforeValidator(_as_text)] = None  # by default, the file of the map itself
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


class MapOptions(Settings):
    """What runs and observations have in common."""

    variable: str | None = None
    nan: NanMeaning | None = None
    fill: NumberList | None = None
    mask: MaskOption = None
    time: Any = None
    grid: PathText | None = None
    axis_units: AxisUnits | None = None
    crs: str | None = None
    units: str | None = None
    x_variable: str | None = None
    y_variable: str | None = None
    area_variable: str | None = None
    time_variable: str | None = None
    elements_variable: str | None = None
    origin: tuple[FiniteFloat, FiniteFloat] | None = None

    def with_paths(self, locate: Callable[[str], str]) -> Self:
        """These options, with the path of each local file that they name passed through `locate`."""

        def moved(value: Any) -> Any:
            if isinstance(value, Mask):
                return value.model_copy(update={"source": moved(value.source)})
            if isinstance(value, list):
                return list(map(moved, value))
            if isinstance(value, dict) and "source" in value:
                return value | {"source": moved(value["source"])}
            return locate(value) if isinstance(value, str) and "://" not in value else value

        keys = {"runs", "table", "source", "mask", "coverage", "region", "basins", "model_error"} | (
            {"grid"} if self.grid != "runs" else set()
        )
        return self.model_copy(update={key: moved(value) for key, value in self if key in keys})


class TableOptions(Settings):
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None


class IngestSettings(MapOptions, TableOptions):
    outputs: Names = []
    parameters: list[str] | None = None
    id_column: str | None = None
    first_id: Annotated[int, Field(ge=0)] | None = None
    run_dim: str | None = None
    bounds: dict[str, tuple[float, float]] = {}
    scale: dict[str, Literal["linear", "log"]] = {}
    threshold: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    region: Annotated[Region | None, BeforeValidator(_as_mask)] = None
    skip: Annotated[list[str] | Literal["unusable"], BeforeValidator(_as_ids)] = []
    chunk_cells: Count | None = None
    signed: Names = []
    categorical: Names = []
    known: Names = []

    @property
    def skipped_ids(self) -> list[str]:
        return self.skip if isinstance(self.skip, list) else []


BY_VARIABLE = (*(key for key in MapOptions.model_fields if key != "variable"), "threshold", "region")


class ObservationOptions(MapOptions, TableOptions):
    of: str | None = None
    data: Data | None = None
    total: Total | None = None
    cutoff: Positive | None = None
    layer: str | None = None
    coverage: MaskOption = None
    min_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.5
    unreached: Literal["present", "unobserved"] = "present"
    run: str | None = None


class ObservationSection(ObservationOptions):
    """A file or a number, or with `run` alone, one of the study's own runs, held out."""

    name: str | None = None
    source: float | str | None = None
    error: float | str | None = None
    model_error: float | str | dict[str, Any] | None = None
    basins: str | dict[str, Any] | None = None
