"""Compute a statistic on a lazy dataset.

A group that lies inside one chunk is computed there. Groups that reach over chunks are gathered in
one task if they are small. If they are large, a statistic that can be summed up over trees passes
over the chunks several times instead, with a `Stream`. Nothing is approximated.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._increments.selection import Selection, undecided
from .._typing import Ints
from .dask import Blocks, batch_parts, lazy_arrays
from .statistic import R, Results, Statistic, Stream, map_arrays

MOST_GATHERED = 2**22
"""Groups that reach over chunks are streamed once they hold more values than this."""

MOST_STREAMED = 1024
"""Streaming keeps a table for every group in every task, so it takes no more groups than this."""

Piece = tuple[Ints, Results]
"""The codes of some groups, and their results."""


def lazy_results(blocks: Blocks, statistic: Statistic[R], sample: tuple[int, int] | None) -> R:
    """Give a statistic's results on a lazy selection, as dask arrays (*batch, group, ...).

    `sample` is None, or the number of observations and the seed of a sample of whole trees.
    """
    selection = blocks.selection
    template = _template(selection, statistic)
    positions, selections = zip(*batch_parts(selection), strict=True)
    options = blocks.options()
    pieces = [_pieces(blocks.part(part), statistic, options, sample) for part in selections]
    batch = tuple(selection.batch.values())
    shape, single = (math.prod(batch), blocks.n_groups), blocks.groups is None and not batch
    whole = blocks.call(partial(_assemble, statistic, template, shape, positions, single), *pieces)
    like = {name: array[0, 0, ...] for name, array in vars(template).items() if array is not None}
    return replace(template, **lazy_arrays(whole, (*batch, blocks.n_groups), like))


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
    """Give a delayed list of (group codes, results), in which every group stands once.

    The groups are sampled, streamed, or computed block by block.
    """
    if sample is not None:
        results = blocks.call(statistic.of_forest, blocks.sample(*sample), options)
        return blocks.call(_all_groups, results)
    values = blocks.selection.values[0]
    n_values = int(blocks.group_sizes[blocks.spanning].sum()) * values.size // values.sizes["node"]
    large = n_values > MOST_GATHERED and blocks.n_groups <= MOST_STREAMED
    if large and not statistic.options.given:
        results = statistic.stream(Stream(blocks, options, n_values))
        if results is not None:
            return blocks.call(_all_groups, results)
    return blocks.map_groups(statistic.of_forest, options)


def _all_groups(results: Results) -> list[Piece]:
    return [(np.arange(results.n_used.shape[1]), results)]


def _assemble(
    statistic: Statistic[Any],
    template: Results,
    shape: tuple[int, int],
    positions: tuple[Ints, ...],
    single: bool,
    *parts: list[Piece],
) -> dict[str, Any]:
    """Gather the results of all pieces into arrays (batch, group, ...), by name.

    `parts` holds a list of pieces for each chunk of the further dims, and `positions` that chunk's
    places in the flattened batch.
    """
    results = map_arrays(lambda like: np.empty(shape + like.shape[2:], like.dtype), template)
    for rows, pieces in zip(positions, parts, strict=True):
        for codes, found in pieces:
            for name, whole in vars(results).items():
                if whole is not None:
                    whole[np.ix_(rows, codes)] = getattr(found, name)
    statistic.review(results, single)
    return vars(results)
