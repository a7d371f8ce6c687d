"""An empirical null: z as it spreads among the pairs of genes that are about equally inherited.

A misplaced cell has a large residual in all inherited genes at once. That widens the null
distribution of their pairs, the more so the larger their shares. Most pairs are taken to be null.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from ..._typing import Floats, Ints
from .genes import Genes
from .pairs import Tile, matrices, tiles

MANY_GENES = 50
"""It takes this many genes to estimate the null in classes, or a cell's library size."""

FEWEST_FOR_NULL = 20
"""With fewer genes, the null distribution cannot be estimated at all."""

_CLASSES, _LEAST_IN_CLASS, _MOST_IN_CLASS = 8, 20, 128
_LEAST_P = 1e-300


@dataclass(frozen=True)
class EmpiricalNull:
    """The genes in classes by their share, and the spread of z between each two classes."""

    gene_class: Ints
    spread: Floats  # at least 1, and with many genes the 90th percentile of |z| over 1.645

    @classmethod
    def of(cls, genes: Genes) -> Self:
        """Estimate the spreads from some genes of each class. Equal shares stay in one class."""
        from scipy.special import ndtri

        if len(genes.usable) < MANY_GENES:
            return cls._of_few(genes)
        share = np.nan_to_num(genes.share[genes.usable])
        ranked, share = genes.usable[np.argsort(share, kind="stable")], np.sort(share)
        n, starts = len(ranked), [0]
        for start in np.searchsorted(share, share[n * np.arange(1, _CLASSES) // _CLASSES]):
            if starts[-1] + _LEAST_IN_CLASS <= start <= n - _LEAST_IN_CLASS:
                starts.append(int(start))
        gene_class = np.zeros(len(genes.share), np.int64)
        gene_class[ranked] = np.searchsorted(starts, np.arange(n), "right") - 1

        among = np.unique(np.concatenate([_evenly(c) for c in np.split(ranked, starts[1:])]))
        pvalue = matrices(tiles(genes, None, among), among, among)[1]
        spread = np.ones((len(starts), len(starts)))
        for i, j in combinations_with_replacement(range(len(starts)), 2):
            block = pvalue[np.ix_(gene_class[among] == i, gene_class[among] == j)]
            if (block := block[~np.isnan(block)]).size:
                tenth = np.clip(np.quantile(block, 0.1), _LEAST_P, 0.1)
                spread[i, j] = spread[j, i] = ndtri(tenth / 2) / ndtri(0.05)
        return cls(gene_class, spread)

    @classmethod
    def _of_few(cls, genes: Genes) -> Self:
        """Take the variance of z to be 1 + c·a·b, for genes with about the shares a and b.

        A wrong tree widens both sides of the distribution, and a real common factor mostly one.
        So c is the least number that leaves only 5% of z beyond 1.645 on the narrower side.
        """
        from scipy.special import ndtri

        usable, share = genes.usable, np.nan_to_num(genes.share[genes.usable]) + 0.05
        r, pvalue = matrices(tiles(genes, None), usable, usable)
        z, weight = -np.sign(r) * ndtri(np.maximum(pvalue, _LEAST_P) / 2), np.outer(share, share)
        needed = [(np.maximum(side * z / ndtri(0.95), 1) ** 2 - 1) / weight for side in (1, -1)]
        c = min(
            np.quantile(each[np.tri(len(z), k=-1, dtype=bool)], 0.95)
            for each in np.nan_to_num(needed)
        )
        gene_class = np.zeros(len(genes.share), np.int64)
        gene_class[usable] = np.arange(len(usable))
        return cls(gene_class, np.sqrt(1 + c * weight))

    def __call__(self, tile: Tile) -> Tile:
        """Divide each pair's z by its spread."""
        from scipy.special import ndtr, ndtri

        spread = self.spread[np.ix_(self.gene_class[tile.x], self.gene_class[tile.y])]
        wide, pvalue = spread > 1, tile.pvalue.copy()
        pvalue[wide] = 2 * ndtr(ndtri(np.maximum(pvalue[wide], _LEAST_P) / 2) / spread[wide])
        return tile._replace(pvalue=pvalue)


def _evenly(members: Ints) -> Ints:
    """Take the genes that stand for a class, at even distances."""
    return members.take(np.linspace(0, len(members) - 1, _MOST_IN_CLASS).round().astype(int))
