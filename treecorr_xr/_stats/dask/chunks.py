"""The tasks that read a dataset's chunks as forests."""

import itertools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from ..._compiling import read_only
from ..._gaussian import contrast_kernels
from ..._increments.options import IncrementOptions
from ..._increments.selection import (
    Forest,
    Groups,
    Runs,
    Selection,
    groups_of,
    merge_batch,
    runs_of,
    undecided,
)
from ..._model import topology_kernels
from ..._model.topology import locate, top_down
from ..._typing import Array, Bools, Ints
from .graph import Stage, again, readers, stage

_HELD = 2**27
"""Parents of fewer bytes stay in memory after the first pass, and are not read again."""


@dataclass(frozen=True)
class Chunked:
    """A selection in chunks of nodes and blocks of the further dims. `time` is in one piece."""

    selection: Selection
    values: list[Any]
    columns: dict[str, Any]
    ids: list["pd.Index[Any]"]  # of each chunk
    groups: Groups | None
    runs: list[Runs]  # of each chunk's group codes
    spanning: Bools  # whether each group has nodes in more than one chunk
    blocks: list[tuple[int, ...]]
    positions: list[Ints]  # of each block's elements in the whole batch
    links: Stage  # gives the ids of the nodes that have a child in another chunk

    @classmethod
    def of(cls, selection: Selection, labels: xr.Variable | None, by: Hashable) -> "Chunked":
        """Chunk every array as the first lazy variable is, and read the labels."""
        lead = next(v for v in selection.values if v.chunks is not None).chunksizes
        sizes: dict[Any, Any] = {dim: tuple(filter(None, lead[dim])) for dim in lead}
        sizes["time"] = -1

        def chunked(variable: xr.Variable) -> Any:
            chunks = tuple(sizes[dim] for dim in variable.dims)
            if variable.chunks is None:
                return da.from_array(variable.values, chunks, name=False)
            return variable.data.rechunk(chunks)

        index = selection.ds.get_index("node")
        ids = [index[a:b] for a, b in itertools.pairwise(np.cumsum([0, *sizes["node"]]))]
        if labels is None:
            groups, runs = None, [(np.zeros(1, np.int64), np.array([len(own)])) for own in ids]
        else:
            groups = groups_of(by, _runs(labels, chunked, sizes["node"]))
            runs = groups.runs
        present = np.concatenate([pd.unique(codes) for codes, _ in runs])
        spanning = np.bincount(present[present >= 0]) > 1

        numbers = np.arange(math.prod(selection.batch.values())).reshape(
            *selection.batch.values(), 1
        )
        edges = [np.cumsum([0, *sizes[dim]]) for dim in selection.batch]
        blocks = list(itertools.product(*(range(len(sizes[dim])) for dim in selection.batch)))
        positions = [
            numbers[tuple(slice(e[k], e[k + 1]) for e, k in zip(edges, block, strict=True))].ravel()
            for block in blocks
        ]
        columns = {name: chunked(column) for name, column in selection.columns.items()}
        values = [chunked(variable) for variable in selection.values]
        links = _links(index, ids, columns["parent"])
        return cls(
            selection, values, columns, ids, groups, runs, spanning, blocks, positions, links
        )

    @property
    def n_groups(self) -> int:
        return len(self.spanning)

    @property
    def spanning_values(self) -> int:
        """How many values of one variable and block lie in groups that reach over chunks."""
        spanning = np.append(self.spanning, False)
        nodes = sum(int(lengths[spanning[codes]].sum()) for codes, lengths in self.runs)
        times = self.selection.times
        return nodes * (1 if times is None else len(times)) * max(map(len, self.positions))

    def sweep(
        self, label: str, function: Callable[[int], Callable[..., Any]], given: list[Stage] | None
    ) -> list[Stage]:
        """Call `function(chunk)(forest, links[, given])` on every chunk; gives a stage per block.

        `given` holds a stage of one task for each block. The chunks are read anew, and not before
        the tasks can run: otherwise dask would keep them all in memory from one pass to the next.
        """
        arrays = dict(enumerate([*self.values, *self.columns.values()]))
        held = {k: a for k, a in arrays.items() if a is self.columns["parent"] and a.nbytes < _HELD}
        direct = {k: found for k, a in arrays.items() if k not in held and (found := readers(a))}
        keyed = {k: array for k, array in arrays.items() if k not in direct and k not in held}
        if len(self.ids) > 1 and keyed:
            keyed = dict(zip(keyed, again([*keyed.values()], given or [self.links]), strict=True))
        keyed = dict(sorted((keyed | held).items()))
        stages = []
        for b, block in enumerate(self.blocks):
            extra = [self.links, *(given[b : b + 1] if given else [])]
            tasks = []
            for k, (ids, runs) in enumerate(zip(self.ids, self.runs, strict=True)):
                heads = [(*block, k)] * len(self.values) + [(k,)] * len(self.columns)
                at = {j: (*heads[j], *[0] * (a.ndim - len(heads[j]))) for j, a in arrays.items()}
                chunk = _Chunk(
                    ids,
                    None if self.groups is None else runs,
                    self.n_groups,
                    list(self.columns),
                    [direct[j][at[j]] if j in direct else None for j in arrays],
                    self.selection.options,
                    len(block),
                    self.selection.generations,
                    self.selection.times,
                )
                blocks = [(array.name, *at[j]) for j, array in keyed.items()]
                keys = [one.keys[0] for one in extra]
                tasks.append((partial(chunk.call, function(k)), blocks, *keys))
            stages.append(stage(label, tasks, [*keyed.values(), *extra]))
        return stages


@dataclass(frozen=True)
class _Chunk:
    ids: "pd.Index[Any]"
    runs: Runs | None
    n_groups: int
    columns: list[str]
    # For each variable, then each column. What a task can read itself is never held for it.
    readers: list[Callable[[], Array] | None]
    options: IncrementOptions
    n_batch_dims: int
    generations: Ints
    times: Ints | None

    def call(self, function: Callable[..., Any], blocks: list[Array], *more: Any) -> Any:
        given = iter(blocks)
        sources = [read or partial(np.asarray, next(given)) for read in self.readers]
        split = len(sources) - len(self.columns)
        named = dict(zip(self.columns, sources[split:], strict=True))
        read_names = named.pop("name", None)  # Text is slow to read, and only contrasts need it.
        columns = {name: read() for name, read in named.items()}
        if self.runs is not None:
            columns["group"] = np.repeat(*self.runs)
        values = [merge_batch(read(), self.n_batch_dims) for read in sources[:split]]
        ids = _passing(self.ids)
        forest = Forest(ids, columns, values, self.generations, self.times, self.n_groups)
        if read_names and self._may_take_contrasts(forest):
            columns["name"] = read_names()
        return function(forest, *more)

    def _may_take_contrasts(self, forest: Forest) -> bool:
        if not undecided(self.options, self.times):
            return self.options.increments == "contrasts"
        return not Trees(forest, np.empty(0, np.int64)).has_inner_value()


def _passing(ids: "pd.Index[Any]") -> "pd.Index[Any]":
    """Give a view of ids that the graph holds. pandas caches arrays and hash tables on an index."""
    return ids[:]


def _runs(
    labels: xr.Variable, chunked: Callable[[xr.Variable], Any], sizes: tuple[int, ...]
) -> list[Runs]:
    if labels.chunks is None:
        return [runs_of(part) for part in np.split(labels.values, np.cumsum(sizes)[:-1])]
    array = chunked(labels)
    runs = stage("runs", [(runs_of, key) for key in array.__dask_keys__()], [array])
    return runs.compute()


def _links(index: "pd.Index[Any]", ids: list["pd.Index[Any]"], parent: Any) -> Stage:
    if len(ids) == 1:
        return stage("links", [(partial(np.empty, 0, np.int64),)], [])
    tasks = [(partial(_elsewhere, own), (parent.name, k)) for k, own in enumerate(ids)]
    wanted = stage("parents", tasks, [parent])
    return stage("links", [(partial(_found, index), wanted.keys)], [wanted])


def _elsewhere(ids: "pd.Index[Any]", parent: Array) -> Ints:
    absent = parent[locate(_passing(ids), parent) < 0]
    return np.asarray(pd.unique(absent[absent >= 0]), np.int64)


def _found(index: "pd.Index[Any]", wanted: list[Ints]) -> Ints:
    ids = pd.unique(np.concatenate(wanted))
    return np.asarray(ids[locate(_passing(index), ids) >= 0])


class Trees:
    """The trees of one chunk. `links` are the ids of all nodes with a child in another chunk."""

    def __init__(self, forest: Forest, links: Ints) -> None:
        self.forest, stated = forest, forest.columns["parent"]
        self.parent = locate(forest.ids, stated)
        self._linked = locate(forest.ids, links)
        self._linked = self._linked[self._linked >= 0]
        tops = np.flatnonzero(self.parent < 0)
        self.ends = np.concatenate([self._linked, tops[np.isin(stated[tops], links)]])
        self._root: Ints | None = None

    def holding(self, nodes: Array) -> Bools:
        """Mark every node of the trees that hold these nodes, given as a mask or as positions."""
        if self._root is None:
            parent = read_only(self.parent)
            self._root = topology_kernels.roots(parent, np.empty(0, np.int64))
            if not self._root.size:
                self._root = topology_kernels.roots(
                    parent, top_down(parent, self.forest.ids.__getitem__)
                )
        marked = np.zeros(len(self.parent), bool)
        marked[self._root[nodes]] = True
        return marked[self._root]

    def cut(self) -> Bools:
        """Mark the nodes of the trees that go on in another chunk."""
        return self.holding(self.ends) if self.ends.size else np.zeros(len(self.parent), bool)

    def lie_in_groups(self) -> bool:
        """Tell whether each tree lies in one group, as in a collection of lineages."""
        return topology_kernels.same_as_parents(
            read_only(self.parent), read_only(self.forest.columns["group"])
        )

    def has_inner_value(self) -> bool:
        """Tell whether any node with a child, here or elsewhere, has both values."""
        x, y = (read_only(self.forest.values[k], np.float64) for k in (0, -1))
        return any(
            contrast_kernels.has_inner_value(read_only(p), x, y)
            for p in (self.parent, self._linked)
        )


def decided(options: IncrementOptions, inner_values: bool) -> IncrementOptions:
    """Take differences under "auto" if an inner node of any chunk has values."""
    return replace(options, increments="difference") if inner_values else options


def part(forest: Forest, marked: Bools, *, copy: bool = False) -> Forest | None:
    """Keep the marked nodes, if any. A copy does not keep the whole chunk in memory."""
    count = np.count_nonzero(marked)
    if not count:
        return None
    first = int(marked.argmax())
    if not copy and marked[first : first + count].all():
        return forest.take(slice(first, first + count))
    return forest.take(np.flatnonzero(marked))


def joined(forests: list[Forest | None]) -> Forest | None:
    """Put parts of chunks together."""
    parts = [forest for forest in forests if forest is not None]
    if len(parts) < 2:
        return parts[0] if parts else None
    shared = [k for k in parts[0].columns if all(k in p.columns for p in parts)]
    return replace(
        parts[0],
        ids=pd.Index(np.concatenate([p.ids for p in parts])),
        columns={k: np.concatenate([p.columns[k] for p in parts]) for k in shared},
        values=[np.concatenate(v, axis=1) for v in zip(*(p.values for p in parts), strict=True)],
    )
