"""From a dataset's variables to a matrix of observations by genes, with its tree and design."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise, product
from typing import Self

import numpy as np
import xarray as xr

from ..._compiling import read_only
from ..._gaussian import contrast_kernels
from ..._gaussian.whitening import Joins, pruned
from ..._increments.contrasts import branch_lengths, tip_labels
from ..._increments.covariates import design_of
from ..._increments.differences import apply_options, check_copies, elapsed, observations
from ..._increments.options import IncrementOptions
from ..._increments.selection import Forest
from ..._model.topology import depths_and_roots, locate, sum_down, top_down
from ..._progress import progress
from ..._typing import Array, Bools, Floats, Ints

_LEAST_CELLS, _MOST_GENERATIONS = 4, 32
"""A generation has its own drift if it has this many cells, and such generations are this few."""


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
        """Build it from points, the length of the step to each, and those that have values."""
        tree = pruned(parent, step, observed)
        share = tree.n_below / tree.n_below[depths_and_roots(tree.joins.parent)[1]]
        spread = float(np.sum(tree.length * tree.n_below * (1 - share))) / max(tree.joins.n, 1)
        own = np.full(len(parent) + 1, -1)  # The last stands for no point.
        own[observed] = np.arange(len(observed))
        above = _nearest_above(parent, own[:-1] >= 0)[observed]
        direct = (above >= 0) & (above == parent[observed])
        return cls(tree.joins, tree.length / (spread or 1), tree.joined, own[above], direct)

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
        """The variances of the walk that are tried, in units of the noise: none to all."""
        steps = self.length[(self.joins.parent >= 0) & (self.length > 0)]
        if not steps.size:
            return np.zeros(1)
        least = min(0.02, 0.5 / np.sqrt(self.n))
        most = np.clip(30 / np.quantile(steps, 0.1), 30, 1e7)
        return np.concatenate([[0], 2 ** np.arange(np.log2(least), np.log2(most)), [1e10]])

    @cached_property
    def earlier(self) -> Ints:
        """For the contrast of an observation with its descendants, that of the one before."""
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
    return contrast_kernels.nearest_above(read_only(parent), top_down(parent), marked)


@dataclass(frozen=True)
class Sample:
    """The observations of one group."""

    tree: ObservationTree
    values: Array  # (observation, gene), not finite where missing
    covariates: Floats  # (observation, column)
    factors: list[Ints]  # of the step to each observation, -1 where unknown
    scale: Floats  # the root of that step's length
    stepwise: bool  # whether most observations follow another
    nodes: Ints  # the position in the forest of each observation's node


def gather(forest: Forest, variables: Sequence[xr.Variable]) -> tuple[Array, Ints]:
    """Read variables (node[, time], gene) side by side, chunk by chunk.

    Gives the rows that hold any value, and which observations of the forest those are.
    """
    point = np.arange(len(forest.ids))
    if forest.times is not None:
        filled = forest.filled()
        point = np.where(filled, np.cumsum(filled).reshape(filled.shape), 0) - 1
    pieces, width = [], 0
    with progress("reading", sum(v.size for v in variables), " values") as advance:
        for variable in variables:
            for where in _chunks(variable):
                block = variable[where].values
                rows = (point[where[:-1]] >= 0) & np.isfinite(block).any(-1)
                pieces.append((point[where[:-1]][rows], width + where[-1].start, block[rows]))
                advance(block.size)
            width += variable.shape[-1]
    points = np.unique(np.concatenate([np.empty(0, np.int64), *(piece[0] for piece in pieces)]))
    kind = np.result_type(np.float32, *(v.dtype for v in variables))
    values = np.full((len(points), width), np.nan, kind)
    while pieces:
        own, low, block = pieces.pop()
        values[np.searchsorted(points, own), low : low + block.shape[1]] = block
    return values, points


def _chunks(variable: xr.Variable) -> Iterator[tuple[slice, ...]]:
    sizes = variable.chunks or [(n,) for n in variable.shape]
    return product(*([slice(*ends) for ends in pairwise(np.cumsum([0, *s]))] for s in sizes))


def samples(
    forest: Forest, values: Array, points: Ints, options: IncrementOptions, library_size: bool
) -> Iterator[Sample]:
    """Give each group's sample: what is left if the other nodes have no values."""
    parent = locate(forest.ids, forest.columns["parent"])
    _, previous, node, age = observations(forest, parent)
    node = np.arange(len(parent)) if node is None else node
    if age is None and "branch_length" in forest.columns and (parent < 0).sum() > forest.n_groups:
        marks = np.full((1, len(parent)), np.nan)
        marks[0, points] = _means(values)
        check_copies(replace(forest, values=[marks]), parent)
    stepwise = age is not None or bool(2 * np.isin(previous[points], points).sum() > len(points))
    if not stepwise:
        step = branch_lengths(forest, parent)
    else:
        step = elapsed(forest, previous) if options.brownian else np.ones(len(previous))
    design = design_of(forest, options, previous if stepwise else None)
    previous = np.maximum(apply_options(forest, previous, age, "difference", options.division), -1)

    numbers = np.array(design.regressors()).reshape(-1, len(node)).T
    usable = np.isin(forest.columns["node_generation"], forest.generations)[node]
    usable &= np.isfinite(numbers).all(1)
    if stepwise:
        previous = np.where(np.isfinite(step) & (step >= 0), previous, -1)
        step = np.where(previous < 0, 0.0, step)
        numbers = np.column_stack([numbers, _drifts(forest, previous, node, step)])
    else:
        for codes in design.factors.values():
            usable &= codes >= 0

    group = forest.columns.get("group", np.zeros(len(parent), np.int64))[node]
    for k in range(forest.n_groups):
        kept = (usable & (group == k))[points]
        own, rows = (values, points) if kept.all() else (values[kept], points[kept])
        factors = [codes[rows] for codes in design.factors.values()]
        columns = [numbers[rows], *([_cubic(_means(own))] if library_size else [])]
        if not stepwise:
            for name, codes in zip(design.factors, factors, strict=True):
                columns.append(codes[:, None] == tip_labels(name, codes)[1:])
        tree = ObservationTree.of(previous, step, rows)
        scale = np.sqrt(np.where(step[rows] > 0, step[rows], 1.0))
        covariates = np.column_stack(columns)
        yield Sample(tree, own, covariates, factors * stepwise, scale, stepwise, node[rows])


def _drifts(forest: Forest, previous: Ints, node: Ints, step: Floats) -> Floats:
    """Give covariates for a mean step in each generation, and another across divisions."""
    cell = forest.columns["source_node"][node] if "source_node" in forest.columns else node
    generation = forest.columns["node_generation"][node]
    born: Bools = (previous >= 0) & (cell != cell[previous])
    labels, sizes = np.unique(generation[born], return_counts=True)
    own = labels[sizes >= _LEAST_CELLS]
    own = own[: len(own) * (len(own) <= _MOST_GENERATIONS)]
    steps = np.column_stack([step, born, step[:, None] * (generation[:, None] == own)])
    return sum_down(previous, steps)


def _means(values: Array) -> Floats:
    return np.asarray(values.mean(1, np.float64, where=np.isfinite(values)))


def _cubic(size: Floats) -> Floats:
    """Give three powers of the library size, since detection does not rise in a line with it."""
    if size.size and np.ptp(size) > 1e-5 * np.abs(size).max():  # Or all were scaled to one sum.
        return np.asarray(((size - size.mean()) / size.std())[:, None] ** np.arange(1, 4))
    return np.empty((len(size), 0))
