"""The folder of the runs.

A run is made in a hidden folder of its own, which gets its record and then its name in one step. So a folder that has
a run's name is never half written, whatever was killed when, and an attempt never sees another's files.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..io.tables.ids import id_order
from ..io.tables.layout import write_table
from ..storage import lock
from ..storage.files import atomic, replacing
from ..storage.store import Store

DONE = "done"
NOT_RUN = "not run"
TABLE = "table.csv"
LOG = "run.log"
OWN = ".icecal"
_RECORD = ".icecal-run.json"


@dataclass(frozen=True)
class RunRecord:
    inputs: dict[str, Any]
    status: str
    numbers: dict[str, float]
    sizes: dict[str, int]  # of its outputs
    version: dict[str, str]  # the plan's
    attempts: int
    timeout: float | None

    def write(self, folder: Path) -> None:
        with atomic(folder / _RECORD) as partial:
            partial.write_text(json.dumps(asdict(self)))


def read_record(folder: Path) -> RunRecord | None:
    try:
        return RunRecord(**json.loads((folder / _RECORD).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


@dataclass(frozen=True)
class RunsFolder:
    path: Path

    @property
    def running(self) -> Path:
        """Has a folder for each batch. A run ends itself when that has gone."""
        return self.path / OWN / "running"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Be its one writer."""
        if (self.path / TABLE).exists() and not (self.path / OWN).exists():
            raise InputError(f"{self.path} has a {TABLE} that `simulate` did not write. Choose another folder.")
        with lock.writing(Store.at(self.path / OWN / "lock")):
            yield

    def records(self) -> dict[str, RunRecord]:
        found = {name: read_record(self.path / name) for name in os.listdir(self.path)}
        return {name: record for name, record in found.items() if record is not None}

    def discard(self, run: str) -> None:
        """By way of `running`, so that a kill leaves no half of it."""
        self.running.mkdir(exist_ok=True)
        (self.path / run).rename(self.running / os.urandom(6).hex())

    def clear_unfinished(self) -> None:
        """Each is renamed first, so that a run that is still going cannot finish with half its files."""
        for batch in list(self.running.glob("*")):
            with suppress(OSError):
                shutil.rmtree(batch.rename(self.running / os.urandom(6).hex()), ignore_errors=True)

    def write_table(self, records: dict[str, RunRecord], asked: dict[str, dict[str, Any]]) -> pd.DataFrame:
        """Of every run in the folder, and of those `asked` for. Returns it, indexed by id."""
        runs = sorted({*records, *asked}, key=id_order)
        inputs = [records[run].inputs if run in records else asked[run] for run in runs]
        numbers = [records[run].numbers if run in records else {} for run in runs]
        table = pd.DataFrame(inputs, runs)
        outputs = pd.DataFrame(numbers, runs).drop(columns=[*table, "run", "status"], errors="ignore")
        table = table.join(outputs).assign(status=[records[run].status if run in records else NOT_RUN for run in runs])
        with replacing(self.path / TABLE) as partial:
            write_table(table.rename_axis("run").reset_index(), partial, overwrite=True)
        return table
