"""The jackknife over trees of cells, and when there are too few trees for it."""

from collections.abc import Iterator, Sequence

import numpy as np

from ..._errors import listing
from ..._gaussian.jackknife import ENOUGH_TREES, clades
from ..._messages import Message, Option
from ..._typing import Floats, Ints
from .design import Term
from .least_squares import LeastSquares

ON_TIPS = Option("increments", "contrasts")

LASTING, BETWEEN_TREES = 0.35, 0.08
"""The clades of a tree are not independent where the residuals correlate this much over two
generations, or where this share of their variance lies between trees."""


def leave_out_trees(
    fit: LeastSquares,
    matrix: Floats,
    terms: Sequence[Term],
    parent: Ints,
    cells: Ints,
    root: Ints,
    dated: bool,
) -> Iterator[Message]:
    """Give the fit the jackknife's covariance, and say where that is too narrow.

    A `dated` tree has branch lengths, and so may be a phylogeny.
    """
    _, first, tree = np.unique(root, return_index=True, return_inverse=True)
    cluster = clades(parent, np.bincount(cells, minlength=len(parent)) > 0)[cells]
    alone = np.zeros(len(terms), bool)
    if (cluster != root).any():
        treatments = (matrix == matrix[first][tree]).all(0) & [bool(t.parts) for t in terms]
        lasting = _lasting(parent, cells, tree, fit.residual / fit.residual.std())
        if len(first) < ENOUGH_TREES:
            alone = treatments
        elif lasting or treatments.any():  # Of very unequal trees, whole ones are then better.
            cluster, lasting = root, False
        if lasting:
            yield Message(
                "few_trees",
                "The residuals are alike over many generations, and there are too few trees "
                "({count}) to leave out whole ones. So the intervals are too narrow. Pool more "
                "lineages." + f" If the inner nodes were reconstructed, use {ON_TIPS}." * dated,
                count=len(first),
            )
    if (alone := alone | fit.use_jackknife(cluster)).any():
        yield Message(
            "few_trees",
            "The terms {terms} rest on too few trees to tell how trees differ by chance. Their "
            "intervals hold for these trees only, and are too narrow for any others.",
            terms=listing([term.label for term, own in zip(terms, alone, strict=True) if own]),
        )


def _lasting(parent: Ints, cells: Ints, tree: Ints, z: Floats) -> bool:
    """Tell whether standardised residuals tie the clades of a tree, by more than chance."""
    values, above = np.full(len(parent) + 1, np.nan), np.append(parent, -1)
    values[cells] = z
    products = z * values[above[above[cells]]]
    n, between = np.isfinite(products).sum(), np.bincount(tree, z) ** 2 / np.bincount(tree)
    return bool(
        np.nansum(products) > max(LASTING * n, 2 * np.sqrt(n))
        or between.sum() > BETWEEN_TREES * len(z) + 2 * len(between)
    )
