"""Read the chunks of a lazy selection as forests."""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial, reduce
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
import xarray as xr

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
from ..._model.schema import is_lazy
from ..._model.topology import locate
from ..._progress import follow_dask
from ..._typing import Array, Ints

MAX_REPEATS = 8
"""Chunks are read inside our tasks unless that would run one of their own tasks more often."""

Reader = Callable[[], Array]

Source = tuple[Callable[[Any], Forest], list[Any]]
"""A function that makes a forest, and its argument: readers, which may be dask's to compute."""


def task(function: Callable[..., Any], *args: Any) -> Any:
    """Call a function lazily. The name of the task marks it as ours for the progress bar."""
    from dask.delayed import delayed

    follow_dask()
    return delayed(function, traverse=False)(*args, dask_key_name=f"treecorr-{uuid4().hex}")


def call(lazy: bool, function: Callable[..., Any], *args: Any) -> Any:
    """Give `function(*args)`, at once or as a task."""
    return task(function, *args) if lazy else function(*args)


def computed(value: Any) -> Any:
    """Compute a value if it is lazy."""
    if not hasattr(value, "__dask_graph__"):
        return value
    from dask import config, system

    # Inside a task, dask would start more threads than there are cores, each holding a block.
    return value.compute(num_workers=config.get("num_workers", None) or system.CPU_COUNT)


def add_up(add: Callable[[Any, Any], Any], values: list[Any]) -> Any:
    """Add lazy values two at a time, which lets dask free each of them early."""
    while len(values) > 1:
        pairs = (values[k : k + 2] for k in range(0, len(values), 2))
        values = [task(partial(reduce, add), pair) for pair in pairs]
    return values[0]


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
    if not is_lazy(variable):
        parts = np.split(variable.values, np.cumsum(sizes)[:-1], axis)
        return [partial(np.asarray, part) for part in parts]
    from dask.core import istask
    from dask.local import get_sync
    from dask.optimization import cull
    from dask.task_spec import TaskRef

    chunks = tuple(sizes if dim == "node" else -1 for dim in variable.dims)
    array = variable.data.rechunk(chunks, method="tasks")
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
    """Read the labels `by` now, chunk by chunk, and give the groups that they form."""
    labels = label_variable(selection.ds, by)
    found = [call(labels.chunks is not None, _runs, read) for read in readers(labels, sizes)]
    return groups_of(by, computed(call(labels.chunks is not None, list, found)))


def _runs(read: Reader) -> Runs:
    return runs_of(read())


def _load(
    template: Forest,
    runs: Runs | None,
    n_batch_dims: int,
    needs_names: Callable[[Forest], bool],
    sources: list[Reader],
) -> Forest:
    """Read one chunk as a forest. `template` has the chunk's ids, but no data.

    `sources` has a reader for each variable and then for each column. `runs` holds the chunk's
    group codes and how often each repeats.
    """
    n_values = len(template.values)
    named = dict(zip(template.columns, sources[n_values:], strict=True))
    read_names = named.pop("name", None)
    columns = {name: read() for name, read in named.items()}
    if runs is not None:
        columns["group"] = np.repeat(*runs)
    values = [merge_batch(read(), n_batch_dims) for read in sources[:n_values]]
    # pandas caches arrays on an index. With a view, the graph does not keep them.
    forest = replace(template, ids=template.ids[:], columns=columns, values=values)
    if read_names and needs_names(forest):
        columns["name"] = read_names()
    return forest


def may_take_contrasts(options: IncrementOptions, forest: Forest) -> bool:
    """Tell whether contrasts may be taken of a chunk, by the options or else by its last nodes."""
    if not undecided(options, forest.times):
        return options.increments == "contrasts"
    some = locate(forest.ids, forest.columns["parent"][-1000:])
    return not np.isfinite(forest.values[0][:, some[some >= 0]]).any(0).sum() > len(some) / 2


def chunks_of(
    selection: Selection,
    sizes: tuple[int, ...],
    groups: Groups | None = None,
    needs_names: Callable[[Forest], bool] = bool,
) -> list[Source]:
    """Give a `Source` for each chunk of nodes, whose lengths are `sizes`.

    The column "name" is slow to read, so it is loaded only where `needs_names(forest)` is true.
    """
    index, found = selection.ds.get_index("node"), list[Source]()
    empty = replace(selection.empty(), n_groups=len(groups.labels) if groups else 1)
    arrays = *selection.values, *selection.columns.values()
    every = [readers(v if selection.lazy or not is_lazy(v) else v.compute(), sizes) for v in arrays]
    for k, (start, stop) in enumerate(itertools.pairwise(np.cumsum([0, *sizes]))):
        template, runs = replace(empty, ids=index[start:stop]), groups.runs[k] if groups else None
        load = partial(_load, template, runs, len(selection.batch), needs_names)
        found.append((load, [variable[k] for variable in every]))
    return found


def count_valued(forest: Forest, links: Ints) -> Ints:
    """Count a chunk's tips and inner nodes, as [[tips, with values], [inner, with values]].

    The nodes whose ids are in `links` have a child in another chunk, and so are inner.
    """
    inner = np.zeros(len(forest.ids) + 1, bool)  # The last stands for a parent that is elsewhere.
    inner[locate(forest.ids, forest.columns["parent"])] = inner[locate(forest.ids, links)] = True
    has_values = (np.isfinite(forest.values[0]) & np.isfinite(forest.values[-1])).any(0)
    kinds = ~inner[:-1], inner[:-1]
    return np.array([[np.count_nonzero(k), np.count_nonzero(k & has_values)] for k in kinds])


def links_between(selection: Selection, sizes: tuple[int, ...]) -> Any:
    """Give the ids of the nodes that have a child in another chunk, lazily."""
    if len(sizes) == 1:
        return np.empty(0, np.int64)
    index, edges = selection.ds.get_index("node"), itertools.pairwise(np.cumsum([0, *sizes]))
    pairs = zip(edges, readers(selection.columns["parent"], sizes), strict=True)
    absent = [task(partial(_absent_parents, index[a:b]), read) for (a, b), read in pairs]
    return task(partial(_links, index), absent)


def _absent_parents(ids: "pd.Index[Any]", read: Reader) -> Ints:
    """Give the distinct ids of a chunk's parents that are not in the chunk itself."""
    parent = read()
    absent = parent[locate(ids[:], parent) < 0]
    return np.asarray(pd.unique(absent[absent >= 0]), np.int64)


def _links(index: "pd.Index[Any]", absent: list[Ints]) -> Ints:
    """Of each chunk's `absent` parents, keep those in the dataset or named by several chunks."""
    ids, n_chunks = np.unique(np.concatenate(absent), return_counts=True)
    return ids[(locate(index[:], ids) >= 0) | (n_chunks > 1)]
