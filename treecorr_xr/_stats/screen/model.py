"""Each gene as Brownian motion plus noise, fitted by restricted maximum likelihood (REML).

A gene's covariance is σ² (I + ratio C), where C is that of Brownian motion on the tree. The ratio
is sought on a grid, whose positions are its levels, and the inherited share is ratio / (1 + ratio).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._gaussian import whitening_kernels
from ..._gaussian.whitening import Whitening
from ..._increments.covariates import COLLINEAR
from ..._model.topology import sum_down, sum_up
from ..._typing import Bools, Floats, Ints
from .observations import ObservationTree

_MOST_KURTOSIS = 4.0
_MOST_TIES = 0.1
"""A gene beyond either is too far from Gaussian for its likelihood to be believed."""


@dataclass(frozen=True, eq=False)
class MixedModel:
    """The tree and the fixed effects that genes with the same gaps have in common."""

    tree: ObservationTree
    seen: Bools
    length: Floats  # the tree's, with any cuts
    covariates: Floats  # (observation, column), 0 where not seen
    df_trend: float  # the degrees of freedom that went into mean steps
    keep_fits: bool  # whether more genes are to come, so that every ratio's fit is worth its memory
    _fits: "dict[int, Gls]" = field(default_factory=dict)

    def at(self, level: int) -> "Gls":
        """Give the generalised least squares at the ratio `tree.ratios[level]`, which is cached."""
        if level not in self._fits:
            self._fits[level] = Gls(self, float(self.tree.ratios[level]))
        return self._fits[level]

    def profile(self, values: Floats) -> Floats:
        """Give the deviance (level, gene) of values (observation, gene)."""
        fits = (
            self.at(k) if self.keep_fits else Gls(self, r) for k, r in enumerate(self.tree.ratios)
        )
        return np.array([fit.deviance(values) for fit in fits])

    def forget(self) -> None:
        """Empty the cache of `at`, which frees the fits that no gene uses."""
        self._fits.clear()

    @cached_property
    def independent(self) -> Floats:
        """The covariates (observation, column), without linearly dependent columns."""
        from scipy.linalg import qr

        columns = self.covariates[:, self.covariates.any(0)]
        if not columns.size or not self.tree.joins.n:
            return columns[:, :0]
        columns = columns / np.sqrt(np.square(columns).sum(0))
        r, order = qr(self.at(0).contrasts(columns), mode="r", pivoting=True)
        return np.ascontiguousarray(columns[:, order[: np.sum(np.abs(r.diagonal()) > COLLINEAR)]])

    @cached_property
    def df_rows(self) -> Floats:
        """Each contrast's share of a degree of freedom: k sisters have k - 1."""
        joins, there = self.tree.joins, self.at(0).row_variance > 0
        k = np.bincount(joins.family, there)[joins.family]
        return np.where(joins.in_polytomy, there * (1 - 1 / np.maximum(k, 1)), there)

    @cached_property
    def df_model(self) -> float:
        """The degrees of freedom that `given=` and the drift take."""
        return float(self.independent.shape[1] + self.df_trend)

    @cached_property
    def df(self) -> float:
        """The residual degrees of freedom."""
        return float(self.df_rows.sum()) - self.df_model


class Gls(Whitening):
    """Generalised least squares at one ratio of the walk's variance to the noise's."""

    def __init__(self, model: MixedModel, ratio: float) -> None:
        self.model, self.ratio = model, ratio
        length = model.length * (ratio or 1e-300)  # A cut stays infinite.
        super().__init__(model.tree.joins, length, 1.0, model.seen)

    @cached_property
    def _basis(self) -> tuple[Floats, float]:
        """An orthonormal basis of the whitened covariates X, and log |X'V⁻¹X| for REML."""
        covariates = self.model.independent
        if not covariates.size:
            return np.empty((len(self.joins.family), 0)), 0.0
        q, r = np.linalg.qr(self.departures(covariates))
        return q, 2 * float(np.log(np.abs(r.diagonal())).sum())

    def __call__(self, values: Floats) -> Floats:
        """Whiten values, and take out the covariates by generalised least squares."""
        out, basis = self.departures(values), self._basis[0]
        if basis.size:
            out -= basis @ (basis.T @ out)
        return out

    def deviance(self, values: Floats) -> Floats:
        """Give -2 log of each column's restricted likelihood, up to a constant of the model."""
        left = self(values) if self.model.independent.size else self.contrasts(values)
        squares = np.maximum(np.einsum("ij,ij->j", left, left), 1e-300)
        return np.asarray(self.model.df * np.log(squares) + self.log_determinant + self._basis[1])

    def noise(self, contrasts: Floats) -> Floats:
        """Predict each observation's noise, as (observation, gene), from whitened values.

        At ratio 0 this only rotates the contrasts back into residuals.
        """
        return self.transpose(contrasts, self.model.tree.n)

    def walk(self, contrasts: Floats) -> tuple[Floats, Floats]:
        """Predict the Brownian part from whitened values. Returns two arrays (node, gene).

        They hold the walk at each node, and the sum of the predicted noise in its subtree.
        """
        parent, below = self.joins.parent, self.transpose(contrasts, len(self.length))
        below = sum_up(parent, below)
        variance = np.where((self.length < np.inf) & (parent >= 0), self.length, 0)
        return sum_down(parent, variance[:, None] * below), below

    @cached_property
    def leverage_factor(self) -> Floats:
        """The factor on each squared contrast that puts those of polytomies on the usual scale."""
        return 1 / np.sqrt(np.maximum(self.row_variance, 1e-12))


@dataclass(frozen=True)
class Shares:
    """Each gene's inherited share of variance, with the p-value for a share of 0."""

    level: Ints  # the position of its ratio among the tree's
    share: Floats
    pvalue: Floats
    deviance: Floats  # at that level


def shares_of(model: MixedModel, values: Floats, tied: Floats) -> Shares:
    """Estimate and test the inherited share of each gene in values (observation, gene).

    `tied` is each gene's share of tied values.
    """
    from scipy.special import ndtr

    deviance = model.profile(values)
    level = (deviance <= deviance.min(0) + 1e-6).argmax(0)
    z = np.sqrt(np.maximum(deviance[0] - deviance.min(0), 0))

    flat = model.at(0)
    centred = flat.noise(flat(values))
    squares = np.square(centred)
    variance = squares.sum(0) / model.df
    kurtosis = model.seen.sum() * np.einsum("ij,ij->j", squares, squares) / squares.sum(0) ** 2
    plain = (kurtosis <= _MOST_KURTOSIS) & (tied <= _MOST_TIES)
    if not plain.all():
        # Zeros agree across the shortest branches, which a Gaussian takes for strong evidence.
        alike = _resemblance(model, np.ascontiguousarray(centred[:, ~plain]), variance[~plain])
        z[~plain] = np.minimum(z[~plain], alike)
        level[~plain] *= alike > 1

    share = _between_levels(model.tree.ratios, deviance, level)
    share[np.ptp(deviance, axis=0) < 1e-6] = np.nan  # On a star, a walk looks just like noise.
    pvalue = np.where(np.isnan(share), np.nan, np.where(level > 0, ndtr(-z), 1.0))
    return Shares(level, share, pvalue, deviance[level, np.arange(len(level))])


def _resemblance(model: MixedModel, centred: Floats, variance: Floats) -> Floats:
    """Give a z for the resemblance of sister clades, which holds for any distribution."""
    tree = model.tree
    fit = model.at(int(np.abs(tree.ratios - 1).argmin()))
    total, squares, expected = whitening_kernels.sister_products(
        tree.joins.family, fit.rows, fit.variances, tree.depth, centred
    )
    return total / np.sqrt(np.maximum(np.maximum(squares, expected * variance**2), 1e-300))


def _between_levels(ratios: Floats, deviance: Floats, level: Ints) -> Floats:
    """Give each gene's inherited share, refined between the levels of the grid of ratios.

    A parabola goes through the `deviance` (level, gene) at the gene's level and its neighbours.
    """
    ratio = ratios[level]
    inner = np.flatnonzero((level > 1) & (level < len(ratios) - 2))
    low, mid, high = (deviance[level[inner] + k, inner] for k in (-1, 0, 1))
    ratio[inner] *= 2 ** np.clip((low - high) / np.maximum(2 * (low - 2 * mid + high), 1e-9), -1, 1)
    return np.where((level > 0) & (level == len(ratios) - 1), 1.0, ratio / (1 + ratio))
