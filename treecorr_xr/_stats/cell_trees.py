"""What `regress`, `relatives` and `correlogram` share: sums over the trees of each group.

Each of them is written as a few passes over `Trees`. In memory a pass is one call. On a store it
reads the chunks one after another, so that memory does not grow with the number of lineages.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._increments.selection import Forest, further_coords
from .._messages import Call
from .._model.topology import locate, roots
from .._model.two_valued import levels_of
from .._progress import progress
from .._typing import Array, Bools, Ints
from .dask import Blocks, computed, forests, lazy_array
from .run import check_free, members_of

STREAM_FROM = 2**20
"""A store with fewer values of one variable is read at once."""

MOST_STREAMED = 20
"""Each result takes its own passes over a store. For more results, each group is read whole."""

LEAST_STREAMED_TREES = 20
"""A group with fewer trees, counted as if equally large, is read whole, to cut them into clades."""


def add_sums(a: Any, b: Any) -> Any:
    """Add two arrays, or two tuples of them."""
    return tuple(map(add_sums, a, b)) if isinstance(a, tuple) else a + b


@dataclass(frozen=True)
class Trees:
    """The trees of one group, at first as a forest whose column "counted" marks its members."""

    content: Any  # the data; with `store`, the function that makes them from one block
    store: Blocks | None = None

    @property
    def at_hand(self) -> bool:
        """Whether all trees are in memory. Otherwise they are many, and come in blocks."""
        return self.store is None

    def map(self, function: Callable[[Any], Any]) -> "Trees":
        """Transform the data: now if they are at hand, and otherwise in each later pass."""
        content = self.content
        if self.store is None:
            return Trees(function(content))
        return Trees(lambda forest: function(content(forest)), self.store)

    def total(self, function: Callable[[Any], Any], add: Callable[..., Any] = add_sums) -> Any:
        """Make one pass, and add up what the function gives for each block."""
        content = self.map(function).content
        return content if self.store is None else computed(self.store.total(content, add=add))


def for_each_group(blocks: Blocks, analyse: Callable[[Trees], Any], passes: float = 1) -> list[Any]:
    """Analyse each group. One analysis gives `passes` results that each need their own passes."""
    large = blocks.lazy and blocks.selection.values[0].size >= STREAM_FROM
    if large and 0 < blocks.n_groups * passes <= MOST_STREAMED:
        return [analyse(_from_store(blocks, code)) for code in range(blocks.n_groups)]
    parts = computed(blocks.map_groups(partial(_analyse_groups, analyse)))
    found = {code: result for part in parts for code, result in zip(*part, strict=True)}
    return [found[code] for code in range(blocks.n_groups)]


def _analyse_groups(analyse: Callable[[Trees], Any], forest: Forest) -> list[Any]:
    if "group" not in forest.columns:
        return [analyse(Trees(_with_counted(0, forest)))]
    root = roots(with_absent_mothers(forest))[: len(forest.ids)]
    nodes_of, results = pd.Series(root).groupby(root).indices, []
    with progress("computing", forest.n_groups, " groups") as advance:
        for code, members in enumerate(members_of(forest.columns["group"], forest.n_groups)):
            nodes = np.concatenate([nodes_of[top] for top in np.unique(root[members])])
            results.append(analyse(Trees(_with_counted(code, forest.take(nodes)))))
            advance(1)
    return results


def _with_counted(code: int, forest: Forest) -> Forest:
    columns = dict(forest.columns)
    counted = np.isin(columns["node_generation"], forest.generations)
    columns["counted"] = counted & (columns.pop("group", 0) == code)
    return replace(forest, columns=columns, n_groups=1)


def _from_store(blocks: Blocks, code: int) -> Trees:
    """Leave a group in the store, unless it has few trees or they are pieces of larger ones."""
    trees = Trees(partial(_with_counted, code), blocks)
    size, size_squared, n_trees, n_pieces = trees.total(_survey)
    if size**2 > LEAST_STREAMED_TREES * size_squared and 4 * n_pieces <= n_trees:
        return trees
    return Trees(forests.concatenate(trees.total(lambda forest: [_counted_trees(forest)])))


def _survey(forest: Forest) -> Array:
    """Give Σs and Σs² over the trees' sizes s, their number, and how many have lost their root."""
    parent, nodes = with_absent_mothers(forest), np.flatnonzero(forest.columns["counted"])
    valued = np.logical_and.reduce([np.isfinite(values).any(0) for values in forest.values])
    weights = valued.reshape(len(forest.ids), -1).sum(1)[nodes]
    sizes = np.bincount(roots(parent)[nodes], weights, len(parent))
    counts = np.count_nonzero(sizes), np.count_nonzero(sizes[len(forest.ids) :])
    return np.array([sizes.sum(), sizes @ sizes, *counts])


def _counted_trees(forest: Forest) -> Forest:
    """Keep the whole trees that hold at least one counted node."""
    root = roots(with_absent_mothers(forest))[: len(forest.ids)]
    return forest.take(np.flatnonzero(np.isin(root, root[forest.columns["counted"]])))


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
    """Refuse labels that are left after those with two values were coded as 0 and 1."""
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
    compute: Callable[[], Mapping[str, Array]],
    dims: Mapping[str, tuple[str, ...]],
    inner: Mapping[str, Any],
    lazy: bool,
) -> xr.Dataset:
    """Label the arrays (group, batch, ...) that `compute` gives, or put off calling it if `lazy`.

    `dims` names each array and its last dims, whose labels are in `inner`. Counts are integers.
    """
    selection, groups = blocks.selection, blocks.groups
    if groups is not None and not blocks.n_groups:
        raise TreeDataError(f"No node has a label in {groups.dim!r}.")
    outer = ({} if groups is None else {groups.dim: blocks.n_groups}) | selection.batch
    check_free([*dims, *inner], outer)
    found = blocks.call(compute) if lazy else compute()
    variables = {}
    for name, last in dims.items():
        shape = (*outer.values(), *(len(inner[dim]) for dim in last))
        dtype = np.int64 if name in ("n", "n_used", "n_dropped") else np.float64
        data = found[name].reshape(shape).astype(dtype)
        variables[name] = (*outer, *last), lazy_array(data, shape, dtype) if lazy else data
    coords = further_coords(selection.ds, set(selection.batch)) | dict(inner)
    coords |= {} if groups is None else {groups.dim: groups.labels}
    return xr.Dataset(variables, {k: v for k, v in coords.items() if k not in variables})
