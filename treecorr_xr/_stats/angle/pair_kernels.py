"""Angles between many variables, each normalised once."""

import numpy as np

from ..._codes import N_MOMENTS, Settings
from ..._compiling import kernel, summing_kernel
from ..._increments.moment_kernels import Links, clear, prepare, room
from ..._typing import Floats, Ints
from .angle_kernels import SCALE_X, SHIFT_X, place
from .window_kernels import key, width


@kernel
def standardise(
    values: Floats,
    links: Links,
    start: int,
    stop: int,
    centres: Floats,
    s: Settings,
    pooled: bool,
    out: Floats,
    counts: Ints,
) -> None:
    """Write each variable's scaled increments where they end, in `out` (variable, observation).

    Places without one are left alone. `counts` gets (variable, [increments, flags]).
    """
    points, table = room(stop - start, True), np.zeros((centres.size, N_MOMENTS))
    placement = np.zeros((centres.size, 5))
    for v in range(values.shape[0]):
        n, dropped, first, last = prepare(
            values[v], values[v], links, start, stop, pooled, not s.symmetric, points, table
        )
        counts[v, 0] = n + dropped
        counts[v, 1] = place(table, first, last, centres, s, placement)[1]
        for k in range(n):
            row = placement[points[2][k]]
            if row[SCALE_X]:
                out[v, points[3][k] - start] = (points[0][k] - row[SHIFT_X]) * row[SCALE_X]
        clear(table, first, last)


@summing_kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(np.uint64(a.size)):
        total += a[k] * b[k]
    return total


@kernel
def _keys(a: Floats, b: Floats, sign: float, centre: Floats, keys: Floats) -> None:
    for k in range(np.uint64(a.size)):
        own = sign * b[k]
        keys[k] = key(2 * centre[k] + a[k] + own, own - a[k])


@kernel
def angles(
    a: Floats, b: Floats, centre: Floats, first: Ints, s: Settings, theta: Floats, signs: Ints
) -> None:
    """Fill `theta` and `signs` (a, b), each row from column `first[row]` on.

    The rows of `a` and `b` are scaled increments without gaps, and the centres are positive.
    """
    n = centre.size
    keys, low, high = np.empty(n + 1), np.empty(n + 1), np.empty(n + 1)
    for j in range(b.shape[0]):
        for i in range(a.shape[0]):
            if j >= first[i]:
                sign = s.sign if s.sign else (-1 if _dot(a[i], b[j]) < 0 else 1)
                _keys(a[i], b[j], sign, centre, keys)
                theta[i, j], signs[i, j] = width(keys, n, s.alpha, s.summary, low, high), sign
