"""Turn every gene into uncorrelated residuals: detrend, fit, prewhiten and take contrasts."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._increments.covariates import COLLINEAR, Projection, crossed, in_company
from ..._model.topology import sum_down
from ..._progress import progress
from ..._typing import Array, Bools, Floats, Ints
from .model import Gls, MixedModel, Shares, shares_of
from .observations import Sample, unit

LEAST_DF = 2
"""A gene or a pair with fewer degrees of freedom has no result."""

_BLOCK = 2**17
"""About how many values are fitted at a time."""

_MOST_DOUBLES = 2**25
"""Larger matrices are held in single precision."""

_MOST_ORDER = 6
"""A step is predicted from at most this many before it."""

_LEAST_LEFT = 0.02
"""The prediction leaves this share of the variance, or errors of the drift would outweigh it."""

_LAGS = 30
"""The most autocorrelations that enter the degrees of freedom."""


class Genes:
    """One group's genes as uncorrelated contrasts, with each gene's fit and inherited share.

    A gene that cannot be fitted, such as a constant one, has -1 in `fit`.
    """

    def __init__(self, sample: Sample, inherited: bool) -> None:
        """Fit every gene of the sample. With `inherited`, keep its predicted walk and noise."""
        tree, (n, width) = sample.tree, sample.values.shape
        kind = np.float64 if n * width <= _MOST_DOUBLES else np.float32
        self.tree, self.inherited, self.size_bias = tree, inherited, sample.size_bias
        self.lineage_size = sample.lineage_size
        self.contrasts = np.zeros((len(tree.joins.family), width), kind)  # each column has length 1
        self.noise, self.walk = (np.zeros((n * inherited, width), kind) for _ in range(2))
        self.autocorrelations = np.zeros((_n_lags(tree.earlier), width))
        self.fits: dict[Gls, int] = {}  # numbered as they come
        self.fit = np.full(width, -1)  # the number of each gene's
        self.share, self.pvalue = np.full(width, np.nan), np.full(width, np.nan)
        # The contrasts, turned so that each cell's residual is in its own row, and squared. They
        # give only a variance, for which single precision is enough.
        self.by_cell = np.zeros((n * (not inherited), width), np.float32)
        self.skewness, self.kurtosis = np.zeros(width), np.full(width, 3.0)  # of those residuals
        # On tips, how far the squared contrasts that ignore inheritance exceed those of the noise.
        on_tips = not (inherited or sample.stepwise)
        self.inherited_squares = np.zeros((len(self.contrasts) * on_tips, width), kind)
        self.n_used = np.zeros(width, np.int64)
        size = max(64, _BLOCK // max(n, 1))
        with progress("fitting", width, " genes") as advance:
            for seen, columns in _by_gaps(sample.values):
                self.n_used[columns] = seen.sum()
                trend = _Trend.of(sample, seen)
                model = trend.model(sample, keep_fits=len(columns) > size)
                for block in np.split(columns, range(size, len(columns), size)):
                    if model.df >= LEAST_DF:
                        self._add(sample, trend, model, block)
                    advance(len(block))
                model.forget()

    @property
    def usable(self) -> Ints:
        """The positions of the genes that have a fit, and so can be tested."""
        return np.flatnonzero(self.fit >= 0)

    def _add(self, sample: Sample, trend: "_Trend", model: MixedModel, block: Ints) -> None:
        """Fit and whiten the genes `block`, which have the same gaps, and store the results."""
        values, tied, rounding = _standardised(sample.values.take(block, axis=1), model.seen)
        values = trend.without(values)
        varies = np.square(model.at(0)(values)).sum(0) > rounding**2
        block, values = block[varies], np.ascontiguousarray(values[:, varies])
        if not block.size:
            return
        shares = shares_of(model, values, tied[varies])
        self.share[block], self.pvalue[block] = shares.share, shares.pvalue
        levels = shares.level
        if sample.stepwise and not self.inherited:
            values, levels = _prewhitened(model, values, shares)
        white = np.empty((len(self.contrasts), len(block)))
        for level in np.unique(levels).tolist():
            same, fit = levels == level, model.at(level)
            self.fit[block[same]] = self.fits.setdefault(fit, len(self.fits))
            sizes = np.square(contrasts := fit(values[:, same])).sum(0)
            white[:, same] = unit(contrasts)
            if self.inherited_squares.size and level:
                scale = fit.precision[: self.tree.n][model.seen].mean() / sizes
                excess = np.square(model.at(0)(values[:, same])) * scale - contrasts**2
                self.inherited_squares[:, block[same]] = excess * model.df
            if self.inherited:
                self.noise[:, block[same]] = fit.noise(contrasts)
                self.walk[:, block[same]] = fit.walk(contrasts)[0][: self.tree.n]
        self.contrasts[:, block] = white
        if not self.inherited:
            residual, n = model.at(0).noise(white), model.seen.sum()
            squares = np.square(residual)
            self.by_cell[:, block] = squares
            self.skewness[block] = np.sqrt(n) * np.einsum("ij,ij->j", squares, residual)
            self.kurtosis[block] = n * np.einsum("ij,ij->j", squares, squares)
        self.autocorrelations[:, block] = autocorrelations(self.tree.earlier, white)


def _by_gaps(values: Array) -> Iterator[tuple[Bools, Ints]]:
    """Group genes by their missing values. Yields (mask of observed rows, positions of genes)."""
    alike = defaultdict(list)
    for gene, pattern in enumerate(np.ascontiguousarray(np.packbits(np.isfinite(values), 0).T)):
        alike[pattern.tobytes()].append(gene)
    for genes in alike.values():
        yield np.isfinite(values[:, genes[0]]), np.array(genes)


def _standardised(raw: Array, seen: Bools) -> tuple[Floats, Floats, Floats]:
    """Centre each gene (column) on its median and divide by its range, with 0 where not `seen`.

    Returns these values, each gene's share of tied values, and a bound on the norm of its rounding
    errors.
    """
    ranked = np.sort(np.ascontiguousarray(raw[seen].T))
    tied = (ranked[:, 1:] == ranked[:, :-1]).mean(1)
    least, middle, most = ranked[:, [0, ranked.shape[1] // 2, -1]].T.astype(np.float64)
    span = np.where(most > least, most - least, np.inf)
    values = np.where(seen[:, None], (raw - middle) / span, 0.0)
    rounding = 2 * np.finfo(raw.dtype).eps * np.maximum(-least, most) / span + COLLINEAR
    return values, tied, rounding * np.sqrt(ranked.shape[1])


@dataclass(frozen=True)
class _Trend:
    """Removes the mean step of each level of some factors, such as age, from the genes.

    A step whose mean is unknown is cut out of the tree.
    """

    seen: Bools
    start: Ints  # where each step that is kept starts, or -1
    scale: Floats
    projection: Projection | None

    @classmethod
    def of(cls, sample: Sample, seen: Bools) -> Self:
        """Set up the removal for genes that have values at the observations `seen`."""
        start, path = np.where(seen, sample.tree.seen_ancestor(seen), -1), sample.path
        kept = (start >= 0) & np.all([codes >= 0 for codes in sample.factors], axis=0)
        n_steps, length = (path - path[start]).T
        # A step across a gap shares its mean with the steps across as long a gap.
        gap = np.where(kept, n_steps, 0).astype(np.int64)
        factors = [crossed(gap, codes + 1) for codes in sample.factors]
        kept, scale = in_company(factors, kept), np.sqrt(np.where(length > 0, length, 1.0))
        projection = None
        if factors and kept.any():
            projection = Projection([c[kept] for c in factors], [], 0 * gap[kept], scale[kept])
        return cls(seen, np.where(kept, start, -1), scale[kept, None], projection)

    def without(self, values: Floats) -> Floats:
        """Detrend values (observation, gene): sum their residual steps from the roots down."""
        if self.projection is None:
            return values
        kept, steps = self.start >= 0, np.zeros_like(values)
        scaled = (values[kept] - values[self.start[kept]]) / self.scale
        steps[kept] = self.projection(scaled) * self.scale
        return sum_down(self.start, steps)

    def model(self, sample: Sample, keep_fits: bool) -> MixedModel:
        """Give the mixed model for detrended values, with the covariates detrended likewise."""
        tree, covariates = sample.tree, np.where(self.seen[:, None], sample.covariates, 0.0)
        length = tree.cut_above(self.seen & (self.start < 0)) if sample.factors else tree.length
        if self.projection is None:
            return MixedModel(tree, self.seen, length, covariates, 0.0, keep_fits)
        left = self.without(covariates)
        left = left[:, np.abs(left).sum(0) > COLLINEAR * np.abs(covariates).sum(0)]
        df_trend = float(self.projection.leverage().sum())
        return MixedModel(tree, self.seen, length, left, df_trend, keep_fits)


def _prewhitened(model: MixedModel, values: Floats, shares: Shares) -> tuple[Floats, Ints]:
    """Take an autoregression out of the steps of the genes where BIC prefers that.

    Returns the new values (observation, gene), and the position of each gene's best ratio in
    `tree.ratios`.
    """
    tree = model.tree
    ancestor = np.where(model.seen, tree.seen_ancestor(model.seen), -1)
    rows = np.flatnonzero(ancestor >= 0)
    steps = values[rows] - values[ancestor[rows]]
    design = model.independent[rows] - model.independent[ancestor[rows]]
    if design.size:
        steps -= design @ np.linalg.lstsq(design, steps, rcond=None)[0]
    single = tree.direct & (ancestor == tree.ancestor)
    place = np.full(tree.n, -1)
    place[rows] = np.where(single[rows], np.arange(len(rows)), -1)
    innovations, cost = _innovations(steps, np.where(single[rows], place[ancestor[rows]], -1))

    tried = np.flatnonzero(cost > 0)
    if not tried.size:
        return values, shares.level
    walked = np.zeros((tree.n, len(tried)))
    walked[rows] = innovations[:, tried]
    walked = sum_down(ancestor, walked)
    deviance = model.profile(walked) + cost[tried]
    better = deviance.min(0) < shares.deviance[tried]
    values, level = values.copy(), shares.level.copy()
    values[:, tried[better]], level[tried[better]] = walked[:, better], deviance.argmin(0)[better]
    return values, level


def _innovations(steps: Floats, before: Ints) -> tuple[Floats, Floats]:
    """Fit an autoregression to each gene's steps (step, gene) by Burg's method, with BIC's order.

    `before` holds the row of each step's predecessor, or -1. Returns the residuals, and each gene's
    penalty on the deviance, which is 0 for order 0. A step with few predecessors is predicted from
    those, and scaled to the variance of the rest.
    """
    n, width = steps.shape
    forward, backward, best = steps.copy(), steps.copy(), steps.copy()
    left, cost, gain = np.ones(width), np.zeros(width), np.zeros(width)
    best_cost, best_gain = np.zeros(width), np.zeros(width)
    linked = np.ones(n, bool)
    for _ in range(_MOST_ORDER):
        linked = (before >= 0) & linked[before]
        if (count := np.count_nonzero(linked)) < 10:
            break
        f, b = forward[linked], backward[before[linked]]
        size = np.einsum("ij,ij->j", f, f) + np.einsum("ij,ij->j", b, b)
        most = np.sqrt(np.maximum(1 - _LEAST_LEFT / left, 0))
        k = np.clip(2 * np.einsum("ij,ij->j", f, b) / np.maximum(size, 1e-300), -most, most)
        forward[~linked] *= np.sqrt(1 - k**2)
        forward[linked], backward[linked] = f - k * b, b - k * f
        left *= 1 - k**2
        cost += np.log(n) - (n - count) * np.log(1 - k**2)
        gain -= np.log(n) + count * np.log(1 - k**2)
        better = gain > best_gain
        best[:, better] = forward[:, better]
        best_cost[better], best_gain[better] = cost[better], gain[better]
    return best, best_cost


def _n_lags(earlier: Ints) -> int:
    return min(_LAGS, int(np.count_nonzero(earlier >= 0)) // 10)


def autocorrelations(earlier: Ints, contrasts: Floats) -> Floats:
    """Give the autocorrelations (lag, gene) of contrasts of length 1.

    They are scaled so that two genes' sum of products has 1 + 2 Σ ρ ρ' times the usual variance.
    """
    rows = np.flatnonzero(earlier >= 0)
    back, found = earlier[rows], np.zeros((_n_lags(earlier), contrasts.shape[1]))
    for lag in found:
        if len(rows) < 10:
            break
        lag[:] = np.einsum("ij,ij->j", contrasts[rows], contrasts[back])
        lag *= np.sqrt(len(earlier) / len(rows))
        rows, back = rows[earlier[back] >= 0], earlier[back][earlier[back] >= 0]
    return found
