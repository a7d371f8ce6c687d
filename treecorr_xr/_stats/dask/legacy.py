"""Statistics on dask arrays. Importing this package loads dask.

A first pass over the parents finds the trees that chunk borders cut. Each chunk then works on its
whole trees, and one more task joins the cut ones. Where groups reach over many chunks, a statistic
that can be summed up piece by piece reads the chunks again instead of gathering them.
"""

import functools
import itertools
import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..._increments.differences import steps_of
from ..._increments.selection import Groups, Selection, undecided
from ..._typing import Array
from ..statistic import R, Results, Size, Statistic, map_arrays
from . import gathering, streaming
from .chunks import Chunked
from .graph import array_of, stage

MOST_GATHERED = 2**22
"""Groups that reach over chunks are streamed once they hold more values than this."""

MOST_STREAMED = 1024
"""Streaming keeps a table for every group in every task, so it takes no more groups than this."""


def compute(
    selection: Selection, labels: xr.Variable | None, by: Hashable, statistic: Statistic[R]
) -> tuple[R, Groups | None]:
    """Give lazy results (*batch, group, ...). Only the groups' labels are read now."""
    # A run on no nodes tells the results' types, and finds bad options at once.
    options = statistic.options
    if undecided(options, selection.times):  # Only the values tell whether these apply.
        options = replace(options, division=True, brownian=False)
    if selection.times is None:
        options = replace(options, given=[name for name in options.given if name != "date"])
    template = statistic.compute(steps_of(selection.empty(), options, kinship=statistic.kinship))
    data = Chunked.of(selection, labels, by)
    large = data.spanning_values > MOST_GATHERED and data.n_groups <= MOST_STREAMED
    size = Size(data.spanning_values, data.n_groups * max(map(len, data.positions)))
    if large and not options.given and (n_passes := statistic.n_passes(size)) is not None:
        pieces = streaming.pieces(data, statistic, size, n_passes)
    else:
        pieces = gathering.pieces(data, statistic)
    batch = tuple(selection.batch.values())
    single = labels is None and not batch
    assemble = functools.partial(
        _assemble, template, math.prod(batch), data.n_groups, data.positions, statistic, single
    )
    whole = stage("results", [(assemble, [p.keys for p in pieces])], pieces)
    numbers = itertools.count()

    def lazy(like: Array) -> Any:
        shape = (*batch, data.n_groups, *like.shape[2:])
        task = (functools.partial(_pick, next(numbers), shape), *whole.keys)
        return array_of({(0,) * len(shape): task}, whole, tuple((n,) for n in shape), like.dtype)

    return map_arrays(lazy, template), data.groups


def _assemble(
    template: Results,
    n_batch: int,
    n_groups: int,
    positions: list[Any],
    statistic: Statistic[Any],
    single: bool,
    blocks: list[list[gathering.Piece | None]],
) -> list[Array]:
    """Give the results' arrays, in the order of `map_arrays`."""
    arrays = []

    def empty(like: Array) -> Array:
        arrays.append(np.empty((n_batch, n_groups, *like.shape[2:]), like.dtype))
        return arrays[-1]

    results = map_arrays(empty, template)
    for rows, pieces in zip(positions, blocks, strict=True):
        for codes, found in filter(None, pieces):
            map_arrays(functools.partial(_put, np.ix_(rows, codes)), results, found)
    statistic.review(results, single)
    return arrays


def _put(at: Any, whole: Array, piece: Array) -> None:
    whole[at] = piece


def _pick(number: int, shape: tuple[int, ...], arrays: list[Array]) -> Array:
    return arrays[number].reshape(shape)
