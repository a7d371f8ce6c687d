"""The check for values of inner nodes that were reconstructed, not measured."""

import numpy as np

from ...._typing import Floats, Ints
from .case import LEAST, TOO_FEW, Case, Finding

_REMEDY = (
    "Rest on the tips with increments='contrasts'. If the ancestors are wanted, a phylogeny's "
    "damping is 'constant'."
)
_HARM = (
    "Their steps count the tips twice, and need not show how the correlation changes with depth."
)


def ancestors(case: Case) -> Finding:
    """The inner values come with posterior intervals, or are averages of their neighbours'."""
    raw = case.raw
    if raw.method != "difference" or case.series:
        return Finding("The result rests on no values of a phylogeny's inner nodes.")
    if case.pair.estimated:
        why = "The values have HPD intervals, so the ancestors were reconstructed, as by BEAST."
        return Finding(f"{why} {_HARM}", _REMEDY)
    stated = case.forest.columns.get("branch_length")
    lengths = np.ones(len(raw.previous)) if stated is None else stated[raw.columns["at"]]
    lengths = np.where((lengths > 0) & (raw.previous >= 0), lengths, np.nan)
    for values in raw.values:
        around, under, n = _roughness(values[0] - values[0][raw.previous], lengths, raw.previous)
        if n < LEAST:
            return TOO_FEW
        # Without lengths these may be cells, whose daughters often split what the mother had.
        if around < 1e-6 or (stated is not None and min(around, under) < min(0.4, 1 - 3 / n**0.5)):
            why = "The inner nodes lie at averages of their neighbours, as reconstructed ones do."
            return Finding(f"{why} {_HARM}", _REMEDY)
    return Finding("The inner nodes vary as measured ones would.")


def _roughness(change: Floats, lengths: Floats, previous: Ints) -> tuple[float, float, int]:
    """Give how far forks lie from the mean of all neighbours and of their children; count them.

    Each is a mean square, and 1 for a Brownian walk. A fork is measured against its own branches,
    since the pace often varies over a tree.
    """
    known = np.isfinite(change + lengths)
    drift = change[known].sum() / max(lengths[known].sum(), 1e-300)
    terms = np.array([change, np.ones(len(change)), (change - drift * lengths) ** 2, lengths])
    terms /= lengths
    below = np.array([np.bincount(previous[known], row[known], len(change)) for row in terms])
    forks = known & (below[3] > 1) & (below[2] > 0)
    if not forks.any():
        return np.nan, np.nan, 0
    terms[0] *= -1  # A fork's own step points away from its parent.
    pull, weight, squares, count = np.stack([below + terms, below], 1)[..., forks]
    around, under = (np.minimum(pull**2 / weight / squares, 1) * count).mean(1)
    return around, under, int(forks.sum())
