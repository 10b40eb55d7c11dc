"""`Simulator`."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..errors import InputError
from ..io.options import PathText
from ..settings import Count, Positive, Settings, checked


def _inside(name: str) -> str:
    path = PurePath(name)
    if path.is_absolute() or ".." in path.parts or not path.parts:
        raise ValueError("Give a path inside the run's folder")
    return path.as_posix()


def _listed(given: Any) -> Any:
    return [given] if isinstance(given, str | os.PathLike) else given


def _no_shell(given: Any) -> Any:
    if isinstance(given, str):
        raise ValueError('No shell reads the command. Give a list of its words, such as ["./model", "input.txt"]')
    return given


RunPath = Annotated[PathText, AfterValidator(_inside)]


class SimulatorSettings(Settings):
    command: Annotated[list[PathText], BeforeValidator(_no_shell)] = []
    templates: dict[RunPath, PathText] = {}
    files: Annotated[list[PathText], BeforeValidator(_listed)] = []
    output: Annotated[list[RunPath], BeforeValidator(_listed)] = []
    timeout: Positive | None = None
    retries: Annotated[int, Field(ge=0)] = 0
    cores: Count = 1

    @model_validator(mode="after")
    def _outputs_are_new(self) -> Self:
        for name in self.output:
            if name in self.templates or name in map(copied_name, self.files):
                raise ValueError(f"'{name}' is an input too, so it would be mistaken for the run's output. Rename one")
        return self


def copied_name(path: str) -> str:
    """What one of `files` is called in a run's folder."""
    try:
        return _inside(path)
    except ValueError:
        return PurePath(path).name


class Simulator:
    """How to make one run. Nothing is started until it is given to `simulate`. See docs/simulator.md.

    Parameters
    ----------
    command
        A program and its arguments, which no shell reads. It starts in the run's own folder. Or a Python function,
        which takes the inputs by name, and returns a map, or a dict or Dataset of maps and numbers.
    templates
        By the name that it gets in each run's folder: a text file in which `{{name}}` stands for an input's value.
        So it does in the command. `{{run}}` and `{{cores}}` are filled in too.
    files
        Files and folders to copy into each run's folder.
    output
        The file or files that a run must write. Each must be readable for the run to be done. The numbers in a
        .json object, or in a .csv file of one row, become columns of the table.
    timeout, retries
        The seconds after which a run is ended, and how many more times a run that fails is tried.
    cores
        How many each run uses.
    base
        The folder that relative paths start from. By default the current one.

    Examples
    --------
    >>> simulator = ic.Simulator(["./model", "input.txt"], templates={"input.txt": "input.txt.in"}, output="depth.asc")
    """

    def __init__(
        self,
        command: Sequence[str | os.PathLike[str]] | Callable[..., Any],
        *,
        templates: Mapping[str, str | os.PathLike[str]] | None = None,
        files: Sequence[str | os.PathLike[str]] = (),
        output: str | Sequence[str] = (),
        timeout: float | None = None,
        retries: int = 0,
        cores: int = 1,
        base: str | os.PathLike[str] = ".",
    ) -> None:
        if not command:
            raise InputError("Simulator: the command is empty. Give a program and its arguments, or a function.")
        self.function = command if callable(command) else None
        given = {"command": [] if self.function else command, "templates": templates or {}, "files": files}
        given |= {"output": output, "timeout": timeout, "retries": retries, "cores": cores}  # type: ignore[dict-item]
        self.settings = checked(SimulatorSettings, given, "Simulator")
        self.base = Path(base).expanduser().absolute()

    def __repr__(self) -> str:
        return f"Simulator({self.function or self.settings.command})"
