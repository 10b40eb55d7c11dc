"""What must be true of a cluster before work starts."""

import time
from importlib.metadata import PackageNotFoundError, version

import distributed

from ...errors import InputError, note

_PACKAGE = "icecal-dist"
_NOTE_SECONDS = 10


def await_workers(client: distributed.Client, seconds: float, advice: str) -> None:
    """Return when the first worker has arrived. Others join the work as they come."""
    demand = client.submit(int, pure=False)  # an adaptive cluster starts workers only for a task
    began, told = time.monotonic(), False
    while not client.nthreads():
        waited = time.monotonic() - began
        if waited > seconds:
            raise InputError(
                f"No worker reached the scheduler at {client.scheduler.address} within {seconds:g} s. "
                f"{advice}, or raise `wait` in [cluster]."
            )
        if waited > _NOTE_SECONDS and not told:
            note(f"Waiting up to {seconds:g} s for the first worker.")
            told = True
        time.sleep(0.2)
    demand.release()


def check_versions(client: distributed.Client) -> None:
    """The scheduler unpickles the tasks too. `version` is Python's own, so it runs where we are absent."""
    answers = client.run(version, _PACKAGE, on_error="return")
    found = {f"worker at {address}": answer for address, answer in answers.items()}
    try:
        found["scheduler"] = client.run_on_scheduler(version, _PACKAGE)
    except PackageNotFoundError as error:
        found["scheduler"] = error
    for who, answer in found.items():
        if isinstance(answer, str | PackageNotFoundError) and answer != version(_PACKAGE):
            has = f"{_PACKAGE} {answer}" if isinstance(answer, str) else f"no {_PACKAGE}"
            raise InputError(
                f"The {who} has {has}, and this command has {version(_PACKAGE)}. "
                "Install the same version on every machine."
            )
