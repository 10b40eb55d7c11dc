"""Collecting what is wrong with the input, so that the user hears all of it at once."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from ..errors import InputError
from .limits import OverLimit

_MOST_SHOWN = 40
_BULLET = "\n  - "


class Fixable(InputError):
    """A mistake that settings would put right. `icecal init` proposes them."""

    def __init__(self, message: str, fixes: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.fixes = dict(fixes or {})


class Refusals:
    """The reasons found so far to refuse the input."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.fixes: dict[str, Any] = {}

    def add(self, line: str, **fixes: Any) -> None:
        """Keep a problem, or each of those in a list that `raise_any` made."""
        self.lines += line.removeprefix(line.partition(_BULLET)[0] + _BULLET).split(_BULLET)
        self.fixes.update(fixes)

    @contextmanager
    def noted(self) -> Iterator[None]:
        """Keep a block's InputError for later, and go on after the block."""
        try:
            yield
        except OverLimit:
            raise
        except InputError as error:
            self.add(str(error), **getattr(error, "fixes", {}))

    def raise_any(self, closing: str = "") -> None:
        lines = list(dict.fromkeys(self.lines))
        if not lines:
            return
        text = lines[0]
        if len(lines) > 1:
            text = _BULLET.join([f"{len(lines)} problems:", *lines[:_MOST_SHOWN]])
        if len(lines) > _MOST_SHOWN:
            text += f"{_BULLET}and {len(lines) - _MOST_SHOWN} more."
        raise Fixable(f"{text}\n{closing}".rstrip(), self.fixes)
