"""ape's `phylo` and `multiPhylo`, and phylobase's `phylo4`, as datasets."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._model.concat import concat
from ..._model.construct import dataset_of, tree_coords
from ..._model.renumbering import marked, with_ids
from ..._model.topology import depths_and_roots
from ..._typing import Array, Ints
from .values import NA_INTEGER, RValue, named_list, strings
from .vectors import text_of


def is_tree(value: RValue) -> bool:
    """Tell whether this is a `phylo`, a `multiPhylo`, a `phylo4` or a `phylo4d`."""
    kinds = {"phylo", "multiPhylo", "phylo4", "phylo4d"}
    return value.kind == "list" and not kinds.isdisjoint(value.attr("class"))


def read_each(value: RValue) -> list[xr.Dataset]:
    """Give a dataset per tree, with ape's node numbers as ids and siblings in edge order."""
    if not is_tree(value):
        what = "/".join(value.attr("class")) or value.kind
        raise TreeDataError(f"Expected an ape 'phylo' or 'multiPhylo', not R's {what}.")
    if value.inherits("phylo"):
        return [_read(value, value["tip.label"], "The phylo")]
    if not value.inherits("multiPhylo"):
        return [_read_phylo4(value)]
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
    if not value.inherits("multiPhylo"):
        return trees[0]
    names = value.attr("names")
    named = names and all(names) and len(set(names)) == len(names)
    ds = concat(trees, names if named else range(first, first + len(trees)))
    sizes = [tree.sizes["node"] for tree in trees]
    ids = np.concatenate([tree["node"].values for tree in trees])
    return with_ids(ds, ids + np.repeat(np.cumsum([0, *sizes[:-1]]), sizes))


def _read(phy: RValue, tip_labels: RValue, what: str) -> xr.Dataset:
    """Turn one of ape's `phylo` objects into a dataset."""
    edge = _edges(phy, len(tip_labels), what)
    n_tips, n = len(tip_labels), len(edge) + 1
    root = n * (n + 1) // 2 - edge[:, 1].sum()  # Each other number ends one edge.
    ids = np.append(root, edge[:, 1])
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
    depths, _ = depths_and_roots(np.append(-1, position[edge[:, 0]]), lambda k: ids[k])
    coords = tree_coords(ids, np.append(-1, edge[:, 0]), depths)
    coords["name"] = ("node", names[ids - 1])
    if not np.isnan(lengths).all():
        coords["branch_length"] = ("node", lengths)
    return marked(dataset_of(coords, []))


def _read_phylo4(tree: RValue) -> xr.Dataset:
    """Turn phylobase's `phylo4` into a dataset, by way of the `phylo` with the same nodes.

    Its nodes are numbered as in ape, but the root hangs from a node 0.
    """
    slots = named_list(tree.attrs)
    numbers = _numbers(slots["edge"], "edge", "The phylo4")
    if len(numbers) % 2:
        raise TreeDataError("The phylo4 is not valid. phylobase::checkPhylo4 says more.")
    above, below = numbers.reshape(2, -1)
    branch = above != 0
    labels = dict(zip(slots["label"].attr("names"), text_of(slots["label"]), strict=False))
    names = [labels.get(str(number), "") for number in range(1, branch.sum() + 2)]
    n_tips = int((~np.isin(below, above)).sum())
    phy = {
        "edge": RValue("double", np.append(above[branch], below[branch])),
        "node.label": strings(*names[n_tips:]),
    }
    phy["edge"].attrs["dim"] = RValue("integer", [branch.sum(), 2])
    if len(stated := slots["edge.length"]):
        # Reordering a tree moves its edges but not their lengths, which go by name.
        by_name = dict(zip(stated.attr("names"), stated.values, strict=False))
        keys = (f"{a:.0f}-{b:.0f}" for a, b in zip(above, below, strict=True))
        lengths = np.array([by_name.get(key, np.nan) for key in keys])
        phy["edge.length"] = RValue("double", lengths[branch])
        phy["root.edge"] = RValue("double", lengths[~branch])
    return _read(named_list(phy), strings(*names[:n_tips]), "The phylo4")


def _sized(phy: RValue, name: str, size: int, what: str) -> RValue:
    """Give the element `name` of a `phylo`, and refuse it unless it has this length."""
    if len(phy[name]) != size:
        raise TreeDataError(f"{what} has {len(phy[name])} elements in ${name} but needs {size}.")
    return phy[name]


def _numbers(value: RValue, name: str, what: str) -> Array:
    """Give an R vector as floats with NaN for NA, and refuse other types. `what` names the tree."""
    if value.kind not in ("logical", "integer", "double") or value.inherits("factor"):
        raise TreeDataError(f"{what} needs numbers in ${name}. ape::checkValidPhylo says more.")
    numbers = np.asarray(value.values, np.float64)
    missing = np.isnan(numbers) if value.kind == "double" else numbers == NA_INTEGER
    return np.where(missing, np.nan, numbers)


def _edges(phy: RValue, n_tips: int, what: str) -> Ints:
    """Give a `phylo`'s matrix of edges, after checking that it describes a tree."""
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


def rows_if_unchanged(phy: RValue, ds: xr.Dataset, frame: pd.DataFrame) -> Ints | None:
    """Give each node's row in the `$data` that `to_phylo` wrote, unless the tree has changed."""
    old, new = (np.reshape(e.values, (2, -1)) for e in (phy["data"].attrs["edge"], phy["edge"]))
    same_edges = np.array_equal(old[:, np.argsort(old[1])], new[:, np.argsort(new[1])])
    if not same_edges or not {"node", "name"} <= set(frame) or not frame["node"].is_unique:
        return None
    rows = pd.Index(frame["node"]).get_indexer(ds.get_index("node"))
    names = frame["name"].to_numpy()[rows[rows >= 0]]
    same_names = len(names) == len(frame) and np.array_equal(names, ds["name"].values[rows >= 0])
    return rows if same_names else None
