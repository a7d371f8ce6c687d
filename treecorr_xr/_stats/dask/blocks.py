"""`Blocks`: map a function over blocks of whole trees, with the same code in memory and on dask."""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from ..._increments.contrasts import only_tips_have_values
from ..._increments.options import IncrementOptions
from ..._increments.selection import Forest, Groups, Selection, groups_in, undecided
from ..._model.topology import locate
from ..._typing import Array, Bools, Ints
from . import forests, reading

BLOCK_VALUES = 2**20
"""About how many values of one variable a block holds. Larger chunks stay as they are."""

Function = Callable[..., Any]


class Blocks:
    """A selection, cut into blocks of whole trees. Each block is loaded as a `Forest`.

    In memory all nodes are one block, and the methods give plain values. If the selection is lazy
    they give a `dask.delayed` value, which `computed` turns into the plain one. Any further
    argument may be such a value, so one pass can build on another while all stays lazy.

    On dask, the trees that a chunk border cuts form one last block. Each pass reads the chunks
    again, so only a few are in memory at a time.

    Parameters
    ----------
    selection
        The variables to work on. A block holds all of their further dims: see `batch_parts`.
    by
        The coordinate with the groups' labels, which are read at once. Blocks then have the column
        "group", with positions in `groups.labels`, or -1.
    """

    def __init__(self, selection: Selection, by: Hashable | None = None) -> None:
        self.selection, self.lazy = selection, selection.lazy
        self.groups: Groups | None = None
        if self.lazy:
            self._sizes = reading.node_chunks(selection, BLOCK_VALUES)
            self.groups = None if by is None else reading.read_groups(selection, by, self._sizes)
        elif by is not None:
            self.groups = groups_in(selection.ds, by)

    def part(self, selection: Selection) -> "Blocks":
        """Give the same lazy blocks and groups for other variables on the same nodes."""
        if selection is self.selection:
            return self
        blocks = Blocks(selection)
        blocks.groups, blocks._sizes, blocks.lazy = self.groups, self._sizes, True
        return blocks

    @property
    def n_groups(self) -> int:
        """The number of groups, which is 1 without `by`."""
        return 1 if self.groups is None else len(self.groups.labels)

    def total(self, function: Function, *args: Any, add: Function = operator.add) -> Any:
        """Sum `function(forest, *args)` over the blocks. `add` must not change its arguments."""
        return self._reduce(function, args, add, whole_groups=False)

    def map_groups(self, function: Function, *args: Any) -> Any:
        """Give a list of pairs `(codes, function(forest, *args))` for blocks that cut no group.

        Each forest numbers its own groups from 0, and `codes` gives their places in
        `groups.labels`. All the groups that reach over chunks are in one block: see `spanning`.
        """
        return self._reduce(partial(_on_groups, function), args, operator.add, whole_groups=True)

    def sample(self, n_observations: int, seed: int = 0) -> Any:
        """Give a forest of random whole trees, sorted by node id, whatever the chunks.

        Trees are drawn until they hold `n_observations`, for each group that a root is in.
        """
        draw = partial(forests.sample_trees, n_observations=n_observations, seed=seed)
        return self.total(draw, add=lambda a, b: draw(forests.concatenate([a, b])))

    def call(self, function: Function, *args: Any) -> Any:
        """Give `function(*args)`: at once in memory, and as a task on dask."""
        return reading.call(self.lazy, function, *args)

    def options(self) -> Any:
        """Give the selection's options, with `increments="auto"` settled for all blocks alike."""
        options = self.selection.options
        if not undecided(options, self.selection.times):
            return options
        if not self.lazy:
            parent = locate(self.forest.ids, self.forest.columns["parent"])
            tips = only_tips_have_values(self.forest, parent)
            return replace(options, increments="contrasts" if tips else "difference")
        parts = [self.part(part) for _, part in batch_parts(self.selection)]
        first = parts[0]._map(_count_valued, np.zeros((2, 2), int), stop=1)[0]
        return self.call(partial(_settled, options), [p._map(_count_valued, first) for p in parts])

    @cached_property
    def spanning(self) -> Bools:
        """Mark the groups that have nodes in more than one chunk."""
        if self.groups is None:
            return np.array([self.lazy and len(self._sizes) > 1])
        present = np.concatenate([pd.unique(codes) for codes, _ in self.groups.runs])
        return np.bincount(present[present >= 0], minlength=self.n_groups) > 1

    @cached_property
    def group_sizes(self) -> Ints:
        """Count the nodes of each group."""
        if self.groups is None:
            return np.array([self.selection.ds.sizes["node"]])
        codes, lengths = map(np.concatenate, zip(*self.groups.runs, strict=True))
        return np.bincount(codes + 1, lengths, self.n_groups + 1)[1:].astype(np.int64)

    @cached_property
    def forest(self) -> Forest:
        """All the nodes, loaded at once."""
        return self.selection.load(self.group_codes(), self.n_groups)

    def group_codes(self) -> Ints | None:
        """Give each node's position in `groups.labels`, or -1. Without `by`, give None."""
        if self.groups is None:
            return None
        return np.concatenate([np.repeat(*runs) for runs in self.groups.runs])

    @cached_property
    def _chunks(self) -> tuple[list[reading.Source], Any]:
        selection, sizes = self.selection, self._sizes
        needs_names = partial(reading.may_take_contrasts, selection.options)
        chunks = reading.chunks_of(selection, sizes, self.groups, needs_names)
        return chunks, reading.links_between(selection, sizes)

    def _map(self, function: Function, *args: Any, stop: int | None = None) -> list[Any]:
        """Give the tasks `function(load, readers, links, *args)` of the chunks before `stop`."""
        chunks, links = self._chunks[0][:stop], self._chunks[1]
        return [self.call(partial(function, load), read, links, *args) for load, read in chunks]

    def _reduce(self, function: Function, args: Any, add: Function, whole_groups: bool) -> Any:
        """Apply a function to each block, and combine the results with `add`.

        With `whole_groups`, the blocks cut neither a tree nor a group.
        """
        if not self.lazy:
            return function(self.forest, *args)
        spanning = self.spanning if whole_groups else None
        sums = self._map(partial(_in_chunk, function, spanning), *args)
        total = reading.add_up(partial(_add_sums, add), sums)
        return self.call(partial(_finish, function, add), total, *args)


class _Sum(NamedTuple):
    """A partial result over some chunks, with the parts of trees that it does not yet cover."""

    total: list[Any]  # the sum over their whole trees, or nothing if they have none
    rest: list[Forest]  # the parts of the trees that go on in other chunks


def _in_chunk(
    function: Function, spanning: Bools | None, load: Function, read: Any, links: Ints, *args: Any
) -> _Sum:
    """Load a chunk, apply the function to its whole trees, and set the cut trees aside."""
    whole, rest = forests.split_chunk(load(read), links, spanning)
    return _Sum([function(whole, *args)] if whole else [], [rest] if rest else [])


def _add_sums(add: Function, *sums: _Sum) -> _Sum:
    totals = [total for one in sums for total in one.total]
    return _Sum([reduce(add, totals)] if totals else [], [f for one in sums for f in one.rest])


def _finish(function: Function, add: Function, done: _Sum, *args: Any) -> Any:
    """Join the trees that chunk borders cut, and add the function's result on them to the total."""
    last = [function(forests.concatenate(done.rest), *args)] if done.rest else []
    return reduce(add, done.total + last) if done.total or last else []


def _on_groups(function: Function, forest: Forest, *args: Any) -> list[tuple[Ints, Any]]:
    codes, forest = forests.renumber_groups(forest)
    return [(codes, function(forest, *args))] if len(codes) else []


def _count_valued(load: Function, read: Any, links: Ints, first: Ints) -> Ints:
    """Give `reading.count_valued` of a chunk, or the counts `first` of the first chunk.

    The chunk is not read if thousands of the first chunk's inner nodes, and nearly all, have
    values.
    """
    enough = first[1, 1] > max(0.9 * first[1, 0], 5000)
    return first if enough else reading.count_valued(load(read), links)


def _settled(options: IncrementOptions, counts: list[list[Ints]]) -> IncrementOptions:
    """Replace `increments="auto"` by "contrasts" or "difference", as `only_tips_have_values` does.

    `counts` are those of `count_valued`, of shape (part of the batch, chunk, 2, 2).
    """
    (tips, valued_tips), (inner, valued_inner) = np.sum(counts, 1).max(0).tolist()
    on_tips = inner and (not valued_inner or valued_tips * inner > 3 * valued_inner * tips)
    return replace(options, increments="contrasts" if on_tips else "difference")


def batch_parts(selection: Selection) -> list[tuple[Ints, Selection]]:
    """Split a selection along the chunks of its further dims, such as genes.

    Each part comes with the positions of its elements among those of all further dims, flattened.
    """
    shape = tuple(selection.batch.values())
    positions = np.arange(math.prod(shape)).reshape(shape)
    if not selection.lazy or not shape:
        return [(positions.ravel(), selection)]
    chunks = next(v for v in selection.values if v.chunks is not None).chunksizes
    edges = [np.unique(np.cumsum([0, *chunks[dim]])) for dim in selection.batch]
    parts = []
    for spans in itertools.product(*([slice(*e) for e in itertools.pairwise(e)] for e in edges)):
        batch = dict(zip(selection.batch, positions[spans].shape, strict=True))
        values = [variable[spans] for variable in selection.values]
        parts.append((positions[spans].ravel(), replace(selection, batch=batch, values=values)))
    return parts


def lazy_arrays(value: Any, shape: tuple[int, ...], like: Mapping[str, Array]) -> dict[str, Any]:
    """Turn a delayed dict into dask arrays. Each has `shape` and then the shape of its `like`."""

    def pick(name: str, full: tuple[int, ...]) -> Any:
        array = reading.task(lambda found: np.reshape(found[name], full), value)
        return lazy_array(array, full, like[name].dtype)

    return {name: pick(name, shape + array.shape) for name, array in like.items()}


def lazy_array(value: Any, shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    """Turn a delayed NumPy array into a dask array of one chunk."""
    import dask.array as da

    return da.from_delayed(value, shape, meta=np.empty((0,) * len(shape), dtype))
