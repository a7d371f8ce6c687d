"""From observations to increments, and their moments in each generation."""

import math

import numpy as np

from .._codes import (
    COUNT,
    LOST,
    MEAN_X,
    MEAN_Y,
    N_MOMENTS,
    NO_STEP,
    NOISE_X,
    NOISE_Y,
    SXX,
    SXY,
    SYY,
)
from .._compiling import kernel, summing_kernel
from .._typing import Array, Floats, Ints

Links = tuple[Ints, Ints, Floats, bool, float, float]
"""previous, generation, elapsed (empty unless Brownian), ratio, and the precision of x and y."""

Points = tuple[Floats, Floats, Array, Ints]
"""Room for increments: x, y, generation and, unless empty, the observation that each ends in."""


@kernel
def room(n: int, traced: bool) -> Points:
    """Allocate room for `n` increments."""
    return np.empty(n), np.empty(n), np.empty(n, np.int32), np.empty(n if traced else 0, np.int64)


@kernel
def longest_group(offsets: Ints) -> int:
    """Give the number of observations in the largest group."""
    longest = 0
    for group in range(offsets.size - 1):
        longest = max(longest, offsets[group + 1] - offsets[group])
    return longest


@kernel
def collect(
    x: Floats, y: Floats, links: Links, start: int, stop: int, points: Points, table: Floats
) -> tuple[int, int, int, int]:
    """Put the usable increments of observations start..stop in `points`, their noise in `table`.

    Gives their number, the number dropped, and the range of their generations.
    """
    previous, generation, elapsed, ratio, precision_x, precision_y = links
    dx, dy, gen, ends = points
    n, dropped, first, last = 0, 0, table.shape[0], -1
    g, most_a, most_b = -1, 0.0, 0.0  # the largest sizes in this run of one generation
    for at in range(np.uint64(start), np.uint64(stop)):  # Unsigned, to spare tests for wrap-around.
        before = previous[at]
        if before == NO_STEP:
            continue
        a, b = x[at], y[at]
        size_a, size_b = abs(a), abs(b)
        if before >= 0:
            a0, b0 = x[np.uint64(before)], y[np.uint64(before)]
            if ratio:
                # A ratio to infinity would pass as 0; this makes it NaN.
                a, b = a / a0 + (a0 - a0), b / b0 + (b0 - b0)
                size_a, size_b = 2 * abs(a), 2 * abs(b)
            else:
                a, b = a - a0, b - b0
                size_a, size_b = max(size_a, abs(a0)), max(size_b, abs(b0))
        if before == LOST or (a - a) + (b - b) != 0:
            dropped += 1
            continue
        if elapsed.size:
            if not 0 < elapsed[at] < np.inf:
                dropped += 1
                continue
            size_a, size_b = size_a / math.sqrt(elapsed[at]), size_b / math.sqrt(elapsed[at])
        if generation[at] != g:
            g, most_a, most_b = generation[at], 0.0, 0.0
            first, last = min(first, g), max(last, g)
        if (size_a > most_a) | (size_b > most_b):
            most_a, most_b = max(most_a, size_a), max(most_b, size_b)
            table[g, NOISE_X] = max(table[g, NOISE_X], most_a * precision_x)
            table[g, NOISE_Y] = max(table[g, NOISE_Y], most_b * precision_y)
        to = np.uint64(n)
        dx[to], dy[to], gen[to] = a, b, g
        if ends.size:
            ends[to] = at
        n += 1
    return n, dropped, min(first, last + 1), last + 1


@kernel
def add_totals(points: Points, n: int, elapsed: Floats, pooled: bool, totals: Floats) -> None:
    """Add ΣΔx, ΣΔy and ΣΔt to each generation's row of `totals`, or all to row 0 if pooled."""
    dx, dy, gen, ends = points
    for k in range(n):
        row = 0 if pooled else gen[k]
        totals[row, 0] += dx[k]
        totals[row, 1] += dy[k]
        totals[row, 2] += elapsed[ends[k]]


@kernel
def remove_drift(points: Points, n: int, elapsed: Floats, pooled: bool, totals: Floats) -> None:
    """Replace each Δ by (Δ - drift·Δt)/√Δt."""
    dx, dy, gen, ends = points
    for k in range(n):
        row, dt = 0 if pooled else gen[k], elapsed[ends[k]]
        dx[k] = (dx[k] - totals[row, 0] / totals[row, 2] * dt) / math.sqrt(dt)
        dy[k] = (dy[k] - totals[row, 1] / totals[row, 2] * dt) / math.sqrt(dt)


@kernel
def run_end(gen: Array, start: int, n: int) -> int:
    """Give the end of the run of one generation that begins at `start`."""
    stop = start + 1
    while stop < n and gen[np.uint64(stop)] == gen[np.uint64(start)]:
        stop += 1
        if stop - start >= 128 and n - stop >= 128:  # A long run is followed with vectors.
            others = 0
            for k in range(np.uint64(128)):
                others |= gen[np.uint64(stop) + k] ^ gen[np.uint64(start)]
            if others:
                n = stop + 127
            else:
                stop += 128
    return stop


@summing_kernel
def _sums(
    dx: Floats, dy: Floats, start: int, stop: int, x0: float, y0: float
) -> tuple[float, float, float, float, float]:
    sx = sy = sxx = syy = sxy = 0.0
    for k in range(np.uint64(start), np.uint64(stop)):
        a, b = dx[k] - x0, dy[k] - y0
        sx, sy, sxx, syy, sxy = sx + a, sy + b, sxx + a * a, syy + b * b, sxy + a * b
    return sx, sy, sxx, syy, sxy


@kernel
def accumulate(points: Points, n: int, first: int, stop: int, centred: bool, table: Floats) -> None:
    """Fill rows first..stop of `table` with moments, about the mean if `centred`, else about 0.

    Sums run over offsets from a generation's first value, which keeps variances right far from 0.
    """
    dx, dy, gen, _ = points
    for g in range(first, stop):
        for column in range(NOISE_X):
            table[g, column] = 0
    sums = np.zeros((stop - first, 2))
    k = n - n  # A literal 0 would compile what it is passed to twice.
    while k < n:
        g = gen[k]
        if centred and table[g, COUNT] == 0:
            table[g, MEAN_X], table[g, MEAN_Y] = dx[k], dy[k]
        run = dx, dy, k, run_end(gen, k, n), table[g, MEAN_X], table[g, MEAN_Y]
        sx, sy, sxx, syy, sxy = _sums(*run)
        table[g, COUNT] += run[3] - k
        k = run[3]
        sums[g - first, 0] += sx
        sums[g - first, 1] += sy
        table[g, SXX] += sxx
        table[g, SYY] += syy
        table[g, SXY] += sxy
    for g in range(first, stop):
        count, sx, sy = table[g, COUNT], sums[g - first, 0], sums[g - first, 1]
        if centred and count:
            table[g, MEAN_X] += sx / count
            table[g, MEAN_Y] += sy / count
            table[g, SXX] -= sx * sx / count
            table[g, SYY] -= sy * sy / count
            table[g, SXY] -= sx * sy / count


@kernel
def merge(into: Floats, other: Floats) -> None:
    """Add one row of moments to another."""
    if other[COUNT] == 0:
        return
    share = other[COUNT] / (into[COUNT] + other[COUNT])
    weight = into[COUNT] * share
    gap_x, gap_y = other[MEAN_X] - into[MEAN_X], other[MEAN_Y] - into[MEAN_Y]
    into[COUNT] += other[COUNT]
    into[MEAN_X] += gap_x * share
    into[MEAN_Y] += gap_y * share
    into[SXX] += other[SXX] + weight * gap_x * gap_x
    into[SYY] += other[SYY] + weight * gap_y * gap_y
    into[SXY] += other[SXY] + weight * gap_x * gap_y
    into[NOISE_X] = max(into[NOISE_X], other[NOISE_X])
    into[NOISE_Y] = max(into[NOISE_Y], other[NOISE_Y])


@kernel
def merge_rows(into: Floats, other: Floats) -> None:
    """Add each row of moments in `other` to the same row of `into`."""
    for row in range(into.shape[0]):
        merge(into[row], other[row])


@kernel
def prepare(
    x: Floats,
    y: Floats,
    links: Links,
    start: int,
    stop: int,
    pooled: bool,
    centred: bool,
    points: Points,
    table: Floats,
) -> tuple[int, int, int, int]:
    """Fill `points` and the zeroed `table` for one group. Gives what `collect` gives."""
    n, dropped, first, last = collect(x, y, links, start, stop, points, table)
    elapsed = links[2]
    if elapsed.size:
        totals = np.zeros((last + 1, 3))
        add_totals(points, n, elapsed, pooled, totals)
        remove_drift(points, n, elapsed, pooled, totals)
    accumulate(points, n, first, last, centred, table)
    return n, dropped, first, last


@kernel
def clear(table: Floats, first: int, stop: int) -> None:
    """Zero rows first..stop."""
    for g in range(first, stop):
        for column in range(N_MOMENTS):
            table[g, column] = 0


@kernel
def tables(
    x: Floats,
    y: Floats,
    links: Links,
    offsets: Ints,
    pooled: bool,
    centred: bool,
    out: Floats,
    dropped: Ints,
) -> None:
    """Fill the zeroed `out` (batch, group, generation, moment) and `dropped` (batch, group)."""
    points = room(longest_group(offsets), links[2].size > 0)
    for b in range(x.shape[0]):
        for group in range(offsets.size - 1):
            start, stop, table = offsets[group], offsets[group + 1], out[b, group]
            found = prepare(x[b], y[b], links, start, stop, pooled, centred, points, table)
            dropped[b, group] = found[1]
