"""How users hear about their input: an error when work cannot go on, a note when it was adjusted."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("notes", default=None)


class InputError(ValueError):
    """A mistake in what the user gave. The message names the source, the cause and the fix."""


class InputWarning(UserWarning):
    """The input was adjusted or interpreted, and work goes on."""


class PosteriorWarning(UserWarning):
    """A reason to read a posterior with care. It is also kept with that posterior."""


def note(message: str) -> None:
    if (notes := _collected.get()) is None:
        warnings.warn(message, InputWarning, stacklevel=3)
    else:
        notes.append(message)


@contextmanager
def collecting_notes() -> Iterator[list[str]]:
    """This thread's notes are kept in the list, and not shown."""
    notes: list[str] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    names = [f"'{item}'" for item in items]
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest if names else "none"


def choices(wrong: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = [str(name) for name in known]
    close = difflib.get_close_matches(str(wrong), names, n=1, cutoff=0.75)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {listing(names, 20)}."
