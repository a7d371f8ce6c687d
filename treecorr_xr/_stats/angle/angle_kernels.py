"""Take the directions of normalised increments, and measure the windows that hold them.

A direction is held as a key, which rises with the polar angle and costs one division. With u along
the centroid and v across it, the key is v / (|u| + |v|), continued to ±2 behind the vertex. Only
the keys in the two tails are turned into angles.

Indices are unsigned in the inner loops, which spares numba its test for negative ones.
"""

import math

import numpy as np

from ..._codes import MEAN, MINIMUM, Settings
from ..._compiling import inline_kernel, kernel, summing_kernel
from ..._increments.moment_kernels import Runs
from ..._typing import Floats, Ints

_OUTSIDE = 4.0  # stands for a point that is left out; keys lie between -2 and 2


@inline_kernel
def _key(u: float, v: float) -> float:
    """Give the key of the point (u, v): a number from -2 to 2 that rises with its polar angle.

    The origin has the key 0.
    """
    ahead = v / max(abs(u) + abs(v), 5e-324)
    return ahead if u >= 0 else (2.0 if v >= 0 else -2.0) - ahead


@kernel
def directions(
    dx: Floats,
    dy: Floats,
    runs: Runs,
    shift: Floats,
    scale: Floats,
    centres: Floats,
    centroids: Floats,
    s: Settings,
    keys: Floats,
    offsets: Ints,
    used: Ints,
) -> None:
    """Normalise the increments `dx` and `dy`, and write their directions into `keys`.

    The arrays from `shift` to `centroids` are those of a `Placement`. `used` counts each result's
    increments that have a point. A contrast has two, at +c and -c.
    """
    first_run, run_start, run_generation = runs
    to = offsets[0] = 0
    for result in range(used.size):
        ux, uy, used[result] = centroids[result, 0], centroids[result, 1], 0
        for run in range(first_run[result], first_run[result + 1]):
            # Within a run the placement is fixed, which allows vector instructions.
            start, n = np.uint64(run_start[run]), run_start[run + 1] - run_start[run]
            g, drop = run_generation[run], s.drop_outside
            row, centre = min(g, shift.shape[1] - 1), centres[min(result, len(centres) - 1), g]
            shift_x, shift_y = shift[result, row, 0], shift[result, row, 1]
            scale_x, scale_y = -scale[result, row, 0], -scale[result, row, 1]
            sides = (2 if s.symmetric else 1) if scale_x else 0
            for side in range(sides):
                scale_x, scale_y = -scale_x, -scale_y
                target = np.uint64(to + side * n)
                for k in range(np.uint64(n)):
                    px = centre + (dx[start + k] - shift_x) * scale_x
                    py = centre + (dy[start + k] - shift_y) * scale_y
                    key = _key(px * ux + py * uy, py * ux - px * uy)
                    keys[target + k] = _OUTSIDE if drop & ((px <= 0) | (py <= 0)) else key
            if drop and sides:
                for j in range(to, to + n):
                    used[result] += keys[j] != _OUTSIDE or keys[j + (sides - 1) * n] != _OUTSIDE
                for j in range(to, to + sides * n):
                    keys[to] = keys[j]
                    to += keys[to] != _OUTSIDE
            elif sides:
                used[result] += n
                to += sides * n
        offsets[result + 1] = to


@kernel
def n_windows(alpha: float, n: int) -> int:
    """Give the number of windows for n points: ⌊αn⌋ + 1, but at most n.

    A tiny margin allows for αn having been rounded to just under a whole number.
    """
    return min(int(alpha * n * (1 + 1e-14)) + 1, n)


@kernel
def _select(values: Floats, n: int, m: int) -> None:
    """Move the m smallest of the first n values to the front, in expected linear time."""
    start, stop, state, ties = 0, n, 12345, False
    while start < m < stop:
        if not ties:
            state = (state * 48271 + 11) & 0x7FFFFFFF
            a, b = values[start], values[start + ((state * (stop - start)) >> 31)]
            pivot = max(min(a, b), min(max(a, b), values[stop - 1]))
        front = np.uint64(start)
        for k in range(np.uint64(start), np.uint64(stop)):
            value = values[k]  # No branch depends on the data: it would cost more than the swap.
            values[k], values[front] = values[front], value
            front += np.uint64(value < pivot)
        split = int(np.int64(front))
        if ties and (split >= m or split == start):
            return
        ties = split == start
        if ties:  # The pivot is the least value: next, set aside all that equal it.
            pivot = np.nextafter(pivot, np.inf)
        elif split > m:
            stop = split
        else:
            start = split


@kernel
def _sort(values: Floats, n: int) -> None:
    """Sort the first n values, by halving ever smaller blocks. numba's sort is slow to compile."""
    half = 1 << int(math.log2(n))
    while half:
        for start in range(0, n, 2 * half):
            _select(values[start:], min(2 * half, n - start), half)
        half //= 2


@summing_kernel
def _mean_and_deviation(keys: Floats) -> tuple[float, float]:
    """Give the mean and the standard deviation of the keys, in one pass."""
    total = squares = 0.0
    for k in range(np.uint64(keys.size)):
        total += keys[k]
        squares += keys[k] * keys[k]
    mean = total / keys.size
    return mean, math.sqrt(max(squares / keys.size - mean * mean, 0.0))


@inline_kernel
def _opening(low: float, high: float) -> float:
    """Give the angle in degrees from the direction with key `low` to that with key -`high`."""
    u, v = 1 - abs(low), 1 - abs(high)
    along = u * v - low * high
    if u > 0 and v > 0 and along > 0:  # Under a right angle, one arc tangent does for both.
        return 0.0 - math.degrees(math.atan((low * v + high * u) / along))
    first = math.atan2(math.copysign(1 - abs(u), low), u)
    return 0.0 - math.degrees(first + math.atan2(math.copysign(1 - abs(v), high), v))


@inline_kernel
def width(keys: Floats, m: int, summary: int, low: Floats, high: Floats) -> float:
    """Give the mean, median or least width in degrees of m windows, or NaN for under two keys.

    `low` and `high` are room for the tails, one longer than `keys`. One pass keeps the keys beyond
    a cut that would leave a few more than m if they were Gaussian. If too few are left, the cut
    moves inwards. It only saves time, and never changes the result.
    """
    if keys.size < 2:
        return np.nan
    mean, deviation = _mean_and_deviation(keys)
    share = min((1.15 * m + 2.5 * math.sqrt(m)) / keys.size, 0.5)
    cut = 4.91 * ((1 - share) ** 0.14 - share**0.14) * deviation
    n_low = n_high = np.uint64(0)
    for attempt in range(4):
        below, above = (np.inf, -np.inf) if attempt == 3 else (mean - cut, mean + cut)
        n_low = n_high = n_beyond = np.uint64(0)
        for k in range(np.uint64(keys.size)):  # One store for each key is quicker than two.
            high[n_beyond] = value = keys[k]
            n_beyond += np.uint64((value < below) | (value > above))
        for k in range(n_beyond):
            value = high[k]
            low[n_low], high[n_high] = value, -value
            n_low += np.uint64(value < below)
            n_high += np.uint64(value > above)
        if n_low >= m and n_high >= m:
            break
        cut /= 3
    _select(low, int(np.int64(n_low)), m)
    _select(high, int(np.int64(n_high)), m)
    if summary != MEAN:  # The mean is the same whichever way the two tails are paired.
        _sort(low, m)
        _sort(high, m)
    total = 0.0
    for j in range(m):
        low[j] = _opening(low[j], high[m - 1 - j])
        total += low[j]
    if summary == MEAN:
        return max(total / m, 0.0)
    _sort(low, m)
    return float(low[0] if summary == MINIMUM else (low[(m - 1) // 2] + low[m // 2]) / 2)


@kernel
def widths(
    keys: Floats, offsets: Ints, s: Settings, low: Floats, high: Floats, theta: Floats
) -> None:
    """Write each result's Δθ into `theta`. Its keys lie between two successive `offsets`.

    `low` and `high` are scratch arrays for `width`.
    """
    for k in range(theta.size):
        some = keys[offsets[k] : offsets[k + 1]]
        theta[k] = width(some, n_windows(s.alpha, some.size), s.summary, low, high)


@summing_kernel
def _dot(a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(np.uint64(a.size)):
        total += a[k] * b[k]
    return total


@kernel
def pair_angles(
    a: Floats, b: Floats, centre: Floats, first: Ints, s: Settings, theta: Floats, signs: Ints
) -> None:
    """Write Δθ and the sign of y for the pairs of a row of `a` and a row of `b`.

    The rows are normalised increments without missing values, and `centre` holds each increment's
    positive centre. `theta` and `signs` have the shape (row of a, row of b), and row i is filled
    from the column `first[i]` on.
    """
    n = centre.size
    keys, low, high, m = np.empty(n), np.empty(n + 1), np.empty(n + 1), n_windows(s.alpha, n)
    for j in range(b.shape[0]):
        for i in range(a.shape[0]):
            if j >= first[i]:
                x, y = a[i], b[j]
                sign = s.sign if s.sign else (-1 if _dot(x, y) < 0 else 1)
                for k in range(np.uint64(n)):
                    keys[k] = _key(2 * centre[k] + x[k] + sign * y[k], sign * y[k] - x[k])
                theta[i, j], signs[i, j] = width(keys, m, s.summary, low, high), sign
