"""The width of the windows, from the two tails of the points' directions.

A direction is held as a key that rises with the polar angle and costs one division: with u along
the centroid and v across it, v/(|u| + |v|), continued to ±2 behind the vertex. Only the keys in
the tails are turned into angles.
"""

import math

import numpy as np

from ..._codes import MEAN, MINIMUM
from ..._compiling import inline_kernel, kernel, summing_kernel
from ..._typing import Floats


@kernel
def key(u: float, v: float) -> float:
    """Give the key of a point. The vertex itself has the key 0."""
    ahead = v / max(abs(u) + abs(v), 5e-324)
    return ahead if u >= 0 else (2.0 if v >= 0 else -2.0) - ahead


@kernel
def _degrees(p: float) -> float:
    size = abs(p)
    if size <= 1:
        return math.degrees(math.atan(p / (1 - size)))
    return math.copysign(180 - math.degrees(math.atan((2 - size) / (size - 1))), p)


@kernel
def _opening(low: float, high: float) -> float:
    """Give the degrees from the key `low` up to the key -`high`."""
    u, v = 1 - abs(low), 1 - abs(high)
    along = u * v - low * high
    if u > 0 and v > 0 and along > 0:  # Under a right angle, one arc tangent does for both.
        return 0.0 - math.degrees(math.atan((low * v + high * u) / along))
    return 0.0 - _degrees(high) - _degrees(low)


@kernel
def n_windows(alpha: float, n: int) -> int:
    """Give ⌊αn⌋ + 1, where αn may have been rounded to just under a whole number."""
    return min(int(alpha * n * (1 + 1e-14)) + 1, n)


@kernel
def _partition(values: Floats, start: int, stop: int, pivot: float) -> int:
    # No branch depends on the data: a mispredicted one costs more than the swap.
    front = np.uint64(start)
    for k in range(np.uint64(start), np.uint64(stop)):
        value = values[k]
        values[k] = values[front]
        values[front] = value
        front += np.uint64(value < pivot)
    return int(np.int64(front))


@kernel
def select(values: Floats, n: int, m: int) -> None:
    """Move the m smallest of the first n values to the front, in expected linear time."""
    start, stop, state = n - n, n, 12345  # A literal 0 would compile `_partition` twice.
    while start < m < stop:
        state = (state * 48271 + 11) & 0x7FFFFFFF
        a, b = values[start], values[start + ((state * (stop - start)) >> 31)]
        pivot = max(min(a, b), min(max(a, b), values[stop - 1]))
        split = _partition(values, start, stop, pivot)
        if split == start:  # The pivot is the least value: set aside all that equal it.
            split = _partition(values, start, stop, np.nextafter(pivot, np.inf))
            if split >= m or split == start:
                return
        if split > m:
            stop = split
        else:
            start = split


@kernel
def _sort(values: Floats, n: int) -> None:
    # A heap sort compiles in a fraction of the time of numba's own sort.
    build, end = n // 2, n
    while end > 1:
        if build > 0:
            build -= 1
        else:
            end -= 1
            values[0], values[end] = values[end], values[0]
        at = build
        while 2 * at + 1 < end:
            child = 2 * at + 1
            if child + 1 < end and values[child + 1] > values[child]:
                child += 1
            if values[child] <= values[at]:
                break
            values[at], values[child] = values[child], values[at]
            at = child


@summing_kernel
def _mean_and_deviation(keys: Floats, n: int) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(np.uint64(n)):
        total += keys[k]
        squares += keys[k] * keys[k]
    return total / n, math.sqrt(max(squares / n - (total / n) ** 2, 0.0))


@kernel
def tails(keys: Floats, n: int, m: int, low: Floats, high: Floats) -> None:
    """Put the m smallest keys in `low`, and the m largest, negated, in `high`; both hold n + 1.

    One pass keeps the keys beyond a cut that would leave a few more than m if they were Gaussian.
    If too few are left, the cut moves inwards. It only saves time, and never changes the result.
    """
    mean, deviation = _mean_and_deviation(keys, n)
    share = min((1.15 * m + 2.5 * math.sqrt(m)) / n, 0.5)
    reach = 4.91 * ((1 - share) ** 0.14 - share**0.14) * deviation
    n_low = n_high = np.uint64(0)
    for attempt in range(4):
        cut = -np.inf if attempt == 3 else reach / 3**attempt
        below, above = mean - cut, mean + cut
        n_low = n_high = n_beyond = np.uint64(0)
        for k in range(np.uint64(n)):  # One store for each key is quicker than two.
            high[n_beyond] = value = keys[k]
            n_beyond += np.uint64((value < below) | (value > above))
        for k in range(n_beyond):
            value = high[k]
            low[n_low], high[n_high] = value, -value
            n_low += np.uint64(value < below)
            n_high += np.uint64(value > above)
        if min(n_low, n_high) >= m:
            break
    select(low, int(np.int64(n_low)), m)
    select(high, int(np.int64(n_high)), m)


@kernel
def summarise(low: Floats, high: Floats, m: int, summary: int) -> float:
    """Give the mean, median or least width in degrees of the m windows. Overwrites the tails."""
    if summary == MEAN:
        total = 0.0
        for j in range(m):
            total += _opening(low[j], high[j])
        return max(total / m, 0.0)
    _sort(low, m)
    _sort(high, m)
    for j in range(m):
        low[j] = _opening(low[j], high[m - 1 - j])
    _sort(low, m)
    return float(low[0] if summary == MINIMUM else (low[(m - 1) // 2] + low[m // 2]) / 2)


@inline_kernel
def width(keys: Floats, n: int, alpha: float, summary: int, low: Floats, high: Floats) -> float:
    """Give Δθ from the first n keys, or NaN if there are under two."""
    if n < 2:
        return np.nan
    m = n_windows(alpha, n)
    tails(keys, n, m, low, high)
    return summarise(low, high, m, summary)
