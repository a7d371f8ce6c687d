"""Fit the tips of a phylogeny: Brownian motion, plus a part of each value that is not inherited."""

import math
from dataclasses import replace

import numpy as np

from ..._errors import TreeDataError
from ..._gaussian.kalman_kernels import Problem
from ..._gaussian.misplacement import MOST_SHARE, misplaced_share
from ..._gaussian.state_space import ALPHA, RHO, STEPS, StateSpace
from ..._increments.gross import gross_rows
from ..._increments.lines import Lines
from ..._model.topology import child_counts, depths_and_roots, roots, sum_down, sum_up
from ..._typing import Floats
from ..regression.changes import shared_changes
from .estimates import Clusters, Estimate, require_steps
from .filtered import Filtered
from .model import Model
from .robust import whiten

SHORTEST = 1e-5
"""Unless noise is asked for, a tip's branch counts as at least this share of the tree's depth.

Else two equal values on branches of no length would rule out any noise.
"""


def fit_tips(lines: Lines, model: Model, estimate: Estimate) -> None:
    """Fit the tips of one result, and write ρ, its interval and the noise into `estimate`."""
    lines = _usable(lines, model, estimate)
    present = lines.present
    require_steps(max(present.sum() - 1, 0), 0)
    scale = lines.seen[present].std(0)
    if not (scale > 0).all():
        raise TreeDataError("One of the two variables has the same value on all tips.")
    lines = _in_fixed_order(lines, scale)
    present, linked = lines.present, lines.before >= 0
    lengths = np.where(linked, lines.elapsed, 0)
    time = float(lengths[lengths > 0].mean()) if lengths.any() else 1.0
    lengths = lengths / time
    depth = float(sum_down(lines.before, lengths)[present].mean()) or 1.0
    if model.as_measured:
        lengths[present] = np.maximum(lengths[present], SHORTEST * depth)
    seen = (lines.seen - lines.seen[present].mean(0)) / scale
    known = lines.known / scale**2 + 1e-12 * model.noisy
    fixed = np.zeros((1, 2)), np.zeros(1, np.int64), np.empty((0, 1)), np.empty(0)
    problem = Problem(
        lines.before, seen, lengths, known, *fixed, depth * model.as_measured, False, True, False
    )
    covariates = [values[0] for values in lines.design.covariates.values()]
    space, df = _maximum(problem, model, covariates, depth)

    alone = np.arange(len(space.senders))
    misplacement = _misplacement(space) if model.as_measured else 0.0
    fitted = Filtered(space, scale, time, Clusters(alone, alone), df, misplacement)
    fitted.conclude(model, estimate)
    if model.as_measured and any(len(np.unique(values)) == 2 for values in seen[present].T):
        _allow_for_few_changes(problem, covariates, model, estimate)
    if model.noisy:
        fading = 2 * space.point[ALPHA] ** 2
        inherited = -math.expm1(-fading * depth) / fading if fading else depth
        fitted.noise(inherited, estimate, test=bool(model.noise))
    along = np.where(np.arange(len(estimate.record["std_x"])) == lines.generation[0], 1, np.nan)
    std_x, std_y = np.sqrt(fitted.variances())
    estimate.update(std_x=std_x * along, std_y=std_y * along, mean_x=0 * along, mean_y=0 * along)
    estimate.update(
        correlation=estimate.record["rho"] * along, date="date" in lines.design.covariates
    )


def _misplacement(space: StateSpace) -> float:
    """Give the variance that misplaced tips add to Fisher's z.

    They draw a share of the estimate towards the plain correlation of the tips, whose chance
    variance comes from a few deep splits.
    """
    problem, rho = space.problem, math.sin(space.point[RHO])
    tips = np.flatnonzero(~np.isnan(problem.seen[:, 0]))
    share, plain = misplaced_share(problem.before, problem.elapsed, tips, problem.seen[tips])
    if not share:
        return 0.0
    # The model's deviations can be smaller than the plain ones, and are then moved more.
    deviations = np.sqrt((plain**2).sum(0) / len(space.senders))
    share = min(share * max((deviations / space.point[STEPS] ** 2).prod(), 1), MOST_SHARE)
    x, y = (plain / deviations).T
    a, b = (part**2 for part in whiten(x, y, np.clip(rho, -0.999, 0.999)))
    excess = a @ b / (a.sum() * b.sum()) - 1 / len(space.senders)
    return float((share / (1 - share)) ** 2 * max(excess, 0))


def _allow_for_few_changes(
    problem: Problem, covariates: list[Floats], model: Model, estimate: Estimate
) -> None:
    """Widen the interval and raise the p-value where a two-valued trait has changed few times.

    The p-value becomes that of `shared_changes` if that is larger, since a single event on the tree
    cannot make that test significant.
    """
    from scipy.special import ndtri

    record, tips = estimate.record, np.flatnonzero(~np.isnan(problem.seen[:, 0]))
    given = np.column_stack(covariates)[tips] if covariates else None
    x, y = problem.seen[tips].T
    pvalue, few = shared_changes(problem.before, problem.elapsed, tips, x, y, given)
    estimate.update(few_changes=few)
    if pvalue > record["pvalue"]:
        z = np.arctanh(record["rho"].clip(-0.999, 0.999))
        reach = abs(z) * ndtri((1 + model.confidence) / 2) / max(-ndtri(pvalue / 2), 1)
        low, high = np.tanh([z - reach, z + reach])
        low, high = min(low, record["ci_low"]), max(high, record["ci_high"])
        estimate.update(pvalue=pvalue, ci_low=low, ci_high=high)


def _usable(lines: Lines, model: Model, estimate: Estimate) -> Lines:
    """Set to NaN the tips that lack a covariate or are gross, and note the counts in `estimate`."""
    seen = lines.seen.copy()
    for values in lines.design.covariates.values():
        seen[~np.isfinite(values[0])] = np.nan
    if model.model == "auto":
        tips = np.flatnonzero(~np.isnan(seen[:, 0]))
        gross = tips[gross_rows(seen[tips], 0.05)]
        seen[gross], estimate.gross = np.nan, lines.row[gross]
    estimate.update(n_dropped=np.maximum(child_counts(lines.before) - 1, 0).sum())
    return replace(lines, seen=seen)


def _in_fixed_order(lines: Lines, scale: Floats) -> Lines:
    """Drop the stem above all tips, and order a polytomy's children by their values alone.

    The likelihood does not depend on that order, but the single contrasts of the jackknife do.
    """
    centred = lines.seen - lines.seen[lines.present].mean(0)
    below = np.column_stack([lines.present, np.nan_to_num(centred / scale) ** 2 @ [1, 1]])
    below = sum_up(lines.before, below)
    stem = below[:, 0] == below[roots(lines.before), 0]
    lines = replace(lines, elapsed=lines.elapsed * ~stem)
    # A polytomy may also be written as branches of no length.
    flat = (lines.elapsed == 0) & (lines.before >= 0) & ~lines.present
    holder = roots(np.where(flat, lines.before, -1))
    lines = replace(lines, before=np.where(flat | (lines.before < 0), -1, holder[lines.before]))
    if child_counts(lines.before).max() <= 2:
        return lines
    level = depths_and_roots(lines.before)[0]
    return lines.take(np.lexsort([lines.elapsed, np.sin(1e3 * below[:, 1]).round(6), level]))


def _maximum(
    problem: Problem, model: Model, covariates: list[Floats], depth: float
) -> tuple[StateSpace, int]:
    """Fit the state-space model, in turns with generalised least squares on the covariates.

    Returns the fitted model, and the number of slopes that were fitted to each variable.
    """
    space = StateSpace(problem, bool(model.noise), bool(model.reverting))
    n, df, seen = len(space.senders), 0, problem.seen
    require_steps(n, 0)
    if not covariates:
        space.fit(np.zeros(1, np.int64))
        return space, df
    present = ~np.isnan(seen[:, 0])
    design = np.column_stack(covariates) + 0 * seen[:, :1]
    design -= design[present].mean(0)
    design /= np.where(design[present].any(0), np.abs(design[present]).max(0), np.inf)
    # At first the steps are those of Brownian motion with a little noise.
    noise = (0.1 if problem.depth else 0.1 * math.sqrt(depth)) * model.noisy
    space.point = np.array([0.0, 1, 1, noise, 0, noise, 0, 0, 0, 0])
    for turn in range(3):
        effects = [np.outer(column, unit) for column in design.T for unit in np.eye(2)]
        columns = np.transpose([_whitened(space, values) for values in (seen, *effects)])
        slopes, _, rank, _ = np.linalg.lstsq(columns[:, 1:], columns[:, 0], 1e-7)
        left, df = seen - design @ slopes.reshape(-1, 2), rank // 2
        require_steps(n, df)
        if left[present].std(0).min() < 1e-7:
            raise TreeDataError("What is given leaves nothing of one of the two variables.")
        space.set_values(left)
        space.refine() if turn else space.fit(np.zeros(1, np.int64))
    return space, df


def _whitened(space: StateSpace, values: Floats) -> Floats:
    """Give the whitened contrasts of `values` (observation, [x, y]), as one vector."""
    xx, xy, _, det, x, y = space.contrasts(space.point, seen=values).take(space.senders, 0).T
    return np.concatenate([x / np.sqrt(xx), (xx * y - xy * x) / np.sqrt(xx * det)])
