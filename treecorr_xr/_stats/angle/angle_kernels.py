"""Normalise increments and measure their angle."""

import math

import numpy as np

from ..._codes import (
    BY_GENERATION,
    COUNT,
    MEAN_X,
    MEAN_Y,
    N_MOMENTS,
    NOISE_X,
    NOISE_Y,
    SMALL_GENERATIONS,
    SXX,
    SXY,
    SYY,
    UNNORMALISED,
    VERTEX_INSIDE,
    Settings,
)
from ..._compiling import inline_kernel, kernel
from ..._increments.moment_kernels import Links, Points, clear, merge, prepare, run_end
from ..._typing import Floats, Ints
from .window_kernels import key, width

# Columns of a placement, which has one row per generation: an increment d goes to
# (d - shift)·scale + centre. SCALE_X is 0 in a generation that is dropped.
SHIFT_X, SHIFT_Y, SCALE_X, SCALE_Y, CENTRE = range(5)

_OUTSIDE = 4.0  # stands for a point that is left out; keys lie between -2 and 2

Scratch = tuple[Floats, Floats, Floats, Floats]
"""The placement, the keys and the two tails."""


@kernel
def scratch(n: int, n_generations: int, symmetric: bool) -> Scratch:
    """Allocate what `measure` needs for up to `n` increments."""
    size = (2 * n if symmetric else n) + 1
    return np.empty((n_generations, 5)), np.empty(size), np.empty(size), np.empty(size)


@kernel
def has_spread(row: Floats) -> bool:
    """Tell whether a row of moments has two increments, and more than rounding in x and in y."""
    n = row[COUNT]
    return bool(
        n >= 2
        and n * row[NOISE_X] ** 2 < row[SXX] < np.inf
        and n * row[NOISE_Y] ** 2 < row[SYY] < np.inf
    )


@kernel
def _holds_vertex(row: Floats, alpha: float) -> bool:
    """Tell whether the origin lies in the 1 - α ellipse of these moments."""
    bound = -2 * math.log(alpha)
    a = row[MEAN_X] / math.sqrt(row[SXX] / row[COUNT])
    b = row[MEAN_Y] / math.sqrt(row[SYY] / row[COUNT])
    r = row[SXY] / math.sqrt(row[SXX]) / math.sqrt(row[SYY])
    inside = a * a - 2 * r * a * b + b * b <= bound * (1 - r * r) + 1e-9
    return bool(inside and max(a * a, b * b) < bound)


@kernel
def place(
    table: Floats, first: int, stop: int, centres: Floats, s: Settings, placement: Floats
) -> tuple[int, int, float, float]:
    """Fill rows first..stop of the placement. Gives sign, flags and the centroid's direction."""
    whole = np.zeros(N_MOMENTS)
    if s.normalize != BY_GENERATION:
        for g in range(first, stop):
            merge(whole, table[g])
    agreement = along = small = total = 0.0
    for g in range(first, stop):
        n = table[g, COUNT]
        row = table[g] if s.normalize == BY_GENERATION else whole
        total += n
        small += n if n < 5 else 0
        for column in range(5):
            placement[g, column] = 0
        if s.normalize == UNNORMALISED:
            placement[g, SCALE_X] = placement[g, SCALE_Y] = 1
            agreement = whole[SXY]
        elif n and has_spread(row):
            placement[g, SHIFT_X], placement[g, SHIFT_Y] = row[MEAN_X], row[MEAN_Y]
            placement[g, SCALE_X] = s.sigma / math.sqrt(row[SXX] / row[COUNT])
            placement[g, SCALE_Y] = s.sigma / math.sqrt(row[SYY] / row[COUNT])
            placement[g, CENTRE] = centres[g]
            agreement += n / row[COUNT] * row[SXY] * placement[g, SCALE_X] * placement[g, SCALE_Y]
            along += n * centres[g]
    sign = s.sign if s.sign else (-1 if agreement < 0 else 1)
    for g in range(first, stop):
        placement[g, SCALE_Y] *= sign

    flags = 0
    # Normalised increments sum to 0, so their centroid lies on the diagonal. Among points of
    # the first quadrant alone, any direction in that quadrant gives the same windows.
    ux = uy = -1.0 if along < 0 and not s.drop_outside else 1.0
    if s.normalize == UNNORMALISED:
        flags = VERTEX_INSIDE if _holds_vertex(whole, s.alpha) else 0
        length = abs(whole[MEAN_X]) + abs(whole[MEAN_Y])
        if not s.drop_outside:
            ux = whole[MEAN_X] / length if length else 1.0
            uy = sign * whole[MEAN_Y] / length if length else 0.0
    elif s.normalize == BY_GENERATION and not s.symmetric and 2 * small > total:
        flags = SMALL_GENERATIONS
    return sign, flags, ux, uy


@kernel
def _close_up(keys: Floats, n: int, mirror: int) -> tuple[int, int]:
    """Join n keys and, unless it is 0, the n from `mirror` on, without those that are outside.

    Gives their number, and that of the increments that kept a key.
    """
    count = used = 0
    for k in range(n):
        used += keys[k] != _OUTSIDE or keys[mirror + k] != _OUTSIDE
    for side in range(2 if mirror else 1):
        for k in range(side * mirror, side * mirror + n):
            keys[count] = keys[k]
            count += keys[k] != _OUTSIDE
    return count, used


@kernel
def directions(
    points: Points, n: int, placement: Floats, ux: float, uy: float, s: Settings, keys: Floats
) -> tuple[int, int]:
    """Write the keys of the placed points. Gives their number, and that of the increments used."""
    dx, dy, gen, _ = points
    start = used = np.uint64(0)
    end, mirror, drop = np.uint64(n), np.uint64(n if s.symmetric else 0), s.drop_outside
    while start < end:
        # Within a run of one generation the placement is fixed, which allows vector instructions.
        stop, g = np.uint64(run_end(gen, int(np.int64(start)), n)), np.uint64(gen[start])
        if placement[g, SCALE_X]:
            shift_x, shift_y = placement[g, SHIFT_X], placement[g, SHIFT_Y]
            for side in range(2 if s.symmetric else 1):
                to, turn = (used + mirror, -1.0) if side else (used, 1.0)
                scale_x, scale_y = turn * placement[g, SCALE_X], turn * placement[g, SCALE_Y]
                centre = placement[g, CENTRE]
                for k in range(stop - start):
                    px = centre + (dx[start + k] - shift_x) * scale_x
                    py = centre + (dy[start + k] - shift_y) * scale_y
                    own = key(px * ux + py * uy, py * ux - px * uy)
                    keys[to + k] = _OUTSIDE if drop & ((px <= 0) | (py <= 0)) else own
            used += stop - start
        start = stop
    placed = int(np.int64(used))
    return _close_up(keys, placed, int(np.int64(mirror))) if drop or mirror else (placed, placed)


@inline_kernel
def measure(
    points: Points,
    n: int,
    table: Floats,
    first: int,
    stop: int,
    centres: Floats,
    s: Settings,
    work: Scratch,
) -> tuple[float, int, int, int]:
    """Give Δθ, the number of increments used, the sign and the flags of one group."""
    placement, keys, low, high = work
    sign, flags, ux, uy = place(table, first, stop, centres, s, placement)
    count, used = directions(points, n, placement, ux, uy, s, keys)
    return width(keys, count, s.alpha, s.summary, low, high), used if count > 1 else 0, sign, flags


@kernel
def angles(
    x: Floats,
    y: Floats,
    links: Links,
    offsets: Ints,
    centres: Floats,
    s: Settings,
    points: Points,
    work: Scratch,
    theta: Floats,
    counts: Ints,
) -> None:
    """Fill `theta` (batch, group) and `counts` (batch, group, [used, dropped, sign, flags]).

    `centres` is (batch, group, generation), with length 1 along a dim that it does not vary over.
    `points` and `work` hold the largest group.
    """
    table = np.zeros((centres.shape[2], N_MOMENTS))
    pooled = s.normalize != BY_GENERATION
    for b in range(x.shape[0]):
        for group in range(offsets.size - 1):
            start, stop = offsets[group], offsets[group + 1]
            n, dropped, first, last = prepare(
                x[b], y[b], links, start, stop, pooled, not s.symmetric, points, table
            )
            own = centres[min(b, centres.shape[0] - 1), min(group, centres.shape[1] - 1)]
            value, used, sign, flags = measure(points, n, table, first, last, own, s, work)
            theta[b, group] = value
            counts[b, group, 0], counts[b, group, 1] = used, dropped + n - used
            counts[b, group, 2], counts[b, group, 3] = sign, flags
            clear(table, first, last)
