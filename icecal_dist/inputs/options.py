"""How to read the runs and an observation."""

from typing import Any, Literal

from ..settings import Count, NanMeaning, Settings


class IngestSettings(Settings):
    variable: str | None = None
    outputs: list[str] = []
    parameters: list[str] | None = None
    id_column: str | None = None
    run_dim: str | None = None
    bounds: dict[str, tuple[float, float]] = {}
    scale: dict[str, Literal["linear", "log"]] = {}
    nan: NanMeaning | None = None
    chunk_cells: Count | None = None


class ObservationSection(Settings):
    """A map in a file, or with `run` alone, one of the study's own runs, held out."""

    name: str | None = None
    source: str | None = None
    variable: str | None = None
    nan: NanMeaning | None = None
    error: float | str | None = None
    time: Any = None
    run: str | None = None
