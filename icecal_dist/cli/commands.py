"""What each command does with its parsed arguments."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from ..demo import write_demo, write_flood, write_paper_demo
from ..errors import InputError
from ..parallel.launch.options import ClusterSettings
from ..reporting.contents import Contents
from ..reporting.export import export, refuse_taken
from ..reporting.report import report, report_path
from ..reporting.words import file_names
from ..study import health
from ..study.posterior import Calibrated
from ..study.results import Study, open_study
from ..study.suggest import suggest
from ..workflow.config import Config, load_config
from ..workflow.connection import connect
from ..workflow.run import prepared
from ..workflow.run import run as run_study
from ..workflow.steps import Results, report_on, run_steps
from ..workflow.waves import run_waves
from .console import say
from .init import write_starter


def _connected(arguments: argparse.Namespace) -> AbstractContextManager[Config]:
    return prepared(arguments.config, arguments.store, _cluster_flags(arguments))


def _cluster_flags(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name in ("scheduler", "workers") if (value := getattr(arguments, name))}


def run(arguments: argparse.Namespace) -> None:
    options = {"store": arguments.store, "overwrite": arguments.overwrite, "cluster": _cluster_flags(arguments)}
    _show(run_study(arguments.config, until=arguments.last, say=say, **options))


def simulate(arguments: argparse.Namespace) -> None:
    options = {"store": arguments.store, "overwrite": arguments.overwrite, "cluster": _cluster_flags(arguments)}
    results = run_waves(arguments.config, if_changed=arguments.if_changed, say=say, **options)
    _show(results)
    print(f"The waves have ended. {results.waves_ended}")


def _show(results: Results) -> None:
    print(f"\n{results}\n\nThe study is kept in {results.study.path}")
    for folder in dict.fromkeys(path.parent for path in results.map_files):
        print(f"Its forecast maps are in {folder}")
    if results.report:
        print(f"Its report is {results.report}")


def write_page(arguments: argparse.Namespace) -> None:
    if arguments.config.endswith(".toml"):
        with _connected(arguments) as config:
            path = report_path(config.store, arguments.out or config.report.out, arguments.replace)
            page = report_on(config, run_steps(config, None, arguments.overwrite, say), path)
    else:
        with _opened(arguments) as study:
            page = report(study, arguments.out, overwrite=arguments.replace)
    print(f"The report is {page}")


def write_exports(arguments: argparse.Namespace) -> None:
    def write(study: Study, posteriors: Sequence[Calibrated]) -> None:
        found = {one.name: one for one in posteriors}
        if arguments.posterior:
            found = {arguments.posterior: found.get(arguments.posterior) or Calibrated.of(study, arguments.posterior)}
        if not found:
            raise InputError(f"{arguments.config} has no posterior to export. Calibrate against an observation first.")
        folders = {name: Path(arguments.out, folder) for name, folder in zip(found, file_names(found), strict=True)}
        for name, folder in folders.items():
            refuse_taken(found[name], folder, arguments.replace)
        for name, folder in folders.items():
            export(study, found[name], folder, overwrite=arguments.replace)
            print(*sorted(folder.iterdir()), sep="\n")

    if arguments.config.endswith(".toml"):
        with _connected(arguments) as config:
            results = run_steps(config, "project", arguments.overwrite, say)
            write(results.study, results.contents.posteriors)
    else:
        with _opened(arguments) as study:
            write(study, Calibrated.all_of(study, [] if arguments.posterior else None))


@contextmanager
def _opened(arguments: argparse.Namespace) -> Iterator[Study]:
    """A store, with a cluster only if one is asked for."""
    study = open_study(arguments.config)
    flags = _cluster_flags(arguments)
    with connect(ClusterSettings(**flags), study.path) if flags else nullcontext():
        yield study


def propose_runs(arguments: argparse.Namespace) -> None:
    bounds = {name: ends for name, *ends in arguments.bounds}
    with _connected(arguments) as config:
        if not config.observations:
            raise InputError(f"{arguments.config} has no observation to suggest runs for. Add [[observations]].")
        first = config.model_copy(update={"synthetic": None})
        results = run_steps(first, "project", arguments.overwrite, say)
        assert results.emulator is not None
        options = {"bounds": bounds, "out": arguments.out, "overwrite": arguments.replace}
        table = suggest(results.emulator, results.leading_posterior, arguments.runs, **options)
    print(f"{len(table)} runs are in {arguments.out}. Run them, add their rows and files, and run the study again.")


def init(arguments: argparse.Namespace) -> None:
    account, trouble = write_starter(**{key: value for key, value in vars(arguments).items() if key != "action"})
    print(account)
    if trouble:
        raise InputError(trouble)


def demo(arguments: argparse.Namespace) -> None:
    subject, write, folder = "ice sheet", write_demo, "demo-study"
    if arguments.flood:
        subject, write, folder = "river", write_flood, "flood-study"
    if arguments.paper:
        write, folder = write_paper_demo, "paper-study"
    say(f"Simulating a toy {subject}. The runs and the observation are simulated, not real.")
    arguments.config, truth = write(arguments.out or folder, arguments.overwrite)
    run(arguments)
    print("The simulated observation was made with " + ", ".join(f"{k} = {v:.4g}" for k, v in truth.items()))


def summary(arguments: argparse.Namespace) -> None:
    study = open_study(load_config(arguments.study).store if arguments.study.endswith(".toml") else arguments.study)
    print(study, Contents.stored(study, None).text(), sep="\n\n")


def verify(arguments: argparse.Namespace) -> None:
    if arguments.config.endswith(".toml"):
        arguments.config = load_config(arguments.config).store
    with _opened(arguments) as study:
        store = study.store
        faults = list(health.verify(store))
    if faults:
        raise InputError("\n".join([f"{study.path} is damaged.", *faults]))
    results = health.results(store)
    print(f"No damage was found in {study.path}. Results checked: {len(results)}.")
    if unsealed := sum(not store.file_list(*result) for result in results):
        print(f"Stored without checksums, so that an altered value may not show: {unsealed}.")
