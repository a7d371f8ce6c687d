"""Move about a tree, and keep a part of it. Ids and generations stay as they are."""

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import TreeDataError, listing, nearest
from .._typing import Array, Bools, Ints
from . import topology
from .arguments import on_the_nodes_of
from .labelled import along_node
from .renumbering import marked
from .schema import numeric_variables
from .topology import child_counts, parent_positions

Nodes: TypeAlias = str | int | ArrayLike | xr.Dataset
"""Names or ids, one or several; a mask over the nodes; or a selection of the dataset."""


def tips(ds: xr.Dataset) -> xr.Dataset:
    """Keep the nodes that have no children.

    >>> import treecorr_xr as tc
    >>> tc.read_tree("((a,b)ab,c);").treecorr.tips().name.values.tolist()
    ['a', 'b', 'c']
    """
    return _keep(ds, child_counts(parent_positions(ds)) == 0)


def subtree(ds: xr.Dataset, root: Nodes) -> xr.Dataset:
    """Keep one or several nodes, and all their descendants. Ids and generations stay as they are.

    Text is looked up in `name`, and an integer in `node`.

    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0, 0, 1], name=["P0", "AB", "P1", "ABa"])
    >>> ds.treecorr.subtree("AB").name.values.tolist()
    ['AB', 'ABa']
    """
    parent = parent_positions(ds)
    return _keep(ds, topology.descendants(parent, _find(ds, parent, root)))


def ancestors(ds: xr.Dataset, node: Nodes) -> xr.Dataset:
    """Keep the ancestors of a node, given by name or id, from its parent up to the root.

    >>> import treecorr_xr as tc
    >>> tc.read_tree("((a,b)ab,c)root;").treecorr.ancestors("a").name.values.tolist()
    ['ab', 'root']
    """
    parent = parent_positions(ds)
    above = np.isin(np.arange(len(parent)), parent[_find(ds, parent, node)])
    upward = topology.top_down(parent)[::-1]
    return ds.isel(node=upward[topology.ancestry(parent, above)[upward]])


def common_ancestor(ds: xr.Dataset, nodes: Nodes) -> int:
    """Give the id of the most recent common ancestor of some nodes, which may be one of them.

    >>> import treecorr_xr as tc
    >>> ds = tc.read_tree("((a,b)ab,c);")
    >>> ds.treecorr.subtree(ds.treecorr.common_ancestor(["a", "b"])).name.values.tolist()
    ['ab', 'a', 'b']
    """
    parent = parent_positions(ds)
    spanned, needed = _span(parent, _find(ds, parent, nodes))
    if (n_trees := np.count_nonzero(spanned & (parent < 0))) > 1:
        raise TreeDataError(f"The nodes lie in {n_trees:,} trees, and so share no ancestor.")
    downward = topology.top_down(parent)
    return int(ds.get_index("node")[downward[needed[downward].argmax()]])


def prune(ds: xr.Dataset, nodes: Nodes) -> xr.Dataset:
    """Keep these nodes and the tree that joins them, with the distances between them unchanged.

    An ancestor that is left with one child goes, unless it holds a measurement, and its
    `branch_length` is added to the child's. A tree without lengths then gets them, with 1 for each
    of the old branches. A name that several nodes have, as in a sample of trees, keeps them all.

    >>> import treecorr_xr as tc
    >>> kept = tc.read_tree("((a:1,b:2):3,c:5);").treecorr.prune(["a", "c"])
    >>> kept.name.values.tolist(), kept.branch_length.values.tolist()
    (['', 'a', 'c'], [nan, 4.0, 5.0])
    """
    parent = parent_positions(ds)
    spanned, kept = _span(parent, _find(ds, parent, nodes, repeats=True))
    if (passed := spanned & ~kept).any():
        for name in numeric_variables(ds):
            values = ds.variables[name].isel(node=passed)
            kept[passed] |= values.notnull().any(set(values.dims) - {"node"}).values
    if (kept == spanned).all():
        return _keep(ds, kept)
    # Cut below each node that stays: every piece is then one branch of the new tree.
    pieces = np.where(kept[parent], -1, parent)
    above = parent[topology.roots(pieces)]
    old = ds.variables.get("branch_length", xr.Variable("node", np.ones(len(parent))))
    lengths = np.where(above < 0, np.nan, topology.sum_down(pieces, old.values))
    if "branch_length" in ds.variables:
        lengths = np.where(parent < 0, old.values, lengths)
    pruned = _keep(ds, kept).assign_coords(
        parent=("node", np.where(above < 0, -1, ds.get_index("node").to_numpy()[above])[kept]),
        branch_length=("node", lengths[kept], old.attrs),
    )
    return marked(pruned.copy())


def select_lineages(ds: xr.Dataset, labels: Any) -> xr.Dataset:
    """Keep one lineage or several, by label. Of a store, only the labels are read.

    >>> import treecorr_xr as tc
    >>> ds = tc.concat({label: tc.from_parents([-1, 0]) for label in "abc"})
    >>> ds.treecorr.select_lineages(["a", "c"]).node.values
    array([0, 1, 4, 5])
    """
    if "lineage" not in ds.variables:
        raise TreeDataError("The dataset has no 'lineage' to choose by.")
    known, wanted = pd.Index(ds.variables["lineage"].values), pd.Index(_listed(labels).tolist())
    if len(absent := wanted[~wanted.isin(known)]):
        raise TreeDataError(
            f"There is no lineage {listing(absent)}. The labels are {listing(known.unique(), 10)}."
        )
    return _keep(ds, known.isin(wanted))


def _keep(ds: xr.Dataset, kept: Bools) -> xr.Dataset:
    """Select the marked nodes."""
    rows = np.flatnonzero(kept)
    if ds.variables["parent"].chunks and len(rows) and rows[-1] - rows[0] == len(rows) - 1:
        return ds.isel(node=slice(rows[0], rows[-1] + 1))  # A list would go into dask's graph.
    return ds.isel(node=rows)


def _span(parent: Ints, chosen: Bools) -> tuple[Bools, Bools]:
    """Give two masks over the nodes, for the paths from the chosen nodes to their roots.

    The first marks all nodes on the paths. The second marks the chosen nodes and those where paths
    meet.
    """
    if not chosen.any():
        raise TreeDataError("No node is chosen. Give at least one.")
    spanned = topology.ancestry(parent, chosen)
    return spanned, chosen | (child_counts(np.where(spanned, parent, -1)) > 1)


def _listed(items: Any) -> Array:
    """Turn one item, or any collection of items, into a flat array."""
    if isinstance(items, str) or hasattr(items, "dtype") or not np.iterable(items):
        return np.ravel(items)
    return np.array(list(items), object)


def _find(ds: xr.Dataset, parent: Ints, nodes: Nodes, *, repeats: bool = False) -> Bools:
    """Turn names, ids, a mask or a selection into a mask over the dataset's nodes.

    A name that several nodes have is an error, unless `repeats`.
    """
    if isinstance(nodes, xr.Dataset):
        nodes = nodes["node"]
    elif isinstance(nodes, pd.Series):
        named = nodes.index.inferred_type == "string"
        nodes = along_node(nodes.rename_axis("node") if named else nodes)
    if isinstance(nodes, xr.DataArray) and nodes.dtype == bool and nodes.dims == ("node",):
        return np.asarray(on_the_nodes_of(ds, nodes, "The mask") == 1)
    items = _listed(nodes)
    kind = pd.api.types.infer_dtype(items, skipna=False)
    if kind == "boolean" and len(items) == len(parent):
        return items.astype(bool)
    is_name = np.array([isinstance(item, str) for item in items.tolist()], bool)
    ids = items[~is_name].tolist()
    place = ds.get_index("node").get_indexer(pd.Index(ids))
    if absent := [item for item, k in zip(ids, place.tolist(), strict=True) if k < 0]:
        raise TreeDataError(
            f"No node has the id {listing(absent)}. To look up a name, give it as text."
        )
    found = np.isin(np.arange(len(parent)), place)
    return found | _named(ds, parent, items[is_name], repeats) if is_name.any() else found


def _named(ds: xr.Dataset, parent: Ints, wanted: Array, repeats: bool) -> Bools:
    """Mark the nodes that have the wanted names."""
    if "name" not in ds.variables:
        raise TreeDataError(
            f"The nodes have no names to find {listing(wanted)} in. Give a node's id."
        )
    names = pd.Index(ds.variables["name"].values, dtype=object)
    found: Bools = names.isin(wanted)
    if len(absent := wanted[~pd.Index(wanted, dtype=object).isin(names[found])]):
        raise TreeDataError(
            f"No node is named {listing(absent)}. {nearest(absent[0], names[:100_000])}"
        )
    if repeats:
        return found
    if "source_node" in ds.variables:  # A flattened cell is a chain of nodes with one name.
        source = ds.variables["source_node"].values
        found &= (parent < 0) | (source != source[parent])
    if len(twice := names[found][names[found].duplicated()]):
        ids = ds.get_index("node")[found & (names == twice[0])]
        raise TreeDataError(
            f"{len(ids):,} nodes are named {twice[0]!r}. Give one of their ids: {listing(ids)}."
        )
    return found
