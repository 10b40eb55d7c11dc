"""The [cluster] section of a study.toml. docs/clusters.md describes each key."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, Self

from dask.utils import parse_bytes
from pydantic import Field, field_validator, model_validator

from ...settings import Count, Positive, Settings

QUEUES = ("slurm", "pbs")
_QUEUE_KEYS = (
    *("workers_per_job", "queue", "account", "walltime", "interface", "host"),
    *("directives", "prologue", "python", "logs"),
)


class TlsFiles(Settings):
    ca_file: str
    cert: str
    key: str | None = None  # if it is not in the certificate's file


class ClusterSettings(Settings):
    kind: Literal["local", "slurm", "pbs", "kubernetes"] = "local"
    scheduler: str | None = None
    tls: TlsFiles | None = None
    workers: Count | None = None
    memory: str | None = None
    wait: Positive | None = None
    workers_per_job: Count = 1
    queue: str | None = None
    account: str | None = None
    walltime: Annotated[str, Field(pattern=r"^(\d+-)?\d+:\d\d:\d\d$")] = "04:00:00"
    interface: str | None = None
    host: str | None = None
    directives: list[str] = []
    prologue: list[str] = []
    python: str | None = None
    logs: str = "icecal-logs"

    @field_validator("memory")
    @classmethod
    def _a_size(cls, text: str | None) -> str | None:
        with suppress(ValueError):
            if text is None or parse_bytes(text) >= 10**8:
                return text
        raise ValueError('Give each worker\'s memory with its unit, such as "4GB", and at least 100MB')

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.kind in QUEUES:
            if self.memory is None:
                raise ValueError('A queue needs `memory`, for each worker, such as "4GB"')
            if (self.interface is None) == (self.host is None):
                raise ValueError(
                    "A queue needs one of `interface` and `host`, to say where the compute nodes can reach this "
                    'machine, such as interface = "ib0"'
                )
        for key in _QUEUE_KEYS:
            if self.kind not in QUEUES and getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'`{key}` is for a queue. Set kind = "slurm" or "pbs", or remove it')
        return self

    @property
    def patience(self) -> float:
        """Seconds that work may be without a worker."""
        return self.wait or {"local": 120.0, "kubernetes": 600.0}.get(self.kind, 3600.0)

    def relative_to(self, folder: Path) -> Self:
        """With its paths taken from the folder of the file that gave them."""

        def located(text: str) -> str:
            return str((folder / Path(text).expanduser()).absolute())

        tls = self.tls and TlsFiles(**{key: located(text) for key, text in self.tls if text})
        logs = located(self.logs) if self.kind in QUEUES else self.logs
        return self.model_copy(update={"tls": tls, "logs": logs})
