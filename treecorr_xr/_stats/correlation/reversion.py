"""What is particular to values that revert: where the search starts, and F with its intervals."""

import math
from itertools import product

import numpy as np

from ..._gaussian.jackknife import Jackknife, clades
from ..._model.topology import sum_down
from ..._typing import Floats
from .search import Guess, Search, walk_guess
from .state_space import Innovations, StateSpace


def guesses(space: StateSpace, noise: bool) -> list[Guess]:
    """Guess that reversion explains all and, if there may be noise, also that noise does."""
    tree, least = space.tree, 0.0
    if tree.stationary:
        least = 0.3 / sum_down(tree.before, tree.elapsed).max()
        pulls = np.geomspace(least, 3, 8)
        fits = space.separately(space.uncorrelated(space.ratios[0], pulls))
        best = fits.logliks.sum(0).argmax()
        step = np.sqrt(fits.variances[:, best])
        found = [Guess(step, noise * step / 3, 0.0, -pulls[best] * np.eye(2).ravel())]
    else:
        found = _least_squares(space, noise)
        if found and found[0].step.min() < 1e-6:  # The values before leave nothing to correlate.
            return []
    if space.observations.noisy or not found:
        found.append(walk_guess(space, noise)._replace(dynamics=-least * np.eye(2).ravel()))
    return found


def _least_squares(space: StateSpace, noise: bool) -> list[Guess]:
    """Regress each value on the one before, and correct that for some sizes of the noise."""
    tree = space.tree
    ends = np.flatnonzero((tree.before >= 0) & space.present & space.present[tree.before])
    if len(ends) < 10 + 2 * space.n_covariates:  # Gaps part nearly all.
        return []
    level = tree.level[ends] if tree.level.size else 0
    after, before = tree.seen[ends] - level, tree.seen[tree.before[ends]] - level
    others = np.column_stack([before[:, 2:], after[:, 2:], np.ones(len(ends))])
    both = np.hstack([before[:, :2], after[:, :2]])
    both -= others @ np.linalg.lstsq(others, both)[0]
    moments = both.T @ both / len(ends)

    def corrected(errors: Floats) -> tuple[Floats, Floats]:
        true = moments - np.diag(np.tile(errors, 2))
        matrix = true[2:, :2] @ np.linalg.pinv(true[:2, :2])
        return matrix, true[2:, 2:] - matrix @ true[:2, 2:]

    found, left = [], corrected(np.zeros(2))[1].diagonal().clip(1e-30)
    for shares in product([0.05, 0.2, 0.35, 0.5] if noise else [0], repeat=2):
        matrix, step = corrected(errors := left * shares)
        deviations = np.sqrt(np.maximum(step.diagonal(), left / 100))
        rho = float(np.clip(step[0, 1] / deviations.prod(), -0.95, 0.95))
        found.append(Guess(deviations, np.sqrt(errors), rho, (matrix - np.eye(2)).ravel()))
    return found


def inheritance(search: Search, residuals: Innovations | None, confidence: float) -> Floats:
    """Give F over a step of mean length, in the data's units, as ([estimate, low, high], to, of).

    The intervals are Wald's, which a jackknife widens if there are `residuals`. On tips they come
    from the profile likelihood.
    """
    from scipy import special

    space, level = search.space, (1 + confidence) / 2
    covariance, z = search.dynamics_covariance(), special.ndtri(level)
    if space.tree.stationary:
        # The root of the likelihood ratio is taken as linear in α, up to Wald's ends for √α.
        best = abs(search.point[-1])
        ends = np.maximum(best + np.array([z, -z]) * math.sqrt(covariance.item()), 0)
        roots = np.sqrt(2 * np.maximum([search.fall_at(end) for end in ends], 1e-12))
        pulls = np.r_[best**2, np.maximum(best**2 + (ends**2 - best**2) * z / roots, 0)]
        return np.array([kept * np.eye(2) for kept in np.exp(search.guess.dynamics[0] * pulls)])
    h = 1e-6
    matrices = space.transitions(search.best.dynamics + h * np.eye(5, 4, -1))
    slopes = (matrices[1:] - matrices[0]).reshape(4, 4) / h
    reach = np.full((2, 2), z)
    if residuals is not None:
        factor, df = _design_effect(space, residuals)
        reach = np.fmax(reach, special.stdtrit(df, level) * np.sqrt(factor))
    reach *= np.sqrt((slopes.T @ covariance @ slopes).diagonal()).reshape(2, 2)
    units = np.outer(space.scale[:2], 1 / space.scale[:2])
    return np.array([(matrices[0] + side * reach) * units for side in (0, -1, 1)])


def half_life(kept: Floats, time: float) -> Floats:
    """Give the time in which a departure halves, if this share of it is kept after `time`."""
    kept = np.where(kept > 1 - 1e-7, 1, kept.clip(0))  # The search ends that near to no pull.
    with np.errstate(divide="ignore"):
        return np.asarray(time * math.log(2) / np.abs(np.log(kept)))


def _design_effect(space: StateSpace, residuals: Innovations) -> tuple[Floats, Floats]:
    """Give how many times each entry's variance exceeds the model's, and the degrees of freedom.

    The steps' residuals are regressed on the states that they start from, without each tree or
    clade in turn.
    """
    tree, source = space.tree, residuals.source
    state = residuals.state - (tree.level[source, :2] if tree.level.size else 0)
    state -= state.mean(0)
    influence = state @ np.linalg.pinv(state.T @ state)
    cluster = np.unique(clades(tree.before, space.present)[source], return_inverse=True)[1]
    factor, df = np.empty((2, 2, 2))
    for to, of in np.ndindex(2, 2):
        size = np.bincount(cluster, influence[:, of] ** 2)
        score = np.bincount(cluster, influence[:, of] * residuals.values[:, to])
        with np.errstate(all="ignore"):
            jackknife = Jackknife.of(score / (1 - size / size.sum()), size)
            factor[to, of] = jackknife.weighted_variance / size.sum()
            df[to, of] = np.maximum(jackknife.effective_count - 1, 1)
    return factor, df
