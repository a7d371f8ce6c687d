"""Take the trends that x and y merely share out of the lines of one result."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._model.topology import sum_down
from .._typing import Bools, Floats, Ints
from .covariates import N_SPLINES, in_company, splines
from .lines import Lines

KEPT = 2 / 3
"""The share of the steps that an automatic trend must leave. A step alone in its level is lost."""

LEAST_GENERATION = 3
"""Generations with fewer steps than this share one mean step."""


@dataclass(frozen=True)
class Detrended:
    """Lines without their trends, and what taking those out has cost."""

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
    """Take out each generation's mean step, and all that the lines' design holds.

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
    """Correlate the changes over several steps, in which noise hides a slow trend less."""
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
    """Regress the steps, and the values at which they start, on the design by least squares."""
    from scipy import sparse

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

    columns, weights, size = [], [], 0
    if phase is not None:
        basis = splines(np.nan_to_num(phase), N_SPLINES)
        places, heights = basis.indices.reshape(-1, 4), basis.data.reshape(-1, 4)
        start = np.where(lines.age[rows] > 0, above, rows)  # No division counts.
        columns += [*places[rows].T, *places[start].T]
        weights += [*heights[rows].T, *-heights[start].T]
        size = N_SPLINES
    for values in covariates:
        starts = [(values[above] - values[above].sum() / max(len(rows), 1)) * time] * reverting
        for column in (values[rows] - values[above], *starts):
            columns, weights, size = [*columns, 0 * rows + size], [*weights, column], size + 1
    for codes in (*factors.values(), *([] if beside is None else [beside])):
        codes = codes[rows] - codes[rows].min(initial=2**31 - 1)
        columns, weights, first = [*columns, codes + size], [*weights, time], size
        size += codes.max(initial=0) + 1
    entries = np.column_stack(weights).ravel(), np.column_stack(columns).ravel()
    design = sparse.csr_array(
        (*entries, len(columns) * np.arange(len(rows) + 1)), (len(rows), size)
    )

    bridges, starts, ends = _bridges(before, lines.present, lines.elapsed)
    start, root = lines.seen.take(starts, 0), 1 / bridges.data[bridges.indptr[:-1], None]
    responses = np.hstack([(lines.seen.take(ends, 0) - start) / root, start * root])
    coefficients, df = _least_squares(bridges @ design, responses)
    if beside is not None:
        coefficients[first:] = 0
    means = np.zeros((len(known), 4))
    means[rows] = design @ coefficients
    course = sum_down(before, means[:, :2])
    level = means[:, 2:] / np.where(known, lines.elapsed, 1)[:, None] - course.take(before, 0)
    trends = [*factors, *["phase"] * (phase is not None), *lines.design.covariates]
    return Detrended(replace(lines, before=before, seen=lines.seen - course), level, df, trends)


def _bridges(before: Ints, present: Bools, elapsed: Floats) -> tuple[Any, Ints, Ints]:
    """Join the steps from each value to the next one, across missing values.

    Gives a sparse array (bridge, step) with 1 / √time in each place, and both ends of each bridge.
    """
    from scipy import sparse

    ends = np.flatnonzero(present & (before >= 0))
    bridge, steps, starts = [np.arange(len(ends))], [ends], before[ends]
    while (
        going := bridge[-1][~present[starts[bridge[-1]]] & (before[starts[bridge[-1]]] >= 0)]
    ).size:
        bridge.append(going)
        steps.append(starts[going])
        starts[going] = before[starts[going]]
    rows, columns, whole = np.concatenate(bridge), np.concatenate(steps), present[starts]
    weights = np.bincount(rows, elapsed[columns])[rows] ** -0.5
    places, kept = (np.cumsum(whole)[rows] - 1, np.cumsum(before >= 0)[columns] - 1), whole[rows]
    shape = int(whole.sum()), np.count_nonzero(before >= 0)
    bridges = sparse.csr_array((weights[kept], (places[0][kept], places[1][kept])), shape)
    return bridges, starts[whole], ends[whole]


def _least_squares(design: Any, responses: Floats) -> tuple[Floats, int]:
    """Give the coefficients and the rank of a sparse design. A slight ridge makes it regular."""
    from scipy.sparse import csc_array, linalg

    normal = (design.T @ design).tocoo()
    lengths = np.sqrt(normal.diagonal())
    live = np.flatnonzero(lengths > 0)
    place, each = np.cumsum(lengths > 0) - 1, np.arange(len(live))
    entries = np.append(normal.data / lengths[normal.row] / lengths[normal.col], 0 * each + 1e-11)
    places = np.append(place[normal.row], each), np.append(place[normal.col], each)
    coefficients = np.zeros((len(lengths), responses.shape[1]))
    if not len(live):
        return coefficients, 0
    lu = linalg.splu(
        csc_array((entries, places)), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}
    )
    coefficients[live] = lu.solve((design.T @ responses)[live] / lengths[live, None])
    coefficients[live] /= lengths[live, None]
    return coefficients, int(np.count_nonzero(np.abs(lu.U.diagonal()) > 1e-6))
