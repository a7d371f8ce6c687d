"""Allow for misplaced tips, which widen the null distribution of z for inherited genes.

`_gaussian/misplacement.py` says why, and defines κ and S.
"""

import numpy as np

from ..._gaussian.misplacement import MOST_KAPPA, Predictions
from ..._model.topology import roots
from ..._typing import Floats, Ints
from .genes import Genes
from .pairs import matrices, tiles

_MARGIN = 0.5
"""The odds of misplacement are raised by this share of their error, with or without evidence."""

_FEWEST_FOR_SPREAD, _MOST_FOR_MOMENTS = 20, 49
"""From the first number of genes on, the spread of their z tells κ. Beyond the second it is
precise enough alone."""


class Misplacement:
    """The κ of misplaced tips, estimated from the genes `among`, and its effect on each z."""

    def __init__(self, genes: Genes, among: Ints) -> None:
        self.genes = genes
        kappa = self._from_spread(among) if len(among) >= _FEWEST_FOR_SPREAD else 0.0
        if len(among) <= _MOST_FOR_MOMENTS:
            parent, n = genes.tree.joins.parent, genes.tree.n
            kappa = max(kappa, _predictions(genes, among).kappa(parent, n, _MARGIN, -np.inf))
        self.kappa = min(kappa, MOST_KAPPA)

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


def _predictions(genes: Genes, among: Ints) -> Predictions:
    """Predict each clade's mean from the other tips, under each gene's own fit."""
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
    return Predictions(expected, surprise, precision.sum(1), 1 / signal)
