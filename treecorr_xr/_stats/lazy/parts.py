"""Take a chunk apart into whole trees, and put the trees that were cut together again."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ... import _kernels as kernels
from ..._kernels import read_only
from ..._model.topology import locate, top_down
from ..._typing import Array, Bools, Ints
from ..increments.forest import Forest
from ..increments.options import IncrementOptions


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
            self._root = kernels.topology.roots(parent, np.empty(0, np.int64))
            if not self._root.size:
                self._root = kernels.topology.roots(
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
        return kernels.topology.same_as_parents(
            read_only(self.parent), read_only(self.forest.columns["group"])
        )

    def has_inner_value(self) -> bool:
        """Tell whether any node with a child, here or elsewhere, has both values."""
        x, y = (read_only(self.forest.values[k], np.float64) for k in (0, -1))
        return any(
            kernels.contrasts.has_inner_value(read_only(p), x, y)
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
