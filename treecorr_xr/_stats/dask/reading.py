"""Read the chunks of a lazy selection as forests. Importing this module imports dask."""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import compute
from dask.core import istask
from dask.delayed import delayed
from dask.local import get_sync
from dask.optimization import cull
from dask.task_spec import TaskRef

from ..._increments.options import IncrementOptions
from ..._increments.selection import (
    Forest,
    Groups,
    Runs,
    Selection,
    groups_of,
    label_variable,
    merge_batch,
    runs_of,
    undecided,
)
from ..._model.topology import locate
from ..._progress import follow_dask
from ..._typing import Array, Ints

MAX_REPEATS = 8
"""Chunks are read inside our tasks unless that would run one of their own tasks more often."""

Reader = Callable[[], Array]


def task(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function lazily. The name of the task marks it as ours for the progress bar."""
    follow_dask()
    return delayed(function, traverse=False)(*args, dask_key_name=f"treecorr-{uuid4().hex}")


def node_chunks(selection: Selection, n_values: int) -> tuple[int, ...]:
    """Give the chunk sizes of the first lazy variable, with small ones merged up to `n_values`."""
    n_nodes = n_values // (selection.values[0].size // selection.ds.sizes["node"])
    merged = [0]
    for size in next(v for v in selection.values if v.chunks is not None).chunksizes["node"]:
        if size and merged[-1] and merged[-1] + size > n_nodes:
            merged.append(0)
        merged[-1] += size
    return tuple(merged)


def readers(variable: xr.Variable, sizes: tuple[int, ...]) -> list[Any]:
    """Give a function that reads each chunk of nodes, or a `Delayed` that gives such a function.

    Dask keeps a chunk in memory until its last user has run, which with several passes means the
    whole dataset. So each function holds the chunk's own part of the graph, and runs it when
    called. Persisted data, and graphs whose chunks share much work, are left to dask instead.
    """
    axis = variable.get_axis_num("node")
    if variable.chunks is None:
        parts = np.split(variable.values, np.cumsum(sizes)[:-1], axis)
        return [partial(np.asarray, part) for part in parts]
    chunks = tuple(sizes if dim == "node" else -1 for dim in variable.dims)
    array = da.rechunk(variable.data, chunks, method="tasks")
    graph, runs, found = dict(array.__dask_graph__()), Counter[Any](), []
    if not any(isinstance(value, TaskRef) for value in graph.values()):
        for k in range(len(sizes)):
            key = (array.name, *(k if dim == "node" else 0 for dim in variable.dims))
            needed = cull(graph, [key])[0]
            runs.update(name for name in needed if istask(needed[name]))
            if any(runs[name] > MAX_REPEATS for name in needed):
                break
            found.append(partial(get_sync, needed, key))
        else:
            return found
    return [task(partial(partial, np.asarray), chunk) for chunk in array.to_delayed().ravel()]


def read_groups(selection: Selection, by: Hashable, sizes: tuple[int, ...]) -> Groups:
    """Read the labels now, chunk by chunk."""
    labels = label_variable(selection.ds, by)
    if labels.chunks is None:
        return groups_of(by, [_runs(read) for read in readers(labels, sizes)])
    return groups_of(by, list(compute(*(task(_runs, r) for r in readers(labels, sizes)))))


def _runs(read: Reader) -> Runs:
    return runs_of(read())


@dataclass(frozen=True)
class Chunk:
    """What a task needs to make a forest of one chunk, apart from the readers."""

    template: Forest  # has the chunk's ids and the names of the columns, but no data
    runs: Runs | None  # of the group codes
    n_batch_dims: int
    options: IncrementOptions

    def load(self, sources: list[Reader]) -> Forest:
        """Read the variables, and then the columns."""
        n_values = len(self.template.values)
        named = dict(zip(self.template.columns, sources[n_values:], strict=True))
        read_names = named.pop("name", None)  # Text is slow to read, and only contrasts need it.
        columns = {name: read() for name, read in named.items()}
        if self.runs is not None:
            columns["group"] = np.repeat(*self.runs)
        values = [merge_batch(read(), self.n_batch_dims) for read in sources[:n_values]]
        # pandas caches arrays on an index. With a view, the graph does not keep them.
        forest = replace(self.template, ids=self.template.ids[:], columns=columns, values=values)
        if read_names and self._may_take_contrasts(forest):
            columns["name"] = read_names()
        return forest

    def _may_take_contrasts(self, forest: Forest) -> bool:
        if not undecided(self.options, forest.times):
            return self.options.increments == "contrasts"
        some = locate(forest.ids, forest.columns["parent"][-1000:])
        return not np.isfinite(forest.values[0][:, some[some >= 0]]).any(0).sum() > len(some) / 2


def count_valued(forest: Forest, links: Ints) -> Ints:
    """Count the nodes ([tips, inner], [all, those with values]). Those in `links` are inner."""
    inner = np.zeros(len(forest.ids) + 1, bool)  # The last stands for a parent that is elsewhere.
    inner[locate(forest.ids, forest.columns["parent"])] = inner[locate(forest.ids, links)] = True
    has_values = (np.isfinite(forest.values[0]) & np.isfinite(forest.values[-1])).any(0)
    kinds = ~inner[:-1], inner[:-1]
    return np.array([[np.count_nonzero(k), np.count_nonzero(k & has_values)] for k in kinds])


class Chunks:
    """The chunks of a lazy selection along `node`. Every other dim is in one piece."""

    def __init__(self, selection: Selection, groups: Groups | None, sizes: tuple[int, ...]) -> None:
        index = selection.ds.get_index("node")
        ids = [index[a:b] for a, b in itertools.pairwise(np.cumsum([0, *sizes]))]
        template = replace(selection.empty(), n_groups=len(groups.labels) if groups else 1)
        shared = len(selection.batch), selection.options
        self.chunks = [
            Chunk(replace(template, ids=part), groups.runs[k] if groups else None, *shared)
            for k, part in enumerate(ids)
        ]
        columns = {name: readers(column, sizes) for name, column in selection.columns.items()}
        values = [readers(variable, sizes) for variable in selection.values]
        self.sources = [list(chunk) for chunk in zip(*values, *columns.values(), strict=True)]
        self.links: Any = np.empty(0, np.int64)  # ids of the nodes with a child in another chunk
        if len(ids) > 1:
            pairs = zip(ids, columns["parent"], strict=True)
            absent = [task(partial(_absent_parents, part), read) for part, read in pairs]
            self.links = task(partial(_links, index), absent)

    def map(self, function: Callable[..., Any], *args: Any, stop: int | None = None) -> list[Any]:
        """Give the tasks `function(load, links, *args)`, where `load()` gives a chunk's forest."""
        return [
            task(partial(_call, function, chunk), sources, self.links, *args)
            for chunk, sources in zip(self.chunks[:stop], self.sources, strict=False)
        ]


def _call(function: Callable[..., Any], chunk: Chunk, sources: list[Reader], *args: Any) -> Any:
    return function(partial(chunk.load, sources), *args)


def _absent_parents(ids: "pd.Index[Any]", read: Reader) -> Ints:
    parent = read()
    absent = parent[locate(ids[:], parent) < 0]
    return np.asarray(pd.unique(absent[absent >= 0]), np.int64)


def _links(index: "pd.Index[Any]", absent: list[Ints]) -> Ints:
    """Keep the parents that are in the dataset, and any others whose children are far apart."""
    ids, n_chunks = np.unique(np.concatenate(absent), return_counts=True)
    return ids[(locate(index[:], ids) >= 0) | (n_chunks > 1)]
