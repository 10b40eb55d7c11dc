"""Observations on the study's cells or outputs. Each kind says what it would show of a simulated map."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..parallel import blockwise
from ..settings import Data, Total
from ..storage import keys
from .areas import sums_by_group
from .ensemble import Ensemble


@dataclass(frozen=True)
class Datum:
    """A whole map, zeros included. The other kinds are its subclasses."""

    data: ClassVar[Data] = "full"  # what users call this kind
    on_cells: ClassVar[bool] = True  # whether its values are those of a map's cells
    of_outputs: ClassVar[bool] = False  # whether they are those of outputs, so that it observes no map or series
    has_values: ClassVar[bool] = True
    has_presence: ClassVar[bool] = True  # whether it tells where something is present and where it is absent
    zero_is_absent: ClassVar[bool] = True
    units: ClassVar[str] = ""  # of its values, where they are not those of what it observes

    values: np.ndarray  # (p,) float32: positive, 0 where absent, or of any sign in a signed map. NaN alone is missing.
    error: np.ndarray | None  # (p,) standard deviations in the same units
    where: str  # for messages
    label: str  # for the names of results
    source_run: str | None = None  # the run that a synthetic observation was made from
    model_error: float | np.ndarray | None = None  # the discrepancy's root mean square, if given: one number or (p,)
    _: KW_ONLY
    of: str = ""  # the variable or output that it observes. Empty for the study's first map.
    kind: str = "map"  # how it was given: "map", "points", "series", "number" or "totals"
    quantities: tuple[str, ...] = ()  # what each value is, unless they are those of cells
    # (2, p) lower and upper bounds where `values` is NaN. An open side is infinite, and both are NaN where nothing
    # is known. Where zero is absent, a lower bound of 0 says that something is present.
    bounds: np.ndarray | None = None
    known: Mapping[str, Any] = field(default_factory=dict)  # the known inputs of its event, where it has its own
    options: Mapping[str, Any] = field(default_factory=dict)  # how the user had it read, as JSON

    @property
    def covered(self) -> np.ndarray:
        """The places (p,) that a calibration uses."""
        return self.measured | self.bounded

    @property
    def measured(self) -> np.ndarray:
        """Those (p,) that have a value."""
        return ~np.isnan(self.values)

    @property
    def bounded(self) -> np.ndarray:
        """Those (p,) that have only bounds."""
        if self.bounds is None:
            return np.zeros(len(self.values), bool)
        return ~np.isnan(self.bounds[0])

    @property
    def edges(self) -> np.ndarray:
        """The bounds (2, p) of every place. Both are its value, where it has one."""
        values = np.array([self.values, self.values], float)
        return values if self.bounds is None else np.where(self.bounded, self.bounds, values)

    def operator(self, maps: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """What would be observed (..., c) if these maps (..., c), of some or all cells, were true."""
        return np.where(self.covered[cells], maps, np.nan)

    def of_runs(self, ensemble: Ensemble) -> np.ndarray:
        """What would be observed (n, values) if each run were true. Of a map, that is all the runs' cells."""
        return self.operator(blockwise.computed(ensemble.map(self.of).values))

    @property
    def stated_model_error(self) -> float | str | None:
        """As settings and keys record it."""
        if isinstance(self.model_error, np.ndarray):
            return "map " + keys.key("model error", 1, values=self.model_error)
        return self.model_error

    @property
    def cutoff(self) -> float | None:
        """The implausibility at which history matching rules a point out, if the user gave one for this datum."""
        return self.options.get("cutoff")

    @property
    def key(self) -> str:
        """Differs between any two data that a likelihood could tell apart. Labels and file names have no part in it."""
        return keys.key(
            "datum",
            1,
            data=self.data,
            kind=self.kind,
            of=self.of,
            zero_is_absent=self.zero_is_absent,
            values=self.values,
            bounds=self.bounds,
            error=self.error,
            model_error=self.stated_model_error,
            cutoff=self.cutoff,
            known=self.known,
            operator=self.operator_inputs,
        )

    @property
    def operator_inputs(self) -> dict[str, Any]:
        """All that decides what it would show of a run, as arrays and JSON values."""
        return {"covered": self.covered}


class Extent(Datum):
    """Only where something is present."""

    data = "binary"
    has_values = False

    def operator(self, maps: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.sign(super().operator(maps, cells))


class PositiveValues(Datum):
    """A map whose zeros and gaps say nothing."""

    data = "positive"
    has_presence = False

    @property
    def measured(self) -> np.ndarray:
        return self.values > 0


class SignedValues(Datum):
    """A map in which zero and negative numbers are values like any other."""

    has_presence = False
    zero_is_absent = False


@dataclass(frozen=True, kw_only=True)
class Totals(Datum):
    """The areas or volumes (m,) of a map in some basins, at some times."""

    on_cells = False
    has_presence = False

    total: Total
    groups: np.ndarray  # (p,) to which value each cell adds, or -1
    areas: np.ndarray  # (p,) in the units that make the sums those of the values
    units: str  # type: ignore[misc]

    def operator(self, maps: np.ndarray, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sums (..., m) over these cells."""
        return sums_by_group(maps, self.groups[cells], self.areas[cells], len(self.values), self.total)

    def of_runs(self, ensemble: Ensemble) -> np.ndarray:
        return ensemble.map(self.of).totals(self.groups, self.areas, self.total)

    @property
    def operator_inputs(self) -> dict[str, Any]:
        return {"total": self.total, "groups": self.groups, "areas": self.areas}


class Numbers(Datum):
    """The values (m,) of the outputs that `quantities` names."""

    on_cells = False
    of_outputs = True
    has_presence = False
    zero_is_absent = False

    @property
    def operator_inputs(self) -> dict[str, Any]:
        return {"outputs": self.quantities}

    def of_runs(self, ensemble: Ensemble) -> np.ndarray:
        return ensemble.outputs[list(self.quantities)].to_numpy()
