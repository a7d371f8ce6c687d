"""Cut a large dataset into pieces of whole trees, in the same way in memory and on any chunks."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._progress import follow_dask
from .._typing import Array, Ints
from .topology import locate, roots

WINDOW = 2**20
"""The links of this many nodes are read at a time."""

CELLS = 2**18
"""About the most cells that `map_trees` takes at once."""

MOST_VALUES = 200_000
"""Of a large collection, the first trees with up to this many values are inspected and drawn."""


class Partition:
    """The piece of each stretch of nodes. A stretch is a part of a tree or some whole trees.

    It lies in one group. Where each tree's nodes follow each other, a piece has about 64 stretches.
    The trees of a group are put together, and a group is cut only if it is larger than a piece.

    Parameters
    ----------
    most
        About the largest size of a piece: in observations if `series`, and otherwise in nodes.
    runs
        The group codes of consecutive nodes, and how many nodes have each. -1 is no group.
    each
        Where groups share trees, let a piece hold `most` for each group.
    """

    group: Ints
    lengths: Ints

    def __init__(
        self,
        ds: xr.Dataset,
        most: int,
        series: bool = False,
        runs: tuple[Ints, Ints] | None = None,
        each: bool = False,
    ) -> None:
        self.group, self.lengths = runs or (np.zeros(1, int), np.array([ds.sizes["node"]]))
        self.piece = np.zeros(len(self.group), int)
        if ds.sizes["node"] * (ds.sizes["time"] if series else 1) > most:
            root, self.lengths, weight, self.group = self._stretches(ds, series, most // 64)
            np.maximum.at(of_tree := np.full(len(root), -1), root, self.group)
            if ((of_tree[root] != self.group) & (self.group >= 0)).any():
                of_tree, most = 0 * root, most * (int(self.group.max()) + 1 if each else 1)
            self.piece = _pieces(root, weight, of_tree, most)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.in_order = bool((np.diff(self.piece) >= 0).all())
        self.sizes = tuple(np.bincount(self.piece, self.lengths, 1).astype(int).tolist())

    def nodes(self, stretches: Array) -> Ints:
        """Give the positions of the nodes of some stretches."""
        return ranges(self.starts[stretches], self.lengths[stretches])

    def _stretches(self, ds: xr.Dataset, series: bool, size: int) -> tuple[Ints, Ints, Ints, Ints]:
        """Cut the nodes into stretches, joining small whole trees up to about `size`.

        Returns, for each stretch, the number of the stretch that holds its root, its number of
        nodes, its size (in observations if `series`), and its group.
        """
        ids, ends, found = ds.get_index("node"), np.cumsum(self.lengths), []
        for start in range(0, len(ids), WINDOW):
            window = slice(start, min(start + WINDOW, len(ids)))
            stated = ds.variables["parent"][window].values
            parent = locate(ids, stated)
            group = self.group[ends.searchsorted(np.r_[window], "right")]
            top = roots(np.where((parent >= start) & (parent < window.stop), parent - start, -1))
            firsts = np.flatnonzero(np.diff(top, prepend=-1) | np.diff(group, prepend=0))
            sizes = ds.variables["n_obs"][window].values if series else np.ones(len(top), np.int8)
            top, weight = top[firsts], np.add.reduceat(sizes, firsts, dtype=int)
            # Neighbours that are whole trees are joined, to about `size`.
            whole = (stated[top] < 0) & (np.bincount(top)[top] == 1)
            apart = np.diff(np.cumsum(weight) // max(size, 1)) | np.diff(group[firsts])
            kept = np.flatnonzero(np.append(True, (apart != 0) | ~(whole[1:] & whole[:-1])))
            top, firsts, weight = top[kept], firsts[kept], np.add.reduceat(weight, kept)
            above = np.where(parent[top] < 0, top + start, parent[top])
            absent = np.where(parent[top] < 0, stated[top], -1)
            found.append((above, absent, np.diff(firsts, append=len(group)), weight, group[firsts]))
        above, absent, lengths, weight, group = map(np.concatenate, zip(*found, strict=True))
        # Sisters stay together though their mother was selected away.
        _, eldest, family = np.unique(absent[absent >= 0], True, True)
        above[absent >= 0] = above[absent >= 0][eldest][family]
        above = np.searchsorted(np.cumsum(lengths), above, "right")
        return roots(np.where(above == np.arange(len(above)), -1, above)), lengths, weight, group


def _pieces(root: Ints, weight: Array, group: Ints, most: int) -> Ints:
    """Pack the stretches into pieces of about the size `most`, and give each stretch's piece.

    `root` is the stretch that holds each one's root, `weight` its size, and `group` the group of
    the tree that starts in it. No tree is cut. Groups and trees go in the order in which they
    appear.
    """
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


def ranges(starts: Ints, lengths: Ints) -> Ints:
    """Join some ranges of whole numbers.

    >>> ranges(np.array([7, 2]), np.array([2, 3]))
    array([7, 8, 2, 3, 4])
    """
    shifts: Ints = np.repeat(starts + lengths - np.cumsum(lengths), lengths)
    return shifts + np.arange(len(shifts))


def first_trees(ds: xr.Dataset, names: Sequence[Hashable]) -> Ints | slice:
    """Give an indexer of the first piece of whole trees in which all these variables have values.

    A piece holds about `MOST_VALUES` values. If none qualifies, the last is given.
    """
    found = Partition(ds, max(MOST_VALUES // max(ds.sizes.get("time", 1), 1), 1))
    for k, (size, end) in enumerate(zip(found.sizes, np.cumsum(found.sizes), strict=True)):
        nodes = slice(end - size, end) if found.in_order else found.nodes(found.piece == k)
        last = k + 1 == len(found.sizes)
        if last or all(ds.variables[name].isel(node=nodes).notnull().any() for name in names):
            break
    return nodes


def map_trees(
    function: Callable[..., Any], ds: xr.Dataset, columns: list[xr.Variable], dtypes: list[Any]
) -> list[xr.Variable]:
    """Call `function(parent, *columns)` on each piece of whole trees, and join the results.

    `parent` holds the parents' positions in the piece. The function returns one array along the
    nodes for each of `dtypes`, several in a tuple. The results for a large store stay lazy.
    """

    def treecorr_piece(ids: Ints, stated: Ints, *arrays: Array) -> Any:
        return function(locate(pd.Index(ids), stated), *arrays)

    found, parent = Partition(ds, CELLS), ds.variables["parent"].to_base_variable()
    columns = [chunked_like(ds.get_index("node"), parent), parent, *columns]
    order = slice(None) if found.in_order else found.nodes(np.argsort(found.piece, stable=True))
    table = xr.Dataset(dict(enumerate(columns))).isel(node=order)
    if len(found.sizes) > 1:
        follow_dask()
    table = table.chunk(node=found.sizes) if len(found.sizes) > 1 else table.compute()
    results = xr.apply_ufunc(
        treecorr_piece,  # By this name, the progress bar knows the tasks as ours.
        *table.variables.values(),
        output_core_dims=[[]] * len(dtypes),
        dask="parallelized",
        output_dtypes=dtypes,
    )
    table = xr.Dataset(dict(enumerate(results if len(dtypes) > 1 else [results])))
    table = table if isinstance(order, slice) else table.isel(node=order.argsort())
    return list((table if any(c.chunks for c in columns) else table.compute()).variables.values())


def chunked_like(values: "pd.Index[Any]", other: xr.Variable) -> xr.Variable:
    """Turn an index into a variable along `node`. A range takes any chunks that `other` has."""
    if other.chunks is None or not isinstance(values, pd.RangeIndex):
        return xr.Variable("node", values.to_numpy())
    import dask.array as da

    lazy = da.arange(values.start, values.stop, values.step, chunks=other.chunks)
    return xr.Variable("node", lazy)
