"""Runs of equal strings in a buffer of zarr's `vlen-utf8` encoding.

The buffer is a count, then each string as a length and its bytes. Numbers are little-endian uint32.
"""

from typing import Any

import numpy as np

from ..._compiling import kernel
from ..._typing import Array, Ints


@kernel
def runs(buffer: Array, count: int) -> tuple[Array, Ints]:
    """Give a buffer with one string for each run among the first `count`, and the runs' lengths.

    The lengths add up to less than `count` if the buffer ends early.
    """
    heads = np.empty(max(buffer.size, 4), np.uint8)
    lengths = np.empty(count, np.int64)
    n, at, end, last = 0, 4, 4, 0
    for _ in range(count):
        if at + 4 > buffer.size:
            break
        size: Any = 4
        for k in range(4):
            size += np.int64(buffer[at + k]) << (8 * k)
        if at + size > buffer.size:
            break
        differs = size != last
        if not differs:
            this, previous = buffer[at : at + size], buffer[at - size : at]
            for k in range(size):
                differs |= this[k] != previous[k]
        if differs:
            for k in range(size):
                heads[end + k] = buffer[at + k]
            lengths[n] = 0
            n, end, last = n + 1, end + size, size
        lengths[n - 1] += 1
        at += size
    for k in range(4):
        heads[k] = (n >> (8 * k)) & 255
    return heads[:end], lengths[:n]
