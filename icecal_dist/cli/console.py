"""What a command says while it works, and how it ends."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import InputError, InputWarning, PosteriorWarning


def exit_status(command: Callable[[], None]) -> int:
    """Run a command. What the user can put right is said in a line, with no traceback."""
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]  # cp1252 has no Greek letters
    try:
        with _notes_as_lines():
            command()
    except InputError as error:
        say(f"error: {error}")
        return 2
    except OSError as error:
        say(f"error: {error}. Finished steps are kept: put this right and run the command again.")
        return 1
    except KeyboardInterrupt:
        say("Interrupted. Finished steps are kept: run the command again to go on.")
        return 130
    return 0


def say(line: str) -> None:
    """Write a line to stderr, above any progress bars."""
    from tqdm import tqdm  # --help does without it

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
            say(f"note: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", InputWarning)
        warnings.simplefilter("ignore", PosteriorWarning)  # the closing table has them
        warnings.showwarning = show
        yield
