"""The Gaussian likelihood of ρ, damped by generation, and freed of the means and deviations.

It needs only each generation's moments. Arrays have one row per result, and all rows are
maximised at once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from statistics import NormalDist
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from ..._codes import COUNT, MEAN_X, MEAN_Y, SXX, SXY, SYY
from ..._compiling import read_only
from ..._errors import check_choice
from ..._gaussian.whitening import Joins, Whitening
from ..._increments.covariates import design_of
from ..._increments.options import AngleOptions, IncrementOptions
from ..._increments.steps import Moments, Steps, correlations, has_spread, usable, worth_pooling
from ..._model.topology import child_counts, top_down
from ..._typing import Array, Floats
from . import likelihood_kernels

Pattern = Literal["exponential", "linear", "constant"]
Damping = Pattern | Callable[[Array, Array], ArrayLike]
"""A named pattern, or a function `f(i, rho)` of arrays that broadcast, for rho from 0 to 1."""

PATTERNS: tuple[Pattern, ...] = ("exponential", "linear", "constant")


def damped(rho: ArrayLike, generation: ArrayLike, damping: Damping, last: ArrayLike) -> Floats:
    """Give f(i; ρ), with the sign of ρ in every generation. The arguments broadcast.

    `last` is the paper's I, the last generation, which only the linear pattern uses.
    Generation 0 is treated as generation 1, since ρ⁰ = 1 would be no model at all.

    >>> damped(-0.5, [1, 2, 3], "exponential", 3)
    array([-0.5  , -0.25 , -0.125])
    """
    rho = np.asarray(rho, np.float64)
    size, i = np.abs(rho), np.maximum(generation, 1)
    if callable(damping):
        f = np.asarray(damping(i, size), np.float64)
        if (np.abs(f) > 1).any() or (np.isnan(f) & ~np.isnan(size)).any():
            raise ValueError("The damping function f(i, rho) must give correlations from -1 to 1.")
    else:
        check_choice("damping", damping, PATTERNS)
        if damping == "exponential":
            f = size**i
        elif damping == "linear":
            f = size * (1 - (i - 1) / np.maximum(last, 1))
        else:
            f = size
    return np.asarray(np.where(rho < 0, -f, f) + np.zeros(i.shape))


EDGE = 1 - 1e-12
"""The largest size that a correlation may take."""

GRID = np.tanh(np.sinh(np.arange(-30, 31) / 30 * np.arcsinh(np.arctanh(EDGE))))
"""Where the search starts. The likelihood can have a peak on each side of 0."""


@dataclass(frozen=True)
class Estimates:
    """The fitted correlation, means and standard deviations at one ρ, each (result, generation)."""

    correlation: Floats
    mean_x: Floats
    mean_y: Floats
    std_x: Floats
    std_y: Floats


class Likelihood:
    """The likelihood of ρ for each batch element and group, which lie along one axis.

    `pooled` says whether the generations share their means and deviations. None leaves that to
    the data of each result.
    """

    def __init__(self, moments: Moments, damping: Damping, pooled: bool | None) -> None:
        """Lay the moments out as (result, generation, moment), and decide which results pool."""
        table = moments.table.reshape(moments.dropped.size, *moments.table.shape[-2:])
        self.generations, self.centred = moments.generations, not moments.symmetric
        if moments.symmetric:  # Contrasts have no generations, and their means are 0.
            damping, pooled = "constant", False
        shared = worth_pooling(table) if pooled is None else np.full(len(table), pooled)
        self.table, self.damping = read_only(usable(table, shared), np.float64), damping
        self.n = self.table[..., COUNT]
        self.empty = self.n.sum(-1) == 0
        self.pooled = shared & ~self.empty
        self.last = np.where(self.n > 0, self.generations, 1).max(-1, keepdims=True, initial=1)

    def correlation(self, rho: Floats) -> Floats:
        """Give f(i; ρ) as (result, generation), and 0 where there are no increments."""
        f = damped(rho[:, None], self.generations, self.damping, self.last)
        return np.where(self.n > 0, np.clip(f, -EDGE, EDGE), 0)

    def __call__(self, rho: Floats) -> Floats:
        """Give the log-likelihood at one ρ per result, less `constant`."""
        return likelihood_kernels.logliks(
            self.table, self.correlation(rho), self.pooled, self.centred
        )

    def constant(self) -> Floats:
        """Give each result's terms of the log-likelihood that do not depend on ρ."""
        n = np.where(self.n > 0, self.n, np.nan)
        logs = np.log(np.where(has_spread(self.table)[..., None], self.table[..., SXX:SXY], np.nan))
        terms = n * (np.log(2 * math.pi * math.e / n) + logs.sum(-1) / 2)
        return np.where(self.pooled, 0, -np.nansum(terms, -1))

    def estimates(self, rho: Floats) -> Estimates:
        """Give the most likely means and deviations at one ρ per result."""
        f, table = self.correlation(rho), self.table
        n = np.where(self.n > 0, self.n, np.nan)
        inflation = (1 - f * correlations(table)) / (1 - f * f) / n
        separate = [table[..., MEAN_X], table[..., MEAN_Y]]
        separate += [np.sqrt(table[..., column] * inflation) for column in (SXX, SYY)]
        shared = likelihood_kernels.shared_estimates(table, f, self.pooled)[..., None]
        return Estimates(f, *np.where(self.pooled[:, None], shared, separate))


def log_variances(contrasts: Steps, options: IncrementOptions) -> Floats:
    """Give Σ log v (batch, group) over the usable contrasts, which were each divided by √v.

    The density of x's and y's contrasts as they were is that of the standardised ones over Πv.
    """
    forest = contrasts.forest
    assert forest is not None
    parent, design = forest.columns["above"], design_of(forest, options)
    known = [np.isfinite(values) for values in (*forest.values, *design.covariates.values())]
    seen = reduce(np.logical_and, [*known, *(codes >= 0 for codes in design.factors.values())])
    joins = Joins.of(parent, top_down(parent), int(np.maximum(child_counts(parent) - 1, 0).sum()))
    counted = np.isin(forest.columns["node_generation"], forest.generations)
    group = np.where(counted, forest.columns.get("group", 0), -1)
    sums, found = np.zeros(contrasts.shape), {}
    for k, tips in enumerate(seen):
        if (key := tips.tobytes()) not in found:
            whitening = Whitening(joins, forest.columns["branch_length"], seen=tips)
            v = whitening.variances[:, 0] + whitening.variances[:, 1]
            logs = np.log(np.where((v > 0) & (v < np.inf), v, 1))
            found[key] = np.bincount(group[whitening.newcomer] + 1, logs, sums.shape[1] + 1)[1:]
        sums[k] = found[key]
    return sums


def maximise(function: Callable[[Floats], Floats], size: int) -> tuple[Floats, Floats]:
    """Maximise a function of ρ for `size` results at once, on `GRID` and then by golden section.

    Returns the best ρ (result,), and the function's values on the grid (point, result).
    """
    logliks = np.array([function(np.full(size, rho)) for rho in GRID]).reshape(len(GRID), size)
    best = logliks.argmax(0)
    low, high = GRID[np.maximum(best - 1, 0)], GRID[np.minimum(best + 1, len(GRID) - 1)]
    inner, loglik = GRID[best], logliks.max(0)
    for _ in range(40):  # a golden-section search
        trial = inner + 0.381966 * (np.where(inner - low > high - inner, low, high) - inner)
        trial_loglik = function(trial)
        better = trial_loglik > loglik
        loser = np.where(better, inner, trial)
        inner, loglik = np.where(better, trial, inner), np.where(better, trial_loglik, loglik)
        low, high = np.where(loser < inner, loser, low), np.where(loser > inner, loser, high)
    return inner, logliks


def threshold(confidence: float) -> float:
    """Give how far the log-likelihood has fallen at the ends of an interval: half of χ²₁."""
    return NormalDist().inv_cdf((1 + confidence) / 2) ** 2 / 2


class Profile:
    """A likelihood of ρ, with each result's best `rho` and the log-likelihood `peak` there."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.rho, self._logliks = maximise(likelihood, len(likelihood.empty))
        self.peak = likelihood(self.rho)

    def loss_of_sign(self) -> Floats:
        """Give the peak less the highest log-likelihood at which ρ is 0 or has the other sign."""
        other = GRID[:, None] * np.sign(self.rho) <= 0
        return np.asarray(self.peak - np.where(other, self._logliks, -np.inf).max(0))

    def bound(self, drop: float | Floats, side: int) -> Floats:
        """Give the least (`side` -1) or greatest (1) ρ within `drop` of the peak."""
        level = self.peak - drop
        grid, logliks = side * GRID[::side, None], self._logliks[::side]
        inside = np.maximum(np.where(logliks >= level, grid, -1).max(0), side * self.rho)
        outside = np.where(grid > inside, grid, EDGE).min(0)
        for _ in range(30):
            middle = (inside + outside) / 2
            within = self.likelihood(side * middle) >= level
            inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
        return np.asarray(side * np.where(inside >= EDGE, 1, inside))


def adaptive_centres(moments: Moments, options: AngleOptions) -> Floats:
    """Give centres at which all generations' ellipses share the tangents of the first.

    The damping is exponential, with each result's own fitted ρ. Generation 1 stays where the
    default centres put it.
    """
    rho = Profile(Likelihood(moments, "exponential", options.pooled)).rho[:, None]
    rho = np.abs(rho) if options.sign == "auto" else rho * options.sign
    # A negative correlation is not damped towards 1, so it gets equal centres.
    rho = np.clip(rho, 0, 1 - 1e-9)
    growth = (1 - damped(rho, moments.generations, "exponential", 1)) / (1 - rho)
    room = (options.reach + options.tau) ** 2 - options.reach
    if room <= 0:
        raise ValueError(
            "Adaptive centres need the vertex outside the first generation's ellipse. "
            "Use a larger sigma or tau."
        )
    return np.sqrt(options.reach + room * growth).reshape(moments.table.shape[:3])
