"""Compute groups that do not fit in memory, by passing over the chunks more than once.

The first passes give the drift of Brownian increments and the moments. The statistic says what
further passes it needs. Nothing is approximated.
"""

import operator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._codes import N_MOMENTS
from ..._increments import moment_kernels
from ..._increments.differences import steps_of
from ..._increments.options import IncrementOptions
from ..._increments.selection import Forest, undecided
from ..._increments.steps import Moments, Steps
from ..._typing import Floats, Ints
from ..statistic import Pass, Results, Size, Statistic, Totals
from .chunks import Chunked, Trees, joined, part
from .gathering import Piece
from .graph import Stage, fold, stage


class _State(NamedTuple):
    """Where one block stands between two passes."""

    options: IncrementOptions  # with the kind of increments settled
    next: Pass

    def measure(self, forest: Forest | None) -> Any:
        if forest is None:
            return None
        return self.next.measure(steps_of(forest, self.options, kinship=self.next.kinship))


class _Sum(NamedTuple):
    """What was measured on whole trees, if there were any, and the parts of the cut ones."""

    measured: Any
    cut: list[Forest | None]


def pieces(data: Chunked, statistic: Statistic[Any], size: Size, n_passes: int) -> list[Stage]:
    """Give, for each block, one task whose piece holds all groups."""
    options = statistic.options
    flags = []
    if undecided(options, data.selection.times):
        flags = data.sweep("inner", lambda _: _kind, None)
    first = _Drifts(statistic, size) if options.brownian else _Moments(statistic, size, None)
    start = partial(_start, options, first), [key for own in flags for key in own.keys]
    states = [stage("method", [start], flags)] * len(data.blocks)
    for _ in range(options.brownian + 1 + n_passes):
        # The cut trees ride along. Given a path of their own, dask would run every chunk for
        # their sake before it folds any.
        totals = [fold(_combined, [own]) for own in data.sweep("pass", lambda _: _in_chunk, states)]
        states = [
            stage("end", [(_end, *state.keys, *total.keys)], [state, total])
            for state, total in zip(states, totals, strict=True)
        ]
    return states


def _kind(forest: Forest, links: Ints) -> tuple[bool, bool]:
    trees = Trees(forest, links)
    return bool(trees.ends.size or (trees.parent >= 0).any()), trees.has_inner_value()


def _start(options: IncrementOptions, first: Pass, kinds: list[tuple[bool, bool]]) -> _State:
    if kinds:
        has_inner, has_values = np.any(kinds, axis=0)
        options = replace(
            options, increments="contrasts" if has_inner and not has_values else "difference"
        )
    return _State(options, first)


def _in_chunk(forest: Forest, links: Ints, state: _State) -> _Sum:
    cut = Trees(forest, links).cut()
    return _Sum(state.measure(part(forest, ~cut)), [part(forest, cut, copy=True)])


def _combined(sums: list[_Sum]) -> _Sum:
    found = [own.measured for own in sums if own.measured is not None]
    return _Sum(reduce(operator.add, found) if found else None, [p for s in sums for p in s.cut])


def _end(state: _State, total: _Sum) -> _State | Piece:
    rest = _Sum(state.measure(joined(total.cut)), [])
    then = state.next.end(_combined([total, rest]).measured)
    if isinstance(then, Results):
        return np.arange(then.n_used.shape[1]), then
    return _State(state.options, then)


@dataclass(frozen=True)
class _Drifts(Pass):
    statistic: Statistic[Any]
    size: Size

    def measure(self, steps: Steps) -> Floats:
        totals, elapsed = np.zeros((*steps.shape, len(steps.generations), 3)), steps.links()[2]
        pooled = self.statistic.options.pooled
        for own in steps.each(pooled) if elapsed.size else ():
            moment_kernels.add_totals(own.points, own.n, elapsed, pooled, totals[own.at])
        return totals

    def end(self, total: Floats) -> Pass:
        return _Moments(self.statistic, self.size, total)


@dataclass(frozen=True)
class _BothMoments:
    points: Moments
    weighted: Moments

    def __add__(self, other: "_BothMoments") -> "_BothMoments":
        points = self.points + other.points
        same = self.points is self.weighted and other.points is other.weighted
        return _BothMoments(points, points if same else self.weighted + other.weighted)


@dataclass(frozen=True)
class _Moments(Pass):
    statistic: Statistic[Any]
    size: Size
    drifts: Floats | None

    def measure(self, steps: Steps) -> _BothMoments:
        tables = np.zeros((*steps.shape, len(steps.generations), N_MOMENTS))
        n_dropped = np.zeros(steps.shape, np.int64)
        for at, points, n, dropped, table in steps.each(self.statistic.options.pooled, self.drifts):
            moment_kernels.accumulate(points, n, 0, len(table), not steps.symmetric, table)
            tables[at], n_dropped[at] = table, dropped
        plain = Moments(tables, n_dropped, steps.generations, steps.symmetric)
        return _BothMoments(plain, plain if steps.polytomies is None else steps.moments(False))

    def end(self, total: _BothMoments) -> Pass | Results:
        return self.statistic.stream(Totals(self.size, self.drifts, total.points, total.weighted))
