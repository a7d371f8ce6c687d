"""What `given=` names, as factors and covariates."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import TreeDataError
from .._messages import Option
from .._model.topology import child_counts, locate, roots, sum_down
from .._typing import Array, Bools, Floats, Ints
from .options import IncrementOptions
from .selection import Forest, narrow, number_labels

PER_LAST_FRAME = 8
"""A generation gets a mean for one more of its cells' last frames per this many observations."""

PER_KNOT, MOST_KNOTS = 40, 24
"""The course over a life gets one more knot per this many observations, up to this many."""

N_SPLINES = MOST_KNOTS + 4


@dataclass(frozen=True)
class Design:
    """The factors and covariates to take out of x and y, by their names in `given=`."""

    factors: dict[str, Ints]  # a code per observation, -1 where it is unknown
    covariates: dict[str, Floats]  # each (batch or 1, observation), as measured
    phase: Floats | None = None  # the share of life, counted in knots; NaN where it is unknown

    def take(self, positions: Ints) -> "Design":
        """Keep some observations."""
        return Design(
            {name: codes[positions] for name, codes in self.factors.items()},
            {name: values[:, positions] for name, values in self.covariates.items()},
            None if self.phase is None else self.phase[positions],
        )

    def regressors(self) -> list[Floats]:
        """Give the first batch element of each covariate, and the splines of the phase."""
        columns = [values[0] for values in self.covariates.values()]
        if self.phase is not None:
            basis = splines(np.nan_to_num(self.phase), N_SPLINES).toarray().T
            columns += [spline + 0 * self.phase for spline in basis[1:] if spline.any()]
        return columns


def design_of(
    forest: Forest,
    options: IncrementOptions,
    previous: Ints | None = None,
    cross: Callable[[Ints, Ints], Ints] | None = None,
) -> Design:
    """Give the design of each observation. `previous` links them, and is None for tip data.

    `cross` numbers the pairs of a generation and an age, in place of `crossed`.
    """
    factors, phase, labels = {}, None, forest.named("label")
    covariates = {
        name: forest.observed(values).astype(np.float64)
        for name, values in forest.named("number").items()
    }
    if "age" in covariates and previous is not None and _counts_time(covariates["age"], forest):
        del covariates["age"]
    for name, values in [*covariates.items()]:
        if previous is not None and len(values) == 1:
            # Numbers that never change along a line, such as those of wells, can only be labels.
            changes = (values[0] - values[0].take(previous, mode="clip"))[previous >= 0]
            if not np.nan_to_num(changes).any():
                factors[name] = numbered(covariates.pop(name)[0])
    for name in [name for name in options.given if name not in covariates | factors]:
        if name in labels:
            factors[name] = number_labels(forest.observed(labels[name])[0])[0]
        elif name == "lineage":  # Without such labels, each tree is one.
            tree = roots(locate(forest.ids, forest.columns["parent"]))
            factors[name] = tree if forest.times is None else tree[forest.nodes_and_ages()[0]]
        elif previous is None or name == "date":
            covariates[name] = _dates_as_given(forest, name, previous is None)[None]
        elif name == "age":
            factors |= _ages(forest, cross or crossed)
        elif name == "phase":
            phase = _phases(forest)
            if options.division:  # The course says nothing of what a division does.
                factors["division"] = np.minimum(_cells_and_ages(forest)[2], 1)
        else:
            factors[name] = _frames(forest, previous)
    return Design({name: narrow(codes) for name, codes in factors.items()}, covariates, phase)


def dates(forest: Forest) -> Floats | None:
    """Give each node's `clock` or distance from the root, or None if no tree's tips differ."""
    if (parent := forest.columns.get("above")) is None:
        parent = locate(forest.ids, forest.columns["parent"])
    if (date := forest.clock()) is None:
        lengths = forest.columns.get("signed_length", forest.columns.get("branch_length", 1.0))
        date = sum_down(parent, np.where(parent < 0, 0, lengths))
    known = date[np.isfinite(date)]
    tips = (child_counts(parent) == 0) & np.isfinite(date)
    tree, earliest = roots(parent)[tips], np.full(len(parent), np.inf)
    np.minimum.at(earliest, tree, date[tips])
    spread = (date[tips] - earliest[tree]).max(initial=0)
    return None if tips.any() and spread <= 1e-3 * np.ptp(known) else date  # Lengths are rounded.


def _dates_as_given(forest: Forest, name: str, on_tips: bool) -> Floats:
    """Give the nodes' dates for `given="date"` on tips, or say why `name` does not apply."""
    if not on_tips:
        why = f"is for values on tips alone. Here {Option('given', 'clock')} does the same"
    elif name != "date":
        why = (
            "does not apply to values on tips alone, which have no steps in time. Give 'date', a "
            "numeric variable or a label of the tips"
        )
    elif (date := dates(forest)) is None:
        why = "takes nothing out, since in each tree all tips are of one date"
    else:
        return date
    raise TreeDataError(f"{Option('given', name)} {why}.")


def _cells_and_ages(forest: Forest) -> tuple[Ints, Ints, Ints]:
    """Give the node of each observation, a code for its cell, and its frame in that cell."""
    if forest.times is not None:
        node, age = forest.nodes_and_ages()
        return node, node, age
    cell, age = (forest.columns[name] for name in ("source_node", "source_time"))
    return np.arange(len(cell)), numbered(cell), age.astype(np.int64)


def _counts_time(values: Floats, forest: Forest) -> bool:
    """Tell whether a variable rises from each frame of a cell to the next, as a clock does."""
    if forest.times is None and "source_time" not in forest.columns:
        return False
    _, cell, age = _cells_and_ages(forest)
    order = np.lexsort([age, cell])
    rises = np.diff(values[:, order])[:, np.diff(cell[order]) == 0]
    return bool((rises > 0).any() and not (rises <= 0).any())


def cut_by_movie(life: Array, has_mother: Bools, has_daughter: Bools, group: Array) -> Bools:
    """Mark the cells whose lives the start or the end of a movie has cut.

    Cells without a mother, or without daughters, count as whole only if on average they last about
    as long as those of their group that have both.
    """
    lives, ends = pd.Series(life), 2 * has_mother + has_daughter
    whole, alike = lives.where(ends == 3).groupby(group), lives.groupby([group, ends])
    usual, chance = whole.transform("mean"), whole.transform("std") / alike.transform("size") ** 0.5
    return np.asarray(abs(alike.transform("mean") - usual) > np.fmax(0.15 * usual, 3 * chance))


def _phases(forest: Forest) -> Floats:
    """Give the share of its cell's life that each observation has reached, counted in knots.

    It is unknown for the cells that the movie cuts.
    """
    node, cell, age = _cells_and_ages(forest)
    group = forest.columns["group"][node] + 1 if "group" in forest.columns else 0 * node
    clock = forest.clock()
    time = age if clock is None or np.isnan(clock).any() else clock
    cells = pd.DataFrame({"time": time, "group": group, "node": node}, copy=False).groupby(cell)
    first, life, frames = cells["time"].min(), cells["time"].max(), cells.size()
    life, home, row = life - first, cells["group"].first(), locate(first.index, cell)
    ids, mothers = np.asarray(forest.ids), forest.columns["parent"]
    if forest.times is None:
        ids, mothers = forest.columns["source_node"], forest.columns["source_parent"]
    ids, mothers = (column[cells["node"].first()] for column in (ids, mothers))
    cut = cut_by_movie(
        life.to_numpy(), np.isin(mothers, ids), np.isin(ids, mothers), np.array(home)
    )
    counted = frames.where(~cut).groupby(home)
    knots = np.fmin(counted.transform("sum") // PER_KNOT, counted.transform("median") - 1)
    pace = (knots.clip(1, MOST_KNOTS) / life.where(life > 0, 1)).where(~cut)
    return np.asarray((time - first.to_numpy()[row]) * pace.to_numpy()[row])


def spline_entries(positions: Floats) -> tuple[Ints, Floats]:
    """Give the numbers and the heights (4, position) of the cubic B-splines that are not 0.

    The knots are the whole numbers.
    """
    first = positions.astype(np.int64)
    u = positions - first
    v = 1 - u
    heights = [v * v * v, 4 + 3 * u * u * (u - 2), 4 + 3 * v * v * (v - 2), u * u * u]
    return first + np.arange(4)[:, None], np.array(heights) / 6


def splines(positions: Floats, size: int) -> Any:
    """Give `size` such splines as a sparse (position, spline) array."""
    from scipy.sparse import csr_array

    numbers, heights = spline_entries(positions)
    entries = heights.T.ravel(), numbers.T.ravel(), 4 * np.arange(len(positions) + 1)
    return csr_array(entries, (len(positions), size))


def _ages(forest: Forest, cross: Callable[[Ints, Ints], Ints]) -> dict[str, Ints]:
    """Give two factors: an observation's frame since birth, and its frames until the cell's last.

    Each is crossed with the generation, except that generations of a single cell share their
    levels. A trend can follow the birth or lead up to the division, and x and y share both.
    """
    columns, (node, cell, age) = forest.columns, _cells_and_ages(forest)
    np.maximum.at(last := np.zeros(cell.max(initial=0) + 1, np.int64), cell, age)
    left = last[cell] - age
    generation = columns["node_generation"].astype(np.int64)[node]
    group = columns["group"][node] + 1 if "group" in columns else 0 * node
    cohort = crossed(group, generation)
    several = np.bincount(cohort, _level_sizes(crossed(cohort, age)) > 1)[cohort] > 0
    band = np.where(several, generation + 1, 0)
    left = np.minimum(left, _level_sizes(crossed(group, band)) // PER_LAST_FRAME)
    return {"age": cross(band, age), "age, from the end": cross(band, left)}


def _level_sizes(codes: Ints) -> Ints:
    return np.bincount(codes)[codes]


def _frames(forest: Forest, previous: Ints) -> Ints:
    """Give one code to the steps that start at one time and end at one time."""
    clock = forest.clock()
    assert clock is not None
    end = numbered(clock, sort=True)
    start = np.where(previous < 0, end, end.take(previous, mode="clip"))
    return np.where((start < 0) | (end < 0), -1, crossed(end + 1, start + 1))


COLLINEAR = 1e-9
"""A column is explained once this share of its length is left."""

MOST_FACTORISED = 8000
"""With more levels beside the finest factor's, the LU factors might not fit in memory."""


def numbered(values: Array, *, sort: bool = False) -> Ints:
    """Give each value a code from 0 up, the same for equal values, and -1 for NaN.

    Without a size hint, pandas' hash table would start as large as the data.
    """
    return narrow(pd.factorize(values, sort, size_hint=min(len(values), 2**12))[0])


def crossed(*codes: Ints) -> Ints:
    """Number the combinations of some codes, none negative, in their sorted order."""
    joint = codes[0]
    for more in codes[1:]:
        joint = joint * (np.int64(1) + more.max(initial=0, keepdims=True)) + more
        few = joint.max(initial=0) <= len(joint)  # Counting is then quicker than hashing.
        joint = _dense(joint) if few else numbered(joint, sort=True)
    return joint


def in_company(factors: Sequence[Ints], rows: Bools) -> Bools:
    """Give the mask `rows` without those that are alone in a level of any factor.

    The residual of such a row is always 0. Dropping one may leave another alone, so this repeats.
    """
    rows, before = rows.copy(), -1
    while before != (before := int(rows.sum())):
        for codes in factors:
            rows[rows] = np.bincount(codes[rows])[codes[rows]] > 1
    return rows


class Projection:
    """Takes the means of some factors and the slopes of some covariates out of columns of values.

    No level of a factor may lie in two groups, and each group has its own slopes. `scale` is the
    size of each row's share in its level's mean.
    """

    def __init__(
        self, factors: Iterable[Ints], covariates: Sequence[Floats], group: Ints, scale: Floats
    ) -> None:
        from scipy.sparse import bmat

        self._sums = None
        if group.size and np.ptp(group):
            self._sums = indicators(_dense(group), np.ones(len(group)))
        # The finest factor is taken out directly, which leaves the others a few iterations.
        self._levels = [indicators(_dense(codes), scale) for codes in factors]
        self._levels.sort(key=lambda levels: -levels.shape[1])
        for levels in self._levels:
            levels.indptr = self._levels[0].indptr  # They are equal, and as long as the data.
        self.factors: list[Ints] = [levels.indices for levels in self._levels]
        self._sizes = [levels.T @ scale[:, None] for levels in self._levels]
        self._scale, self._lu = scale, None
        # Three factors, such as age, age from the end and frame, can take thousands of iterations.
        if len(self._sizes) > 2 and sum(map(len, self._sizes[1:])) < MOST_FACTORISED:
            self._lu = factorised(bmat([[a.T @ b for b in self._levels] for a in self._levels]))
        self._slopes: list[Floats] = []
        for covariate in covariates:
            column = covariate[:, None]
            left = self(column)
            length = self._dot(left, left)
            new = length > COLLINEAR**2 * self._dot(column, column)
            self._slopes.append(left / np.sqrt(np.where(new, length, np.inf)))

    def __call__(self, values: Floats, tolerance: float = 1e-13) -> Floats:
        """Give the residuals of values (row, column)."""
        left = self.without_means(values, tolerance)
        for slope in self._slopes:
            left = left - slope * self._dot(slope, left)
        return left

    def without_means(self, values: Floats, tolerance: float = 1e-13) -> Floats:
        """Give the residuals from the factors alone."""
        if not self._levels:
            return values
        if self._lu is None:
            return self._by_conjugate_gradients(values, tolerance)
        left, ends = values.copy(), np.cumsum([len(part) for part in self._sizes[:-1]])
        for _ in range(1 + (tolerance < 1e-6)):  # A second round takes out what the ridge left.
            means = self._lu.solve(np.vstack([levels.T @ left for levels in self._levels]))
            for levels, part in zip(self._levels, np.split(means, ends), strict=True):
                left -= levels @ part
        return left

    def _by_conjugate_gradients(self, values: Floats, tolerance: float) -> Floats:
        """Give the residuals from the factors: directly for the finest, iteratively for others."""
        left, others = values - self._means(0, values), range(1, len(self._levels))
        if not others:
            return left
        least = tolerance**2 * self._dot(values, values)
        step, before = np.zeros_like(left), np.full_like(least, np.inf)
        for _ in range(50 + 4 * sum(len(self._sizes[k]) for k in others)):
            pull = self._means(1, left)
            for k in others[1:]:
                pull += self._means(k, left)
            size = self._dot(pull, left)
            if not (going := size > least).any():
                break
            pull -= self._means(0, pull)
            step *= size / before
            step += pull
            left -= np.multiply(size / np.where(going, self._dot(step, step), np.inf), step, pull)
            before = np.where(going, size, np.inf)
        return left

    def _means(self, k: int, values: Floats) -> Floats:
        """Project values on the k-th finest factor: a row gets `scale` times its level's mean."""
        return np.asarray(self._levels[k] @ (self._levels[k].T @ values / self._sizes[k]))

    def leverage(self) -> Floats:
        """Give each row's share of the degrees of freedom that are used up.

        The sum is exact for two factors. For more it can be a few too high.
        """
        from scipy.sparse import bmat, csgraph

        leverage = sum((slope[:, 0] ** 2 for slope in self._slopes), np.zeros(len(self._scale)))
        for k, (codes, levels) in enumerate(zip(self.factors, self._levels, strict=True)):
            share = 1 / self._sizes[k][:, 0]
            if k:  # Each connected set of levels has one mean that the finest factor gives too.
                links = self._levels[0].T @ levels
                part = csgraph.connected_components(bmat([[None, links], [links.T, None]]))[1]
                part = part[links.shape[0] :]
                share = share * (1 - 1 / np.bincount(part)[part])
            leverage += share[codes] * self._scale**2
        return np.asarray(leverage)

    def _dot(self, a: Floats, b: Floats) -> Floats:
        """Give each row the sum of products in its group. With one group, that is a single row."""
        if self._sums is None:
            return np.asarray(np.einsum("ij,ij->j", a, b)[None])
        return np.asarray((self._sums.T @ (a * b))[self._sums.indices])


def factorised(normal: Any, squares: Floats | None = None) -> Any:
    """Give the sparse LU factors of normal equations, which a slight ridge makes regular.

    The ridge is a share of the columns' sums of `squares`, which are by default the diagonal.
    """
    from scipy.sparse import csc_array, diags, linalg

    squares = normal.diagonal() if squares is None else squares
    regular = csc_array(normal + diags(np.where(squares > 0, 1e-10 * squares, 1)))
    return linalg.splu(regular, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


def _dense(codes: Ints) -> Ints:
    """Renumber codes from 0 without gaps, in the same order: [5, 2, 5] gives [1, 0, 1]."""
    return np.asarray((np.cumsum(np.bincount(codes) > 0) - 1)[codes])


def indicators(codes: Ints, weights: Floats, size: int = 0) -> Any:
    """Give a sparse array of at least `size` columns, with each row's weight at its code."""
    from scipy.sparse import csr_array

    n = len(codes)
    kind = np.int32 if max(n, size) < 2**31 else np.int64
    return csr_array(
        (weights, codes.astype(kind), np.arange(n + 1, dtype=kind)),
        (n, codes.max(initial=size - 1) + 1),
    )
