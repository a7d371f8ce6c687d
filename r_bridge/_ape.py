"""ape's `phylo` and `multiPhylo` as datasets, and back."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

import treecorr_xr as tc
from treecorr_xr import TreeDataError
from treecorr_xr._errors import listing, warn
from treecorr_xr._io.trees.traits import add_columns
from treecorr_xr._io.trees.walk import preorder
from treecorr_xr._io.trees.writing import chosen_variables, labels
from treecorr_xr._model.schema import check_layout, describer
from treecorr_xr._model.topology import child_counts, parent_positions
from treecorr_xr._typing import Array, Ints

from ._vectors import (
    column_labels,
    columns_of,
    data_frame,
    from_array,
    from_variable,
    named_list,
    strings,
    text_of,
)
from ._wire import RValue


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
    ds = tc.concat(trees, names if named else range(first, first + len(trees)))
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
    ds = tc.from_parents(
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
    """Add the `$data` that `write` left in a tree, unless the tree has been changed since."""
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


def write(ds: xr.Dataset, variables: bool | str | Sequence[str]) -> RValue:
    """Give a `phylo`, or a `multiPhylo` if the dataset has several roots."""
    check_layout(ds)
    names = chosen_variables(ds, variables)
    if series := [name for name in names if "time" in ds.variables[name].dims]:
        raise TreeDataError(
            f"A phylo holds one value per node, but {listing(series)} hold series. Reduce them, "
            "for example with ds.mean('time'), or choose others with variables=."
        )
    parent = parent_positions(ds)
    order = preorder(parent, describer(ds))
    children = child_counts(parent)
    trees, titles, stems, unbranched = [], [], 0, 0
    for nodes in np.split(order, np.flatnonzero(parent[order] < 0))[1:]:
        # ape allows no root with one child, so the branches above the first fork become root.edge.
        stem = int(np.argmax(children[nodes] != 1))
        if children[nodes[stem]] == 0:
            unbranched += 1
            continue
        stems += stem
        trees.append(_write(ds.isel(node=nodes), stem, names))
        titles.append(ds["lineage"].values[nodes[0]] if "lineage" in ds.variables else None)
    if not trees:
        raise TreeDataError("A valid phylo needs two tips, and no tree of this dataset has them.")
    if unbranched:
        warn(f"Left out {unbranched} trees that never branch: a valid phylo needs two tips.")
    if stems:
        warn(
            f"Left out {stems} nodes above a tree's first fork, as a valid phylo's root has two "
            "children. Their branch lengths are in root.edge."
        )
    if len(trees) + unbranched == 1:
        return trees[0]
    forest = RValue("list", trees, {"class": strings("multiPhylo")})
    if "lineage" in ds.variables and titles != list(range(len(trees))):
        forest.attrs["names"] = strings(*map(str, titles))
    return forest


def _write(tree: xr.Dataset, stem: int, variables: list[str]) -> RValue:
    """Write one tree that is in preorder, from the node at the position `stem` down."""
    n = tree.sizes["node"]
    lengths = tree["branch_length"].values if "branch_length" in tree.variables else [np.nan] * n
    above, below = np.split(np.asarray(lengths, np.float64), [stem + 1])
    tree = tree.isel(node=slice(stem, None))
    parent = parent_positions(tree)
    tip = child_counts(parent) == 0
    n_tips = int(tip.sum())
    number = _ape_numbers(tree["node"].values, tip)
    by_number = np.argsort(number)
    names = np.array(labels(tree), object)[by_number]
    edge = RValue("integer", np.append(number[parent[1:]], number[1:]))
    edge.attrs["dim"] = RValue("integer", [len(below), 2])
    phy = {"edge": edge}
    if not np.isnan(below).all():
        phy["edge.length"] = from_array(below)
    phy["Nnode"] = RValue("integer", [len(tip) - n_tips])
    if any(names[n_tips:]):
        phy["node.label"] = strings(*names[n_tips:])
    phy["tip.label"] = strings(*names[:n_tips])
    if not np.isnan(above).all():
        phy["root.edge"] = from_array([np.nansum(above)])
    if variables:
        phy["data"] = _data(tree.isel(node=by_number), variables, names, n_tips)
        phy["data"].attrs["edge"] = edge
    value = named_list(phy, "phylo")
    value.attrs["order"] = strings("cladewise")
    return value


def _ape_numbers(ids: Ints, tip: Array) -> Ints:
    """Keep the ids if they follow ape's rule: the tips first, then the root. Else use preorder."""
    n_tips = tip.sum()
    number = ids - ids.min() + 1
    if number.max() == len(ids) and number[tip].max() == n_tips and number[0] == n_tips + 1:
        return np.asarray(number, np.int64)
    return np.where(tip, np.cumsum(tip), n_tips + np.cumsum(~tip))


def _data(tree: xr.Dataset, variables: list[str], names: Array, n_tips: int) -> RValue:
    """Give a row per tip, and one per inner node if any has a value, in ape's order."""
    columns = {name: tree.variables[name].transpose("node", ...) for name in variables}
    inner = [column.values[n_tips:] for column in columns.values()]
    empty = all((v == "" if v.dtype.kind in "OUT" else pd.isna(v)).all() for v in inner)
    n = n_tips if empty else len(names)
    frame = data_frame(
        {"node": RValue("integer", np.arange(1, n + 1)), "name": strings(*names[:n])}
        | {name: from_variable(name, column[:n], tree) for name, column in columns.items()},
        n,
    )
    if all(names[:n]) and len(set(names[:n])) == n:
        frame.attrs["row.names"] = strings(*names[:n])
    return frame
