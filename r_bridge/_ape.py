"""Datasets as ape's `phylo` and `multiPhylo`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from treecorr_xr import TreeDataError
from treecorr_xr._errors import listing, warn
from treecorr_xr._io.r.values import RValue, named_list, strings
from treecorr_xr._io.trees.walk import preorder
from treecorr_xr._io.trees.writing import chosen_variables, labels
from treecorr_xr._messages import Option, Phrase
from treecorr_xr._model.schema import check_layout, describer
from treecorr_xr._model.topology import child_counts, parent_positions
from treecorr_xr._typing import Array, Ints

from ._vectors import data_frame, from_array, from_variable


def write(ds: xr.Dataset, variables: bool | str | Sequence[str]) -> RValue:
    """Return a `phylo`, or a `multiPhylo` if the dataset has several roots."""
    check_layout(ds)
    names = chosen_variables(ds, variables)
    if series := [name for name in names if "time" in ds.variables[name].dims]:
        means = Phrase("ds.mean('time')", r="node_means()")
        raise TreeDataError(
            f"A phylo holds one value per node, but {listing(series)} hold series. Reduce them, "
            f"for example with {means}, or choose others with {Option('variables')}."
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
    """Give the `phylo` of one tree whose nodes are in preorder.

    The node at the position `stem` becomes its root, and the branches above it `root.edge`.
    """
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
    """Give ape's number, from 1, of each node of a tree in preorder: the tips, then the root.

    The ids keep their order if they follow that rule already. Otherwise preorder decides.
    """
    n_tips = tip.sum()
    number = ids - ids.min() + 1
    if number.max() == len(ids) and number[tip].max() == n_tips and number[0] == n_tips + 1:
        return np.asarray(number, np.int64)
    return np.where(tip, np.cumsum(tip), n_tips + np.cumsum(~tip))


def _data(tree: xr.Dataset, variables: list[str], names: Array, n_tips: int) -> RValue:
    """Return the data frame `phy$data` for a tree whose nodes are in the order of ape's numbers.

    It has a row for each tip, and one for each inner node if any of these has a value.
    """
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
