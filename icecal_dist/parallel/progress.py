"""Progress bars, drawn on terminals and in notebooks but never into a log file."""

import sys

from tqdm import tqdm


def bar(label: str, total: int | None = None, unit: str = "task") -> tqdm:
    wanted = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(desc=label, total=total, unit=unit, leave=False, disable=not wanted)
