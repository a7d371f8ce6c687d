"""Regress shared trends, such as those with age or frame, out of the `Lines` of one result."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._model.topology import sum_down
from .._typing import Array, Bools, Floats, Ints
from .covariates import N_SPLINES, in_company, spline_entries
from .lines import Lines
from .trend_kernels import LEAST_PIVOT, RIDGE, dense_least_squares, predictions

KEPT = 2 / 3
"""The share of the steps that an automatic trend must leave. A step alone in its level is lost."""

LEAST_GENERATION = 3
"""Generations with fewer steps than this share one mean step."""
MOST_DENSE = 600
"""Up to this many means and slopes, dense normal equations are quicker than sparse ones."""


@dataclass(frozen=True)
class Detrended:
    """Lines without their trends, and the degrees of freedom that the trends have used."""

    lines: Lines
    level: Floats  # (observation, [x, y]): the mean at which steps like this one start
    df: int  # the number of means and slopes that were fitted to each variable
    trends: list[str]  # the names of those that were taken out


def without_trends(
    lines: Lines,
    optional: Collection[str],
    *,
    pooled: bool,
    reverting: bool,
    beside: Ints | None = None,
) -> Detrended:
    """Regress out each generation's mean step, and the factors and covariates of `lines.design`.

    If `pooled`, the generations share one mean. If `reverting`, a step may also depend on the
    values of the covariates at its start.

    An `optional` trend is skipped where it would cost too many steps. The means of the codes
    `beside` are fitted too, so that they do not leak into the others, but are left in.
    """
    counts = np.bincount(lines.generation[lines.ends], minlength=lines.generation.max() + 1)
    large = (counts >= LEAST_GENERATION) & (not pooled)
    factors = {"generation": (lines.generation + 1) * large[lines.generation]}
    usable = np.zeros(len(lines.before), bool)
    usable[lines.ends] = True
    wanted = dict(lines.design.factors)
    if "age" in optional and "age" in wanted and _n_levels(wanted["age"]) > len(lines.ends) / 8:
        # Few cells share one trend with age over all generations. A founder's age is not known.
        wanted["age"] = 2 * lines.age + (lines.family < 0)
        del wanted["age, from the end"]
    for name, codes in wanted.items():
        kept = in_company([codes], usable & (codes >= 0))
        if name.partition(",")[0] not in optional or kept.sum() > KEPT * len(lines.ends):
            factors[name], usable = codes, kept

    def fitted(phase: Floats | None) -> Detrended:
        return _fitted(lines, factors, phase, reverting, beside)

    phase = lines.design.phase
    if phase is None or "phase" not in optional or not np.isnan(phase[lines.ends]).any():
        return fitted(phase)
    # The share of life is unknown for the cells that the movie cuts. They are left out only if a
    # course over the life changes the correlation in the other cells.
    every = fitted(None)
    if np.count_nonzero(~np.isnan(phase[lines.ends])) < 100:
        return every
    whole = fitted(phase)
    ends = whole.lines.ends
    with_it, without_it = (_correlation_over(4, one.lines, ends) for one in (whole, every))
    return whole if abs(with_it - without_it) > max(0.02, 1.5 / np.sqrt(len(ends) + 1)) else every


def _n_levels(codes: Ints) -> int:
    return int(np.count_nonzero(np.bincount(codes - codes.min())))


def _correlation_over(span: int, lines: Lines, ends: Ints) -> float:
    """Correlate the changes of x and y over the `span` steps up to each of `ends`.

    Noise hides a slow trend less in such long changes than in single steps.
    """
    starts = lines.before[ends]
    for _ in range(span - 1):
        starts = np.where(lines.before[starts] < 0, starts, lines.before[starts])
    return correlation(np.nan_to_num(lines.seen[ends] - lines.seen[starts]))


def correlation(pairs: Floats) -> float:
    """Give the correlation through the origin of pairs (pair, [x, y]), or 0 without any spread."""
    (xx, xy), (_, yy) = pairs.T @ pairs
    return float(xy / np.sqrt(xx * yy)) if xx * yy > 0 else 0.0


def _fitted(
    lines: Lines,
    factors: dict[str, Ints],
    phase: Floats | None,
    reverting: bool,
    beside: Ints | None,
) -> Detrended:
    """Regress the steps on `factors`, splines of `phase` and the covariates, and subtract the fit.

    The values at which the steps start are regressed too, which gives `Detrended.level`. Steps that
    lack a regressor, or are alone in a level, are cut. `reverting` and `beside` are as in
    `without_trends`.
    """
    covariates = [values[0] for values in lines.design.covariates.values()]
    known = lines.before >= 0
    for values in covariates if phase is None else [*covariates, phase]:
        known &= np.isfinite(values) & np.isfinite(values[lines.before])
    for codes in factors.values():
        known &= codes >= 0
    seen = in_company([*factors.values()], known & (lines.present | lines.present[lines.before]))
    for codes in factors.values():  # A step that is alone in its level would be fitted exactly.
        known &= np.bincount(codes[seen], minlength=codes.max(initial=0) + 1)[codes] > 0
    rows, before = np.flatnonzero(known), np.where(known, lines.before, -1)
    above, time = before[rows], lines.elapsed[rows]

    columns: list[Array] = []
    weights: list[Array] = []
    size = 0
    if phase is not None:
        start = np.where(lines.age[rows] > 0, above, rows)  # No division counts.
        for sign, at in ((1, rows), (-1, start)):
            numbers, heights = spline_entries(phase[at])
            columns, weights = [*columns, *numbers], [*weights, *sign * heights]
        size = N_SPLINES
    for values in covariates:
        earlier = [(values[above] - values[above].sum() / max(len(rows), 1)) * time] * reverting
        for column in (values[rows] - values[above], *earlier):
            columns, weights, size = [*columns, 0 * rows + size], [*weights, column], size + 1
    for codes in (*factors.values(), *([] if beside is None else [beside])):
        codes = codes[rows] - codes[rows].min(initial=2**31 - 1)
        columns, weights, first = [*columns, codes + size], [*weights, time], size
        size += codes.max(initial=0) + 1
    indices, data = np.array(columns, np.int32).T.copy(), np.array(weights).T.copy()
    used = np.cumsum(np.bincount(indices.ravel(), minlength=size + 1) > 0, dtype=np.int32)
    indices = used.take(indices) - 1  # Only the columns that have an entry stay.

    bridge, step, starts, ends = _bridges(before, lines.present)
    step = (np.cumsum(known) - 1)[step]
    root = np.sqrt(np.bincount(bridge, time[step], len(ends)))[:, None]
    start = lines.seen.take(starts, 0)
    responses = np.hstack([(lines.seen.take(ends, 0) - start) / root, start * root])
    indptr = len(columns) * np.searchsorted(bridge, np.arange(len(ends) + 1)).astype(np.int32)
    design = indptr, indices.take(step, 0).ravel(), (data.take(step, 0) / root[bridge]).ravel()
    solve = dense_least_squares if used[-1] <= MOST_DENSE else _sparse_least_squares
    coefficients, df = solve(*design, responses, int(used[-1]))
    if beside is not None:
        coefficients[used[first - 1] :] = 0
    means = np.zeros((len(known), 4))
    means[rows] = predictions(indices, data, coefficients)
    course = sum_down(before, means[:, :2])
    level = means[:, 2:] / np.where(known, lines.elapsed, 1)[:, None] - course.take(before, 0)
    trends = [*factors, *["phase"] * (phase is not None), *lines.design.covariates]
    return Detrended(replace(lines, before=before, seen=lines.seen - course), level, df, trends)


def _bridges(before: Ints, present: Bools) -> tuple[Ints, Ints, Ints, Ints]:
    """Group the steps into bridges, which each lead from a value to the next across missing ones.

    Returns four arrays. The first two have an entry for each step of each bridge, sorted by bridge:
    the bridge's number, and the observation at which the step ends. The last two give the first and
    the last observation of each bridge.
    """
    ends = np.flatnonzero(present & (before >= 0))
    bridges, steps, starts = [np.arange(len(ends))], [ends], before[ends]
    going = bridges[0]
    while (going := going[~present[starts[going]] & (before[starts[going]] >= 0)]).size:
        bridges.append(going)
        steps.append(starts[going])
        starts[going] = before[starts[going]]
    bridge, step, whole = np.concatenate(bridges), np.concatenate(steps), present[starts]
    order = np.argsort(bridge, kind="stable")
    order = order[whole[bridge[order]]]
    return (np.cumsum(whole) - 1)[bridge[order]], step[order], starts[whole], ends[whole]


def _sparse_least_squares(
    indptr: Ints, indices: Ints, data: Floats, responses: Floats, size: int
) -> tuple[Floats, int]:
    """Do what `dense_least_squares` does, with memory that does not grow as the square of size."""
    from scipy.sparse import csr_array, diags_array, eye_array, linalg

    design = csr_array((data, indices, indptr), (len(responses), size))
    normal = design.T @ design
    scale: Any = diags_array(np.where(normal.diagonal() > 0, normal.diagonal(), 1) ** -0.5)
    regular = (scale @ normal @ scale + RIDGE * eye_array(size)).tocsc()
    lu = linalg.splu(regular, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    coefficients = scale @ lu.solve(scale @ (design.T @ responses))
    return coefficients.copy(), int(np.count_nonzero(np.abs(lu.U.diagonal()) > LEAST_PIVOT))
