"""What `regress`, `relatives` and `correlogram` share: sums over the trees of each group.

Each of them is written as a few passes over `Trees`. A large group comes in pieces of whole trees,
which a store reads anew in each pass, so that memory does not grow with the number of lineages.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._increments.selection import Forest
from .._messages import Call
from .._model.chunking import ranges
from .._model.topology import locate, roots
from .._model.two_valued import levels_of
from .._progress import progress
from .._typing import Array, Bools, Ints
from .dask import Blocks, Pieces, computed, forests, lazy_arrays, reading
from .run import labelled

PIECE = 2**20
"""About the most observations that are analysed at once."""

LEAST_TREES = 20
"""A group with fewer trees, counted as if equally large, is read whole, to cut them into clades."""


def add_sums(a: Any, b: Any) -> Any:
    """Add two arrays, or two tuples of them."""
    return tuple(map(add_sums, a, b)) if isinstance(a, tuple) else a + b


@dataclass(frozen=True)
class Trees:
    """The data of one group, in pieces of whole trees that can be transformed and summed over.

    Each piece starts as a `Forest` whose column "counted" marks the group's nodes.
    """

    parts: list[Any]  # the data of each piece
    make: Callable[[Any], Any] | None = None  # on a store, what turns each part into its data

    @property
    def at_hand(self) -> bool:
        """Whether there is only one piece, so that `parts[0]` holds all trees."""
        return len(self.parts) == 1

    def map(self, function: Callable[[Any], Any]) -> "Trees":
        """Apply a function to each piece: now if in memory, and otherwise in each later pass."""
        if (make := self.make) is None:
            return Trees([*map(function, self.parts)])
        return Trees(self.parts, lambda part: function(make(part)))

    def total(self, function: Callable[[Any], Any], add: Callable[..., Any] = add_sums) -> Any:
        """Make one pass, and add up what the function gives for each piece."""
        done = self.map(function)
        if done.make is None:
            return reduce(add, done.parts)
        return computed(reading.add_up(add, [reading.task(done.make, part) for part in done.parts]))


def for_each_group(
    blocks: Blocks, analyse: Callable[[Trees], Any], whole: bool = False
) -> list[Any]:
    """Give `analyse(trees)` for each group, in the order of the groups' codes.

    With `whole`, a group's trees are always joined into one piece.
    """
    selection = blocks.selection
    if blocks.lazy:  # Text is slow to read.
        columns = {name: column for name, column in selection.columns.items() if name != "name"}
        selection = replace(selection, columns=columns)
    pieces = Pieces(selection, blocks.groups, PIECE)
    sources, uncut = pieces.sources(selection), np.append(~pieces.cut, False)[pieces.group]
    works = [
        blocks.call(partial(_analyse_groups, analyse, pieces.cut, sources[k][0]), sources[k][1])
        for k in np.unique(pieces.piece[uncut])
    ]
    found = dict(pair for part in computed(blocks.call(list, works)) for pair in part)
    for code in np.flatnonzero(pieces.cut).tolist():
        parts = [[*sources[k]] for k in np.unique(pieces.piece[pieces.group == code])]
        load = partial(_load_group, code)
        trees = Trees(parts, load) if blocks.lazy else Trees(parts).map(load)
        size, size_squared, n_trees, n_rootless = trees.total(_survey)
        if whole or size**2 <= LEAST_TREES * size_squared or 4 * n_rootless > n_trees:
            trees = Trees([forests.concatenate(trees.total(lambda forest: [forest]))])
        found[code] = analyse(trees)
    return [found[code] for code in range(blocks.n_groups)]


def _analyse_groups(
    analyse: Callable[[Trees], Any], cut: Bools, load: Callable[[Any], Forest], readers: Any
) -> list[tuple[int, Any]]:
    """Load one piece, and give `(code, analyse(trees))` for each group that lies wholly in it.

    `cut` marks the groups that lie in several pieces, which are skipped.
    """
    forest, found = load(readers), []
    present = pd.unique(forest.columns.get("group", np.zeros(1, int)))
    codes = [code for code in present if code >= 0 and not cut[code]]
    with progress("computing", len(codes), " groups", show=len(codes) > 1) as advance:
        for code, trees in zip(codes, _trees_of_groups(forest, codes), strict=True):
            found.append((code, analyse(Trees([trees]))))
            advance(1)
    return found


def _load_group(code: int, source: list[Any]) -> Forest:
    """Load a piece from `[load, readers]`, and keep the trees with a node of the group `code`."""
    return next(_trees_of_groups(source[0](source[1]), [code]))


def _trees_of_groups(forest: Forest, codes: list[int]) -> Iterator[Forest]:
    """Yield for each code a forest of the whole trees that hold a node of that group.

    Its column "counted" marks the group's own nodes in the selected generations.
    """
    columns = dict(forest.columns)
    columns["counted"] = np.isin(columns["node_generation"], forest.generations)
    group, forest = columns.pop("group", None), replace(forest, columns=columns, n_groups=1)
    if group is None:
        yield forest
        return
    root = roots(with_absent_mothers(forest))[: len(forest.ids)]
    by_tree, sizes = np.argsort(root, stable=True), np.bincount(root)
    starts, members = np.cumsum(sizes) - sizes, pd.Series(group).groupby(group).indices
    for code in codes:
        tops = np.unique(root[members[code]])
        trees = forest.take(nodes := by_tree[ranges(starts[tops], sizes[tops])])
        trees.columns["counted"] &= group[nodes] == code
        yield trees


def _survey(forest: Forest) -> Array:
    """Give four sums over the trees that have values, which show how many and how even they are.

    A tree's size is its number of counted observations with values. The sums are the total size,
    the total of the squared sizes, the number of trees, and the number whose root is absent from
    the data.
    """
    parent, nodes = with_absent_mothers(forest), np.flatnonzero(forest.columns["counted"])
    valued = np.logical_and.reduce([np.isfinite(values).any(0) for values in forest.values])
    weights = valued.reshape(len(forest.ids), -1).sum(1)[nodes]
    sizes = np.bincount(roots(parent)[nodes], weights, len(parent))
    counts = np.count_nonzero(sizes), np.count_nonzero(sizes[len(forest.ids) :])
    return np.array([sizes.sum(), sizes @ sizes, *counts])


def with_absent_mothers(forest: Forest) -> Ints:
    """Give the parents' positions, with a further node for each mother that is named but absent."""
    stated = forest.columns["parent"]
    parent = locate(forest.ids, stated).copy()
    orphans: Bools = (parent < 0) & (stated >= 0)
    mothers, code = np.unique(stated[orphans], return_inverse=True)
    parent[orphans] = len(parent) + code
    return np.append(parent, np.full(len(mothers), -1))


def check_single_values(ds: xr.Dataset, names: Iterable[Hashable]) -> None:
    """Refuse a series of numbers, and say how to get one value per cell."""
    for name in names:
        numbers = name in ds.variables and ds.variables[name].dtype.kind in "biuf"
        if numbers and ("time" in ds.variables[name].dims or "source_node" in ds.variables):
            raise TreeDataError(
                f"{name!r} is a series, but this needs one value per cell. "
                f"Take that with {Call('cycles')} first."
            )


def check_not_text(ds: xr.Dataset, names: Iterable[Hashable]) -> None:
    """Refuse variables that hold text. Call it after coding two-valued text as 0 and 1."""
    for name in names:
        variable = ds.variables.get(name)
        if (
            variable is not None
            and variable.dtype.kind in "OUT"
            and not variable.attrs.get("not_numeric")
        ):
            raise TreeDataError(
                f"{name!r} must hold numbers or exactly two values, but has "
                f"{listing(levels_of(variable))}. Merge levels, or make the others missing."
            )


def result_dataset(
    blocks: Blocks,
    compute: Callable[[], list[dict[str, Any]]],
    dims: Mapping[str, tuple[str, ...]],
    inner: Mapping[str, Any],
) -> xr.Dataset:
    """Stack and label what `compute` gives for each group. On a store, put off calling it.

    `dims` names each array and its last dims, whose labels are in `inner`. Counts are integers.
    """
    if blocks.groups is not None and not blocks.n_groups:
        raise TreeDataError(f"No node has a label in {blocks.groups.dim!r}.")
    shape, like = (blocks.n_groups, *blocks.selection.batch.values()), {}
    for name, last in dims.items():
        dtype = np.int64 if name in ("n", "n_used", "n_dropped") else np.float64
        like[name] = np.empty([len(inner[dim]) for dim in last], dtype)

    def stacked() -> dict[str, Array]:
        found = compute()
        arrays = {name: np.array([one[name] for one in found], like[name].dtype) for name in like}
        return {name: array.reshape(shape + like[name].shape) for name, array in arrays.items()}

    arrays = lazy_arrays(blocks.call(stacked), shape, like) if blocks.lazy else stacked()
    return labelled({k: (dims[k], arrays[k]) for k in dims}, inner, blocks.selection, blocks.groups)
