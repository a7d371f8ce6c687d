"""Fit one value per cell: regress each cell's pair on her mother's, and correlate the residuals."""

import math
from typing import NamedTuple

import numpy as np

from ..._errors import TreeDataError
from ..._increments.covariates import numbered
from ..._increments.lines import Lines
from ..._increments.trends import Detrended, correlation
from ..._messages import Call
from ..._model.topology import roots
from ..._typing import Array, Floats, Ints
from .estimates import Clusters, Estimate, fisher_interval, require_steps
from .model import Model

LEAST_TREE = 5
"""Trees get their own means if they have this many steps on average."""


class Regression(NamedTuple):
    """The regression of the daughters' values on their mothers'.

    Matrices are (to, of), which is (daughter's variable, mother's variable).
    """

    inheritance: Floats
    residuals: Floats  # (step, [x, y]), about the mean of each tree
    influences: Floats  # (step, to, of): how far each step moves the inheritance
    variances: Floats  # of the inheritance, under the model
    trees_differ: bool


def trees_of(lines: Lines) -> Ints | None:
    """Give each observation's tree, or None if there is one tree or the trees are too small."""
    tree = numbered(roots(lines.before))
    count = np.count_nonzero(np.bincount(tree[lines.ends]))
    return tree if 1 < count <= len(lines.ends) / LEAST_TREE else None


def regression(detrended: Detrended, trees: Ints | None) -> Regression:
    """Fit daughter = F mother + the tree's mean + residual. `trees` is from `trees_of`.

    A fixed mean for each tree would make F too small in small trees. So the means are random, and
    may follow the founder's values. In the basis in which both the means and the steps are
    uncorrelated, that is two regressions with a random intercept.
    """
    from scipy import linalg, special

    lines, ends = detrended.lines, detrended.lines.ends
    mother = lines.seen[lines.before[ends]] - detrended.level[ends]
    scale = np.where(lines.steps.any(0), lines.steps.std(0), 1)
    both = np.hstack([mother, mother + lines.steps]) / np.tile(scale, 2)
    tree = 0 * ends if trees is None else numbered(trees[ends])
    sizes = np.bincount(tree)

    def means(values: Floats, weights: Array) -> Floats:
        sums = [np.bincount(tree, column * weights) for column in values.T]
        return np.asarray(np.transpose(sums) / np.bincount(tree, weights)[:, None])

    between = means(both, np.ones(len(ends)))
    within = both - between[tree]
    first = ~np.isin(lines.before[ends], ends)
    founders = np.column_stack([means(both[:, :2], first + 1e-12), np.ones(len(sizes))])
    # The trees' means that the founders' values do not explain, weighed as each turn says.
    df = len(sizes) - np.linalg.matrix_rank(founders)
    matrix = np.linalg.lstsq(within[:, :2], within[:, 2:])[0].T
    basis, ratios, differ = np.eye(2), np.zeros(2), False
    for _ in range(100):
        left = within[:, 2:] - within[:, :2] @ matrix.T
        steps = left.T @ left / max(len(ends) - len(sizes), 1) + 1e-12 * np.eye(2)
        spread = _weighted_residuals(between[:, 2:] - between[:, :2] @ matrix.T, founders, sizes)
        excess, basis = linalg.eigh(spread.T @ spread / max(df, 1), steps)
        ratios = np.maximum(excess - 1, 0) / sizes.mean()
        differ = df > 0 and special.chdtrc(df, excess[1] * df) < 0.003
        parts = []
        for axis, ratio in zip(basis.T, ratios, strict=True):
            rows = np.vstack(
                [within, _weighted_residuals(between, founders, sizes / (1 + sizes * ratio))]
            )
            inverse = np.linalg.pinv(rows[:, :2].T @ rows[:, :2])
            slopes = inverse @ rows[:, :2].T @ (rows[:, 2:] @ axis)
            parts.append((rows, inverse, slopes, axis))
        back = np.linalg.inv(basis.T)
        before, matrix = matrix, back @ [slopes for _, _, slopes, _ in parts]
        if np.abs(matrix - before).max() < 1e-5:
            break

    influences = np.zeros((len(ends), 2, 2))
    for column, (rows, inverse, slopes, axis) in zip(back.T, parts, strict=True):
        influence = rows[:, :2] @ inverse * (rows[:, 2:] @ axis - rows[:, :2] @ slopes)[:, None]
        influence = influence[: len(ends)] + (influence[len(ends) :] / sizes[:, None])[tree]
        influences += column[:, None] * influence[:, None]
    variances = back**2 @ [inverse.diagonal() for _, inverse, _, _ in parts]
    units, left = np.outer(scale, 1 / scale), within[:, 2:] - within[:, :2] @ matrix.T
    return Regression(
        matrix * units, left * scale, influences * units, variances * units**2, differ
    )


def _weighted_residuals(values: Floats, regressors: Floats, weights: Array) -> Floats:
    """Give the residuals of `values` on `regressors` by weighted least squares, times √weight."""
    values, regressors = (a * np.sqrt(weights)[:, None] for a in (values, regressors))
    return np.asarray(values - regressors @ np.linalg.lstsq(regressors, values)[0])


def refuse_exact(residuals: Floats, steps: Floats, names: tuple[str, str]) -> None:
    """Refuse a variable that the mother's values predict exactly, such as the time of birth."""
    for k in np.flatnonzero(residuals.var(0) < 1e-4 * steps.var(0)).tolist():
        raise TreeDataError(
            f"{names[k]!r} follows from the mother's values, as a time of birth does, so nothing "
            f"in it is new in a cell. To see how {names[1 - k]!r} depends on it, use "
            f"{Call('regress', names[1 - k], names[k])}."
        )


def fit_cells(
    raw: Lines, detrended: Detrended, fitted: Regression, model: Model, estimate: Estimate
) -> None:
    """Write the residuals' correlation ρ and the inheritance, with intervals, into `estimate`.

    The intervals allow for dependence within families. `raw` holds the lines with their trends
    still in, and gives each generation's mean step.
    """
    lines, residuals = detrended.lines, fitted.residuals
    n, df = len(residuals), detrended.df + 2
    require_steps(n, df)
    covariance, r = residuals.T @ residuals / (n - df), correlation(residuals)
    clusters = Clusters.of(lines, lines.ends)
    a, b = (residuals / np.sqrt(covariance.diagonal())).T
    # On Fisher's scale a step's influence on r, and its squared distance, are these.
    spare = max(1 - r * r, 1e-12)
    shifts = clusters.sums(a * b - r * (a * a + b * b) / 2) / spare / (n - df)
    sizes = clusters.sums(a * a - 2 * r * a * b + b * b) / spare
    sizes = sizes[:1] if model.interval == "profile" else sizes
    effect = clusters.effect(shifts, sizes, n, 1 / n, df + 2)
    estimate.update(**fisher_interval(r, 1 / n, effect, model.confidence))

    reach = np.empty((2, 2))
    for at in np.ndindex(2, 2):
        influence, variance = clusters.sums(fitted.influences[:, *at]), fitted.variances[at]
        drop = clusters.effect(influence, sizes, n, float(variance) + 1e-300, df).drop(
            model.confidence
        )
        reach[at] = np.sqrt(2 * drop * variance)
    matrix = fitted.inheritance
    loglik = -n * (
        np.log(math.tau * math.e * (n - df) / n) + np.log(covariance.diagonal().prod() * spare) / 2
    )
    estimate.update(n_used=n, loglik=loglik, aic=2 * (3 + 2 * df) - 2 * loglik, step_time=1)
    estimate.update(
        inheritance=matrix, inheritance_low=matrix - reach, inheritance_high=matrix + reach
    )
    estimate.by_generation(raw, r, covariance.diagonal())
