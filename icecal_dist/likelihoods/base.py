"""What every likelihood is given, and what it must give."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import xarray as xr

from ..data.datum import Datum
from ..emulators.model import FittedModel
from ..emulators.study_model import StudyModel
from ..errors import InputError, choices
from ..sampling.priors import Prior
from ..sampling.sampler import Target
from ..settings import PaperConstants
from .subsample import Subsample

T = TypeVar("T", bound=Target)


class ModelErrors(NamedTuple):
    """The root mean square discrepancy of one datum, on the additive scale."""

    used: float
    shown: float  # by the misfit; 0 if it is not known
    units: str


@dataclass(frozen=True)
class Likelihood(ABC, Generic[T]):
    """The likelihood of all the data at once, since the errors of two observations need not be independent.

    Defining a subclass makes it known by its `name`.
    """

    name: ClassVar[str]
    version: ClassVar[int]  # enters the keys of its results: raise it whenever they would change
    unused_settings: ClassVar[tuple[str, ...]] = ()  # of `calibrate`, which a study.toml must then not give
    weighs_several: ClassVar[bool] = False  # whether to show, too, what each of several observations teaches alone
    prepares_each: ClassVar[bool] = False  # whether `prepare` only merges what it gives for each datum alone
    decodes_maps: ClassVar[bool] = True  # if it sees only the subsamples' runs, `check` need not refit the maps
    _kinds: ClassVar[dict[str, type["Likelihood"]]] = {}

    fitted: StudyModel
    data: Sequence[Datum]
    constants: PaperConstants = field(default_factory=PaperConstants)

    def __post_init__(self) -> None:
        """Refuse, before any long work, what this likelihood cannot use."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        Likelihood._kinds[cls.name] = cls

    @property
    def model(self) -> FittedModel:
        """That of the first datum's map."""
        return self.fitted.map(self.data[0].of)

    @staticmethod
    def named(name: str) -> type["Likelihood"]:
        if name not in Likelihood._kinds:
            raise InputError(f"There is no likelihood '{name}'. {choices(name, Likelihood._kinds)}")
        return Likelihood._kinds[name]

    def preparation_inputs(self, subsamples: Sequence[Subsample]) -> list[Any] | None:
        """The arrays and JSON values, beside the emulator, on which `prepare` depends. None if it does nothing."""
        return None

    def prepare(self, subsamples: Sequence[Subsample]) -> xr.Dataset:
        """The slow work, which the study keeps for other observations with the same `preparation_inputs`."""
        return xr.Dataset()

    @abstractmethod
    def target(self, subsamples: Sequence[Subsample], prepared: xr.Dataset, prior: Prior) -> T:
        """The density to sample. `subsamples` has the runs on some cells of each of the data."""

    def attributes(self, target: T) -> dict[str, Any]:
        """What the posterior records of how this target was made."""
        return {}

    def model_errors(self, target: T) -> list[ModelErrors]:
        """One for each datum."""
        found = []
        for datum in self.data:
            units = self.fitted.map(datum.of).additive_units if datum.on_cells else datum.units
            found.append(ModelErrors(0.0, 0.0, units))
        return found

    def warnings(self, target: T) -> dict[str, str]:
        """Its own warnings, by kind."""
        return {}

    def with_discrepancy_times(self, factor: float, target: T) -> T | None:
        """The target if the discrepancy were so many times as large. None if it has no one size."""
        return None

    @classmethod
    @abstractmethod
    def describe(cls, attrs: Mapping[Any, Any]) -> str:
        """A sentence for the report's methods, given a posterior's attributes."""
