"""Cut a large dataset into pieces of whole trees, in the same way in memory and on any chunks.

Each piece is fitted alone, so the memory of a fit is that of a few pieces, beside some numbers for
each node. The pieces of `dask.Blocks` follow the chunks, which would change a fit's result.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._increments.selection import Forest, Groups, Selection, merge_batch
from ..._model.topology import locate, roots
from ..._typing import Array, Ints

PIECE = 2**17
"""About the most observations of one result that are fitted at once."""


class Pieces:
    """The nodes of each piece. A group is cut only if it is larger than a piece."""

    def __init__(self, selection: Selection, groups: Groups | None) -> None:
        self.n_groups = 1 if groups is None else len(groups.labels)
        self.group = (
            None if groups is None else np.concatenate([np.repeat(*r) for r in groups.runs])
        )
        ids = selection.ds.get_index("node")
        weight = np.ones(len(ids), np.int8)
        if selection.times is not None:
            weight = selection.columns["n_obs"].values
        self.order: Ints | slice = slice(None)
        self.sizes: tuple[int, ...] = (len(ids),)
        self.cut = np.zeros(self.n_groups, bool)  # whether each group lies in several pieces
        if weight.sum() <= PIECE:
            return
        root = roots(locate(ids, selection.columns["parent"].values))
        group = np.zeros(len(ids), np.int8) if self.group is None else self.group
        mingled = (group != group[root]).any()
        piece = _pieces(
            root, weight, 0 * group if mingled else group, PIECE * self.n_groups**mingled
        )
        self.sizes = tuple(size for size in np.bincount(piece).tolist() if size)
        if (np.diff(piece) < 0).any():
            self.order = np.argsort(piece, kind="stable")
        first = np.zeros(self.n_groups + 1, piece.dtype)
        first[group] = piece
        self.cut[group[(first[group] != piece) & (group >= 0)]] = True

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
            group = None if self.group is None else self.group[part].astype(np.int32)
            found.append((partial(_forest, template, group, len(selection.batch)), list(sources)))
        return found


def _pieces(root: Ints, weight: Array, group: Ints, most: int) -> Ints:
    """Give each node's piece. Groups follow each other as they first appear, and trees inside."""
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


def _forest(template: Forest, group: Ints | None, n_batch_dims: int, sources: list[Any]) -> Forest:
    arrays, n = [read() for read in sources], len(template.values)
    columns = dict(zip(template.columns, arrays[n:], strict=True))
    columns |= {} if group is None else {"group": group}
    values = [merge_batch(array, n_batch_dims) for array in arrays[:n]]
    return replace(template, ids=template.ids[:], columns=columns, values=values)
