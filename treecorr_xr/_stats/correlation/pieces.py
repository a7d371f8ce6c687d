"""Cut a large dataset into pieces of whole trees, in the same way in memory and on any chunks.

Each piece is fitted alone, so the memory of a fit is that of a few pieces, beside some numbers for
each tree. The pieces of `dask.Blocks` follow the chunks, which would change a fit's result.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._increments.selection import Forest, Groups, Runs, Selection, merge_batch, runs_of
from ..._model.topology import locate, roots
from ..._typing import Array, Ints

PIECE = 2**17
"""About the most observations of one result that are fitted at once."""

_WINDOW = 2**20
"""The links of this many nodes are read at a time."""


class Pieces:
    """The nodes of each piece. A group is cut only if it is larger than a piece."""

    def __init__(self, selection: Selection, groups: Groups | None) -> None:
        n_nodes, times = selection.ds.sizes["node"], selection.times
        self.grouped, self.n_groups = groups is not None, len(groups.labels) if groups else 1
        runs = groups.runs if groups else [(np.zeros(1, np.int64), np.array([n_nodes]))]
        self._codes, lengths = map(np.concatenate, zip(*runs, strict=True))
        self._ends = np.cumsum(lengths)
        self.order: Ints | slice = slice(None)
        self.sizes: tuple[int, ...] = (n_nodes,)
        self.cut = np.zeros(self.n_groups, bool)  # whether each group lies in several pieces
        if n_nodes * (1 if times is None else len(times)) <= PIECE:
            return
        root, lengths, weight, group = self._stretches(selection)
        mingled = (group != group[root]).any()
        piece = _pieces(
            root, weight, 0 * group if mingled else group, PIECE * self.n_groups**mingled
        )
        self.sizes = tuple(int(size) for size in np.bincount(piece, lengths) if size)
        if (np.diff(piece) < 0).any():
            self.order = np.argsort(np.repeat(piece, lengths), kind="stable")
        first = np.zeros(self.n_groups + 1, piece.dtype)
        first[group] = piece
        self.cut[group[(first[group] != piece) & (group >= 0)]] = True

    def _group(self, nodes: Ints | slice) -> Ints:
        positions = np.r_[nodes]
        return np.asarray(self._codes[np.searchsorted(self._ends, positions, "right")], np.int32)

    def _stretches(self, selection: Selection) -> tuple[Ints, Ints, Ints, Ints]:
        """Cut the nodes into stretches that lie in one tree and one group.

        For each, this gives the stretch that holds its root, its numbers of nodes and of
        observations, and its group. A tree whose nodes follow each other is a single stretch.
        """
        ids, columns, found = selection.ds.get_index("node"), selection.columns, []
        for start in range(0, len(ids), _WINDOW):
            window = slice(start, min(start + _WINDOW, len(ids)))
            parent, group = locate(ids, columns["parent"][window].values), self._group(window)
            inside = (parent >= start) & (parent < window.stop)
            top = roots(np.where(inside, parent - start, -1))
            firsts = np.flatnonzero(np.diff(top, prepend=-1) | np.diff(group, prepend=0))
            top, lengths = top[firsts], np.diff(firsts, append=len(top))
            weight = lengths
            if selection.times is not None:
                weight = np.add.reduceat(columns["n_obs"][window].values, firsts, dtype=np.int64)
            above = np.where(parent[top] < 0, top + start, parent[top])
            found.append((above, lengths, weight, group[firsts]))
        above, lengths, weight, group = map(np.concatenate, zip(*found, strict=True))
        above = np.searchsorted(np.cumsum(lengths), above, "right")
        return roots(np.where(above == np.arange(len(above)), -1, above)), lengths, weight, group

    def sources(
        self, selection: Selection, stop: int | None = None
    ) -> Sequence[tuple[Callable[..., Forest], list[Any]]]:
        """Give for each piece before `stop` a function that makes its forest, and its readers."""
        variables = [*selection.values, *selection.columns.values()]
        sizes = self.sizes[:stop]
        edges = itertools.pairwise(np.cumsum([0, *sizes]).tolist())
        parts = [
            slice(*e) if isinstance(self.order, slice) else self.order[slice(*e)] for e in edges
        ]
        readers: list[list[Any]]
        if selection.lazy:
            from ..dask import reading

            order = slice(sum(sizes)) if isinstance(self.order, slice) else self.order[: sum(sizes)]
            readers = [reading.readers(v.isel(node=order), sizes) for v in variables]
        else:
            readers = [[partial(_values, v, part) for part in parts] for v in variables]
        ids, empty, found = selection.ds.get_index("node"), selection.empty(), []
        for part, sources in zip(parts, zip(*readers, strict=True), strict=True):
            template = replace(empty, ids=ids[part], n_groups=self.n_groups)
            group = runs_of(self._group(part)) if self.grouped else None
            found.append((partial(_forest, template, group, len(selection.batch)), list(sources)))
        return found


def _pieces(root: Ints, weight: Array, group: Ints, most: int) -> Ints:
    """Give each stretch's piece. Groups go in the order in which they appear, as do trees."""
    trees = np.flatnonzero(root == np.arange(len(root)))
    first, code = np.unique(group[trees], return_index=True, return_inverse=True)[1:]
    order = np.argsort(first[code], kind="stable")
    trees, code = trees[order], code[order]
    sizes = np.bincount(root, weight)[trees]
    totals, start = np.bincount(code, sizes), np.cumsum(sizes) - sizes
    origin = np.full(len(totals), np.inf)
    np.minimum.at(origin, code, start)
    # A large group is cut into equal shares, and each share goes where it starts.
    share = np.maximum(totals / np.ceil(totals / most).clip(1), 1)[code]
    start = origin[code] + (start - origin[code]) // share * share
    opens = (np.diff(start // most, prepend=0) > 0) | (
        (np.diff(start, prepend=0) > 0) & (totals[code] > most)
    )
    piece = np.zeros(len(root), np.int32)
    piece[trees] = np.cumsum(opens)
    return piece[root]


def _values(variable: Any, part: Ints | slice) -> Array:
    return np.asarray(variable.isel(node=part).values)


def _forest(template: Forest, group: Runs | None, n_batch_dims: int, sources: list[Any]) -> Forest:
    arrays, n = [read() for read in sources], len(template.values)
    columns = dict(zip(template.columns, arrays[n:], strict=True))
    columns |= {} if group is None else {"group": np.repeat(*group)}
    values = [merge_batch(array, n_batch_dims) for array in arrays[:n]]
    return replace(template, ids=template.ids[:], columns=columns, values=values)
