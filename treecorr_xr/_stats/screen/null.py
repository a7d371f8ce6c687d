"""The null distribution of z, where it is wider than on a true tree.

The empirical null is z as it spreads among the pairs of genes that are about equally inherited. It
takes most pairs to be independent, and allows for whatever else widens z.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from ..._typing import Floats, Ints
from .genes import Genes
from .misplaced import Misplacement
from .pairs import Tile, matrices, tiles

MANY_GENES = 50
"""It takes this many genes to estimate the null in classes, or a cell's library size."""

_CLASSES, _LEAST_IN_CLASS, _MOST_IN_CLASS = 8, 20, 128
_LEAST_P = 1e-300


class Tests:
    """The tests of one group's pairs, with each z divided by its spread under the null.

    Unless the tree is `trusted`, the spread allows for misplaced tips, and with many genes for what
    the empirical null shows beyond that.
    """

    def __init__(self, genes: Genes, trusted: bool) -> None:
        self.genes, self.misplacement = genes, None
        self.gene_class, self.class_spread = np.zeros(len(genes.fit), np.int64), np.ones((1, 1))
        self.empirical = not trusted and len(genes.usable) >= MANY_GENES
        if not trusted and genes.inherited_squares.size and len(genes.usable) > 1:
            self.misplacement = Misplacement(genes, _evenly(self._ranked()))
        if self.empirical:
            self._estimate_classes()

    def tiles(self, against: Ints | None, among: Ints | None = None) -> Iterator[Tile]:
        """Yield the tested pairs, as `pairs.tiles` does, with each z divided by its null spread."""
        return tiles(self.genes, against, among, self._spread)

    @property
    def widest(self) -> float:
        """The widest spread among the pairs of up to 128 genes, from least to most inherited."""
        some = _evenly(self._ranked())
        return float(np.triu(self._spread(some, some), 1).max(initial=1))

    def _spread(self, x: Ints, y: Ints) -> Floats:
        """Give the standard deviation of z under the null, for each pair of the genes x and y."""
        spread = self.class_spread[self.gene_class[x]].take(self.gene_class[y], 1)
        misplaced = self.misplacement
        return spread * misplaced.spread(x, y) if misplaced and misplaced.kappa else spread

    def _ranked(self) -> Ints:
        """Give the usable genes' positions, by rising inherited share.

        Ties go by kurtosis, so that the genes' order in the data plays no part.
        """
        genes, usable = self.genes, self.genes.usable
        return usable[np.lexsort((genes.kurtosis[usable], np.nan_to_num(genes.share[usable])))]

    def _estimate_classes(self) -> None:
        """Class the genes by inherited share, and estimate the null spread between any two classes.

        The spread is the 90th percentile of |z| over 1.645, and at least 1. It comes from a
        subsample of each class. Equal shares stay in one class.
        """
        from scipy.special import ndtri

        ranked = self._ranked()
        share, n, starts = np.nan_to_num(self.genes.share[ranked]), len(ranked), [0]
        for start in np.searchsorted(share, share[n * np.arange(1, _CLASSES) // _CLASSES]):
            if starts[-1] + _LEAST_IN_CLASS <= start <= n - _LEAST_IN_CLASS:
                starts.append(int(start))
        among = np.unique(np.concatenate([_evenly(c) for c in np.split(ranked, starts[1:])]))
        pvalue = matrices(self.tiles(None, among), among, among)[1]
        self.gene_class[ranked] = np.searchsorted(starts, np.arange(n), "right") - 1
        self.class_spread, classes = np.ones((len(starts), len(starts))), self.gene_class[among]
        for i, j in combinations_with_replacement(range(len(starts)), 2):
            block = pvalue[np.ix_(classes == i, classes == j)]
            if (block := block[~np.isnan(block)]).size:
                tenth = np.clip(np.quantile(block, 0.1), _LEAST_P, 0.1)
                self.class_spread[[i, j], [j, i]] = ndtri(tenth / 2) / ndtri(0.05)


def _evenly(members: Ints) -> Ints:
    """Take up to `_MOST_IN_CLASS` evenly spaced entries of a list of genes, and sort them."""
    places = np.linspace(0, len(members) - 1, min(_MOST_IN_CLASS, len(members)))
    return np.sort(members[places.round().astype(int)])
