"""`Pieces`: load a selection in pieces of whole trees that do not depend on its chunks.

The blocks of `Blocks` follow the chunks and are quicker to find, but suit only sums over trees.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._increments.selection import Forest, Groups, Runs, Selection
from ..._model.chunking import Partition, ranges
from ..._typing import Ints
from .forests import concatenate
from .reading import Source, chunks_of

PIECE = 2**17
"""About the most observations of one result that are fitted at once."""


class Pieces(Partition):
    """The pieces of a selection. Finding them reads the parents.

    A piece holds about `most` observations in all, or by default `PIECE` of each result.
    """

    def __init__(self, selection: Selection, groups: Groups | None, most: int = 0) -> None:
        self.grouped, self.n_groups = groups is not None, len(groups.labels) if groups else 1
        runs: Any = groups and tuple(map(np.concatenate, zip(*groups.runs, strict=True)))
        super().__init__(selection.ds, most or PIECE, selection.times is not None, runs, not most)
        last = np.zeros(self.n_groups + 1, int)
        last[self.group] = self.piece
        apart = self.group[(last[self.group] != self.piece) & (self.group >= 0)]
        self.cut = np.bincount(apart, minlength=self.n_groups) > 0  # the groups in several pieces

    def sources(self, selection: Selection) -> list[Source]:
        """Give for each piece a function that makes its forest, and its readers."""
        chunks, edges = chunks_of(selection, self.sizes), np.cumsum([0, *self.sizes])
        found, by_piece = list[Source](), np.argsort(self.piece, stable=True)
        for own in np.split(by_piece, np.cumsum(np.bincount(self.piece))[:-1]):
            nodes = self.starts[own], self.lengths[own]
            touched = np.flatnonzero(np.diff(ranges(*nodes).searchsorted(edges))).tolist() or [0]
            loaders = [(chunks[k][0], edges[k : k + 2]) for k in touched]
            group = (self.group[own], self.lengths[own]) if self.grouped else None
            load = partial(_forest, loaders, nodes, group, self.n_groups)
            found.append((load, [chunks[k][1] for k in touched]))
        return found


def _forest(
    loaders: list[Any], nodes: Runs, group: Runs | None, n_groups: int, readers: list[Any]
) -> Forest:
    """Load one piece from the chunks that it touches.

    `loaders` holds each chunk's loading function and its range of positions. `nodes` holds the
    starts and lengths of the piece's runs of nodes, and `group` those runs' codes and lengths.
    """
    parts, positions = [], ranges(*nodes)
    for (load, edges), read in zip(loaders, readers, strict=True):
        kept: Ints = positions[slice(*positions.searchsorted(edges))] - edges[0]
        parts.append(load(read) if len(kept) == np.ptp(edges) else load(read).take(kept))
    forest = concatenate(parts)
    columns = forest.columns | ({} if group is None else {"group": np.repeat(*group)})
    return replace(forest, columns=columns, n_groups=n_groups)
