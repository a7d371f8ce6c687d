"""Fit every result of a forest that is in memory, and give `test` the steps of those fits."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._codes import NO_STEP, READY
from ..._compiling import read_only
from ..._errors import TreeDataError
from ..._increments.covariates import dates
from ..._increments.differences import steps_of, unadjusted_steps
from ..._increments.drift import birth_times
from ..._increments.lines import Lines, branches_of, lines_of
from ..._increments.options import IncrementOptions
from ..._increments.selection import Forest
from ..._increments.steps import Steps
from ..._increments.trends import correlation
from ..._model.topology import locate
from ..._typing import Bools, Floats
from .estimates import Estimate, blank_records
from .model import Model
from .steps import fit_steps
from .tips import fit_tips

Job = Callable[[], tuple[int, int, Estimate]]
"""Fits one result, and gives its batch element, its group and the estimate."""


def possible_trends(forest: Forest, model: Model) -> list[str]:
    """Give those automatic trends that the data have the times for."""
    timed = {"clock", "branch_length"} & {*forest.columns}
    lacking = {"clock": "clock" not in forest.columns}
    lacking["date"] = not (model.on_tips and timed and dates(forest) is not None)
    return [name for name in model.trends if not lacking.get(name)]


def linked_steps(forest: Forest, model: Model) -> Steps:
    """Give the steps to fit, with their times and the design of their trends and covariates."""
    trends = possible_trends(forest, model)
    if model.on_tips:
        return branches_of(forest, model.options, "date" in trends)
    options = replace(model.options, given=[*model.given, *trends])
    has_times = ("clock" if model.kind == "series" else "branch_length") in forest.columns
    brownian = has_times if model.brownian is None else model.brownian
    division = options.division or model.kind == "series"  # The long run may need those steps.
    options = replace(options, increments="difference", division=division, brownian=brownian)
    steps = unadjusted_steps(forest, options, kinship=True)
    assert steps.forest is not None
    if model.kind == "cells" and model.model == "auto":  # Only that fit looks for a drift.
        births = birth_times(steps.forest, steps.forest.columns["above"])
        if births is not None:
            steps.columns["birth"] = births[steps.columns["at"]]
    return steps


def jobs(steps: Steps, model: Model, names: tuple[str, str], cut: Bools) -> Iterator[Job]:
    """Give a `Job` for each batch element and group.

    `cut` marks the groups that go on in other forests.
    """

    def job(batch: int, group: int, lines: Lines) -> tuple[int, int, Estimate]:
        """Fit one result. If the data are refused, the estimate is blank and holds the reason."""
        estimate = Estimate(blank_records(1, len(steps.generations)).reshape(()))
        blank = estimate.record.copy()
        try:
            if abs(r := _exact_correlation(lines)) == 1:
                n = np.count_nonzero(lines.present) - 1
                estimate.update(rho=r, ci_low=r, ci_high=r, pvalue=0, n_used=n)
                lines = replace(lines, elapsed=np.ones(len(lines.row)))
                estimate.residuals = lines.row[lines.ends], lines.steps, 0
            elif model.on_tips:
                fit_tips(lines, model, estimate)
            else:
                fit_steps(lines, model, estimate, names, steps.generations, bool(cut[group]))
        except TreeDataError as error:
            blank["n_dropped"] = estimate.record["n_dropped"]
            estimate = Estimate(blank, failure=str(error))
        estimate.record["n_dropped"] -= min(estimate.record["n_used"], estimate.record["n_dropped"])
        estimate.update(n_gross=len(estimate.gross))
        return batch, group, estimate

    return (partial(job, *result) for result in lines_of(steps))


def _exact_correlation(lines: Lines) -> float:
    """Give the sign of the slope if y is an exact linear function of x, and else 0.

    With up to five distinct values of x, the answer is always 0.
    """
    values = lines.seen.compress(lines.present, 0)
    r = correlation(values)
    return float(np.sign(r)) if abs(r) > 1 - 1e-12 and len(np.unique(values[:, 0])) > 5 else 0.0


def fitted_steps(
    forest: Forest, model: Model, names: tuple[str, str], options: IncrementOptions
) -> tuple[Steps, Floats, Floats]:
    """Run the fits, and give the steps that they rest on, for `test` to resample.

    Also returns two arrays (batch, group): the fits' p-values, and the share of the degrees of
    freedom that each spent on means and slopes.
    """
    steps = linked_steps(forest, model)
    assert steps.forest is not None
    values = np.full((2, *steps.values[0].shape), np.nan)
    pvalues, spent = np.zeros((2, *steps.shape))
    tips = [np.array(v, np.float64) for v in forest.values] if model.on_tips else []
    for job in jobs(steps, model, names, np.zeros(steps.shape[1], bool)):
        batch, group, estimate = job()
        if estimate.failure and steps.shape == (1, 1):
            raise TreeDataError(estimate.failure)
        pvalues[batch, group] = estimate.record["pvalue"]
        if model.on_tips:
            gross = steps.forest.ids[steps.columns["at"][estimate.gross]]
            tips[0][batch, locate(forest.ids, np.asarray(gross))] = np.nan
        elif estimate.residuals is not None:
            rows, residuals, df = estimate.residuals
            values[:, batch, rows], spent[batch, group] = residuals.T, df / len(rows)
    if model.on_tips:
        dated = "date" in model.trends and "date" in steps.design.covariates
        options = replace(options, given=[*model.given, *["date"] * dated])
        return steps_of(replace(forest, values=tips), options, kinship=True), pvalues, spent
    counted = (steps.previous != NO_STEP) & (model.division or steps.columns["age"] > 0)
    columns = {name: column for name, column in steps.columns.items() if name != "elapsed"}
    ready, previous = [read_only(v, np.float64) for v in values], np.where(counted, READY, NO_STEP)
    return replace(steps, values=ready, previous=previous, columns=columns), pvalues, spent
