"""Job scripts in which names and paths stay text. dask-jobqueue pastes them in unquoted."""

import shlex
from typing import Any

import distributed
from dask_jobqueue.core import Job
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.slurm import SLURMJob


class _QuotingJob(Job):
    """The shell reads the worker's command, and the queue reads the header by much the same rules."""

    job_header: str

    def __init__(self, scheduler: str, *, security: distributed.Security, **options: Any) -> None:
        quoted = {key: shlex.quote(options[key]) for key in ("python", "interface", "queue", "account") if options[key]}
        files = security.get_tls_config_for_role("worker")
        quoted_files = distributed.Security(
            tls_ca_file=shlex.quote(files["ca_file"]),
            tls_worker_cert=shlex.quote(files["cert"]),
            tls_worker_key=shlex.quote(files["key"] or files["cert"]),
        )
        super().__init__(shlex.quote(scheduler), security=quoted_files, **(options | quoted))
        # The folder cannot be quoted beforehand, as the base class also creates it.
        logs = self.log_directory
        for flag in ("-e", "-o"):
            self.job_header = self.job_header.replace(f" {flag} {logs}/", f" {flag} {self._log_folder(logs)}/")

    def _log_folder(self, path: str) -> str:
        return shlex.quote(path)


class SlurmJob(_QuotingJob, SLURMJob):
    def _log_folder(self, path: str) -> str:
        return shlex.quote(path.replace("%", "%%"))  # SLURM fills in %j and the like


class PbsJob(_QuotingJob, PBSJob):
    pass
