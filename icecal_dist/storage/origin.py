"""What a stored result was made from. Results find each other through these records, and never by name."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Origin:
    """Of two results of one kind with equal origins, the one that was asked for later counts."""

    made_from: Mapping[str, str] = field(default_factory=dict)  # keys by role, such as "emulator"
    versions: Mapping[str, int] = field(default_factory=dict)  # of its algorithms; unknown before format 3
    subject: str = ""  # what sets it apart from others that were made from the same things
    has_checksums: bool = True
