"""The `icecal` command's arguments. Nothing slow is imported until they are known to be right."""

import argparse
import gc
from collections.abc import Sequence
from typing import Any

from .. import __version__
from ..parallel.launch.processes import import_for_workers
from .console import exit_status

_RUNS = 20  # as in SuggestSettings, whose import would double the time of --help
_HELP = {
    "run": "do a whole study, and write its report",
    "ingest": "check the runs and their table, and copy them into the study",
    "fit": "fit the emulator",
    "validate": "refit without some runs, and predict them",
    "check": "calibrate against left-out runs, and report whether the error bars hold",
    "calibrate": "sample the posterior for each observation",
    "project": "project each output under the prior and each posterior",
}


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    starts_workers = arguments.action in ("run", "demo") and not arguments.scheduler
    if argv is None and starts_workers:  # a program that calls this keeps its own way of starting processes
        import_for_workers(["icecal_dist.workflow.worker_imports"])
    return exit_status(lambda: _dispatch(arguments))


def _dispatch(arguments: argparse.Namespace) -> None:
    from . import commands

    gc.freeze()  # or each full collection goes through all that has been imported, which costs about a second in all
    getattr(commands, arguments.action)(arguments)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="icecal", description="Calibrate a simulator, and forecast with it.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, action: str, about: str, *parents: Any) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, parents=parents, help=about, description=about)
        command.set_defaults(action=action)
        return command

    working = argparse.ArgumentParser(add_help=False)
    working.add_argument("--scheduler", metavar="ADDRESS", help="join this dask scheduler, not a local cluster")
    working.add_argument("--workers", type=_count, metavar="N", help="local worker processes (default: one a core)")
    working.add_argument("--overwrite", action="store_true", help="replace a study that holds different runs")

    init = add("init", "init", "look at runs, their table and an observation, and write a study.toml")
    init.add_argument("runs", metavar="RUNS", help="a folder, a stacked file, a pattern: 'runs/id_{run}.nc', or none")
    init.add_argument("table", metavar="TABLE", help="the parameters, a row for each run")
    init.add_argument("observation", metavar="OBSERVATION", help="the observed map, on any grid; or points, or numbers")
    init.add_argument("--out", default="study.toml", metavar="FILE", help="where to write (default: %(default)s)")
    init.add_argument("--variable", metavar="NAME", help="the runs' field (default: a guess)")
    init.add_argument("--observed-variable", metavar="NAME", help="the observation's field (default: a guess)")
    init.add_argument("--outputs", nargs="*", metavar="NAME", help="the columns that are results (default: a guess)")
    init.add_argument("--overwrite", action="store_true", help="replace an existing file")

    stored = argparse.ArgumentParser(add_help=False, parents=[working])
    stored.add_argument("--store", metavar="PATH", help="keep the study here, not where the file says")

    toml = argparse.ArgumentParser(add_help=False, parents=[stored])
    toml.add_argument("config", metavar="study.toml")
    either = argparse.ArgumentParser(add_help=False, parents=[stored])
    either.add_argument("config", metavar="STUDY", help="a study.toml for its results, or a store for all it holds")
    either.add_argument("--replace", action="store_true", help="replace existing files")

    demo = add("demo", "demo", "simulate a small ice sheet, calibrate it, and forecast sea level", working)
    demo.add_argument("--out", metavar="DIR", help="where to write (default: demo-study, flood-study or paper-study)")
    subject = demo.add_mutually_exclusive_group()
    subject.add_argument("--flood", action="store_true", help="a river, and a forecast of its next flood")
    subject.add_argument("--paper", action="store_true", help="the four experiments of the paper, on the ice sheet")
    demo.set_defaults(store=None, last=None)
    for name, about in _HELP.items():
        add(name, "run", about, toml).set_defaults(last=None if name == "run" else name)
    waves = add("simulate", "simulate", "run the file's simulator in waves, and then the whole study", toml)
    about = "what to do with runs that were made before the simulator changed (default: %(default)s)"
    waves.add_argument("--if-changed", choices=["stop", "rerun", "keep"], default="stop", help=about)
    more = add("suggest", "propose_runs", "propose the next runs, to sharpen the file's forecasts", toml)
    more.add_argument("--runs", type=_count, default=_RUNS, metavar="N", help="how many (default: %(default)s)")
    more.add_argument(
        "--bounds", nargs=3, action="append", default=[], metavar=("NAME", "LOWER", "UPPER"), help="a wider range"
    )
    more.add_argument("--out", default="next-runs.csv", metavar="FILE", help=".csv or .xlsx (default: %(default)s)")
    more.add_argument("--replace", action="store_true", help="replace that file if it holds other runs")
    page = add("report", "write_page", "write the results as one HTML page", either)
    page.add_argument("--out", metavar="FILE", help="where to write (default: beside the store)")
    about = "write each posterior's summary, methods, figures, draws and maps"
    files = add("export", "write_exports", about, either)
    files.add_argument("--out", default="exports", metavar="DIR", help="where to write (default: %(default)s)")
    files.add_argument("--posterior", metavar="NAME", help="only this one")
    summary = add("summary", "summary", "print every result that a study holds")
    summary.add_argument("study", metavar="STUDY", help="a study's store, or its study.toml")
    verify = add("verify", "verify", "read every file of a study, and list what is damaged")
    verify.add_argument("config", metavar="STUDY", help="a study's store, or its study.toml")
    verify.add_argument("--scheduler", metavar="ADDRESS", help="read large results on this dask scheduler's workers")
    verify.add_argument("--workers", type=_count, metavar="N", help="read them in so many local processes")
    return parser


def _count(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(text)
