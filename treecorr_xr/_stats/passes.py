"""Compute a statistic on a lazy dataset.

A group that lies inside one chunk is computed there. Groups that reach over chunks are gathered in
one task if they are small. If they are large, a statistic that can be summed up over trees passes
over the chunks several times instead: for the drift of Brownian increments, for the moments, and
then as often as it asks for. Nothing is approximated.
"""

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._increments.differences import steps_of
from .._increments.options import IncrementOptions
from .._increments.selection import Forest, Selection, undecided
from .._increments.steps import Moments, Steps
from .._typing import Array, Floats, Ints
from .dask import Blocks, batch_parts, lazy_array
from .statistic import Pass, R, Results, Size, Statistic, Totals, map_arrays

MOST_GATHERED = 2**22
"""Groups that reach over chunks are streamed once they hold more values than this."""

MOST_STREAMED = 1024
"""Streaming keeps a table for every group in every task, so it takes no more groups than this."""

Piece = tuple[Ints, Results]
"""The codes of some groups, and their results."""


def lazy_results(blocks: Blocks, statistic: Statistic[R], sample: tuple[int, int] | None) -> R:
    """Give lazy results (*batch, group, ...)."""
    selection = blocks.selection
    template = _template(selection, statistic)
    positions, selections = zip(*batch_parts(selection), strict=True)
    options = blocks.options()
    pieces = [_pieces(blocks.part(part), statistic, options, sample) for part in selections]
    batch = tuple(selection.batch.values())
    shape, single = (math.prod(batch), blocks.n_groups), blocks.groups is None and not batch
    whole = blocks.call(partial(_assemble, statistic, template, shape, positions, single), *pieces)
    numbers = itertools.count()

    def lazy(like: Array) -> Any:
        shape = (*batch, blocks.n_groups, *like.shape[2:])
        return lazy_array(blocks.call(_pick, whole, next(numbers), shape), shape, like.dtype)

    return map_arrays(lazy, template)


def _template(selection: Selection, statistic: Statistic[R]) -> R:
    """Run the statistic on no nodes. That tells the results' types, and finds bad options."""
    options = statistic.options
    if undecided(options, selection.times):  # Only the values tell whether these apply.
        options = replace(options, division=True, brownian=False)
    if selection.times is None:
        options = replace(options, given=[name for name in options.given if name != "date"])
    return statistic.of_forest(selection.empty(), options)


def _pieces(
    blocks: Blocks, statistic: Statistic[Any], options: Any, sample: tuple[int, int] | None
) -> Any:
    """Give a delayed list of pieces that holds every group once."""
    compute = partial(_compute, statistic)
    if sample is not None:
        forest = blocks.sample(*sample)
        return blocks.call(_all_groups, blocks.call(compute, forest, options))
    values = blocks.selection.values[0]
    n_values = int(blocks.group_sizes[blocks.spanning].sum()) * values.size // values.sizes["node"]
    size = Size(n_values, blocks.n_groups * math.prod(blocks.selection.batch.values()))
    large = n_values > MOST_GATHERED and blocks.n_groups <= MOST_STREAMED
    if not large or statistic.options.given or (n_passes := statistic.n_passes(size)) is None:
        return blocks.map_groups(compute, options)
    drifts = blocks.total(_drift_totals, options) if statistic.options.brownian else None
    state = blocks.call(partial(_MomentsPass, statistic, size), drifts)
    for _ in range(1 + n_passes):
        state = blocks.call(_end, state, blocks.total(_measure, options, state))
    return blocks.call(_all_groups, state)


def _compute(statistic: Statistic[R], forest: Forest, options: IncrementOptions) -> R:
    return statistic.of_forest(forest, options)


def _drift_totals(forest: Forest, options: IncrementOptions) -> Floats:
    return steps_of(forest, options).drift_totals(options.pooled)


def _measure(forest: Forest, options: IncrementOptions, state: Pass) -> Any:
    return state.measure(steps_of(forest, options, kinship=state.kinship))


def _end(state: Pass, total: Any) -> Pass | Results:
    return state.end(total)


def _all_groups(results: Results) -> list[Piece]:
    return [(np.arange(results.n_used.shape[1]), results)]


@dataclass(frozen=True)
class _BothMoments:
    """The moments of the angle's points, and those that count polytomies as contrasts."""

    points: Moments
    weighted: Moments

    def __add__(self, other: "_BothMoments") -> "_BothMoments":
        return _BothMoments(self.points + other.points, self.weighted + other.weighted)


@dataclass(frozen=True)
class _MomentsPass(Pass):
    statistic: Statistic[Any]
    size: Size
    drifts: Floats | None

    def measure(self, steps: Steps) -> _BothMoments:
        pooled = self.statistic.options.pooled
        points = replace(steps, polytomies=None).moments(pooled, self.drifts)
        return _BothMoments(points, points if steps.polytomies is None else steps.moments(pooled))

    def end(self, total: _BothMoments) -> Pass | Results:
        return self.statistic.stream(Totals(self.size, self.drifts, total.points, total.weighted))


def _assemble(
    statistic: Statistic[Any],
    template: Results,
    shape: tuple[int, int],
    positions: list[Ints],
    single: bool,
    *parts: list[Piece],
) -> list[Array]:
    """Put the pieces of each part of the batch in place. Gives arrays in `map_arrays`' order."""
    results = map_arrays(lambda like: np.empty(shape + like.shape[2:], like.dtype), template)
    for rows, pieces in zip(positions, parts, strict=True):
        for codes, found in pieces:
            map_arrays(partial(_put, np.ix_(rows, codes)), results, found)
    statistic.review(results, single)
    arrays: list[Array] = []
    map_arrays(arrays.append, results)
    return arrays


def _put(at: Any, whole: Array, piece: Array) -> None:
    whole[at] = piece


def _pick(arrays: list[Array], number: int, shape: tuple[int, ...]) -> Array:
    return arrays[number].reshape(shape)
