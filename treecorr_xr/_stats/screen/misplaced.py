"""Allow for misplaced tips, which widen the null distribution of z for inherited genes.

A misplaced tip brings the inherited values of another clade, and these count as its noise. Over a
few clades, two inherited genes have a covariance S by chance. If a share m of the tips is misplaced
at random, their noise gets the covariance κ S, with κ = 1 / (1 - m)² - 1. That shift is common to
all tips, so a variance that is taken from the tips' own products misses it.
"""

import numpy as np

from ..._typing import Floats, Ints
from .genes import Genes
from .pairs import matrices, tiles

_PRIOR_ERROR, _MARGIN, _SHORTFALL = 0.3, 0.5, 1.5
"""The odds of misplacement are 0 with this error before the data are seen. Their estimate is raised
by this share of its error, and κ by this factor, since on small trees it is a third too low.

All three come from simulations."""

_MOST_KAPPA = 1.2
"""κ where a third of the tips are misplaced. No more is allowed for."""

_FEWEST_FOR_SPREAD, _MOST_FOR_MOMENTS = 20, 49
"""From the first number of genes on, the spread of their z tells κ, and shows misplaced clades too.
Beyond the second it is precise enough alone."""


class Misplacement:
    """The κ that a tree's genes show. Some of them, `among`, stand for all."""

    def __init__(self, genes: Genes, among: Ints) -> None:
        self.genes = genes
        kappa = self._from_spread(among) if len(among) >= _FEWEST_FOR_SPREAD else 0.0
        if len(among) <= _MOST_FOR_MOMENTS:
            expected, surprise, most = _predictions(genes, among)
            odds = _odds_of_misplacement(expected, surprise)
            # The noise is only estimated, so its bound gets a margin too.
            kappa = max(kappa, min(_SHORTFALL * ((1 + odds) ** 2 - 1), 2 * most))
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


def _predictions(genes: Genes, among: Ints) -> tuple[Floats, Floats, float]:
    """Split each value (tip, gene) into what the other tips predict and the surprise.

    Both are in units of the deviation of the surprise, and 0 where the value is missing. Also gives
    the κ at which misplacement alone would make all the noise of some gene.
    """
    (expected, surprise), signal = np.zeros((2, genes.tree.n, len(among))), 1e-9
    for fit, number in genes.fits.items():
        if (columns := genes.fit[among] == number).any():
            contrasts = genes.contrasts[:, among[columns]] * np.sqrt(fit.model.df)
            flat, noise = fit.model.at(0), fit.noise(contrasts)
            precision = np.where(fit.precision > 0, fit.precision, np.inf)[:, None]
            predicted = flat.noise(flat(noise + fit.walk(contrasts))) - noise / precision
            surprise[:, columns] = noise / np.sqrt(precision)
            if fit.ratio:
                expected[:, columns] = predicted * np.sqrt(fit.precision)[:, None]
                signal = max(signal, predicted.var(0).max() * fit.precision.max())
    return expected, surprise, 1 / signal


def _odds_of_misplacement(expected: Floats, surprise: Floats) -> float:
    """Estimate θ = m / (1 - m), with a margin, from two moments of all pairs of genes.

    A misplaced tip falls back to the mean in all genes at once. So, with u for the expected value
    and e for the surprise of one gene, and u' and e' for those of another,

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
    return float(max(score[pairs].sum() / 2 / precision, 0) + _MARGIN / np.sqrt(precision))
