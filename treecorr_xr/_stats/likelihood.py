"""The Gaussian likelihood of ρ, with means and deviations profiled out.

It needs only each generation's moments. Arrays have one row per result, and all rows are
maximised at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._codes import COUNT, MEAN_X, MEAN_Y, N_MOMENTS, NOISE_X, NOISE_Y, SXX, SXY, SYY
from .._damping import Damping, damped
from .._typing import Array, Bools, Floats, Ints
from .options import AngleOptions

EDGE = 1 - 1e-12
"""The largest size that a correlation may take."""

GRID = np.tanh(np.sinh(np.linspace(-1, 1, 61) * np.arcsinh(np.arctanh(EDGE))))
"""Where the search starts. The likelihood can have a peak on each side of 0."""


def has_spread(table: Floats) -> Bools:
    """Mark the rows of moments that have two increments, and more than rounding in x and y."""
    n, sxx, syy = table[..., COUNT], table[..., SXX], table[..., SYY]
    beyond_noise = (sxx > n * table[..., NOISE_X] ** 2) & (syy > n * table[..., NOISE_Y] ** 2)
    return np.asarray((n >= 2) & beyond_noise & np.isfinite(sxx + syy))


def pool(table: Floats) -> Floats:
    """Merge the generations' moments (..., generation, moment) into one row (..., 1, moment)."""
    whole = np.zeros((*table.shape[:-2], 1, N_MOMENTS))
    n = table[..., COUNT]
    whole[..., COUNT] = total = n.sum(-1, keepdims=True)
    gaps = []
    for column in (MEAN_X, MEAN_Y):
        whole[..., column] = (n * table[..., column]).sum(-1, keepdims=True) / np.maximum(total, 1)
        gaps.append(table[..., column] - whole[..., column])
    for column, a, b in ((SXX, 0, 0), (SYY, 1, 1), (SXY, 0, 1)):
        whole[..., column] = (table[..., column] + n * gaps[a] * gaps[b]).sum(-1, keepdims=True)
    whole[..., NOISE_X:] = table[..., NOISE_X:].max(-2, keepdims=True, initial=0)
    return whole


def usable(table: Floats, pooled: bool) -> Floats:
    """Zero the generations that normalising would drop."""
    return table * has_spread(pool(table) if pooled else table)[..., None]


@dataclass(frozen=True)
class Estimates:
    """The other parameters at some ρ, each (result, generation), and the log-likelihood."""

    correlation: Floats
    mean_x: Floats
    mean_y: Floats
    std_x: Floats
    std_y: Floats
    loglik: Floats


class Likelihood:
    """The profile likelihood of ρ for moments (result, generation, moment)."""

    def __init__(self, table: Floats, generations: Ints, damping: Damping, pooled: bool) -> None:
        self.table = table = usable(table, pooled)
        self.n = table[..., COUNT]
        self.generations, self.damping, self.pooled = generations, damping, pooled
        self.last = np.where(self.n > 0, generations, 1).max(-1, keepdims=True, initial=1)
        self.empty = self.n.sum(-1) == 0
        spread = np.sqrt(table[..., SXX]) * np.sqrt(table[..., SYY])
        self.r = np.clip(table[..., SXY] / np.where(spread > 0, spread, 1), -1, 1)

    def correlation(self, rho: Floats) -> Floats:
        """Give f(i; ρ) as (result, generation), and 0 where there are no increments."""
        f = damped(rho[:, None], self.generations, self.damping, self.last)
        return np.where(self.n > 0, np.clip(f, -EDGE, EDGE), 0)

    def __call__(self, rho: Floats) -> Floats:
        """Give the log-likelihood at one ρ per result, up to a constant."""
        f = self.correlation(rho)
        if self.pooled:
            return np.where(self.empty, 0, self._pooled(f).loglik)
        return np.asarray((self.n * (np.log1p(-f * f) / 2 - np.log1p(-f * self.r))).sum(-1))

    def estimates(self, rho: Floats) -> Estimates:
        """Give the most likely means and deviations at one ρ per result."""
        f = self.correlation(rho)
        if self.pooled:
            return self._pooled(f)
        n = np.where(self.n > 0, self.n, np.nan)
        inflation = (1 - f * self.r) / (1 - f * f) / n
        sx, sy = (np.sqrt(self.table[..., column] * inflation) for column in (SXX, SYY))
        terms = n * (np.log(2 * math.pi * math.e * sx * sy) + np.log1p(-f * f) / 2)
        mean_x, mean_y = self.table[..., MEAN_X], self.table[..., MEAN_Y]
        return Estimates(f, mean_x, mean_y, sx, sy, -np.nansum(terms, -1))

    def _pooled(self, f: Floats) -> Estimates:
        """Alternate between the best means and the best deviations; each has a closed form."""

        def total(values: Array) -> Floats:
            return np.asarray(values.sum(-1, keepdims=True))

        table, n = self.table, self.n
        count = np.where(self.empty[:, None], np.nan, total(n))
        centre_x, centre_y = (total(n * table[..., c]) / count for c in (MEAN_X, MEAN_Y))
        ax, ay = table[..., MEAN_X] - centre_x, table[..., MEAN_Y] - centre_y
        weight, plus, minus = 1 / (1 - f * f), n / (1 + f), n / (1 - f)
        mx = my = np.zeros_like(count)
        ratio = np.zeros_like(count)
        for _ in range(50):
            gx, gy = ax - mx, ay - my
            a = total(weight * (table[..., SXX] + n * gx * gx))
            b = total(weight * (table[..., SYY] + n * gy * gy))
            c = total(weight * f * (table[..., SXY] + n * gx * gy)) / np.sqrt(a) / np.sqrt(b)
            before, ratio = ratio, np.sqrt(a / b)
            # On equal scales, the sum and the difference of x and y are independent.
            together = total(plus * (ax + ratio * ay)) / (total(plus) + 0 * count)
            apart = total(minus * (ax - ratio * ay)) / (total(minus) + 0 * count)
            mx, my = (together + apart) / 2, (together - apart) / (2 * ratio)
            if not (np.abs(before / ratio - 1) > 1e-10).any():
                break
        rest = np.maximum(1 - c, 1e-16) / count
        sx, sy = np.sqrt(a * rest), np.sqrt(b * rest)
        loglik = -count * np.log(2 * math.pi * math.e * sx * sy) - total(n * np.log1p(-f * f)) / 2
        each = np.ones_like(f)
        return Estimates(
            f, (centre_x + mx) * each, (centre_y + my) * each, sx * each, sy * each, loglik[:, 0]
        )


def maximise(function: Callable[[Floats], Floats], size: int) -> tuple[Floats, Floats]:
    """Find where `function`, which takes one ρ per result, is highest. Also gives it on `GRID`."""
    heights = np.array([function(np.full(size, rho)) for rho in GRID]).reshape(len(GRID), size)
    best = heights.argmax(0)
    low, high = GRID[np.maximum(best - 1, 0)], GRID[np.minimum(best + 1, len(GRID) - 1)]
    inner, height = GRID[best], heights.max(0)
    for _ in range(40):  # a golden-section search
        trial = inner + 0.381966 * (np.where(inner - low > high - inner, low, high) - inner)
        trial_height = function(trial)
        better = trial_height > height
        loser = np.where(better, inner, trial)
        inner, height = np.where(better, trial, inner), np.where(better, trial_height, height)
        low, high = np.where(loser < inner, loser, low), np.where(loser > inner, loser, high)
    return inner, heights


def adaptive_centres(table: Floats, generations: Ints, options: AngleOptions) -> Floats:
    """Give centres at which all generations' ellipses share the tangents of the first.

    The damping is exponential, with ρ fitted to `table` (batch, group, generation, moment).
    Generation 1 stays where the default centres put it.
    """
    flat = table.reshape(int(np.prod(table.shape[:2])), *table.shape[2:])
    likelihood = Likelihood(flat, generations, "exponential", options.pooled)
    rho = maximise(likelihood, len(flat))[0][:, None]
    rho = np.abs(rho) if options.sign == "auto" else rho * options.sign
    # A negative correlation is not damped towards 1, so it gets equal centres.
    rho = np.clip(rho, 0, 1 - 1e-9)
    growth = (1 - damped(rho, generations, "exponential", 1)) / (1 - rho)
    room = (options.reach + options.tau) ** 2 - options.reach
    if room <= 0:
        raise ValueError(
            "Adaptive centres need the vertex outside the first generation's ellipse. "
            "Use a larger sigma or tau."
        )
    return np.sqrt(options.reach + room * growth).reshape(table.shape[:3])
