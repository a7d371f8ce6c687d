"""The tree that links the observations, and the trends that their genes merely share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._compiling import read_only
from ..._errors import TreeDataError
from ..._gaussian import contrast_kernels
from ..._gaussian.whitening import Joins, pruned
from ..._increments.choices import is_tree_sample, kind_of
from ..._increments.contrasts import branch_lengths, tip_labels
from ..._increments.covariates import Design, Projection, dates, design_of, in_company, indicators
from ..._increments.differences import apply_options, elapsed, observations
from ..._increments.drift import birth_times, cosines, waves_needed
from ..._increments.options import IncrementOptions
from ..._increments.selection import Forest, Selection
from ..._increments.trends import KEPT
from ..._messages import Option
from ..._model.topology import child_counts, locate, roots, sum_down, top_down
from ..._typing import Array, Bools, Floats, Ints

_MOST_TRIED = 100
"""Up to this many genes decide whether the steps depend on their time or on the share of life."""

_LEAST_FOR_PHASE = 100
"""It takes this many steps in whole cells to see a course over the life."""

_LEAST_CELLS, _MOST_GENERATIONS = 4, 32
"""A generation of this many cells gets its own drift. Up to this many get a column each."""


@dataclass(frozen=True)
class ObservationTree:
    """The tree whose tips are the observations."""

    joins: Joins
    length: Floats  # in units that give the walk a variance of 1 among the observations
    joined: Ints  # for each observation, the node in which it joins its descendants, or -1
    ancestor: Ints  # for each observation, the nearest one above it, or -1
    direct: Bools  # whether that one is a single step away

    @classmethod
    def of(cls, parent: Ints, step: Floats, observed: Ints) -> Self:
        """Build the tree from a forest of points, of which those at `observed` have values.

        `parent` holds the position of each point's parent, and `step` the length of the step from
        it.
        """
        tree = pruned(parent, step, observed)
        share = tree.n_below / tree.n_below[roots(tree.joins.parent)]
        spread = float(np.sum(tree.length * tree.n_below * (1 - share))) / max(tree.joins.n, 1)
        number = np.full(len(parent) + 1, -1)  # The last stands for no point.
        number[observed] = np.arange(len(observed))
        above = _nearest_above(parent, number[:-1] >= 0)[observed]
        direct = (above >= 0) & (above == parent[observed])
        return cls(tree.joins, tree.length / (spread or 1), tree.joined, number[above], direct)

    @property
    def n(self) -> int:
        """The number of observations."""
        return len(self.joined)

    @cached_property
    def depth(self) -> Floats:
        """Each node's distance from its root."""
        return sum_down(self.joins.parent, np.where(self.joins.parent < 0, 0, self.length))

    @cached_property
    def ratios(self) -> Floats:
        """The grid of ratios of the walk's variance to the noise's, from 0 to nearly infinite."""
        steps = self.length[(self.joins.parent >= 0) & (self.length > 0)]
        if not steps.size:
            return np.zeros(1)
        least = min(0.02, 0.5 / np.sqrt(self.n))
        most = np.clip(30 / np.quantile(steps, 0.1), 30, 1e7)
        return np.concatenate([[0], 2 ** np.arange(np.log2(least), np.log2(most)), [1e10]])

    @cached_property
    def earlier(self) -> Ints:
        """For each contrast, the row of the contrast one step earlier along its line, or -1."""
        family, row = self.joins.family, np.zeros(len(self.length), np.int64)
        row[family] = np.arange(len(family))
        row = row[self.joined]
        linked = (self.joined >= 0) & self.direct
        earlier = np.full(len(family), -1)
        earlier[row[linked]] = row[self.ancestor[linked]]
        return earlier

    def seen_ancestor(self, seen: Bools) -> Ints:
        """Give each observation's nearest ancestor among those seen, or -1."""
        return _nearest_above(self.ancestor, seen)

    def cut_above(self, marked: Bools) -> Floats:
        """Give the lengths, with the step to each marked observation made infinite."""
        length = self.length.copy()
        length[np.where(self.joined < 0, np.arange(self.n), self.joined)[marked]] = np.inf
        return length


def _nearest_above(parent: Ints, marked: Bools) -> Ints:
    """Give the position of each point's nearest marked ancestor, or -1."""
    return contrast_kernels.nearest_above(read_only(parent), top_down(parent), marked)


@dataclass(frozen=True)
class Sample:
    """The observations of one group."""

    tree: ObservationTree
    values: Array  # (observation, gene), not finite where missing
    covariates: Floats  # (observation, column)
    factors: list[Ints]  # of the step to each observation, -1 where unknown
    path: Floats  # (observation, 2): the number of steps from the root, and their length
    stepwise: bool  # whether most observations follow another
    size_bias: Floats | None  # as `_size_bias` gives it, if the library size is a covariate
    lineage_size: float  # the mean number of observations in an observation's lineage


class Observations:
    """How the observations follow each other, and the trends that their genes merely share.

    `values` (point, gene) belong to the observations at the positions `points`. `division` and
    `brownian` are None where the user left them to the data. `done` and `trends` say in words what
    was decided.
    """

    def __init__(
        self,
        selection: Selection,
        forest: Forest,
        values: Array,
        points: Ints,
        division: bool | None,
        brownian: bool | None,
    ) -> None:
        if forest.times is None:  # The genes' mean shows where there are values, and of what kind.
            means = np.full((1, len(forest.ids)), np.nan)
            means[0, points] = _means(values)
            forest = replace(forest, values=[means])
        parent = locate(forest.ids, forest.columns["parent"])
        if "branch_length" in forest.columns and is_tree_sample(forest, parent):
            raise TreeDataError(
                "These trees have the same values on their tips, so a screen of all would count "
                f"each value many times. Select one tree, or use {Option('by', 'lineage')}."
            )
        _, previous, node, age = observations(forest, parent)
        self.node = np.arange(len(parent)) if node is None else node
        self.root = roots(parent)[self.node]
        self.forest, self.values, self.points, self.done = forest, values, points, list[str]()
        self.usable = np.isin(forest.columns["node_generation"], forest.generations)[self.node]
        kind = kind_of(selection.ds, selection.names, forest, "auto")
        self.stepwise = age is not None or 2 * np.isin(previous[points], points).sum() > len(points)
        if self.stepwise and kind in ("tips", "individuals"):
            self.stepwise, self.usable = False, self.usable & (child_counts(parent) == 0)
            self.done.append("the reconstructed ancestors are left out")

        if division is None:  # Series of one or two frames have few other steps.
            inside = apply_options(forest, previous, age, "difference", kind != "series")
            division = kind != "series" or bool(2 * np.sum(inside >= 0) < np.sum(previous >= 0))
        linked = apply_options(forest, previous, age, "difference", division)
        self.division, self.previous = division, np.maximum(linked, -1)
        self.brownian = self._is_timed(kind, previous) if brownian is None else brownian
        self.done += ["steps across divisions are left out"] * (not self.division)
        options = replace(selection.options, division=self.division)
        design = design_of(forest, options, previous if self.stepwise else None)
        self.factors, self.covariates = design.factors, design.regressors()
        self.trends = [repr(name) for name in options.given]
        if self.stepwise:
            step = elapsed(forest, previous) if self.brownian else np.ones(len(previous))
            self.previous = np.where(np.isfinite(step) & (step >= 0), self.previous, -1)
            self.step = np.where(self.previous < 0, 0.0, step)
            self.done += ["each step is weighed by its time"] * self.brownian
            self._add_drifts()
        else:
            self.step = branch_lengths(forest, parent)
            self.usable &= np.all([codes >= 0 for codes in self.factors.values()], axis=0)
        if kind == "series":
            self._add_series_trends(options, previous)
        elif kind == "cells" and self.stepwise:
            self._add_drift_over_movie(parent)

    def _some_steps(self, known: Bools) -> tuple[Ints, Floats]:
        """Give the positions of the `known` observations that end a step, and those steps.

        The steps (observation, gene) are those of a subsample of the genes, centred, and 0 where
        missing.
        """
        row = np.full(len(self.previous) + 1, -1)
        row[self.points] = np.arange(len(self.points))
        ends = np.flatnonzero(known & (row[:-1] >= 0) & (row[self.previous] >= 0))
        some = self.values[:, :: self.values.shape[1] // _MOST_TRIED + 1]
        steps = np.ma.masked_invalid(some[row[ends]] - some[row[self.previous[ends]]])
        return ends, np.asarray((steps - steps.mean(0)).filled(0), np.float64)

    def _is_timed(self, kind: str, previous: Ints) -> bool:
        """Tell whether steps take unequal times and, for single values, grow with their time."""
        clocks = {"clock"} if kind == "series" else {"clock", "branch_length"}
        if not (self.stepwise and clocks & self.forest.columns.keys()):
            return False
        times = elapsed(self.forest, previous)
        ends, steps = self._some_steps((times > 0) & (times < np.inf))
        if len(ends) < 10 or times[ends].std() <= 0.1 * times[ends].mean():
            return False
        times, sizes = unit(times[ends, None] - times[ends].mean()), np.abs(steps)
        growth = np.maximum(*(np.abs(times.T @ unit(v - v.mean(0))) for v in (steps, sizes)))
        return kind == "series" or _in_several(growth > max(0.1, 2.5 / np.sqrt(len(ends))))

    def _add_drifts(self) -> None:
        """Add covariates for the mean step: overall, across divisions, and in large generations."""
        columns, node, previous, step = self.forest.columns, self.node, self.previous, self.step
        cell = columns["source_node"][node] if "source_node" in columns else node
        generation = columns["node_generation"][node]
        born = (previous >= 0) & (cell != cell[previous])
        labels, sizes = np.unique(generation[born], return_counts=True)
        large = labels[sizes >= _LEAST_CELLS]
        if len(large) > _MOST_GENERATIONS:  # As a factor they need no column each.
            self.factors["generation"] = np.where(np.isin(generation, large), generation + 1, 0)
            large = large[:0]
        steps = np.column_stack([step, born, step[:, None] * (generation[:, None] == large)])
        self.covariates += [*sum_down(previous, steps).T]

    def _add_drift_over_movie(self, parent: Ints) -> None:
        """Add waves over the time of birth as covariates, if several genes' steps follow them."""
        if (births := birth_times(self.forest, parent)) is None:
            return
        ends, steps = self._some_steps(self.usable)
        waves, generation = cosines(births, len(ends)), self.forest.columns["node_generation"][ends]
        needed = waves_needed(waves[ends] - waves[self.previous[ends]], steps, generation)
        if _in_several(needed > 0):
            self.covariates += [*waves.T[: needed.max()]]
            self.trends.append("the time of birth")

    def _add_series_trends(self, options: IncrementOptions, previous: Ints) -> None:
        """Add factors for age and frame, and splines of the share of life, where the data allow."""
        columns = {name: c for name, c in self.forest.columns.items() if ":" not in name}
        bare = replace(self.forest, columns=columns)  # The user's own "age" plays no part.

        def design(name: str) -> Design:
            return design_of(bare, replace(options, given=name), previous)

        steps = np.isin(np.arange(len(previous)), self.points) & (self.previous >= 0)
        for name, words in {"age": "age", "clock": "the frame"}.items():
            if name not in options.given and (name == "age" or name in columns):
                factors = self.factors | design(name).factors
                known = steps & (np.min([*factors.values()], axis=0) >= 0)
                # A step that is alone in its level is lost, which a few cells cannot afford.
                if in_company([*factors.values()], known).sum() > KEPT * steps.sum():
                    self.factors, self.trends = factors, [*self.trends, words]
        if "phase" not in options.given and self._has_course(life := design("phase")):
            self.covariates += life.regressors()
            self.trends.append("the share of life")
            self.done.append("the cells that the movie cuts are left out")

    def _has_course(self, design: Design) -> bool:
        """Tell whether the steps of several genes follow the share of life, beyond their age."""
        assert design.phase is not None
        factors = [*self.factors.values()]
        known = (design.phase > 0) & np.all([codes >= 0 for codes in factors], axis=0)
        ends, steps = self._some_steps(known)
        if len(ends) < _LEAST_FOR_PHASE:
            return False
        without_means = Projection([c[ends] for c in factors], [], 0 * ends, np.ones(len(ends)))
        steps = without_means(steps, 1e-4)
        bins = indicators(design.phase[ends].astype(np.int64), np.ones(len(ends)))
        explained = np.square(bins.T @ unit(steps)) / np.maximum(bins.sum(0), 1)[:, None]
        k = bins.shape[1]  # Without a course, n times the explained share is about χ² with k df.
        return _in_several(len(ends) * explained.sum(0) > k + 3 * np.sqrt(2 * k))

    def add_date_trend(self) -> None:
        """Take out the trend with the date of tips, if they differ in it."""
        date = dates(self.forest)
        if date is not None and np.isfinite(date[self.points]).all():
            self.covariates.append(date)
            self.trends.append("the date")

    def samples(self, library_size: bool) -> Iterator[Sample]:
        """Yield each group's `Sample`, in which the nodes of other groups have no values.

        With `library_size`, a cubic in each observation's mean over the genes joins the covariates.
        """
        forest, values, points = self.forest, self.values, self.points
        group = forest.columns["group"][self.node] if "group" in forest.columns else 0
        usable = self.usable & np.all([np.isfinite(c) for c in self.covariates], axis=0)
        path = sum_down(self.previous, np.column_stack([np.ones(len(self.step)), self.step]))
        for k in range(forest.n_groups):
            kept = (usable & (group == k))[points]
            found, rows = (values, points) if kept.all() else (values[kept], points[kept])
            factors = [codes[rows] for codes in self.factors.values()]
            columns = [np.empty((len(rows), 0)), *(column[rows] for column in self.covariates)]
            columns += [_cubic(_means(found))] if library_size else []
            if not self.stepwise:
                for name, codes in zip(self.factors, factors, strict=True):
                    columns.append(codes[:, None] == tip_labels(name, codes)[1:])
            tree = ObservationTree.of(self.previous, self.step, rows)
            factors = factors if self.stepwise else []
            bias = _size_bias(found) if library_size else None
            covariates = np.column_stack(columns)
            size = np.square(np.bincount(self.root[rows])).sum() / max(len(rows), 1)
            yield Sample(tree, found, covariates, factors, path[rows], self.stepwise, bias, size)


def _in_several(marked: Bools) -> bool:
    """Tell whether at least two genes are marked, and more than chance would mark."""
    return bool(marked.sum() >= max(2, 0.05 * marked.size))


def unit(columns: Floats) -> Floats:
    """Scale columns to length 1, in place. Those of length 0 stay."""
    columns /= np.sqrt(np.maximum(np.einsum("ij,ij->j", columns, columns), 1e-300))
    return columns


def _means(values: Array) -> Floats:
    """Give each observation's mean over the genes that it has."""
    return np.asarray(values.mean(1, np.float64, where=np.isfinite(values)))


def _cubic(size: Floats) -> Floats:
    """Give the standardised library size, its square and its cube, or no column if it is constant.

    Detection does not rise linearly with the size.
    """
    if size.size and np.ptp(size) > 1e-5 * np.abs(size).max():  # Or all were scaled to one sum.
        return np.asarray(((size - size.mean()) / size.std())[:, None] ** np.arange(1, 4))
    return np.empty((len(size), 0))


def _size_bias(values: Array) -> Floats | None:
    """Give the spurious correlation that adjusting for library size causes, as rows u and v.

    Two independent genes i and j then correlate at u[i] v[j] + v[i] u[j].

    The size holds each gene's own noise. That opposes the noisy genes to each other, and ties the
    precise ones, which all show the error of the size. With slopes b that sum to 1 and noise
    variances d, the residuals have the covariance diag(d) + Σd b b' - b d' - d b'.
    With thousands of genes that cannot matter, and None is given.
    """
    some = values[:: len(values) // 4000 + 1].astype(np.float64)
    powers = _cubic(_means(some))
    if len(some) < 10 or not powers.size:
        return None
    some = np.ma.masked_invalid(some)
    some, basis = (some - some.mean(0)).filled(0), np.linalg.qr(powers - powers.mean(0))[0]
    fitted = basis.T @ some
    slope, left = fitted[0] / fitted[0].sum(), np.square(some - basis @ fitted).mean(0)
    noise = left
    for _ in range(5):
        noise = np.maximum(left - slope**2 * noise.sum(), 0) / np.maximum(1 - 2 * slope, 0.1)
    rows = np.array([slope, noise.sum() * slope / 2 - noise])
    rows /= np.sqrt(np.where(left > 0, left, np.inf))
    return rows if np.abs(rows).max(1).prod() * np.sqrt(len(values)) > 0.1 else None
