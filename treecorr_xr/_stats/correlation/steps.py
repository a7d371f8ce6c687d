"""Fit values that are seen all along the tree: series, or one value per cell."""

import math
from dataclasses import replace

import numpy as np

from ..._codes import COUNT, MEAN_X, MEAN_Y, N_MOMENTS, SXX, SYY
from ..._errors import TreeDataError
from ..._gaussian.kalman_kernels import Problem
from ..._gaussian.state_space import QUARTER, StateSpace
from ..._increments.drift import with_drift
from ..._increments.gross import gross_steps
from ..._increments.lines import Lines
from ..._increments.scales import on_even_scale
from ..._increments.steps import worth_pooling
from ..._increments.trends import Detrended, correlation, without_trends
from ..._model.topology import roots, sum_down
from ..._typing import Floats, Ints
from .cells import fit_cells, refuse_exact, regression, trees_of
from .estimates import TRENDS, Clusters, Estimate, require_steps
from .filtered import Filtered
from .leftover import Leftover, leftover
from .likelihood import damped
from .long_run import long_run
from .model import Model

LEAST_REVERTING = {"series": 60, "cells": 8}
"""With fewer free steps than this, a return to the mean is fitted only if it is asked for."""


def fit_steps(
    whole: Lines,
    model: Model,
    estimate: Estimate,
    names: tuple[str, str],
    generations: Ints,
    part: bool,
) -> None:
    """Fit one result of series or of cells, and write ρ and all else into `estimate`.

    By default, gross steps and trends are taken out first. Cells are then fitted by a regression on
    the mother, and series, or cells with noise, damping or unequal times, by the state-space model.
    `part` says that this fit is one of several that will be pooled.
    """
    lines, timed = _with_times(
        whole if model.division else whole.cut(whole.age == 0), model, estimate
    )
    require_steps(len(lines.ends), 1)
    estimate.update(r_inside=_pearson(lines.steps), timed=timed)
    estimate.update(r_all=_pearson(replace(whole, elapsed=np.ones(len(whole.row))).steps))
    if model.model == "auto":
        gross = gross_steps(lines)
        lines, estimate.gross = lines.cut(gross), lines.row[gross]
    elif model.normalize == "auto" and not timed and _generations_alike(lines):
        model = replace(model, normalize="pooled")

    trees = trees_of(lines) if model.kind == "cells" and model.model == "auto" else None
    detrended, jacobian = _detrended(lines, model, trees if model.reverting else None), 0.0
    n, df, steps = len(detrended.lines.ends), detrended.df, detrended.lines.steps
    require_steps(n, df)
    for k in np.flatnonzero(steps.std(0) <= 1e-7 * np.abs(lines.steps).max(0)).tolist():
        raise TreeDataError(f"{names[k]!r} does not change, but for the trends that are taken out.")
    if model.kind == "series" and model.model == "auto" and model.errors is None:
        even, (log_x, log_y), jacobian = on_even_scale(lines, detrended.lines.ends, steps)
        if log_x or log_y:
            lines, detrended = even, _detrended(even, model)
        estimate.update(log_x=log_x, log_y=log_y)
    if "reverting" in model.open_choices and n - df < LEAST_REVERTING[str(model.kind)]:
        model = replace(model, reverting=False)
    estimate.update(r_kept=_pearson(lines.steps), reverting=model.reverting)
    estimate.update(pooled=model.normalize in ("pooled", None))

    if model.kind == "cells" and model.reverting and not timed:
        fitted = regression(detrended, trees)
        refuse_exact(fitted.residuals, steps, names)
        if drifting := with_drift(lines, detrended.lines.ends, fitted.residuals):
            lines, detrended = drifting, _detrended(drifting, model, trees)
            fitted = regression(detrended, trees)
        if not model.noisy and model.damping == "constant":
            _record_steps(detrended, fitted.residuals, estimate, trees is not None)
            return fit_cells(lines, detrended, fitted, model, estimate)
        if trees is not None:  # Trees that differ would feign noise. Means of their own bias F.
            factors = lines.design.factors | ({"lineage": trees} if fitted.trees_differ else {})
            lines = replace(lines, design=replace(lines.design, factors=factors))
    detrended = detrended if trees is None else _detrended(lines, model)
    _record_steps(detrended, detrended.lines.steps, estimate)
    state = _state_space(detrended, model, timed, generations, part)
    left = leftover(state.space)
    state = replace(state, clusters=state.clusters._replace(lasting=left.lasting))
    _conclude(state, lines, model, generations, estimate)
    estimate.record["loglik"] += jacobian
    estimate.record["aic"] -= 2 * jacobian
    if model.kind == "series" and "damping" in model.open_choices and model.noise is not False:
        _try_long_run(whole, lines, detrended, left, model, estimate)


def _conclude(
    state: Filtered, lines: Lines, model: Model, generations: Ints, estimate: Estimate
) -> None:
    """Write ρ, each generation's values and the noise of a state-space fit into `estimate`."""
    state.conclude(model, estimate)
    rho = estimate.record["rho"].item()
    last = generations[lines.generation[lines.ends]].max(initial=1)
    estimate.by_generation(lines, damped(rho, generations, model.damping, last), state.variances())
    if model.noisy:
        state.noise(0.5, estimate, test=bool(model.noise) and model.kind == "cells")
    estimate.update(rho_steps=rho, long_run=False)


def _generations_alike(lines: Lines) -> bool:
    """Tell whether the paper's model would give all generations one mean step."""
    generation = lines.generation[lines.ends]
    table = np.zeros((generation.max() + 1, N_MOMENTS))
    table[:, COUNT] = n = np.bincount(generation)
    for steps, mean, squares in zip(lines.steps.T, (MEAN_X, MEAN_Y), (SXX, SYY), strict=True):
        table[:, mean] = np.bincount(generation, steps) / np.maximum(n, 1)
        table[:, squares] = np.bincount(generation, (steps - table[generation, mean]) ** 2)
    return bool(worth_pooling(table))


def _pearson(pairs: Floats) -> float:
    return correlation(pairs - pairs.mean(0)) if len(pairs) else math.nan


def _detrended(lines: Lines, model: Model, trees: Ints | None = None) -> Detrended:
    """Take out the model's trends. The means of `trees` are allowed for, but left in."""
    pooled = model.normalize in ("pooled", None)
    reverting = bool(model.reverting)
    if reverting and model.kind == "cells":
        # A cell inherits how far her mother lay from the mean of the mother's own label.
        factors = dict(lines.design.factors)
        for name, codes in lines.design.factors.items():
            if (codes[lines.ends] != codes[lines.before[lines.ends]]).any() and name != "clock":
                factors[f"{name}, of the mother"] = codes[lines.before]
        lines = replace(lines, design=replace(lines.design, factors=factors))
    return without_trends(lines, model.trends, pooled=pooled, reverting=reverting, beside=trees)


def _record_steps(
    detrended: Detrended, steps: Floats, estimate: Estimate, by_tree: bool = False
) -> None:
    """Record the residual `steps` for `test`, and their correlations and trends for `check`."""
    lines = detrended.lines
    generation = lines.generation[lines.ends]
    estimate.residuals = lines.row[lines.ends], steps, detrended.df
    taken = {*(name.partition(",")[0] for name in detrended.trends), *["lineage"] * by_tree}
    estimate.update(
        **{name: name in taken for name in TRENDS}, r_detrended=correlation(lines.steps)
    )
    early = generation <= (generation.min() + generation.max()) / 2
    estimate.update(r_early=correlation(steps[early]), r_late=correlation(steps[~early]))
    estimate.update(early_share=early.mean())


def _with_times(lines: Lines, model: Model, estimate: Estimate) -> tuple[Lines, bool]:
    """Give the lines with the times that the fit uses, and whether those times are unequal.

    If the times do not count, all are set to 1. A series that has gaps between most of its values
    is linked across the gaps.
    """
    estimate.update(n_dropped=np.count_nonzero(lines.before >= 0))
    timed = model.brownian
    if timed is None:
        times = lines.elapsed[lines.ends]
        known = (times > 0) & (times < np.inf)
        timed = known.sum() >= 10 and times[known].std() > 0.1 * times[known].mean()
        if timed and model.kind == "cells":
            timed = _grow_with_time(
                replace(lines, elapsed=np.ones(len(lines.row))).steps[known], times[known]
            )
    lines = replace(lines, elapsed=lines.elapsed if timed else np.ones(len(lines.row)))
    lines = lines.cut(~((lines.elapsed > 0) & (lines.elapsed < np.inf)))
    linked = np.count_nonzero(lines.present & (lines.before >= 0))
    if model.kind != "series" or 2 * len(lines.ends) >= linked:
        return lines, bool(timed)
    # A signal that is measured in every other frame, say, has steps only across the gaps.
    holder = roots(np.where(lines.present, -1, lines.before))  # the last value so far
    before = np.where(
        (lines.before >= 0) & lines.present[holder][lines.before], holder[lines.before], -1
    )
    clock = sum_down(lines.before, np.where(lines.before < 0, 0, lines.elapsed))
    bridged = replace(lines, before=before, elapsed=np.where(before < 0, 1, clock - clock[before]))
    return bridged.take(np.flatnonzero(lines.present)), True


def _grow_with_time(steps: Floats, times: Floats) -> bool:
    """Tell whether a longer branch makes a larger step in both, so that time alone can tie them."""
    times, steps = times - times.mean(), steps - steps.mean(0)
    sizes = np.abs(steps) - np.abs(steps).mean(0)
    growth = [max(abs(correlation(np.c_[v[:, k], times])) for v in (steps, sizes)) for k in (0, 1)]
    scores = np.sqrt(len(times)) * np.array(growth)
    return bool(scores.min() > 2 and scores.sum() > 6 and min(growth) > 0.1)


def _state_space(
    detrended: Detrended, model: Model, timed: bool, generations: Ints, part: bool
) -> Filtered:
    """Build and fit the state-space model, in units in which a step is about 1."""
    lines, start = detrended.lines, np.empty(0)
    time = float(lines.elapsed[lines.ends].mean())
    scale = lines.steps.std(0) * math.sqrt(time)
    seen, before = lines.seen / scale, lines.before
    if model.reverting:  # A line starts at its first value.
        before = np.where(sum_down(before, lines.present)[before] == 0, -1, before)
        first = np.zeros(len(before), bool)
        first[before[before >= 0]] = True
        start = _start(seen[first & lines.present & (before < 0)], seen[lines.present])
    generation, table = np.zeros(1, np.int64), np.empty((0, 1))
    if model.damping != "constant":
        used, generation = np.unique(lines.generation, return_inverse=True)
        last = generations[lines.generation[lines.ends]].max(initial=1)
        angles = np.linspace(0, QUARTER, 401)[:, None]
        table = damped(np.sin(angles), generations[used], model.damping, last)
    elapsed = lines.elapsed / time if timed else np.ones(1)
    known = (
        lines.known / scale**2 + 1e-12
        if model.errors
        else np.full((1, 2), 1e-12 * bool(model.noise))
    )
    arrays = before, seen, elapsed, known, detrended.level / scale, generation, table, start
    # Noise that may not be negative would bias each part a little, and their mean by as much.
    problem = Problem(*arrays, 0.0, not timed, False, part)
    space = StateSpace(problem, bool(model.noise), bool(model.reverting))
    require_steps(len(space.senders), detrended.df + 2 * space.reverting)
    space.fit(roots(before))
    return Filtered(space, scale, time, Clusters.of(lines, space.senders), detrended.df)


def _start(first: Floats, every: Floats) -> Floats:
    """Give `Problem.start`: the mean (x, y) and precision (xx, xy, yy) of the lines' first values.

    The mean and the variances of `every` value count as one more first value.
    """
    mean = (first.sum(0) + every.mean(0)) / (len(first) + 1)
    scatter = (first - mean).T @ (first - mean) + np.diag(every.var(0))
    return np.append(mean, (len(first) * np.linalg.inv(scatter)).ravel()[[0, 1, 3]])


def _try_long_run(
    whole: Lines,
    lines: Lines,
    detrended: Detrended,
    left: Leftover,
    model: Model,
    estimate: Estimate,
) -> None:
    """Replace ρ by that of the long run, where a delay or a filter hides a part of it."""
    if not (left.delayed or left.smoothed):
        return
    if not model.division and not estimate.record["timed"]:
        # Divisions that are steps like any other let the changes reach further.
        across = replace(lines, before=whole.before).cut(np.isin(whole.row, estimate.gross))
        jumps = across.steps[across.age[across.ends] == 0]
        if len(jumps) > 5 and (jumps.var(0) < 2 * lines.steps.var(0)).all():
            detrended = _detrended(across, model)
    found = long_run(detrended, model.confidence, left.lasting)
    if found and (left.delayed or estimate.record["pvalue"] < 0.01 or found["pvalue"] < 0.05):
        estimate.update(**found, long_run=True)
        estimate.record["correlation"] = found["rho"] + 0 * estimate.record["correlation"]
