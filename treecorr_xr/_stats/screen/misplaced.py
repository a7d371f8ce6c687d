"""Allow for misplaced tips, which widen the null distribution of z for inherited genes.

A misplaced tip brings the inherited values of another clade, and these count as its noise. Over a
few clades, two inherited genes have a covariance S by chance. If a share m of the tips is misplaced
at random, their noise gets the covariance κ S, with κ = 1 / (1 - m)² - 1. That shift is common to
all tips, so a variance that is taken from the tips' own products misses it.
"""

from collections.abc import Iterator

import numpy as np

from ..._model.topology import roots, sum_up
from ..._typing import Floats, Ints
from .genes import Genes
from .pairs import matrices, tiles

_PRIOR_ERROR, _MARGIN, _SHORTFALL = 0.3, 0.5, 1.5
"""The odds of misplacement are 0 with this error before the data are seen. Their estimate is raised
by this share of its error, and κ by this factor, since on small trees it is a third too low.

All three come from simulations."""

_MOST_KAPPA = 1.2
"""κ where a third of the tips are misplaced. No more is allowed for."""

_CLADE_SIZES = 1, 2, 4, 8, 16
"""Misplacement is sought among the largest clades with up to this many tips."""

_FEWEST_FOR_SPREAD, _MOST_FOR_MOMENTS = 20, 49
"""From the first number of genes on, the spread of their z tells κ. Beyond the second it is
precise enough alone."""


class Misplacement:
    """The κ that a tree's genes show. Some of them, `among`, stand for all."""

    def __init__(self, genes: Genes, among: Ints) -> None:
        self.genes = genes
        kappa = self._from_spread(among) if len(among) >= _FEWEST_FOR_SPREAD else 0.0
        if len(among) <= _MOST_FOR_MOMENTS:
            kappa = max([kappa, *_from_moments(genes, among)])
        self.kappa = min(kappa, _MOST_KAPPA)

    def spread(self, x: Ints, y: Ints) -> Floats:
        """Give the standard deviation of z (x, y) for independent genes."""
        return np.sqrt(1 + self.kappa**2 * self._variance(x, y))

    def _variance(self, x: Ints, y: Ints) -> Floats:
        """Give the variance of S, in units of z. S is the mean product of the plain contrasts."""
        a, b = (self.genes.inherited_squares.take(side, axis=1) for side in (x, y))
        variance = a.T @ b + np.add.outer(a.sum(0), b.sum(0))
        return np.asarray(variance / self.genes.tree.n, np.float64).clip(1e-9)

    def _from_spread(self, among: Ints) -> float:
        """Give the least κ that leaves only 5% of z beyond 1.645 on the narrower side.

        A wrong tree widens both sides of the distribution, and a real common factor mostly one.
        """
        from scipy.special import ndtri

        r, pvalue = matrices(tiles(self.genes, None, among), among, among)
        z = np.sign(r) * ndtri(np.maximum(pvalue, 1e-300) / 2) / ndtri(0.95)
        needed = (np.maximum([z, -z], 1) ** 2 - 1) / self._variance(among, among)
        pairs = np.nan_to_num(needed[:, np.tri(len(z), k=-1, dtype=bool)])
        return float(np.sqrt(np.quantile(pairs, 0.95, axis=1).min()))


def _from_moments(genes: Genes, among: Ints) -> Iterator[float]:
    """Estimate κ from the misplacement of single tips, and from that of small and larger clades."""
    expected, surprise, precision, most = _predictions(genes, among)
    parent, n = genes.tree.joins.parent, genes.tree.n
    size = sum_up(parent, 1.0 * (np.arange(len(parent)) < n))
    for limit in _CLADE_SIZES:
        clades = (size <= limit) & (size[parent] > limit) & (parent >= 0)
        if clades.any():
            odds, error = _odds_of_misplacement(expected[clades], surprise[clades])
            # Clades count only on clear evidence, or the margins of all sizes would cost power.
            odds = (max(odds, 0) + _MARGIN * error) * (limit == 1 or odds > 2 * error)
            weight = precision[clades].sum() / precision[:n].sum()  # They tie fewer contrasts.
            # The noise is only estimated, so its bound gets a margin too.
            yield min(_SHORTFALL * ((1 + odds) ** 2 - 1) * weight, 2 * most)


def _predictions(genes: Genes, among: Ints) -> tuple[Floats, Floats, Floats, float]:
    """Split each clade's mean (node, gene) into what the other tips predict and the surprise.

    Both are in units of the deviation of the surprise, and 0 where there is no value. Also gives
    each node's precision, summed over the genes, and the κ at which misplaced tips alone would make
    all the noise of some gene.
    """
    n, root, signal = genes.tree.n, roots(genes.tree.joins.parent), 1e-9
    expected, surprise, precision = np.zeros((3, len(root), len(among)))
    for fit, number in genes.fits.items():
        if (columns := genes.fit[among] == number).any():
            walk, noise = fit.walk(genes.contrasts[:, among[columns]] * np.sqrt(fit.model.df))
            known, flat = fit.precision[:, None] > 0, fit.model.at(0)
            scale = np.sqrt(np.where(known, fit.precision[:, None], 1))
            surprise[:, columns] = noise / scale
            precision[:, columns] = (fit.precision / fit.precision[:n].sum())[:, None]
            values = walk + noise * np.where(known, fit.node_variance[:, None], 0)
            centre = np.zeros_like(values)
            seen = np.flatnonzero(fit.model.seen)
            centre[root[seen]] = (values[:n] - flat.noise(flat(values[:n])))[seen]
            predicted = (values - centre[root] - noise / scale**2) * known * (fit.ratio > 0)
            expected[:, columns] = predicted * scale
            signal = max(signal, predicted[:n].var(0).max() * fit.precision[:n].max())
    return expected, surprise, precision.sum(1), 1 / signal


def _odds_of_misplacement(expected: Floats, surprise: Floats) -> tuple[float, float]:
    """Estimate θ = m / (1 - m) and its standard error, from two moments of all pairs of genes.

    A misplaced tip or clade falls back to the mean in all genes at once. Let u be the expected
    value and e the surprise of one gene, and u' and e' those of another. Then

    - E[e e'] rises with θ u u', and
    - E[e² e'] falls with about θ (u² + mean u²) u'.

    On a true tree, independent genes show neither, whatever their distributions.
    """
    n, squares = len(surprise), expected**2
    products = surprise * expected
    products -= products.mean(0)
    covariance = expected.T @ expected / n
    score = products.T @ products - surprise.T @ surprise * covariance
    information = squares.T @ squares - n * covariance**2
    distance = squares + squares.mean(0)
    weight = distance / (1 + distance)  # Otherwise a few far tips would decide.
    score -= ((surprise**2 - 1) * weight).T @ products
    information += (distance * weight).T @ squares
    pairs = ~np.eye(len(score), dtype=bool)
    precision = information[pairs].sum() / 2 + _PRIOR_ERROR**-2
    return score[pairs].sum() / 2 / precision, precision**-0.5
