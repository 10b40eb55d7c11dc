"""Patterns for one file per run: `{run}` is the id, any other `{name}` a parameter, and `*` anything."""

import glob
import os
import re
from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

from ...errors import InputError
from ..addresses import is_address, located, reaching, unsigned
from ..limits import LIMITS, within_limit

_TOKEN = re.compile(r"(\{[^{}/]*\}|\*\*/|\*+|\?)")
_NUMBER = r"[-+]?(?:[0-9]+(?:[.p][0-9]+)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_WHOLE = r"(?:(?<![0-9])|(?![0-9]))"  # never between two digits, so that `*{run}` does not take 2 from 12
_MOST_WILDCARDS = 6  # each multiplies the time that matching a name can take


class RunFile(NamedTuple):
    path: str
    id: str
    fields: dict[str, str]  # the text of each {name} in the path


def is_pattern(text: str) -> bool:
    if is_address(text):  # in which "?" may begin a query
        return bool({"{", "*"} & set(unsigned(text)))
    return bool(_TOKEN.search(text)) and not os.path.exists(text)


def find_files(pattern: str) -> list[RunFile]:
    """Every file that matches, in the order of their paths. Ids may repeat."""
    folder, rest = _split(pattern)
    search, expression, names = _translated(rest, pattern)
    found = []
    try:
        paths = _matches(folder, search)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"The pattern {pattern!r} is not a valid path ({error}). Check it.") from None
    within_limit("runs", len(paths), pattern, "Narrow the pattern.")
    for path in sorted(paths):
        if match := expression.fullmatch(path.replace(os.sep, "/")):
            fields = dict(zip(names, match.groups(), strict=True))
            found.append(RunFile(_joined(folder, path), fields.get("run") or "_".join(fields.values()), fields))
    if not found:
        raise InputError(
            f"No file matches {pattern}. Check the folder, that {{run}} stands for the id, and that any other "
            "{name} stands for a number."
        )
    return found


def ids_in(pattern: str, paths: Iterable[str]) -> list[str]:
    """The id in each path that matches a pattern whose only name is {run}."""
    expression = _translated(pattern, pattern)[1]
    return [match[1] for path in paths if (match := expression.fullmatch(path))]


def filled(pattern: str, run: RunFile) -> str:
    """The one path that a pattern gives for a run, such as that of its mask."""
    if not is_pattern(pattern):
        return pattern
    folder, rest = _split(pattern)
    rest = re.sub(r"\{(\w+)[^{}]*\}", lambda match: run.fields.get(match[1], match[0]), rest)
    paths = _matches(folder, rest.replace("[", "[[]"))
    if len(paths) != 1:
        raise InputError(f"{len(paths)} files match {_joined(folder, rest)}, and run {run.id} needs exactly one.")
    return _joined(folder, paths[0])


def _matches(folder: str, search: str) -> list[str]:
    """The paths from a folder that match a glob, up to one more than there may be runs."""
    if not is_address(folder):
        return list(islice(glob.iglob(search, root_dir=folder or None, recursive=True), LIMITS["runs"] + 1))
    with reaching(folder):
        filesystem, root = located(folder)
        root = root.rstrip("/")
        filesystem.invalidate_cache()  # runs may have finished since the last look
        return [path.removeprefix(root).strip("/") for path in filesystem.glob(f"{glob.escape(root)}/{search}")]


def _joined(folder: str, path: str) -> str:
    return f"{folder.removesuffix('/')}/{path}" if is_address(folder) else os.path.join(folder, path)


def _split(pattern: str) -> tuple[str, str]:
    """The folder that exists as written, whatever its name holds, and the rest of the pattern."""
    if is_address(pattern):
        cut = _TOKEN.split(pattern)[0].rfind("/") + 1
        return pattern[:cut], pattern[cut:].strip("/")
    folder = os.path.dirname(pattern)
    while folder != os.path.dirname(folder) and not os.path.isdir(folder):
        folder = os.path.dirname(folder)
    return folder, pattern[len(folder) :].replace(os.sep, "/").strip("/")


def _translated(rest: str, pattern: str) -> tuple[str, re.Pattern[str], list[str]]:
    """A pattern as a glob, and as an expression with a group for each of its names."""
    search, expression, wildcards = "", "", 0
    names: list[str] = []
    for index, part in enumerate(_TOKEN.split(rest)):
        if index % 2 == 0:
            if "{" in part or "}" in part:
                raise InputError(f"The pattern {pattern} has a brace without its pair. Write the id as {{run}}.")
            search, expression = search + glob.escape(part), expression + re.escape(part)
        elif part[0] != "{":
            wildcards += part != "?"
            search += part if part in ("**/", "?") else "*" * (not search.endswith("*"))
            expression += {"**/": "(?:[^/]+/)*", "?": "[^/]"}.get(part, "[^/]*")
        else:
            name = part[1:-1].partition(":")[0].strip()
            if not name:
                raise InputError(f"The pattern {pattern} has braces with no name. Write the id as {{run}}.")
            search += "*" * (not search.endswith("*"))
            if name in names:
                expression += f"(?P=f{names.index(name)})"
                continue
            expression += f"{_WHOLE}(?P<f{len(names)}>{'[^/]+?' if name == 'run' else _NUMBER}){_WHOLE}"
            names.append(name)
    if not names:
        raise InputError(f"The pattern {pattern} does not say where the id is. Write it as in 'runs/id_{{run}}_*.nc'.")
    if wildcards > _MOST_WILDCARDS:
        raise InputError(
            f"The pattern {pattern} has more than {_MOST_WILDCARDS} of '*'. Replace some with the text that they stand "
            "for."
        )
    return search, re.compile(expression), names
