"""The Kalman filter of a pair (x, y) on a forest, and the search for its likelihood's maximum.

`state_space.py` states the model. The filter runs from the tips to the roots. Each observation
sends the one before it a Gaussian message, which holds all that the values below say of the true
pair z there:

    mean ~ N(F^lag z, covariance)

`lag` is the time down to the nearest value, so F is never inverted, and may be singular. Where two
messages meet, one predicts the other. The error of that prediction is a contrast, independent of
all others, and the likelihood is the product of the contrasts' densities.
"""

import math
from typing import NamedTuple

import numpy as np

from .._compiling import fused_kernel, inline_kernel, kernel
from .._typing import Floats, Ints

Matrix = tuple[float, float, float, float]  # xx, xy, yx, yy
Covariance = tuple[float, float, float]  # xx, xy, yy
Message = tuple[float, float, float, float, float, float]  # the covariance, the lag, x and y

Position = int | np.uint64

N_PARAMETERS = 10
MOST_VISITS = 12
"""The search for one end of an interval maximises at most this many times."""
_IDENTITY = (1.0, 0.0, 0.0, 1.0)


class Problem(NamedTuple):
    """The data and the form of the model. Each observation stands after its predecessor."""

    before: Ints  # the position of the observation before, or -1
    seen: Floats  # (observation, [x, y]), NaN where one is missing
    elapsed: Floats  # the time of each step; with one entry if all are alike
    known: Floats  # (observation or 1, [x, y]): the variances of known errors
    level: Floats  # (observation or 1, [x, y]): the mean that each step reverts to
    generation: Ints  # each step's column of `damping`; with one entry if all are alike
    damping: Floats  # (angle, generation): f(i; ρ) at even steps of asin ρ; no rows if constant
    start: Floats  # the first values' mean (x, y) and precision (xx, xy, yy); empty for diffuse
    depth: float  # if positive, ρ is the correlation of the values seen at this depth
    discrete: bool  # whether F is I + D for each step, and not exp(D · elapsed)
    scalar_alpha: bool  # whether D is -αI
    signed_noise: bool  # whether the noise's covariance may be negative


@fused_kernel
def _times(a: Matrix, b: Matrix) -> Matrix:
    top = a[0] * b[0] + a[1] * b[2], a[0] * b[1] + a[1] * b[3]
    return top[0], top[1], a[2] * b[0] + a[3] * b[2], a[2] * b[1] + a[3] * b[3]


@fused_kernel
def _plus(a: Matrix, weight: float, b: Matrix) -> Matrix:
    return a[0] + weight * b[0], a[1] + weight * b[1], a[2] + weight * b[2], a[3] + weight * b[3]


@fused_kernel
def _spread(base: Covariance, a: Matrix, v: Covariance) -> Covariance:
    """Give base + A V Aᵀ, which is the covariance V mapped by A, plus an independent one."""
    m = _times(_times(a, (v[0], v[1], v[1], v[2])), (a[0], a[2], a[1], a[3]))
    return base[0] + m[0], base[1] + m[1], base[2] + m[3]


@kernel
def _flow(d: Matrix, t: float, step: Covariance) -> tuple[Matrix, Covariance]:
    """Give the transition matrix F(t) = exp(Dt) and the covariance ∫FΣFᵀ over a time t.

    Unless D is a multiple of I, both come from Taylor series over a short time, which is then
    doubled until it is t.
    """
    if d[1] == d[2] == 0 and d[0] == d[3] != 0:
        lost = math.expm1(d[0] * t)
        f, v = 1 + lost, lost * (2 + lost) / (2 * d[0])
        return (f, 0.0, 0.0, f), (v * step[0], v * step[1], v * step[2])
    size, doublings = max(abs(d[0]) + abs(d[1]), abs(d[2]) + abs(d[3])), 0
    while size * t > 0.125 and doublings < 60:
        t, doublings = t / 2, doublings + 1
    mean, (xx, xy, yy) = _IDENTITY, step
    for k in range(8, 1, -1):  # Horner's rule
        mean, m, h = _plus(_IDENTITY, t / k, _times(d, mean)), _times(d, (xx, xy, xy, yy)), t / k
        xx, xy, yy = step[0] + 2 * h * m[0], step[1] + h * (m[1] + m[2]), step[2] + 2 * h * m[3]
    power, spread = _plus(_IDENTITY, t, _times(d, mean)), (t * xx, t * xy, t * yy)
    for _ in range(doublings):
        power, spread = _times(power, power), _spread(spread, power, spread)
    return power, spread


@kernel
def _power(d: Matrix, t: float, discrete: bool) -> Matrix:
    """Give the transition matrix over the time t: (I + D)^t if `discrete`, and else exp(Dt)."""
    if not discrete:
        return _flow(d, t, (0.0, 0.0, 0.0))[0]
    power, square, left = _IDENTITY, _plus(_IDENTITY, 1.0, d), int(t)
    while left:
        if left % 2:
            power = _times(power, square)
        square, left = _times(square, square), left // 2
    return power


@kernel
def unpack(problem: Problem, point: Floats) -> tuple[Covariance, Covariance, Matrix]:
    """Give the steps' covariance Σ, the noise's Ω and the dynamics D at a point of the search.

    A point is (t, u, v, a, b, c, d...). ρ is sin t, the deviations are u² and v², and Ω has the
    Cholesky factor (a, 0; b, c). So every point is allowed, and the borders (ρ = ±1, no noise, no
    steps) lie at finite ones.
    """
    angle, sx, sy = math.asin(math.sin(point[0])), point[1] ** 2, point[2] ** 2
    angle = min(max(angle, -1.5707), 1.5707)  # At ±1 there may be no likelihood at all.
    a, b, c, alpha = point[3], point[4], point[5], point[6] ** 2
    d = (
        (-alpha, 0.0, 0.0, -alpha)
        if problem.scalar_alpha
        else (point[6], point[7], point[8], point[9])
    )
    if problem.depth <= 0:
        noise = (a, b, c) if problem.signed_noise else (a * a, a * b, b * b + c * c)
        return (sx * sx, math.sin(angle) * sx * sy, sy * sy), noise, d
    # The covariance of the values is L Lᵀ. With B = (a, b; b, c), the noise has the part
    # L sin²(B) Lᵀ of it, and the steps have L cos²(B) Lᵀ.
    cos, sin = math.cos(angle / 2), math.sin(angle / 2)
    factor, radius = (sx * cos, sx * sin, sy * sin, sy * cos), math.hypot(a - c, 2 * b) + 1e-300
    even, odd = math.cos(a + c) * math.cos(radius) / 2, math.sin(a + c) * math.sin(radius) / radius
    xx, xy, yy = odd * (a - c) / 2 - even, odd * b, odd * (c - a) / 2 - even
    rate = 2 * alpha / -math.expm1(-2 * alpha * problem.depth) if alpha else 1 / problem.depth
    steps = _spread((0.0, 0.0, 0.0), factor, (rate * (0.5 - xx), -rate * xy, rate * (0.5 - yy)))
    return steps, _spread((0.0, 0.0, 0.0), factor, (0.5 + xx, xy, 0.5 + yy)), d


@kernel
def _damped(table: Floats, t: float, generation: int) -> float:
    """Give the damped correlation f(generation; sin t), interpolated in `Problem.damping`."""
    angle = math.asin(math.sin(t))
    place = abs(angle) / (math.pi / 2) * (table.shape[0] - 1)
    row = min(max(int(place + 0.5), 1), table.shape[0] - 2)
    low, mid, high = table[row - 1, generation], table[row, generation], table[row + 1, generation]
    h = place - row
    f = mid + h * (high - low) / 2 + h * h * (high + low - 2 * mid) / 2
    return float(min(max(-f if angle < 0 else f, -1 + 1e-9), 1 - 1e-9))


@kernel
def _shrunk(first: Message, start: Floats) -> Message:
    """Shrink the message of a line's first value towards the mean of all first values.

    `start` holds their mean and precision. The further a value lies from that mean, the more noise
    it is expected to hold.
    """
    noise = first[0], first[1], first[1], first[2]
    gain = _times(noise, (start[2], start[3], start[3], start[4]))
    half = (gain[0] + gain[3]) / 2
    most = half + math.sqrt(max(half * half - gain[0] * gain[3] + gain[1] * gain[2], 0.0))
    share = 1 / max(most, 1.0)  # The noise cannot vary more than the values do.
    x, y = share * (first[4] - start[0]), share * (first[5] - start[1])
    xx, xy, _, yy = _plus(noise, -share, _times(gain, noise))
    x, y = first[4] - gain[0] * x - gain[1] * y, first[5] - gain[2] * x - gain[3] * y
    return xx, xy, yy, 0.0, x, y


@inline_kernel
def _merge(a: Message, b: Message, h: Matrix) -> tuple[Message, Message, float, float]:
    """Combine two messages about the same true pair, where H times the mean of `a` predicts `b`.

    Returns the combined message; the contrast c and its covariance S, laid out as a message with
    |S| in place of the lag; and the two entries of S⁻¹c. Two messages without any variance have no
    contrast: they are averaged, and |S| is 0.
    """
    sxx, sxy, syy = _spread((b[0], b[1], b[2]), h, (a[0], a[1], a[2]))
    x, y = b[4] - h[0] * a[4] - h[1] * a[5], b[5] - h[2] * a[4] - h[3] * a[5]
    if sxx + syy == 0:
        return (
            (0.0, 0.0, 0.0, a[3], a[4] + x / 2, a[5] + y / 2),
            (0.0, 0.0, 0.0, 0.0, 0.0, 0.0),
            0.0,
            0.0,
        )
    det = sxx * syy - sxy * sxy if sxx > 0 else -1.0
    scale = 1 / det
    u, v = (syy * x - sxy * y) * scale, (sxx * y - sxy * x) * scale
    back_x, back_y = h[0] * u + h[2] * v, h[1] * u + h[3] * v
    mean_x, mean_y = a[4] + a[0] * back_x + a[1] * back_y, a[5] + a[1] * back_x + a[2] * back_y
    # (A⁻¹ + HᵀB⁻¹H)⁻¹ as a sum, which loses no digits where A or B is far the smaller.
    of_a, of_b = (b[0] * b[2] - b[1] * b[1]) * scale, (a[0] * a[2] - a[1] * a[1]) * scale
    xx, xy, yy = _spread((0.0, 0.0, 0.0), (h[3], -h[1], -h[2], h[0]), (b[0], b[1], b[2]))
    xx, xy, yy = of_a * a[0] + of_b * xx, of_a * a[1] + of_b * xy, of_a * a[2] + of_b * yy
    return (xx, xy, yy, a[3], mean_x, mean_y), (sxx, sxy, syy, det, x, y), u, v


@inline_kernel
def _load(work: Floats, k: Position) -> Message:
    return work[k, 0], work[k, 1], work[k, 2], work[k, 3], work[k, 4], work[k, 5]


@inline_kernel
def _store(work: Floats, k: Position, message: Message) -> None:
    work[k, 0], work[k, 1], work[k, 2], work[k, 3], work[k, 4], work[k, 5] = message


@fused_kernel
def filter_upwards(problem: Problem, point: Floats, work: Floats, out: Floats) -> Covariance:
    """Run the Kalman filter from the tips to the roots, with the parameters `point`.

    Returns Σ log|S| over the contrasts c with covariances S, and the parts of x and of y in Σ
    cᵀS⁻¹c. The log-likelihood is minus half the sum of the three, up to a constant.

    `work` is scratch space (observation, 6). `out` is empty, or has that shape too and receives
    each contrast in the row of the observation that sent the later message: S (xx, xy, yy), |S| and
    c (x, y).
    """
    before, seen, elapsed, known, level, generation, damping, start = problem[:8]
    steps, noise, d = unpack(problem, point)
    reverting, n, zero = d != (0.0, 0.0, 0.0, 0.0), np.uint64(before.size), np.uint64(0)
    k: Position
    for k in range(n):  # Unsigned positions spare the compiler a check for negative ones.
        e = k if known.shape[0] > 1 else zero
        sent = noise[0] + known[e, 0], noise[1], noise[2] + known[e, 1], 0.0, seen[k, 0], seen[k, 1]
        _store(work, k, _shrunk(sent, start) if before[k] < 0 and start.size else sent)

    logs, product, squares_x, squares_y = 0.0, 1.0, 0.0, 0.0
    t, g, f, step = -1.0, -1, _IDENTITY, steps  # what the last step did
    for done in range(n):
        k = n - np.uint64(1) - done
        xx, xy, yy, lag, x, y = _load(work, k)
        if before[k] < 0 or math.isnan(x):
            continue

        # The step from the observation before: true = level + F (true before - level) + step.
        taken = elapsed[k if elapsed.size > 1 else zero]
        if taken != t or generation[k if generation.size > 1 else zero] != g:
            t, g, step = taken, generation[k if generation.size > 1 else zero], steps
            if damping.shape[0]:
                correlation = _damped(damping, point[0], g)
                step = steps[0], correlation * math.sqrt(steps[0] * steps[2]), steps[2]
            if reverting and not problem.discrete:
                f, step = _flow(d, t, step)
            else:
                f, step = _plus(_IDENTITY, 1.0, d), (t * step[0], t * step[1], t * step[2])
        e, offset = k if level.shape[0] > 1 else zero, _plus(f, -1.0, _IDENTITY)
        if lag:
            a = _power(d, lag, problem.discrete)
            (xx, xy, yy), offset = _spread((xx, xy, yy), a, step), _times(a, offset)
        else:
            xx, xy, yy = xx + step[0], xy + step[1], yy + step[2]
        x += offset[0] * level[e, 0] + offset[1] * level[e, 1]
        y += offset[2] * level[e, 0] + offset[3] * level[e, 1]
        far = xx, xy, yy, lag + t if reverting else 0.0, x, y

        above = np.uint64(before[k])
        near = _load(work, above)
        if math.isnan(near[4]):
            _store(work, above, far)
            continue
        if far[3] < near[3]:
            near, far = far, near
        lag = far[3] - near[3]
        h = _IDENTITY if lag == 0 else f if lag == t else _power(d, lag, problem.discrete)
        merged, contrast, u, v = _merge(near, far, h)
        _store(work, above, merged)
        if out.shape[0]:
            _store(out, k, contrast)
        squares_x, squares_y = squares_x + u * contrast[4], squares_y + v * contrast[5]
        product *= contrast[3] if contrast[3] else 1.0
        if not 1e-100 < product < 1e100:  # A logarithm for each contrast would double the time.
            logs, product = logs + math.log(product), 1.0
    return logs + math.log(product), squares_x, squares_y


@kernel
def sums_at(problem: Problem, points: Floats, work: Floats, out: Floats) -> Floats:
    """Run `filter_upwards` at each row of `points`, and give its three sums as (3, point)."""
    sums = np.empty((3, points.shape[0]))
    for k in range(points.shape[0]):
        sums[0, k], sums[1, k], sums[2, k] = filter_upwards(problem, points[k], work, out)
    return sums


@kernel
def cluster_logliks(
    problem: Problem, points: Floats, senders: Ints, cluster: Ints, n_clusters: int, work: Floats
) -> Floats:
    """Give the log-likelihood (point, cluster) of each cluster's contrasts at each point.

    `senders` are the observations that have a contrast, and `cluster` numbers the cluster of each.
    """
    logliks, out = np.zeros((points.shape[0], n_clusters)), np.zeros((len(work), 6))
    for k in range(points.shape[0]):
        filter_upwards(problem, points[k], work, out)
        for i in range(senders.size):
            xx, xy, yy, det, x, y = _load(out, senders[i])
            squares = ((yy * x - 2 * xy * y) * x + xx * y * y) / det
            logliks[k, cluster[i]] -= (math.log(det) + squares) / 2
    return logliks


@kernel
def _moved(
    problem: Problem, point: Floats, axis: Floats, by: float, to: Floats, work: Floats
) -> float:
    """Write `point + by * axis` into `to`, and give the log-likelihood there, or -inf."""
    for j in range(N_PARAMETERS):
        to[j] = point[j] + by * axis[j]
    logs, squares_x, squares_y = filter_upwards(problem, to, work, work[:0])
    loglik = -(logs + squares_x + squares_y) / 2
    return loglik if math.isfinite(loglik) else -math.inf


@kernel
def _line_search(
    problem: Problem,
    point: Floats,
    axis: Floats,
    loglik: float,
    slope: float,
    trial: Floats,
    work: Floats,
) -> tuple[float, float]:
    """Give a step length along `axis` that raises the log-likelihood, and the gain.

    `loglik` and `slope` are the value and the derivative at `point`. The step grows while the gain
    is nearly linear in it, and shrinks while there is no gain. Both results are 0 if none is found.
    """
    length, best, gain = 1.0, 0.0, 0.0
    while 1e-7 < length < 1e4:
        found = _moved(problem, point, axis, length, trial, work) - loglik
        if found > gain:
            best, gain = length, found
        if gain > 0 and (length < 1 or best != length or gain < 0.9 * slope * length):
            break
        length *= 3 if gain > 0 else 1 / 3
    return best, gain


@kernel
def maximize(problem: Problem, point: Floats, axes: Floats, work: Floats) -> float:
    """Move a point, in place, to the maximum along some axes, and give its log-likelihood.

    This is the BFGS method with differences for gradients. It is quick if the curvature along the
    axes is about 1. It stops when less than a ten-thousandth is left to gain.
    """
    m, h = axes.shape[0], 1e-5
    inverse, trial, direction = np.zeros((m, m)), np.zeros(N_PARAMETERS), np.zeros(N_PARAMETERS)
    gradient, change, step, turned = np.zeros(m), np.zeros(m), np.zeros(m), np.zeros(m)
    loglik = _moved(problem, point, direction, h, trial, work)
    for i in range(m):
        inverse[i, i] = 1
    for _ in range(150):
        along, curved, slope = 0.0, 0.0, 0.0
        for i in range(m):
            new = (_moved(problem, point, axes[i], h, trial, work) - loglik) / h
            change[i], gradient[i] = gradient[i] - new, new
            along += step[i] * change[i]
        for i in range(m):
            turned[i] = 0
            for j in range(m):
                turned[i] += inverse[i, j] * change[j]
            curved += change[i] * turned[i]
        for i in range(m if along > 1e-10 else 0):
            for j in range(m):
                outer = (1 + curved / along) * step[i] * step[j]
                inverse[i, j] += (outer - turned[i] * step[j] - step[i] * turned[j]) / along
        for j in range(N_PARAMETERS):
            direction[j] = 0
        for i in range(m):
            step[i] = 0
            for j in range(m):
                step[i] += inverse[i, j] * gradient[j]
            slope += step[i] * gradient[i]
            for j in range(N_PARAMETERS):
                direction[j] += step[i] * axes[i, j]
        if not slope > 2e-4:
            break
        length, gain = _line_search(problem, point, direction, loglik, slope, trial, work)
        if not gain > 0:
            break
        for j in range(N_PARAMETERS):
            point[j] += length * direction[j]
        for i in range(m):
            step[i] *= length
        loglik += gain
    point[0] = math.asin(math.sin(point[0]))
    if problem.scalar_alpha:
        point[6] = abs(point[6])
    return max(loglik, -1e300)


class Profile(NamedTuple):
    """The state of a search along one parameter's profile likelihood.

    The profile is the likelihood maximised over all other parameters. A visit is one such
    maximisation, at one value of the parameter.
    """

    k: int  # the parameter's place in a point
    error: float  # its standard error
    slopes: Floats  # how far the other parameters move with it, near the maximum
    units: Floats  # the size that each parameter may well have
    least: Floats  # the size from which each starts at least, since at 0 it may have no slope
    axes: Floats  # of the other parameters, for `maximize`
    # A row for each visit, with its point and then its log-likelihood. The maximum comes first.
    # The rows that are still free hold NaN.
    visits: Floats


@kernel
def visit(problem: Problem, profile: Profile, value: float, work: Floats) -> None:
    """Evaluate the profile at `value`, and write the result into the next free row of `visits`.

    The search over the other parameters starts from the nearest visit or from the maximum.
    """
    k, _, slopes, units, least, axes, visits = profile
    n = nearest = 0
    while not math.isnan(visits[n, k]):
        if abs(visits[n, k] - value) < abs(visits[nearest, k] - value):
            nearest = n
        n += 1
    point, start, trial = visits[n], np.zeros(N_PARAMETERS), np.zeros(N_PARAMETERS)
    highest = -math.inf
    for row, distance in ((nearest, value - visits[nearest, k]), (nearest, 0.0), (0, 0.0)):
        for j in range(N_PARAMETERS):
            shift = min(max(slopes[j] * distance, -0.3 * units[j]), 0.3 * units[j])
            start[j] = value if j == k else visits[row, j] + shift
        loglik = _moved(problem, start, start, 0.0, trial, work)
        if loglik > highest or highest == -math.inf:
            highest = loglik
            for j in range(N_PARAMETERS):
                size = abs(start[j]) if j == k else max(abs(start[j]), least[j])
                point[j] = math.copysign(size, start[j])
    point[N_PARAMETERS] = maximize(problem, point, axes, work)
    point[k] = value


@kernel
def profile_end(
    problem: Problem, profile: Profile, target: float, side: int, limit: float, work: Floats
) -> float:
    """Find the lower (`side` -1) or upper (1) end of a profile-likelihood interval.

    The end is the outermost value, up to `limit`, at which the root of the likelihood ratio is
    `target`. That root is nearly linear in the parameter, so each visit is placed by a secant.
    """
    k, visits = profile.k, profile.visits
    centre, limit, guess = side * visits[0, k], side * limit, math.nan
    for attempt in range(MOST_VISITS):
        inner, outer = (centre, 0.0), (math.inf, math.inf)  # the visits around the end
        for beyond in (False, True):
            for row in visits:
                loss = max(visits[0, N_PARAMETERS] - row[N_PARAMETERS], 0.0)
                place, root = side * row[k], math.sqrt(2 * loss)
                if not beyond and root <= target and place > inner[0]:
                    inner = place, root
                if beyond and inner[0] < place < outer[0]:
                    outer = place, root
        if inner[0] >= limit:
            return side * limit
        guess = centre + target * profile.error
        if inner[0] > centre:
            guess = centre + (inner[0] - centre) * min(target / max(inner[1], 1e-9), 3.0)
        if outer[1] < 2 * target or guess >= outer[0]:
            bisecting = attempt > 3 and attempt % 2
            share = 0.5 if bisecting else (target - inner[1]) / (outer[1] - inner[1])
            guess = inner[0] + share * (outer[0] - inner[0])
        guess = min(guess, limit)
        if min(target - inner[1], outer[1] - target) < 0.05 and guess < limit:
            break
        visit(problem, profile, side * guess, work)
    return side * guess
