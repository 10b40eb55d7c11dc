"""One run, with its retries, as a task on a worker."""

import os
import shutil
import signal
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import distributed
from dask.system import CPU_COUNT

from ..errors import InputError
from .folder import DONE, LOG, RunRecord, read_record
from .outputs import read_output
from .plan import Plan
from .processes import Abandoned, end_batch, run_command

_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
# SIGHUP, SIGINT, SIGKILL and SIGTERM come from outside, and say nothing of the parameters. A shell adds 128.
_KILLED = (-1, -2, -9, -15, 129, 130, 137, 143)
_LONGEST_STATUS = 200


def make_run(plan: Plan, batch: Path, home: Path, inputs: dict[str, Any]) -> RunRecord | None:
    """Make the run whose folder will be `home`, inside the folder of its `batch`. None if that has been given up."""
    worker = _worker()
    task = worker and worker.state.tasks.get(worker.get_current_task())

    def is_wanted() -> bool:
        return batch.exists() and not (task and task.state == "cancelled")

    if finished := read_record(home):  # a worker died before it could tell
        return finished
    try:
        with _cores(plan.settings.cores, batch.name) if worker else nullcontext():
            folder, record = _attempts(plan, batch, home.name, inputs, is_wanted)
    except (Abandoned, OSError):
        if is_wanted():
            raise
        end_batch(batch.name)
        return None
    record.write(folder)
    try:
        folder.rename(home)
    except OSError:
        if read_record(home) is None:  # otherwise a worker that was thought dead has finished it
            raise
    return read_record(home)


def _attempts(
    plan: Plan, batch: Path, run: str, inputs: dict[str, Any], is_wanted: Callable[[], bool]
) -> tuple[Path, RunRecord]:
    settings = plan.settings
    environment = dict.fromkeys(_THREAD_LIMITS, str(settings.cores))
    earlier: list[Path] = []
    allowed = settings.retries + 1
    while True:
        folder = batch / f"{run}-{os.urandom(4).hex()}"
        folder.mkdir()
        command = plan.prepare(folder, run, inputs)
        with open(folder / LOG, "wb") as log:
            try:
                code = run_command(command, folder, log, environment, settings.timeout, batch.name, is_wanted)
            except OSError as error:  # no fault of the parameters, so it is not recorded
                if not is_wanted():
                    raise
                raise InputError(
                    f"'{command[0]}' cannot be started on {socket.gethostname()}: {error.strerror}. Give its path, as "
                    "in ./model, or put it on every worker's PATH. A script needs #! in its first line."
                ) from None
        status, numbers = _outcome(plan, folder, code)
        if code in _KILLED:
            allowed = settings.retries + 2
        if status == DONE or len(earlier) + 1 >= allowed:
            break
        earlier.append(folder)
    for attempt, other in enumerate(earlier, 1):
        (other / LOG).rename(folder / f"attempt-{attempt}.log")
        shutil.rmtree(other, ignore_errors=True)
    outputs = [folder / name for name in plan.outputs(folder) if (folder / name).exists()]
    if status != DONE:
        outputs = [path.rename(f"{path}.failed") for path in outputs]  # so that no pattern takes it for a result
    sizes = {path.relative_to(folder).as_posix(): path.stat().st_size for path in outputs}
    return folder, RunRecord(inputs, status, numbers, sizes, plan.version, len(earlier) + 1, settings.timeout)


def _outcome(plan: Plan, folder: Path, code: int | None) -> tuple[str, dict[str, float]]:
    """The run's status, and its numbers."""
    if code is None:
        return f"timed out after {plan.settings.timeout:g} s", {}
    if code < 0:
        return f"ended by signal {-code} ({signal.strsignal(-code)})", {}
    if code > 0:
        return f"exit status {code}", {}
    numbers: dict[str, float] = {}
    for name in plan.outputs(folder):
        try:
            numbers |= read_output(folder / name)
        except InputError as error:
            reason = " ".join(str(error).replace(f"{folder}{os.sep}", "").split())
            return f"no output: {reason}"[:_LONGEST_STATUS], {}
    return DONE, numbers


def _worker() -> distributed.Worker | None:
    try:
        return distributed.get_worker()
    except ValueError:
        return None


def runs_at_once(cores: int) -> int:
    """How many fit in this machine, or in the part of it that the queue gave this job."""
    available = int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("NCPUS") or CPU_COUNT)
    if cores > available:
        raise InputError(
            f"A run asks for {cores} cores, and there are {available} on {socket.gethostname()}. Lower `cores`, or "
            f"on a queue set workers_per_job = {cores} in [cluster]."
        )
    return available // cores


def _cores(cores: int, batch: str) -> AbstractContextManager[Any]:
    """Each worker stands for one core. Those that wait here leave theirs to the runs of the same machine or job."""
    if cores == 1:
        return nullcontext()
    job = os.environ.get("SLURM_JOB_ID") or os.environ.get("PBS_JOBID")
    count = runs_at_once(cores)
    return distributed.Semaphore(count, f"{batch}-{socket.gethostname()}-{job}-{count}")
