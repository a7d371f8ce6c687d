"""The Gaussian log-likelihood of each generation's correlation f, from a table of moments."""

import math

import numpy as np

from ..._codes import COUNT, MEAN_X, MEAN_Y, SXX, SXY, SYY
from ..._compiling import kernel
from ..._typing import Bools, Floats


@kernel
def _hypergeometric(n: float, z: float) -> float:
    """Give ₂F₁(½, ½; n - ½; z), the last factor in the density of a sample correlation."""
    if n == 2:
        return math.asin(math.sqrt(z)) / math.sqrt(z) if z > 0 else 1.0
    total = term = 1.0
    for k in range(3 + int(200 / (n * n))):
        term *= (k + 0.5) ** 2 / ((k + n - 0.5) * (k + 1)) * z
        total += term
    return total


@kernel
def separate(table: Floats, f: Floats, centred: bool) -> float:
    """Give the log-likelihood of f less that of 0, with means and deviations for each generation.

    For centred moments this is the density of each generation's sample correlation.
    Maximising over the means instead would let a generation of two, which always
    lies on a line, pull f to ±1.
    """
    gain = 0.0
    for g in range(f.size):
        n = table[g, COUNT]
        if n:
            r = table[g, SXY] / math.sqrt(table[g, SXX]) / math.sqrt(table[g, SYY])
            product = f[g] * min(max(r, -1.0), 1.0)
            marginal, joint = (n - 1, n - 1.5) if centred else (n, n)
            gain += marginal * math.log1p(-f[g] * f[g]) / 2 - joint * math.log1p(-product)
            if centred:
                gain += math.log(_hypergeometric(n, (1 + product) / 2) / _hypergeometric(n, 0.5))
    return gain


@kernel
def shared(table: Floats, f: Floats) -> tuple[float, float, float, float, float]:
    """Give the log-likelihood of f if all generations share their means and standard deviations.

    Returns the log-likelihood, the means of x and y, and the standard deviations of x and y.

    The best means and the best deviations each have a closed form, so the two take turns.
    """
    count = plus = minus = logs = mean_x = mean_y = 0.0
    for g in range(f.size):
        n = table[g, COUNT]
        count, plus, minus = count + n, plus + n / (1 + f[g]), minus + n / (1 - f[g])
        logs += n * math.log1p(-f[g] * f[g])
        mean_x, mean_y = mean_x + n * table[g, MEAN_X], mean_y + n * table[g, MEAN_Y]
    mean_x, mean_y = mean_x / count, mean_y / count
    ratio = a = b = c = 0.0
    for _ in range(50):
        a = b = c = plus_x = plus_y = minus_x = minus_y = 0.0
        for g in range(f.size):
            n, weight = table[g, COUNT], 1 / (1 - f[g] * f[g])
            gap_x, gap_y = table[g, MEAN_X] - mean_x, table[g, MEAN_Y] - mean_y
            a += weight * (table[g, SXX] + n * gap_x * gap_x)
            b += weight * (table[g, SYY] + n * gap_y * gap_y)
            c += weight * f[g] * (table[g, SXY] + n * gap_x * gap_y)
            up, down = n * weight * (1 - f[g]) / plus, n * weight * (1 + f[g]) / minus
            plus_x, plus_y = plus_x + up * gap_x, plus_y + up * gap_y
            minus_x, minus_y = minus_x + down * gap_x, minus_y + down * gap_y
        before, ratio = ratio, math.sqrt(a / b)
        if abs(before / ratio - 1) < 1e-7:
            break
        # On equal scales, the sum and the difference of x and y are independent.
        together, apart = plus_x + ratio * plus_y, minus_x - ratio * minus_y
        mean_x, mean_y = mean_x + (together + apart) / 2, mean_y + (together - apart) / (2 * ratio)
    rest = max(1 - c / math.sqrt(a) / math.sqrt(b), 1e-16) / count
    std_x, std_y = math.sqrt(a * rest), math.sqrt(b * rest)
    loglik = -count * (math.log(2 * math.pi * math.e * std_x) + math.log(std_y)) - logs / 2
    # Cox and Reid's term for the two means and the ratio, scaled to vanish for a constant f.
    # Without it, the same generation of two could again be fitted exactly.
    adjustment = math.log(plus * minus * (plus + minus) / (2 * count**3)) / 2 + logs / count
    return loglik - adjustment, mean_x, mean_y, std_x, std_y


@kernel
def logliks(tables: Floats, f: Floats, pooled: Bools, centred: bool) -> Floats:
    """Give `shared`'s log-likelihood for each pooled result, and `separate`'s for the others."""
    out = np.empty(pooled.size)
    for k in range(pooled.size):
        out[k] = shared(tables[k], f[k])[0] if pooled[k] else separate(tables[k], f[k], centred)
    return out


@kernel
def shared_estimates(tables: Floats, f: Floats, pooled: Bools) -> Floats:
    """Give the two means and the two deviations of each pooled result, as (4, result)."""
    out = np.zeros((4, pooled.size))
    for k in range(pooled.size):
        if pooled[k]:
            _, out[0, k], out[1, k], out[2, k], out[3, k] = shared(tables[k], f[k])
    return out
