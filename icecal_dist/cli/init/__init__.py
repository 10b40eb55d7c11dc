"""`icecal init`: a first study.toml from a look at the user's files."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError, InputWarning
from ...io.addresses import is_address
from .columns import propose_columns
from .draft import ENSEMBLE, FIT, OBSERVATION, Draft
from .proposals import propose_fields, propose_numbers, propose_runs, propose_series
from .trial import try_out

NO_RUNS = "none"  # in the place of the runs, for a study with no maps


def write_starter(
    runs: str,
    table: str,
    observation: str,
    out: str,
    *,
    variable: str | None = None,
    observed_variable: str | None = None,
    outputs: Sequence[str] | None = None,
    overwrite: bool = False,
) -> tuple[str, str | None]:
    """Write `out`. Returns an account of what was found and guessed, and what the user must still put right."""
    target = Path(out).expanduser()
    target = target / "study.toml" if target.is_dir() else target
    if target.exists() and not overwrite:
        raise InputError(f"{target} already exists. Choose another --out, or pass --overwrite.")
    runs, table, observation = (os.path.expanduser(path) for path in (runs, table, observation))
    if not is_address(table) and not os.path.isfile(table):
        raise InputError(f"{table}: no such file. Give the runs, then their table, then the observation.")
    has_maps = runs.lower() != NO_RUNS or os.path.exists(runs)
    draft = Draft()
    draft.put("", "store", f"{target.stem}.zarr", "Every result is kept here.")
    draft.put(
        FIT, "method", "robust", 'The recommended method. "paper" is the published one, whose intervals are too narrow.'
    )
    draft.put(OBSERVATION, "source", observation)
    trouble = None
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", InputWarning)
        examples = propose_runs(draft, runs if has_maps else None, table)
        series = propose_series(draft, variable) if has_maps else []
        observed = [] if has_maps else propose_numbers(draft, observation)
        if observed_variable:
            draft.put(OBSERVATION, "variable", observed_variable)
        if has_maps and not series:
            propose_fields(draft, examples, observation, variable, observed_variable)
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            propose_columns(draft, outputs, observed)
            draft.values[ENSEMBLE]["outputs"] += series
            try_out(draft, str(target.parent))
        except InputError as error:  # the file is still wanted, as the place to put this right
            trouble = f"{error}\nPut this right in the files or in {target}, and then: icecal run {target}"
    for section, key in ((ENSEMBLE, "runs"), (ENSEMBLE, "table"), (OBSERVATION, "source")):
        if key in draft.values[section]:
            draft.values[section][key] = _from_folder(draft.values[section][key], target.parent)
    try:
        target.write_bytes(draft.text().encode())
    except UnicodeError:
        raise InputError(f"{target} cannot hold a path that is not valid text. Rename that file or folder.") from None
    said = [str(item.message) for item in notes if issubclass(item.category, InputWarning)]
    parts = {"Found": draft.found, "Guessed": list(draft.guessed.values()), "Noted": list(dict.fromkeys(said))}
    account = ["\n  ".join([f"{title}:", *lines]) for title, lines in parts.items() if lines]
    account.append(f"Wrote {target}.")
    if not trouble:
        account[-1] += f" Check each GUESS in it, and then: icecal run {target}"
    return "\n".join(account), trouble


def _from_folder(path: str, folder: Path) -> str:
    """A path as study.toml gives it: relative where it is near, so that the two can be moved together."""
    if is_address(path):
        return path
    whole = Path(os.path.abspath(path))
    home = folder.resolve()
    near = whole.is_relative_to(home.parent) and home.parent != Path(home.anchor)
    return Path(os.path.relpath(whole, home)).as_posix() if near else whole.as_posix()
