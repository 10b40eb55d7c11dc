"""The `icecal` command."""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .config import Config, load_config
from .demo import write_demo
from .errors import InputError, InputWarning, PosteriorWarning
from .launch import ClusterSettings, connect
from .preflight import preflight
from .report.writing import report, report_path
from .starter import write_starter
from .study.exporting import export, export_paths
from .study.reading import Calibrated
from .study.results import Study, open_study
from .study.suggesting import suggest
from .summary import summarise
from .workflow import STEPS, Outcome, report_on, run_steps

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
    try:
        with _notes_as_lines():
            arguments.action(arguments)
    except InputError as error:
        _say(f"error: {error}")
        return 2
    except OSError as error:
        _say(f"error: {error}. Finished steps are kept: put this right and run the command again.")
        return 1
    except KeyboardInterrupt:
        _say("Interrupted. Finished steps are kept: run the command again to go on.")
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="icecal", description="Calibrate a simulator against an observed map.")
    parser.add_argument("--version", action="version", version=version("icecal-dist"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    working = argparse.ArgumentParser(add_help=False)
    working.add_argument("--scheduler", metavar="ADDRESS", help="join this dask scheduler, not a local cluster")
    working.add_argument("--workers", type=_count, metavar="N", help="local worker processes (default: one a core)")
    working.add_argument("--overwrite", action="store_true", help="replace a study that holds different runs")

    about = "look at runs, their table and an observation, and write a study.toml"
    init = commands.add_parser("init", help=about, description=about)
    init.add_argument("runs", metavar="RUNS", help="a folder, a stacked file, or a pattern: 'runs/id_{run}_*.nc'")
    init.add_argument("table", metavar="TABLE", help="the parameters, a row for each run")
    init.add_argument("observation", metavar="OBSERVATION", help="the observed map, on any grid")
    init.add_argument("--out", default="study.toml", metavar="FILE", help="where to write (default: %(default)s)")
    init.add_argument("--variable", metavar="NAME", help="the runs' field (default: a guess)")
    init.add_argument("--observed-variable", metavar="NAME", help="the observation's field (default: a guess)")
    init.add_argument("--outputs", nargs="*", metavar="NAME", help="the columns that are results (default: a guess)")
    init.add_argument("--overwrite", action="store_true", help="replace an existing file")
    init.set_defaults(action=_init)

    demo = commands.add_parser("demo", parents=[working], help="simulate a small ice sheet and calibrate it")
    demo.add_argument("--out", default="demo-study", metavar="DIR", help="where to write (default: %(default)s)")
    demo.set_defaults(action=_demo, store=None, last=None)
    for name in ("run", *STEPS):
        command = commands.add_parser(name, parents=[working], help=_HELP[name], description=_HELP[name])
        command.add_argument("config", metavar="study.toml")
        command.add_argument("--store", metavar="PATH", help="keep the study here, not where the file says")
        command.set_defaults(action=_run, last=None if name == "run" else name)
    about = "propose the next runs, for the first observation's posterior"
    more = commands.add_parser("suggest", parents=[working], help=about, description=about)
    more.add_argument("config", metavar="study.toml")
    more.add_argument("--store", metavar="PATH", help="keep the study here, not where the file says")
    more.add_argument("--runs", type=_count, default=20, metavar="N", help="how many (default: %(default)s)")
    more.add_argument(
        "--bounds", nargs=3, action="append", default=[], metavar=("NAME", "LOWER", "UPPER"), help="a wider range"
    )
    more.add_argument("--out", default="next-runs.csv", metavar="FILE", help=".csv or .xlsx (default: %(default)s)")
    more.add_argument("--replace", action="store_true", help="replace that file if it holds other runs")
    more.set_defaults(action=_suggest)
    either = argparse.ArgumentParser(add_help=False, parents=[working])
    either.add_argument("config", metavar="STUDY", help="a study.toml for its results, or a store for all it holds")
    either.add_argument("--store", metavar="PATH", help="keep the study here, not where the file says")
    either.add_argument("--replace", action="store_true", help="replace existing files")
    about = "write the results as one HTML page"
    page = commands.add_parser("report", parents=[either], help=about, description=about)
    page.add_argument("--out", metavar="FILE", help="where to write (default: beside the store)")
    page.set_defaults(action=_report)
    about = "write each posterior's draws, weights for the runs, and maps"
    files = commands.add_parser("export", parents=[either], help=about, description=about)
    files.add_argument("--out", default="exports", metavar="DIR", help="where to write (default: %(default)s)")
    files.add_argument("--posterior", metavar="NAME", help="only this one")
    files.set_defaults(action=_export)
    summary = commands.add_parser("summary", help="print every result that a study holds")
    summary.add_argument("study", metavar="STUDY", help="a study's store, or its study.toml")
    summary.set_defaults(action=_summary)
    return parser


def _count(text: str) -> int:
    if not text.isdigit() or not int(text):
        raise argparse.ArgumentTypeError(f"'{text}' is not a positive whole number")
    return int(text)


@contextmanager
def _connected(arguments: argparse.Namespace) -> Iterator[Config]:
    config = load_config(arguments.config, arguments.store)
    preflight(config)
    with connect(config.cluster.model_copy(update=_cluster_flags(arguments)), config.store):
        yield config


def _cluster_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in ("scheduler", "workers") if (value := getattr(arguments, name))}


def _run(arguments: argparse.Namespace) -> None:
    with _connected(arguments) as config:
        outcome = run_steps(config, arguments.last, arguments.overwrite, _say)
        page = _closing_report(config, outcome) if arguments.last is None and config.report.enabled else None
    validations, checks = ([] if figures is None else [figures] for figures in (outcome.validation, outcome.check))
    tables = summarise(validations, checks, outcome.posteriors, outcome.projections)
    print(f"\n{tables or outcome.emulator or outcome.study}\n\nThe study is kept in {outcome.study.path}")
    if page:
        print(f"Its report is {page}")


def _closing_report(config: Config, outcome: Outcome) -> Path | None:
    """A page that cannot be written, as in a read-only folder, does not fail a finished study."""
    started = time.perf_counter()
    try:
        page = report_on(config, outcome, report_path(config.store, config.report.out, overwrite=False))
    except InputError as error:
        _say(f"note: There is no report. {error} Then use `icecal report`.")
        return None
    _say(f"report: done in {time.perf_counter() - started:.1f} s")
    return page


def _report(arguments: argparse.Namespace) -> None:
    if arguments.config.endswith(".toml"):
        with _connected(arguments) as config:
            path = report_path(config.store, arguments.out or config.report.out, arguments.replace)
            page = report_on(config, run_steps(config, None, arguments.overwrite, _say), path)
    else:
        with _opened(arguments) as study:
            page = report(study, arguments.out, overwrite=arguments.replace)
    print(f"The report is {page}")


def _export(arguments: argparse.Namespace) -> None:
    def write(study: Study, names: list[str]) -> None:
        names = [Calibrated.of(study, arguments.posterior).name] if arguments.posterior else names
        if not names:
            raise InputError(f"{arguments.config} has no posterior to export. Calibrate against an observation first.")
        folders = {name: Path(arguments.out, re.sub(r"[^\w+-]", "_", name)) for name in names}
        for folder in folders.values():
            export_paths(folder, arguments.replace)
        for name, folder in folders.items():
            print(*export(study, name, folder, overwrite=arguments.replace), sep="\n")

    if arguments.config.endswith(".toml"):
        with _connected(arguments) as config:
            outcome = run_steps(config, "calibrate", arguments.overwrite, _say)
            write(outcome.study, [tree.attrs["name"] for tree in outcome.posteriors])
    else:
        with _opened(arguments) as study:
            write(study, list(study.posteriors))


@contextmanager
def _opened(arguments: argparse.Namespace) -> Iterator[Study]:
    """A store, with a cluster only if one is asked for."""
    study, flags = open_study(arguments.config), _cluster_flags(arguments)
    with connect(ClusterSettings(**flags), study.path) if flags else nullcontext():
        yield study


def _suggest(arguments: argparse.Namespace) -> None:
    bounds = {name: ends for name, *ends in arguments.bounds}
    with _connected(arguments) as config:
        if not config.observations:
            raise InputError(f"{arguments.config} has no observation to suggest runs for. Add [[observations]].")
        first = config.model_copy(update={"synthetic": None})
        outcome = run_steps(first, "calibrate", arguments.overwrite, _say)
        assert outcome.emulator is not None
        posterior = min(outcome.posteriors, key=lambda tree: tree.attrs["data"] == "binary")
        options = {"bounds": bounds, "out": arguments.out, "overwrite": arguments.replace}
        table = suggest(outcome.emulator, posterior, arguments.runs, **options)
    print(f"{len(table)} runs are in {arguments.out}. Run them, add their rows and files, and run the study again.")


def _init(arguments: argparse.Namespace) -> None:
    account, trouble = write_starter(**{key: value for key, value in vars(arguments).items() if key != "action"})
    print(account)
    if trouble:
        raise InputError(trouble)


def _demo(arguments: argparse.Namespace) -> None:
    _say("Simulating a toy ice sheet. The runs and the observation are simulated, not real.")
    arguments.config, truth = write_demo(arguments.out, arguments.overwrite)
    _run(arguments)
    print("The simulated observation was made with " + ", ".join(f"{k} = {v:.4g}" for k, v in truth.items()))


def _summary(arguments: argparse.Namespace) -> None:
    study = open_study(load_config(arguments.study).store if arguments.study.endswith(".toml") else arguments.study)
    shelves = study.validations, study.checks, study.posteriors, study.projections
    print(study, summarise(*(shelf.values() for shelf in shelves)), sep="\n\n")


def _say(line: str) -> None:
    tqdm.write(line, file=sys.stderr)


@contextmanager
def _notes_as_lines() -> Iterator[None]:
    """Print each of our warnings once, as a plain line."""
    said: set[str] = set()
    usual = warnings.showwarning

    def show(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *rest, **more)
        elif str(message) not in said:
            said.add(str(message))
            _say(f"note: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("ignore", PosteriorWarning)  # the closing table has them
        warnings.showwarning = show
        yield
