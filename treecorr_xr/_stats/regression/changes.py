"""A test of association on tips that one shared evolutionary event cannot carry.

Two traits that arose on the same branch agree in every species, yet that is one coincidence. Their
independent contrasts show it: nearly all of the sum of products comes from one or two of them. So
this score test takes its variance from the products themselves, as `screen` does. One product
alone then gives a z of at most 1.
"""

import numpy as np

from ..._typing import Bools, Floats, Ints
from .phylogeny import LAMBDAS, Phylogeny

FEW_CHANGES = "Nearly all of the evidence rests on one or two changes on the tree."


def rests_on_few(squares: Floats) -> bool:
    """Tell whether two of the contrasts' squared products make up over 80% of their sum."""
    return bool(np.sort(squares)[-2:].sum() > 0.8 * squares.sum())


class ScoreTest:
    """Score tests of the predictors in columns [X, y] (tip, column), on independent contrasts."""

    def __init__(self, tree: Phylogeny, columns: Floats) -> None:
        self.n, self.whitened = tree.n, [tree.whiten(columns, pagel) for pagel in LAMBDAS]

    def __call__(self, tested: Bools, given: Bools) -> tuple[float, bool]:
        """Test the predictors marked `tested`, adjusting for those marked `given`.

        Returns the p-value, and whether nearly all evidence comes from one or two contrasts.
        """
        from scipy.special import betainc

        def deviance(rows: Floats, logdet: float) -> float:
            return float(self.n * np.log(np.sum(left(rows)[:, -1] ** 2) + 1e-300) + logdet)

        def left(rows: Floats) -> Floats:
            """Give the residuals of the tested columns and of y from the given columns."""
            q = np.linalg.qr(rows[:, :-1][:, given])[0]
            rest = rows[:, np.append(tested, True)]
            return np.asarray(rest - q @ (q.T @ rest))

        # Pagel's λ is that of the response under the null hypothesis.
        rows, share, *_ = min(self.whitened, key=lambda one: deviance(one.rows, one.logdet))
        rows, df, k = left(rows), self.n - given.sum(), tested.sum()
        q, residual = np.linalg.qr(rows[:, :-1])[0], rows[:, -1]
        products = q * (residual / np.sqrt(np.where(share > 0, share, 1)))[:, None]
        variances, directions = np.linalg.eigh(products.T @ products)
        score = directions.T @ (q.T @ residual)
        statistic = np.sum(score**2 / np.maximum(variances, residual @ residual / df))
        pvalue = betainc((df - k) / 2, k / 2, max(1 - statistic / df, 0))
        return float(pvalue), rests_on_few((products**2).sum(1))


def shared_changes(
    parent: Ints, length: Floats, tips: Ints, x: Floats, y: Floats, given: Floats | None = None
) -> tuple[float, bool]:
    """Test x against y, of which one or both have two values, whichever way round they are given.

    `x`, `y` and `given` (tip, column) hold the values at the positions `tips`, with none missing.
    Gives the two-sided p-value, and whether nearly all rests on one or two changes.
    """
    from scipy.linalg import orth

    known = np.empty((len(tips), 0)) if given is None else given - given.mean(0)
    known = np.column_stack([np.ones(len(tips)), orth(known / np.maximum(known.std(0), 1e-300))])
    tree, tested = Phylogeny(parent, length, tips), np.arange(known.shape[1] + 1) == known.shape[1]
    orders = [(a, b) for a, b in ((x, y), (y, x)) if len(np.unique(b)) == 2] or [(x, y)]
    return max(ScoreTest(tree, np.column_stack([known, a, b]))(tested, ~tested) for a, b in orders)
