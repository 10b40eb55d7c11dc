"""A simulator with its files found, read and checked against the table, before any run starts."""

import hashlib
import inspect
import json
import os
import re
import shutil
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from ..errors import InputError, choices, listing
from ..storage.keys import key
from . import function as function_script
from .function import MAPS, NUMBERS, PARAMETERS
from .outline import outline
from .simulator import Simulator, SimulatorSettings, copied_name

_PLACEHOLDER = re.compile(r"\{\{([^{}\n]*)\}\}")
_SCRIPTS = (".py", ".sh", ".r", ".jl", ".m", ".pl", ".jar", ".exe")
_AS_IT_IS: dict[str, Any] = {"encoding": "utf-8", "errors": "surrogateescape", "newline": ""}  # any bytes pass through


@dataclass(frozen=True)
class Plan:
    settings: SimulatorSettings
    located: dict[str, str]  # the absolute path of each file in the command that is used where it is
    templates: dict[str, str]  # their text, by name in the run's folder
    copies: dict[str, Path]  # likewise, where each comes from
    version: dict[str, str]  # a key of each thing that decides a run's result, by what a message calls it
    pickled: Path | None = None  # where the workers find the function, if it is one

    @classmethod
    def of(cls, simulator: Simulator, inputs: Sequence[str], varying: Sequence[str]) -> Self:
        """For a table with these columns of inputs."""
        settings = simulator.settings
        base = simulator.base
        copies = {copied_name(name): base / os.path.expanduser(name) for name in settings.files}
        located = {}
        for position, word in enumerate(settings.command):
            path = base / os.path.expanduser(word)
            name = copied_name(word)
            is_runs_own = not os.path.isabs(word) and name in (*settings.templates, *settings.output, *copies)
            if is_runs_own or name == PARAMETERS or _PLACEHOLDER.search(word):
                continue
            if position == 0 and os.path.dirname(word) and not os.access(path, os.X_OK):
                raise InputError(f"{path} is not a program that can be run. Check its path, and chmod +x the file.")
            if not os.path.isfile(path) or (position == 0 and not os.path.dirname(word)):  # that is on the PATH
                continue
            if _is_program(path) or Path(word) != Path(name):
                located[word] = str(path)
            else:  # a copy, since the simulator may write to it
                copies[name] = path
        try:
            templates = {name: _text(base / os.path.expanduser(path)) for name, path in settings.templates.items()}
            version = {f"the template of {name}": key("template", 1, text=text) for name, text in templates.items()}
            version |= {f"the file {name}": _digest(path) for name, path in copies.items()}
            programs = {word: Path(path) for word, path in located.items() if _is_program(Path(path))}
            version |= {f"the file {word}": _digest(path) for word, path in programs.items()}
        except OSError as error:
            raise InputError(
                f"{error.filename}: {error.strerror}. Check the simulator's templates and files."
            ) from None
        version["the command"] = key("command", 1, command=settings.command, output=settings.output)
        texts = {settings.templates[name]: text for name, text in templates.items()}
        used = _placeholders(texts | {"The command": "\n".join(settings.command)}, inputs)
        if simulator.function is not None:
            _check_arguments(simulator.function, inputs)
            version["the function"] = key("function", 1, outline=outline(simulator.function))
        elif used and PARAMETERS not in settings.command and (unused := [one for one in varying if one not in used]):
            raise InputError(
                f"Neither a template nor the command uses {listing(unused)}, so the runs would not depend on it. "
                f"Write {{{{{unused[0]}}}}} where its value belongs, or drop it from the table."
            )
        return cls(settings, located, templates, copies, version)

    def prepare(self, folder: Path, run: str, inputs: Mapping[str, Any]) -> list[str]:
        """Put a run's files in its folder, and return its command."""
        values = {**inputs, "run": run, "cores": self.settings.cores}

        def filled(text: str) -> str:
            return _PLACEHOLDER.sub(lambda found: str(values[found[1].strip()]), text)

        for name in [*self.copies, *self.templates, *self.settings.output]:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.copies.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for name in self.settings.output:  # a copied folder may hold an old one
            if (folder / name).is_dir():
                shutil.rmtree(folder / name)
            (folder / name).unlink(missing_ok=True)
        (folder / PARAMETERS).write_text(json.dumps(inputs))
        for name, text in self.templates.items():
            (folder / name).write_text(filled(text), **_AS_IT_IS)
        if self.pickled is None:
            return [self.located.get(word) or filled(word) for word in self.settings.command]
        maps = next((name for name in self.settings.output if name.endswith(".nc")), MAPS)
        numbers = next((name for name in self.settings.output if name.endswith(".json")), NUMBERS)
        return [sys.executable, "-P", "-u", function_script.__file__, str(self.pickled), maps, numbers]

    def outputs(self, folder: Path) -> list[str]:
        """Those that a run must have written. A function must return something, unless it writes its `output`."""
        if self.pickled is None:
            return self.settings.output
        returned = [name for name in (MAPS, NUMBERS) if (folder / name).exists()]
        return list(dict.fromkeys(self.settings.output + returned)) or [MAPS]


def _is_program(path: Path) -> bool:
    return path.suffix.lower() in _SCRIPTS or os.access(path, os.X_OK)


def _text(path: Path) -> str:
    with open(path, **_AS_IT_IS) as file:
        return file.read()


def _digest(path: Path) -> str:
    if path.is_dir():
        return key("folder", 1, files={one.name: _digest(one) for one in path.iterdir() if one.name != "__pycache__"})
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _placeholders(texts: Mapping[str, str], inputs: Sequence[str]) -> set[str]:
    """The inputs that some texts use. Every placeholder must have a value."""
    names = [*inputs, "run", "cores"]
    used = set()
    for where, text in texts.items():
        for found in _PLACEHOLDER.finditer(text):
            name = found[1].strip()
            if name not in names:
                raise InputError(f"{where} has {found[0]}, which is not a column of the table. {choices(name, names)}")
            used.add(name)
    return used & set(inputs)


def _check_arguments(function: Callable[..., Any], inputs: Sequence[str]) -> None:
    try:
        inspect.signature(function).bind(**dict.fromkeys(inputs))
    except TypeError as error:
        raise InputError(
            f"The simulator's function cannot take the table's columns {listing(inputs)} by name: {error}."
        ) from None
