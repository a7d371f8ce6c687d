"""ape's `phylo` and `multiPhylo` as datasets."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._model.concat import concat
from ..._model.construct import from_parents
from ..._typing import Array, Ints
from ..trees.traits import add_columns
from .values import RValue
from .vectors import column_labels, columns_of, text_of


def is_tree(value: RValue) -> bool:
    """Tell whether this is a `phylo` or a `multiPhylo`."""
    return value.kind == "list" and (value.inherits("phylo") or value.inherits("multiPhylo"))


def read_each(value: RValue) -> list[xr.Dataset]:
    """Give a dataset per tree, with ape's node numbers as ids and siblings in edge order."""
    if not is_tree(value):
        what = "/".join(value.attr("class")) or value.kind
        raise TreeDataError(f"Expected an ape 'phylo' or 'multiPhylo', not R's {what}.")
    if value.inherits("phylo"):
        return [_read(value, value["tip.label"], "The phylo")]
    if not len(value):
        raise TreeDataError("The multiPhylo holds no tree.")
    # ape may store the tip labels once for all trees.
    shared = value.attrs.get("TipLabel")
    return [
        _read(phy, shared or phy["tip.label"], f"Tree {k} of the multiPhylo")
        for k, phy in enumerate(value.values, 1)
    ]


def join_trees(trees: list[xr.Dataset], value: RValue, first: int) -> xr.Dataset:
    """Join the trees of `value`. Their ids run on, and those without names count from `first`."""
    if value.inherits("phylo"):
        return trees[0]
    names = value.attr("names")
    named = names and all(names) and len(set(names)) == len(names)
    ds = concat(trees, names if named else range(first, first + len(trees)))
    sizes = [tree.sizes["node"] for tree in trees]
    ids = np.concatenate([tree["node"].values for tree in trees])
    return _with_ids(ds, ids + np.repeat(np.cumsum([0, *sizes[:-1]]), sizes))


def _with_ids(ds: xr.Dataset, ids: Ints) -> xr.Dataset:
    return ds.assign_coords(node=ids, parent=("node", np.append(ids, -1)[ds["parent"].values]))


def _read(phy: RValue, tip_labels: RValue, what: str) -> xr.Dataset:
    edge = _edges(phy, len(tip_labels), what)
    n_tips, n = len(tip_labels), len(edge) + 1
    ids = np.append(np.setdiff1d(np.arange(1, n + 1), edge[:, 1], assume_unique=True), edge[:, 1])
    position = np.empty(n + 1, np.int64)
    position[ids] = np.arange(n)
    names = np.full(n, "", object)
    names[:n_tips] = text_of(tip_labels)
    if len(phy["node.label"]):
        names[n_tips:] = text_of(_sized(phy, "node.label", n - n_tips, what))
    lengths = np.full(n, np.nan)
    for name, part in {"root.edge": lengths[:1], "edge.length": lengths[1:]}.items():
        if len(phy[name]):
            part[:] = _numbers(_sized(phy, name, len(part), what), name, what)
    ds = from_parents(
        np.append(-1, position[edge[:, 0]]),
        name=names[ids - 1],
        branch_length=None if np.isnan(lengths).all() else lengths,
    )
    return _with_ids(ds, ids)


def _sized(phy: RValue, name: str, size: int, what: str) -> RValue:
    if len(phy[name]) != size:
        raise TreeDataError(f"{what} has {len(phy[name])} elements in ${name} but needs {size}.")
    return phy[name]


def _numbers(value: RValue, name: str, what: str) -> Array:
    if value.kind not in ("logical", "integer", "double") or value.inherits("factor"):
        raise TreeDataError(f"{what} needs numbers in ${name}. ape::checkValidPhylo says more.")
    numbers = np.asarray(value.values, np.float64)
    missing = np.isnan(numbers) if value.kind == "double" else numbers == -(2**31)
    return np.where(missing, np.nan, numbers)


def _edges(phy: RValue, n_tips: int, what: str) -> Ints:
    numbers = _numbers(phy["edge"], "edge", what)
    n = len(numbers) // 2 + 1
    fault = ""
    if phy["edge"].attr("dim")[1:] != [2] or n == 1:
        fault = "$edge is not a matrix of two columns with a row per branch"
    elif not ((numbers >= 1) & (numbers <= n) & (numbers == np.floor(numbers))).all():
        fault = f"$edge must number the nodes 1 to {n}, one more than it has rows"
    else:
        edge: Ints = numbers.astype(np.int64).reshape(2, -1).T
        childless = np.bincount(edge[:, 0], minlength=n + 1)[1:] == 0
        if (twice := np.flatnonzero(np.bincount(edge[:, 1]) > 1)).size:
            fault = f"the nodes {listing(twice)} have two parents"
        elif n_tips > n or not np.array_equal(childless, np.arange(n) < n_tips):
            fault = f"the nodes without children must be 1 to {n_tips}, one per $tip.label"
    if fault:
        raise TreeDataError(f"{what} is not valid: {fault}. ape::checkValidPhylo says more.")
    return edge


def own_data(phy: RValue, ds: xr.Dataset) -> xr.Dataset | None:
    """Add the `$data` that `r_bridge.to_phylo` left in a tree, unless the tree has changed."""
    frame = phy["data"]
    saved = frame.attrs.get("edge")
    if saved is None or not frame.inherits("data.frame"):
        return None
    old, new = (np.reshape(edge.values, (2, -1)) for edge in (saved, phy["edge"]))
    if not np.array_equal(old[:, np.argsort(old[1])], new[:, np.argsort(new[1])]):
        return None
    columns = columns_of(frame)
    if not {"node", "name"} <= columns.keys():
        return None
    numbers, names = pd.Index(columns.pop("node").values), columns.pop("name").values
    rows = numbers.get_indexer(ds.get_index("node")) if numbers.is_unique else np.array([-1])
    found = rows >= 0
    if found.sum() != len(numbers) or (names[rows[found]] != ds["name"].values[found]).any():
        return None
    return add_columns(ds, columns.items(), "$data", rows).assign_coords(column_labels(frame))
