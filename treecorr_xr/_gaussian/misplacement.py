"""Tell from the values themselves how many tips and small clades stand in wrong places.

A misplaced tip brings the inherited values of another clade, and these count as its noise. Over a
few clades, two inherited variables have a covariance S by chance. If a share m of the tips is
misplaced at random, their noise gets the covariance κ S, with κ = 1 / (1 - m)² - 1. That shift is
common to all tips, so a variance that is taken from the tips' own products misses it.
"""

from typing import NamedTuple

import numpy as np

from .._model.topology import sum_down, sum_up
from .._typing import Floats, Ints
from .whitening import Pruned, Whitening, pruned

MOST_KAPPA = 1.2
"""κ where a third of the tips are misplaced. No more is allowed for."""

MOST_SHARE = 0.7
"""Misplaced tips count as deciding at most this share of an estimate."""

_PRIOR_ERROR, _SHORTFALL = 0.3, 1.5
"""The odds of misplacement are 0 with this error before the data are seen. κ is raised by this
factor, since on small trees it is a third too low. Both come from simulations."""

_CLADE_SIZES = 1, 2, 4, 8, 16
"""Misplacement is sought among the largest clades with up to this many tips."""

_NOISE_RATIOS = 10.0 ** np.arange(-3.5, 2, 0.5)
"""The grid for a variable's noise, over the variance that a tip of mean depth inherits."""


class Predictions(NamedTuple):
    """Each clade's mean (node, variable), split into a prediction and a prediction error.

    `expected` is predicted from the tips outside the clade, and `surprise` is the error. Both are
    in units of the error's standard deviation, and 0 where there is no value.
    """

    expected: Floats
    surprise: Floats
    precision: Floats  # (node,): 1 over the variance of the surprise, summed over the variables
    most: float  # the κ at which misplaced tips alone would make all the noise of some variable

    def kappa(self, parent: Ints, n_tips: int, margin: float, evidence: float) -> float:
        """Estimate κ from single tips, and from small and larger clades. The tips come first.

        The odds of single tips count from `evidence` standard errors on, and those of clades from
        two. They are then raised by `margin` standard errors.
        """
        size, kappa = sum_up(parent, np.arange(len(parent)) < n_tips), 0.0
        for limit in _CLADE_SIZES:
            clades = np.flatnonzero((size <= limit) & (size[parent] > limit) & (parent >= 0))
            if not clades.size:
                continue
            odds, error = _odds(self.expected[clades], self.surprise[clades])
            if odds > (evidence if limit == 1 else 2) * error:
                odds = max(odds, 0) + margin * error
                weight = self.precision[clades].sum() / self.precision[:n_tips].sum()
                kappa = max(kappa, _SHORTFALL * ((1 + odds) ** 2 - 1) * weight)
        # The noise is only estimated, so its bound gets a margin too.
        return min(kappa, 2 * self.most, MOST_KAPPA)


def misplaced_share(
    parent: Ints, length: Floats, tips: Ints, values: Floats
) -> tuple[float, Floats]:
    """Estimate the share of the inherited covariance that misplaced tips turn into noise.

    `values` is (tip, column), for the nodes `tips`. Returns the share κ / (1 + κ), which is 0
    without evidence, and the contrasts (row, column) that ignore the branch lengths. The products
    of those contrasts add up to the plain covariance, whose chance variation lies in the few
    deepest.
    """
    tree = pruned(parent, length, tips)
    depth = sum_down(tree.joins.parent, tree.length)[: len(tips)].mean()
    plain = (flat := Whitening(tree.joins, 0 * tree.length, 1.0)).departures(values)
    sizes = np.linalg.norm(plain, axis=0)
    basis, sizes, _ = np.linalg.svd(plain / np.where(sizes, sizes, 1), full_matrices=False)
    basis = basis[:, sizes > 1e-6]
    if basis.shape[1] < 2 or not depth > 0:
        return 0.0, plain
    # Combinations that are uncorrelated both over tips and over contrasts are independent.
    centred, length = flat.transpose(basis, len(tips)), tree.length / depth
    contrasts = Whitening(tree.joins, length, 0.03).contrasts(centred)
    independent = centred @ np.linalg.eigh(contrasts.T @ contrasts)[1]
    kappa = _predictions(tree, length, independent).kappa(tree.joins.parent, len(tips), 0, 1)
    return kappa / (1 + kappa), plain


def _predictions(tree: Pruned, length: Floats, values: Floats) -> Predictions:
    """Fit each centred column as Brownian motion plus noise, and predict each clade from it."""
    joins, n = tree.joins, len(values)
    models = [Whitening(joins, length, ratio) for ratio in _NOISE_RATIOS]
    variances = np.array([np.square(model.contrasts(values)).mean(0) for model in models])
    deviance = joins.n * np.log(variances.T) + [model.log_determinant for model in models]
    best = deviance.argmin(1)
    values = values / np.sqrt(variances[best, np.arange(len(best))])
    weighted = [models[b].departures(values[:, [k]]) for k, b in enumerate(best)]
    weighted = [
        models[b].transpose(column, len(length)) for b, column in zip(best, weighted, strict=True)
    ]
    precision = np.column_stack([models[b].precision for b in best])
    root = np.sqrt(np.where(precision > 0, precision, 1))
    surprise = sum_up(joins.parent, np.hstack(weighted)) / root * (precision > 0)
    sums = sum_up(joins.parent, np.vstack([values, np.zeros((len(length) - n, len(best)))]))
    expected = (sums / tree.n_below[:, None] * root - surprise) * (precision > 0)
    signal = ((expected / root)[:n].var(0) * precision[:n].max(0)).max(initial=1e-9)
    return Predictions(expected, surprise, precision @ (1 / precision[:n].sum(0)), 1 / signal)


def _odds(expected: Floats, surprise: Floats) -> tuple[float, float]:
    """Estimate θ = m / (1 - m) and its standard error, from two moments of all pairs of columns.

    A misplaced tip or clade falls back to the mean in all variables at once. Let u be the expected
    value and e the surprise of one of them, and u' and e' those of another. Then

    - E[e e'] rises with θ u u', and
    - E[e² e'] falls with about θ (u² + mean u²) u'.

    On a true tree, independent variables show neither, whatever their distributions.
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
