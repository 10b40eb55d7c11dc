"""The [simulator] section of a study.toml. Reading it opens none of the simulator's files."""

import os
import runpy
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from ..errors import InputError
from ..simulation.design import DesignSettings
from ..simulation.folder import TABLE
from ..simulation.function import MAPS
from ..simulation.simulator import Simulator, SimulatorSettings

_RUNS_PER_INPUT = 10  # the usual size of a first design (Loeppky, Sacks and Welch 2009)
_LATER_WAVES = 4
_FEWEST = 10  # runs, for an emulator to be fitted
_ITS_OWN = ("table", "parameters", "bounds", "scale", "known", "categorical", "id_column", "first_id")


class SimulatorSection(SimulatorSettings, DesignSettings):
    function: Annotated[str, Field(pattern=r"^.+\.py:\w+$")] | None = None
    folder: str = "runs"
    runs: Annotated[int, Field(ge=_FEWEST)]
    first: Annotated[int, Field(ge=_FEWEST)] | None = None
    wave: Annotated[int, Field(ge=1, le=500)] | None = None
    tolerance: Annotated[float, Field(ge=0, lt=1)] = 0.1

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if bool(self.command) == bool(self.function):
            raise ValueError('Give either a `command`, or a `function` such as "model.py:flood"')
        if self.command and not self.output:
            raise ValueError("Name the `output` that the command writes")
        if self.first_runs > self.runs:
            raise ValueError("`first` is more than `runs`, which is the budget of all the waves. Lower it")
        return self

    @property
    def design(self) -> dict[str, Any]:
        """The arguments of `design`, but for the number of runs."""
        return self.model_dump(include=set(DesignSettings.model_fields))

    @property
    def varying(self) -> list[str]:
        return [name for name, values in self.ranges.items() if len(values) > 1]

    @property
    def first_runs(self) -> int:
        usual = min(_RUNS_PER_INPUT * len(self.varying), self.runs // 2)
        return self.first or max(usual, self.runs // 4, _FEWEST)

    @property
    def wave_runs(self) -> int:
        even = -(-(self.runs - self.first_runs) // _LATER_WAVES)
        return self.wave or min(max(even, _FEWEST), 500)

    def ensemble(self, given: dict[str, Any], where: str) -> dict[str, Any]:
        """The file's [ensemble], with what follows from this section."""
        for key in _ITS_OWN:
            if key in given:
                raise InputError(
                    f"{where}: [simulator] makes the table and its ranges. Remove `{key}` from [ensemble]."
                )
        if "://" in self.folder:
            raise InputError(f"{where}: a simulator runs in a `folder` that every worker has, not at an address.")
        own: dict[str, Any] = {"table": f"{self.folder}/{TABLE}", "parameters": self.varying, "scale": self.scale}
        own["bounds"] = {name: ends for name, ends in self.bounds.items() if name not in self.known}
        own["categorical"] = [name for name in self.varying if name not in self.bounds]
        own["known"] = self.known
        maps = [name for name in self.output or [MAPS] if not name.lower().endswith((".json", ".csv"))]
        if maps:
            own |= {"runs": f"{self.folder}/{{run}}/{maps[0]}", "skip": "unusable"}
        return own | given

    def simulator(self, base: Path) -> Simulator:
        options = self.model_dump(include=set(SimulatorSettings.model_fields) - {"command"})
        if self.function is None:
            return Simulator(self.command, base=base, **options)
        file, _, name = self.function.rpartition(":")
        path = (base / os.path.expanduser(file)).absolute()
        if not path.is_file():
            raise InputError(f"{path}: no such file. Check `function` in [simulator].")
        options["files"].append(file)  # so that a change to it is noticed
        return Simulator(_FunctionInFile(name, path), base=base, **options)


@dataclass
class _FunctionInFile:
    """Its file is first read in the run's own process."""

    __slots__ = ("name", "path")  # with no __dict__, the path is no part of its version, and a study can be moved
    name: str
    path: Path

    def __call__(self, /, **inputs: Any) -> Any:
        sys.path.insert(0, str(self.path.parent))
        return runpy.run_path(str(self.path))[self.name](**inputs)
