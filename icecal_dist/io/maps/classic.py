"""How long a classic NetCDF file must be. The NetCDF library reads the missing end of a short one as zeros."""

from math import prod
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def promised_bytes(file: BinaryIO) -> int:
    """Where the last value ends, by the header of a CDF-1, CDF-2 or CDF-5 file."""
    version = file.read(4)[3]
    count_bytes, offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def number(size: int = count_bytes) -> int:
        raw = file.read(size)
        if len(raw) < size:
            raise ValueError("its header is cut short")
        return int.from_bytes(raw)

    def skip(size: int) -> None:
        file.seek(size + -size % 4, 1)

    def entries() -> range:
        number(4)  # the list's tag
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_TYPE_BYTES[number(4)] * number())

    records = number()
    lengths = []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    fixed: list[tuple[int, int]] = []
    repeated: list[tuple[int, int]] = []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * prod(length or 1 for length in shape)
        number()  # the stated size, which overflows for large variables
        (repeated if shape and not shape[0] else fixed).append((number(offset_bytes), size))
    stride = sum(size + (-size % 4 if len(repeated) > 1 else 0) for _, size in repeated)
    if 0 < records < 256**count_bytes - 1:  # all bits set stands for "still being written"
        fixed += [(begin + (records - 1) * stride, size) for begin, size in repeated]
    return max((begin + size for begin, size in fixed), default=0)
