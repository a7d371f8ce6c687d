"""Take what `given=` names out of the increments."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._codes import NO_STEP, READY
from .._compiling import read_only
from .._typing import Bools, Floats, Ints
from .covariates import COLLINEAR, N_SPLINES, Projection, crossed, in_company, indicators, splines
from .options import IncrementOptions
from .selection import narrow
from .steps import Adjustment, Steps


@dataclass(frozen=True)
class _Part:
    """Batch elements whose increments are known in the same rows, and so share a projection."""

    elements: list[int]
    rows: Ints
    projection: Projection

    @property
    def at(self) -> tuple[Ints, Ints]:
        """Index an array (batch, observation) as (row, element)."""
        return np.array(self.elements), self.rows[:, None]


def adjusted(raw: Steps, options: IncrementOptions) -> Steps:
    """Replace the increments of x and y by their residuals, in each group on its own."""
    if raw.design.phase is None:
        leverage = np.zeros(raw.values[0].shape)
    else:
        raw, leverage = _without_course(raw, raw.design.phase, options)
    left, covariates = [raw.changes(values) for values in raw.values], _covariates(raw)
    kept = np.zeros(leverage.shape, bool)
    for part in _parts(raw, left, covariates, options):
        for k, change in enumerate(left):
            change[part.at] = _residuals(raw, k, change[part.at], part, options)
        kept[part.at] = True
        leverage[part.at] += part.projection.leverage()[:, None]
    for change in left:
        change[~kept] = np.nan
    return replace(
        raw,
        values=left,
        previous=np.where(raw.previous == NO_STEP, np.int8(NO_STEP), np.int8(READY)),
        columns={name: column for name, column in raw.columns.items() if name != "elapsed"},
        adjustment=Adjustment(raw, _factors(raw, options), covariates, leverage),
    )


def _residuals(
    raw: Steps, k: int, before: Floats, part: _Part, options: IncrementOptions
) -> Floats:
    """Give the residuals of the k-th variable's increments `before` (row, element).

    In a generation where they are no larger than rounding errors, they are set to 0. `before` is
    overwritten.
    """
    before *= raw.root_weight(part.at)
    rounding = raw.precision[k] * _sizes(raw, raw.values[k], part.at) + COLLINEAR * abs(before)
    rounding = _sums(rounding**2, _cohorts(raw, part.rows))
    after, cohort = part.projection(before), _cohorts(raw, part.rows)
    after *= (_sums(after**2, cohort) > rounding)[cohort]
    if options.normalize is None:  # The cloud keeps its place.
        group = raw.group()[part.rows]
        after += (_sums(before, group) / _sums(before**0, group))[group]
    return after / raw.root_weight(part.at)


def _cohorts(raw: Steps, rows: Ints) -> Ints:
    """Give a code for the group and generation of each row."""
    generation = raw.columns["generation"][rows]
    return crossed(raw.group()[rows], generation) if raw.shape[1] > 1 else generation


def _without_course(raw: Steps, phase: Floats, options: IncrementOptions) -> tuple[Steps, Floats]:
    """Give the steps with a spline over the share of life taken out, and each row's leverage.

    The spline's coefficients are those of least squares on the increments inside cells, beside all
    else that is given (Frisch-Waugh-Lovell). Ratios are differences of logarithms.
    """
    ratio, plain = raw.method == "ratio", replace(raw, method="difference")
    with np.errstate(all="ignore"):
        changes = [plain.changes((np.log(abs(v)) if ratio else v) + 0 * phase) for v in raw.values]
    # Each group has its own stretch of the knots, and each distinct phase one row of the basis.
    code, places = pd.factorize(np.nan_to_num(phase) + N_SPLINES * (raw.group() + 1), sort=True)
    code, basis = narrow(code), splines(places, N_SPLINES * (raw.shape[1] + 1))
    courses = np.zeros((len(changes), raw.shape[0], basis.shape[1]))

    def fit(part: _Part) -> tuple[tuple[Ints, Ints], Floats]:
        """Write a part's spline coefficients into `courses`, and give its index and leverage."""
        step = _differencing(raw, code, part.rows, len(places))
        solver = np.linalg.pinv(_normal_matrices(basis, step, part.projection), 1e-12, True)
        for course, change in zip(courses, changes, strict=True):
            right = _products(basis, step, part.projection, change[part.at])
            course[part.elements] = (solver @ right).reshape(-1, len(part.elements)).T
        rank, group = np.linalg.matrix_rank(solver[1:], hermitian=True), raw.group()[part.rows]
        return part.at, (rank / np.bincount(group, None, len(rank)).clip(1))[group, None]

    shares = [*map(fit, _parts(raw, changes, _covariates(raw), options))]
    leverage = np.zeros(raw.values[0].shape)
    for at, share in shares:
        leverage[at] = share
    fitted = ((basis @ course.T).T[:, code] + 0 * phase for course in courses)
    values = [v / np.exp(f) if ratio else v - f for v, f in zip(raw.values, fitted, strict=True)]
    return replace(raw, values=[read_only(row, np.float64) for row in values]), leverage


def _differencing(raw: Steps, code: Ints, rows: Ints, size: int) -> Any:
    """Give the sparse array (row, code) that turns a value for each phase into increments."""
    scale, end = 1 / raw.root_elapsed()[rows], code[rows]
    if raw.method == "raw":
        return indicators(end, scale, size)
    phase, before = raw.design.phase, raw.previous[rows]
    assert phase is not None
    start = np.where(phase[before] < phase[rows], code[before], end)  # No division counts.
    return indicators(end, scale, size) - indicators(start, scale, size)


def _normal_matrices(basis: Any, step: Any, projection: Projection) -> Floats:
    """Give X'X (group, spline, spline), where X is the splines' residual increments.

    `step @ basis` gives the splines' increments. A few splines are done at a time, to save memory.
    """
    each = np.tile(np.eye(N_SPLINES), (basis.shape[1] // N_SPLINES, 1))
    blocks = np.array_split(each, min(1 + step.shape[0] // 10_000, N_SPLINES), axis=1)
    return np.dstack([_products(basis, step, projection, step @ (basis @ b)) for b in blocks])


def _products(basis: Any, step: Any, projection: Projection, columns: Floats) -> Floats:
    """Multiply the splines' increments with the residuals of columns (row, column).

    Returns (group, spline, column). A trace of the columns themselves is added to their residuals,
    so that the spline takes whatever a mean step would explain equally well.
    """
    products = basis.T @ (step.T @ (projection(columns) + 1e-7 * columns))
    return np.asarray(products).reshape(-1, N_SPLINES, columns.shape[1])


def _covariates(raw: Steps) -> list[Floats]:
    return [raw.changes(values) for values in raw.design.covariates.values()]


def _factors(raw: Steps, options: IncrementOptions) -> list[Ints]:
    """Give the factors whose means are taken out: the generation or a constant, then those given.

    The first is the one that normalising would take out afterwards. Contrasts have none.
    """
    if raw.symmetric:
        return []
    generation = raw.columns["generation"]
    return [0 * generation if options.pooled else generation, *raw.design.factors.values()]


def _parts(
    raw: Steps, changes: list[Floats], covariates: list[Floats], options: IncrementOptions
) -> Iterator[_Part]:
    """Group the batch elements by which increments they have, and yield a `_Part` for each set."""
    factors = _factors(raw, options)
    known: Bools = np.isfinite(changes[0]) & (raw.group() >= 0)
    for values in changes[1:] + covariates:
        known = known & np.isfinite(values)
    for codes in factors:
        known &= codes >= 0
    if raw.shape[1] > 1:
        factors = [crossed(raw.group() + 1, codes + 1) for codes in factors]
    separate = any(len(values) > 1 for values in covariates)
    alike = defaultdict(list)
    for element, row in enumerate(np.packbits(known, axis=1)):
        alike[element if separate else row.tobytes()].append(element)
    for elements in alike.values():
        first = elements[0]
        rows = narrow(np.flatnonzero(in_company(factors, known[first])))
        if rows.size:
            weight = raw.root_weight((first, rows))
            columns = [values[min(first, len(values) - 1), rows] * weight for values in covariates]
            levels, scale = (codes[rows] for codes in factors), raw.root_elapsed()[rows]
            yield _Part(elements, rows, Projection(levels, columns, raw.group()[rows], scale))


def _sizes(raw: Steps, values: Floats, at: tuple[Ints, Ints]) -> Floats:
    """Give the magnitude of the values behind each increment, which scales its rounding error."""
    if raw.method == "ratio":
        return 2 * np.abs(raw.changes(values)[at])
    elements, rows = at
    before = np.where(raw.previous[rows] < 0, rows, raw.previous[rows])
    sizes = np.abs(values[elements, before])
    del before
    np.maximum(sizes, np.abs(values[at]), out=sizes)
    return np.asarray(sizes / raw.root_elapsed()[rows])


def _sums(values: Floats, codes: Ints) -> Floats:
    """Sum the rows of values (row, column) that have the same code."""
    return np.column_stack([np.bincount(codes, column) for column in values.T])
