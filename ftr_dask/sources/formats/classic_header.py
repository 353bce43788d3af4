"""The size that a classic netCDF file's header promises.

The netCDF library reads past the end of such a file as zeros, with no error.
"""

import math
from typing import IO

_TYPE_BYTES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def promised_size(file: IO[bytes]) -> int:
    """The offset at which the last value ends. Raises EOFError if the header itself is cut."""
    version = file.read(4)[3]
    wide = 8 if version == 5 else 4

    def number(size: int = wide) -> int:
        data = file.read(size)
        if len(data) < size:
            raise EOFError("the header is cut short")
        return int.from_bytes(data, "big")

    def skip(count: int) -> None:
        file.seek(count + -count % 4, 1)

    def entries() -> range:
        number(4)
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())
            skip(_TYPE_BYTES[number(4)] * number())

    records, lengths = number(), []
    for _ in entries():
        skip(number())
        lengths.append(number())
    skip_attributes()
    ends, in_records = [0], []
    for _ in entries():
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_BYTES[number(4)] * math.prod(n or 1 for n in shape)
        number()
        end = number(4 if version == 1 else 8) + size
        if shape[:1] == [0]:
            in_records.append((size, end))
        else:
            ends.append(end)
    if in_records and 0 < records < 256**wide - 1:  # all ones: the count was never written
        stride = sum(size + -size % 4 * (len(in_records) > 1) for size, _ in in_records)
        ends += [end + (records - 1) * stride for _, end in in_records]
    return max(ends)
