"""Recognise counts of molecules, and refuse those whose library size cannot be taken out.

A cell with more reads has more of every gene. That total is its library size.
"""

import numpy as np

from ..._errors import TreeDataError
from ..._messages import Option
from ..._typing import Array
from .genes import Genes
from .null import MANY_GENES

FEWEST_GENES = 10
"""Fewer variables than this are never taken for counts."""

_LEAST_TOP_COUNT, _MOST_LOGARITHM = 10, 50
"""Whole numbers that all stay under the first are scores. Values over the second are no logs."""


def recognise(values: Array, stated: bool | None) -> tuple[bool, bool]:
    """Tell whether values (observation, gene) are counts, and whether they still need logarithms.

    Counts may have been scaled or logged. `stated` is the user's `counts=`.
    """
    least, most = (float(end.reduce(values, axis=None, initial=0)) for end in (np.fmin, np.fmax))
    if stated and least < 0:
        raise TreeDataError(f"{Option('counts', True)} needs counts, but some values are negative.")
    n_genes = values.shape[1]
    if stated is not None or least < 0 or n_genes < FEWEST_GENES:
        return bool(stated), bool(stated)
    some = values[:: values.size // 2**20 + 1]
    positive, zeros = some[some > 0].astype(np.float64), float(np.mean(some == 0))
    if not positive.size or (n_genes < MANY_GENES and not zeros):
        return False, False
    if (whole := float(np.mean(positive % 1 == 0))) == 1:
        return most >= _LEAST_TOP_COUNT, most >= _LEAST_TOP_COUNT
    before = np.expm1(np.minimum(positive, _MOST_LOGARITHM))
    logged = most < 15 and np.allclose(before, before.round(), rtol=1e-5, atol=0)
    scaled = n_genes >= MANY_GENES and zeros > 0.05 and whole < 0.5
    return logged or scaled, scaled and most > _MOST_LOGARITHM


def refuse_shared_size(genes: Genes) -> None:
    """Refuse counts whose library size was left in, if nearly all genes rise and fall together."""
    if (n := len(genes.usable)) < FEWEST_GENES:
        return
    with_rest = (genes.contrasts.sum(1) @ genes.contrasts)[genes.usable] - 1
    mean, rising = float(with_rest.mean()) / (n - 1), float((with_rest > 0).mean())
    chance = np.sqrt(2 / (n * (n - 1) * genes.tree.n))
    # One close partner for each gene gives a mean of up to 1 / n.
    if mean > max(10 * chance, 1.5 / n) and rising >= 0.8:
        raise TreeDataError(
            f"These {n} variables look like counts, and they rise and fall together (mean r = "
            f"{mean:.2g}), as genes do when cells differ in library size. They are too few to "
            f"estimate that size from. {_ways_on()} If they are not counts of molecules, use "
            f"{Option('counts', False)}."
        )


def refuse_opposition(values: Array, n_cells: float) -> None:
    """Refuse a library size from so few genes that it would make two of them anticorrelated.

    `values` has the shape (observation, gene), and `n_cells` is the mean size of a group.
    """
    variance = np.ma.masked_invalid(values[:: len(values) // 2000 + 1]).var(0, np.float64).filled(0)
    if np.count_nonzero(variance) < 2:
        return
    share = np.sort(variance)[-2:] / variance.sum()
    r = float(np.sqrt(np.prod(share / np.maximum(1 - share, 1e-300))))
    if r * np.sqrt(n_cells) > 1:
        raise TreeDataError(
            f"The library size would be the sum of only {len(variance)} genes. Given that sum, the "
            f"largest two correlate at about {-min(r, 1):.2g} even if they are independent. "
            f"{_ways_on()}"
        )


def _ways_on() -> str:
    """Give the advice that ends both refusals."""
    return (
        f"Screen all genes and choose among them with {Option('against')}, or compute each cell's "
        f"size from all its genes and name that variable in {Option('given')}."
    )
