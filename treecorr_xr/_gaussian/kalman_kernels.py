"""The Kalman filter of a pair (x, y) on a forest, run from the tips to the roots.

`_stats/correlation/state_space.py` states the model. Each observation sends the one before it a
Gaussian message, which holds all that the values below say of the true pair z there:

    mean ~ N(F^lag z, covariance)

`lag` is the time down to the nearest value, so F is never inverted, and may be singular. Where two
messages meet, one predicts the other. The error of that prediction is a contrast, independent of
all others, and the likelihood is the product of the contrasts' densities.

A message is a row of `work`: its covariance (xx, xy, yy), its lag, and then pairs (x, y) of means.
The first pair is that of the data. Each regressor adds two, for its effect on x and on y.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiling import kernel
from .._typing import Bools, Floats, Ints

Matrix = tuple[float, float, float, float]  # xx, xy, yx, yy
Covariance = tuple[float, float, float]  # xx, xy, yy
Row = int | np.uint32  # unsigned, so that the compiler need not allow for a negative index

_XX, _XY, _YY, _LAG, _MEANS = range(5)
_IDENTITY = (1.0, 0.0, 0.0, 1.0)


class Tree(NamedTuple):
    """What the filter reads. Most arrays are those of `Observations`, in standard units."""

    order: Ints  # children first and, on tips that revert, tree by tree
    row: Ints  # each observation's row of `work`
    width: Ints  # the number of pairs of means in use there
    before: Ints
    generation: Ints
    drift: Ints  # numbered after the covariates
    elapsed: Floats  # with one entry if all are alike
    seen: Floats
    known: Floats  # likewise
    level: Floats  # empty if all are 0
    start: Floats  # the first values' mean (x, y) and precision (xx, xy, yy); empty for diffuse
    discrete: bool  # whether F is I + D for each step, and not exp(D · elapsed)
    stationary: bool  # whether each root varies about its tree's mean, the last covariate


@kernel
def _times(a: Matrix, b: Matrix) -> Matrix:
    top = a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3]
    return top[0], top[1], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@kernel
def _plus(a: Matrix, weight: float, b: Matrix) -> Matrix:
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2], a[3] + weight * b[3]


@kernel
def _spread(base: Covariance, a: Matrix, v: Covariance) -> Covariance:
    """Give base + A V Aᵀ."""
    m = _times(_times(a, (v[0], v[1], v[1], v[2])), (a[0], a[2], a[1], a[3]))
    return base[0] + m[0], base[1] + m[1], base[2] + m[3]


@kernel
def _flow(d: Matrix, t: float, step: Covariance) -> tuple[Matrix, Matrix, Covariance]:
    """Give F(t) = exp(Dt), ∫F and ∫FΣFᵀ: series for a short time, which is then doubled."""
    if d[1] == d[2] == 0 and d[0] == d[3] != 0:
        lost = math.expm1(d[0] * t)
        f, b, v = 1 + lost, lost / d[0], lost * (2 + lost) / (2 * d[0])
        return (f, 0.0, 0.0, f), (b, 0.0, 0.0, b), (v * step[0], v * step[1], v * step[2])
    size, doublings = max(abs(d[0]) + abs(d[1]), abs(d[2]) + abs(d[3])), 0
    while size * t > 0.125 and doublings < 60:
        t, doublings = t / 2, doublings + 1
    mean, (xx, xy, yy) = _IDENTITY, step
    for k in range(8, 1, -1):  # Horner's rule
        mean, m, h = _plus(_IDENTITY, t / k, _times(d, mean)), _times(d, (xx, xy, xy, yy)), t / k
        xx, xy, yy = step[0] + 2 * h * m[0], step[1] + h * (m[1] + m[2]), step[2] + 2 * h * m[3]
    drift, spread = _times((t, 0.0, 0.0, t), mean), (t * xx, t * xy, t * yy)
    power = _plus(_IDENTITY, 1.0, _times(d, drift))
    for _ in range(doublings):
        drift, spread = _plus(drift, 1.0, _times(power, drift)), _spread(spread, power, spread)
        power = _times(power, power)
    return power, drift, spread


@kernel
def _power(d: Matrix, t: float, discrete: bool) -> Matrix:
    """Give F over the time t."""
    if not discrete:
        return _flow(d, t, (0.0, 0.0, 0.0))[0]
    power, square, left = _IDENTITY, _plus(_IDENTITY, 1.0, d), int(t)
    while left:
        if left % 2:
            power = _times(power, square)
        square, left = _times(square, square), left // 2
    return power


@kernel
def _merge(work: Floats, into: Row, other: Row, h: Matrix, n_pairs: int, products: Floats) -> float:
    """Merge two messages, of which H times that of the lesser lag predicts the other.

    Adds their contrast to `products`, and gives the determinant of its covariance S. Two exact
    values of one pair have no contrast: they are averaged, and give 0.
    """
    near, far = (into, other) if work[into, _LAG] < work[other, _LAG] else (other, into)
    a = work[near, _XX], work[near, _XY], work[near, _YY]
    b = work[far, _XX], work[far, _XY], work[far, _YY]
    (sxx, sxy, syy), turned = (a[0] + b[0], a[1] + b[1], a[2] + b[2]), b
    cross, moved = (a[0], a[1], a[1], a[2]), work[near, _LAG] != work[far, _LAG]
    if moved:
        sxx, sxy, syy = _spread(b, h, a)
        cross = _times(cross, (h[0], h[2], h[1], h[3]))
        turned = _spread((0.0, 0.0, 0.0), (h[3], -h[1], -h[2], h[0]), b)
    det = max(sxx * syy - sxy * sxy, 1e-15 * sxx * syy)
    scale = 1 / det if sxx + syy else 0.0
    pxx, pxy, pyy = syy * scale, -sxy * scale, sxx * scale
    gain = _times(cross, (pxx, pxy, pxy, pyy)) if sxx + syy else (0.5, 0.0, 0.0, 0.5)
    for k in range(np.uint64(n_pairs)):
        at = np.uint64(_MEANS + 2 * k)
        to = at + np.uint64(1)
        x, y = work[near, at], work[near, to]
        gap_x = work[far, at] - (h[0] * x + h[1] * y if moved else x)
        gap_y = work[far, to] - (h[2] * x + h[3] * y if moved else y)
        work[other, at], work[other, to] = gap_x, gap_y
        work[into, at] = x + gain[0] * gap_x + gain[1] * gap_y
        work[into, to] = y + gain[2] * gap_x + gain[3] * gap_y
        u, v = pxx * gap_x + pxy * gap_y, pxy * gap_x + pyy * gap_y
        for j in range(k + np.uint64(1)):
            own = np.uint64(_MEANS + 2 * j)
            products[k, j] += u * work[other, own] + v * work[other, own + np.uint64(1)]
    # (A⁻¹ + HᵀB⁻¹H)⁻¹ as a sum, which loses no digits where A or B is far the smaller.
    of_a, of_b = (b[0] * b[2] - b[1] * b[1]) * scale, (a[0] * a[2] - a[1] * a[1]) * scale
    work[into, _XX] = of_a * a[0] + of_b * turned[0]
    work[into, _XY] = of_a * a[1] + of_b * turned[1]
    work[into, _YY] = of_a * a[2] + of_b * turned[2]
    work[into, _LAG] = work[near, _LAG]
    return float(det)


@kernel
def _shrink(message: Floats, start: Floats) -> None:
    """Regress a first value's noise on how far that value lies from the other first values."""
    noise = message[_XX], message[_XY], message[_XY], message[_YY]
    gain = _times(noise, (start[2], start[3], start[3], start[4]))
    half = (gain[0] + gain[3]) / 2
    most = half + math.sqrt(max(half * half - gain[0] * gain[3] + gain[1] * gain[2], 0.0))
    share = 1 / max(most, 1.0)  # The noise cannot vary more than the values do.
    x, y = message[_MEANS] - start[0], message[_MEANS + 1] - start[1]
    message[_MEANS] -= share * (gain[0] * x + gain[1] * y)
    message[_MEANS + 1] -= share * (gain[2] * x + gain[3] * y)
    message[_XX], message[_XY], _, message[_YY] = _plus(noise, -share, _times(gain, noise))


@kernel
def _shift(work: Floats, own: Row, regressor: int, effect: Matrix, size: float) -> None:
    """Add to a regressor's two pairs of means."""
    at = _MEANS + 2 + 4 * max(regressor, 0)  # The compiler then knows that it is not negative.
    work[own, at] += size * effect[0]
    work[own, at + 1] += size * effect[2]
    work[own, at + 2] += size * effect[1]
    work[own, at + 3] += size * effect[3]


@kernel
def _record(message: Floats, weights: Floats, out: Floats) -> None:
    for k in range(_MEANS + 2):
        out[k] = message[k] if k < _MEANS else 0
    for k in range(weights.size):
        out[_MEANS] += weights[k] * message[_MEANS + 2 * k]
        out[_MEANS + 1] += weights[k] * message[_MEANS + 2 * k + 1]


@kernel
def _eliminate(products: Floats, k: int) -> float:
    """Take regressor k out of those before it, and give the logarithm of its sum of squares."""
    pivot = max(products[k, k], 1e-300)
    for i in range(k):
        for j in range(i + 1):
            products[i, j] -= products[k, i] * products[k, j] / pivot
    for j in range(k + 1):
        products[k, j] = 0
    return math.log(pivot)


@kernel
def filter_upwards(
    tree: Tree,
    steps: Floats,
    noise: Floats,
    dynamics: Floats,
    work: Floats,
    products: Floats,
    trace: tuple[Ints, Floats, Floats],
) -> tuple[float, int]:
    """Give Σ log|S| over the contrasts and their number, and add Σ cᵀS⁻¹c to `products`.

    `steps` (generation, 3) and `noise` (3) are covariances, and `dynamics` (4) is D. `products`
    is the lower triangle for the data and the regressors. `trace` holds a slot for each observation
    (-1 for none; or no slots at all), weights for the pairs of means, and records (slot, 2, 6).
    These get each message as it stands at its observation, and as it arrives at the one before.
    """
    order, row, width, before, generation, drift, elapsed, seen, known, level, start = tree[:11]
    slot, weights, records = trace
    d = dynamics[0], dynamics[1], dynamics[2], dynamics[3]
    reverting, filled = d != (0.0, 0.0, 0.0, 0.0), np.zeros(work.shape[0], np.bool_)
    spare, logs, product, count = np.uint32(work.shape[0] - 1), 0.0, 1.0, 0
    # What one step does, for the last elapsed time and generation.
    t, g, f, b, step = -1.0, -1, _IDENTITY, _IDENTITY, (0.0, 0.0, 0.0)
    for position in range(np.uint64(order.size)):
        k = np.uint64(order[position])
        own, above = np.uint32(row[k]), before[k]

        # The value that is seen here: seen = true + noise.
        if seen[k, 0] == seen[k, 0]:
            new, error = spare if filled[own] else own, min(np.int64(k), known.shape[0] - 1)
            work[new, _XX], work[new, _XY] = noise[_XX] + known[error, 0], noise[_XY]
            work[new, _YY], work[new, _LAG] = noise[_YY] + known[error, 1], 0
            for j in range(_MEANS + 2, _MEANS + 2 * width[k] if filled[own] else work.shape[1]):
                work[new, j] = 0
            work[new, _MEANS], work[new, _MEANS + 1] = seen[k, 0], seen[k, 1]
            for j in range(seen.shape[1] - 2):
                work[new, _MEANS + 4 * j + 2] = work[new, _MEANS + 4 * j + 5] = seen[k, 2 + j]
            if above < 0 and start.size:
                _shrink(work[new], start)
            if filled[own]:
                lag = work[own, _LAG]
                h = _IDENTITY if lag == 0 else f if lag == t else _power(d, lag, tree.discrete)
                det = _merge(work, own, spare, h, width[k], products)
                product, count = product * (det + (det == 0)), count + (det != 0)
            filled[own] = True
        if not filled[own]:
            continue
        if slot.size and slot[k] >= 0:
            _record(work[own], weights, records[slot[k], 0])
        lag = work[own, _LAG]
        a = _IDENTITY if lag == 0 else _power(d, lag, tree.discrete)

        # The step from the one before: true = F true(before) + drift + step.
        if above >= 0:
            taken = elapsed[k] if elapsed.size > 1 else elapsed[0]
            if taken != t or generation[k] != g:
                t, g = taken, generation[k]
                if reverting and not tree.discrete:
                    f, b, step = _flow(d, t, (steps[g, 0], steps[g, 1], steps[g, 2]))
                else:
                    f, b = _plus(_IDENTITY, 1.0, d), (t, 0.0, 0.0, t)
                    step = t * steps[g, 0], t * steps[g, 1], t * steps[g, 2]
            added, pushed = (_spread((0.0, 0.0, 0.0), a, step), _times(a, b)) if lag else (step, b)
            for j in range(_LAG):
                work[own, j] += added[j]
            work[own, _LAG] += t if reverting else 0
            if drift[k] >= 0:
                _shift(work, own, drift[k], pushed, 1.0)
            if reverting and level.size:
                pull = _times(a, _plus(f, -1.0, _IDENTITY))
                work[own, _MEANS] += pull[0] * level[k, 0] + pull[1] * level[k, 1]
                work[own, _MEANS + 1] += pull[2] * level[k, 0] + pull[3] * level[k, 1]
                for j in range(level.shape[1] - 2):
                    _shift(work, own, j, pull, level[k, 2 + j])
            if slot.size and slot[k] >= 0:
                _record(work[own], weights, records[slot[k], 1])
            into = np.uint32(row[above])
            if into != own and filled[into]:
                lag = abs(work[own, _LAG] - work[into, _LAG])
                h = _IDENTITY if lag == 0 else _power(d, lag, tree.discrete)
                det = _merge(work, into, own, h, width[above], products)
                product, count = product * (det + (det == 0)), count + (det != 0)
            elif into != own:
                for j in range(work.shape[1]):
                    work[into, j] = work[own, j]
                filled[into] = True

        # A stationary root: true ~ N(its tree's mean, Σ / 2α), where D = -αI.
        elif reverting and tree.stationary:
            for j in range(work.shape[1]):
                work[spare, j] = steps[generation[k], j] / (-2 * d[0]) if j < _LAG else 0
            product *= _merge(work, spare, own, a, width[k], products)
            logs += _eliminate(products, width[k] - 1) + _eliminate(products, width[k] - 2)
        if not 1e-100 < product < 1e100:  # A logarithm for each contrast would double the time.
            logs, product = logs + math.log(product), 1.0
    return logs + math.log(product), count


@kernel
def restricted_sums(
    tree: Tree,
    steps: Floats,
    noise: Floats,
    dynamics: Floats,
    work: Floats,
    kept: Bools,
    products: Floats,
    trace: tuple[Ints, Floats, Floats],
) -> Floats:
    """Give log|V| + log|XᵀV⁻¹X|, the residual sum of squares and the number of contrasts.

    They are given for each of several points, with the regressors X that are `kept`. `products`
    ends as the last point leaves it. Python calls the filter only through here, since a second way
    in would be compiled anew.
    """
    out = np.empty((3, noise.shape[0]))
    for point in range(noise.shape[0]):
        for k in range(kept.size):
            for j in range(kept.size):
                products[k, j] = 0
        out[0, point], out[2, point] = filter_upwards(
            tree, steps[point], noise[point], dynamics[point], work, products, trace
        )
        for k in range(kept.size - 1, 0, -1):
            if kept[k]:
                out[0, point] += _eliminate(products, k)
        out[1, point] = products[0, 0]
    return out


@kernel
def predict(messages: Floats, lags: Floats, dynamics: Floats, discrete: bool) -> None:
    """Turn each recorded message, in place, into what it predicts of one with a greater lag."""
    d = dynamics[0], dynamics[1], dynamics[2], dynamics[3]
    for k in range(lags.size):
        own = messages[k]
        if lags[k] > own[_LAG]:
            h, x, y = _power(d, lags[k] - own[_LAG], discrete), own[_MEANS], own[_MEANS + 1]
            own[_XX], own[_XY], own[_YY] = _spread((0.0, 0.0, 0.0), h, (own[0], own[1], own[2]))
            own[_MEANS], own[_MEANS + 1] = h[0] * x + h[1] * y, h[2] * x + h[3] * y


@kernel
def assign_rows(before: Ints, order: Ints, width: Ints) -> tuple[Ints, int]:
    """Give each observation a row of `work`, and count the rows. `order` has children first.

    An observation takes over the row of one that follows it, so a series needs only one. Each
    `width` becomes, in place, the greatest from there down.
    """
    row, n_rows = np.full(before.size, -1, np.int64), 0
    for node in order:
        if row[node] < 0:
            row[node] = n_rows
            n_rows += 1
        if before[node] >= 0:
            width[before[node]] = max(width[before[node]], width[node])
            if row[before[node]] < 0:
                row[before[node]] = row[node]
    return row, n_rows
