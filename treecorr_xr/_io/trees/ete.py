"""To and from ete3's trees."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Call, Option
from ..._model.construct import from_parents, pad_series
from ..._model.schema import check_layout, describer, in_time_order, series_lengths
from ..._model.topology import depths_and_roots, parent_positions
from ..._typing import Array
from ..notes import records_notes
from .columns import add_columns, column_from_text
from .traits import Traits, join_traits
from .walk import depth_first, preorder
from .writing import chosen_variables, labels

_BUILT_IN = ("name", "dist", "support")
_KEPT = ("lineage", "clock", "node_generation", "source_node", "source_parent", "source_time")
_NOT_TEXT = (int, float, np.number, np.bool_, np.datetime64)
# These two attributes are not features, so ete3 neither lists nor writes them.
_FILLER = "_treecorr_filler"  # on a node: the values that stand in for a missing dist or support
_LAYOUT = "_treecorr_layout"  # on a root: what features cannot say, such as dims and attrs


def to_ete3(ds: xr.Dataset, *, variables: bool | str | Sequence[str] = True) -> Any:
    """Give an `ete3.Tree`, or a list of them if the dataset has several roots.

    Variables become features: a number or text, or an array where a node holds more. A node
    lacks the feature where its one value is missing. `variables` chooses some, or none.

    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0, 0], {"x": [1.0, 2.0, 0.5]}, name=["r", "a", "b"])
    >>> [(leaf.name, leaf.x) for leaf in ds.treecorr.to_ete3()]
    [('a', 2.0), ('b', 0.5)]
    """
    from ete3 import Tree

    ds = in_time_order(ds)
    parent = parent_positions(ds)
    order = preorder(parent, describer(ds))
    names = chosen_variables(ds, variables)
    blank = Tree()
    taken = [n for n in names if hasattr(blank, n) and (n != "support" or not _is_number(ds, n))]
    if taken:
        raise TreeDataError(
            f"ete3 uses {listing(taken)} for itself. Rename with ds.rename, or choose other "
            f"variables with {Option('variables')}."
        )
    kept = [name for name in _KEPT if name in ds.variables and name not in names]
    usual = depths_and_roots(parent)[0] + ("time" in ds.dims)
    if np.array_equal(ds.variables["node_generation"].values, usual):
        kept = [name for name in kept if name != "node_generation"]
    nodes = [Tree(name=name) for name in labels(ds)]
    above = parent.tolist()
    for k in order.tolist():
        if above[k] >= 0:
            nodes[above[k]].add_child(nodes[k])
    roots = [nodes[k] for k in np.flatnonzero(parent < 0)]
    for root in roots:
        root.dist = 0.0
    lengths = ds.variables.get("branch_length")
    _set_built_in(nodes, "dist", np.full(len(nodes), np.nan) if lengths is None else lengths.values)
    for name in names + kept:
        if name == "support":
            _set_built_in(nodes, name, ds.variables[name].values)
        else:
            _set_feature(nodes, name, ds)
    layout = _layout(ds, names + kept)
    for root in roots:
        setattr(root, _LAYOUT, layout)
    return roots[0] if len(roots) == 1 else roots


def _is_number(ds: xr.Dataset, name: str) -> bool:
    return ds.variables[name].ndim == 1 and ds.variables[name].dtype.kind in "biuf"


def _set_built_in(nodes: list[Any], name: str, values: Array) -> None:
    for node, value in zip(nodes, values.tolist(), strict=True):
        if math.isnan(value):  # ete3 needs a number, so its default stays.
            vars(node).setdefault(_FILLER, {})[name] = getattr(node, name)
        else:
            setattr(node, name, value)


def _set_feature(nodes: list[Any], name: str, ds: xr.Dataset) -> None:
    variable = ds.variables[name].transpose("node", "time", ..., missing_dims="ignore")
    values = variable.values
    if "time" in variable.dims:
        for node, row, n in zip(nodes, values, series_lengths(ds), strict=True):
            node.add_feature(name, row[:n].copy())
    elif values.ndim > 1:
        for node, row in zip(nodes, values, strict=True):
            node.add_feature(name, row.copy())
    else:
        plain = list(values) if values.dtype.kind in "mM" else values.tolist()
        for node, value, present in zip(nodes, plain, pd.notna(values), strict=True):
            if present and not (isinstance(value, str) and not value):
                node.add_feature(name, value)


def _layout(ds: xr.Dataset, names: list[str]) -> dict[str, Any]:
    variables = {
        n: ds.variables[n].transpose("node", "time", ..., missing_dims="ignore") for n in names
    }
    further = {dim for v in variables.values() for dim in v.dims} - {"node", "time"}
    return {
        "dims": {name: v.dims for name, v in variables.items()},
        "attrs": {name: dict(v.attrs) for name, v in variables.items()},
        "text": {name for name, v in variables.items() if v.dtype.kind in "OUST"},
        "coords": {name for name in names if name in ds.coords},
        "labels": {dim: ds.variables[dim].values for dim in further if dim in ds.variables},
    }


@records_notes
def from_ete3(
    tree: Any,
    traits: "Traits | None" = None,
    *,
    label: str | None = None,
    dim: str | None = None,
    individuals: bool = False,
    root_generation: int | None = None,
) -> xr.Dataset:
    """Build a dataset from an `ete3.Tree`, or from a list of them. Nodes are numbered in preorder.

    `dist` becomes `branch_length`. Features with numbers become variables, also where NHX left
    them as text; lists of numbers become series; text becomes coordinates. `support` is kept
    unless it is ete3's default everywhere. The other arguments are those of `read_tree`.

    >>> import ete3, treecorr_xr as tc
    >>> ds = tc.from_ete3(ete3.Tree("(a:1[&&NHX:x=2],b:0.5[&&NHX:x=3]);"))
    >>> ds.branch_length.values, ds.x.values
    (array([0. , 1. , 0.5]), array([nan,  2.,  3.]))
    """
    roots = _roots(tree)
    nodes, parent = _walk(roots)
    layout: dict[str, Any] = getattr(roots[0].get_tree_root(), _LAYOUT, {})
    features: dict[str, dict[int, Any]] = {}
    for k, node in enumerate(nodes):
        for name in node.features:
            if name not in _BUILT_IN and (value := getattr(node, name, None)) is not None:
                features.setdefault(name, {})[k] = value
    known = layout.get("dims", {})
    order = [*(name for name in known if name in features), *sorted(features.keys() - known)]
    columns = {name: _column(name, features[name], len(nodes), layout) for name in order}
    support = _get_built_in(nodes, "support")
    if "support" in known or (support != 1).any():
        columns["support"] = xr.Variable("node", support)
    kept = {n: columns.pop(n) for n in _KEPT if n in columns and (n in known or n == "lineage")}
    generation = kept.pop("node_generation", None)
    if root_generation is not None or (generation is not None and generation.isnull().any()):
        generation = None
    n_obs = _series_lengths(features, columns | kept, len(nodes))
    lengths = _get_built_in(nodes, "dist")
    names = np.array(["" if node.name is None else str(node.name) for node in nodes], object)
    lineage: Any = kept.pop("lineage", None)
    if lineage is None and len(roots) > 1:
        lineage = np.cumsum(parent < 0) - 1
    # A placeholder tells the constructor that the nodes hold series, and how long they are.
    series = {} if n_obs is None else {"": np.broadcast_to(0.0, (len(nodes), n_obs.max()))}
    ds = from_parents(
        parent,
        series,
        name=names if any(names) else None,
        lineage=lineage,
        branch_length=None if np.isnan(lengths).all() else lengths,
        n_obs=n_obs,
        generation=generation,
        root_generation=root_generation,
    ).drop_vars(list(series))
    try:
        ds = add_columns(ds.assign_coords(kept), columns)
        ds = ds.assign_coords({d: v for d, v in layout.get("labels", {}).items() if d in ds.dims})
    except ValueError as error:
        raise TreeDataError(f"The features do not fit together: {error}") from None
    ds = ds.set_coords([name for name in layout.get("coords", ()) if name in ds.variables])
    check_layout(ds)
    return join_traits(ds, traits, label=label, dim=dim, individuals=individuals)


def _roots(tree: Any) -> list[Any]:
    several = isinstance(tree, Iterable) and not hasattr(tree, "children")
    roots = list(tree) if several else [tree]
    if not roots or not all(hasattr(r, "children") and hasattr(r, "features") for r in roots):
        raise TreeDataError(
            f"from_ete3 needs an ete3.Tree or a list of them, not {type(tree).__name__}. "
            f"{Call('read_tree')} reads files and Newick text."
        )
    return roots


def _walk(roots: list[Any]) -> tuple[list[Any], Array]:
    nodes: list[Any] = []
    parent: list[int] = []
    for root in roots:
        seen = set()
        for node, above in depth_first([root], lambda node: node.children, len(nodes)):
            if id(node) in seen:
                raise TreeDataError(
                    f"The node {node.name!r} is a child of two nodes, or of its own descendant. "
                    "Detach a node before adding it elsewhere."
                )
            seen.add(id(node))
            nodes.append(node)
            parent.append(above)
    return nodes, np.array(parent)


def _get_built_in(nodes: list[Any], name: str) -> Array:
    values = np.array([getattr(node, name) for node in nodes], np.float64)
    fillers = np.array([getattr(node, _FILLER, {}).get(name, np.nan) for node in nodes])
    return np.where(values == fillers, np.nan, values)


def _column(name: str, given: dict[int, Any], n: int, layout: dict[str, Any]) -> xr.Variable:
    values = list(given.values())
    if all(isinstance(value, list | tuple | np.ndarray) for value in values):
        variable = _arrays(name, given, n, layout.get("dims", {}).get(name))
    elif all(isinstance(value, _NOT_TEXT) for value in values):
        typed = pd.Series(np.array(values), list(given))
        if len(typed) < n and typed.dtype.kind == "b":
            typed = typed.astype(float)
        variable = xr.Variable("node", typed.reindex(range(n)).to_numpy())
    else:
        variable = column_from_text(name, given, n, as_text=name in layout.get("text", ()))
    variable.attrs.update(layout.get("attrs", {}).get(name, {}))
    return variable


def _arrays(name: str, given: dict[int, Any], n: int, dims: tuple[str, ...] | None) -> xr.Variable:
    try:
        arrays = [np.atleast_1d(value) for value in given.values()]
        if dims is None and any(a.dtype.kind not in "biuf" or a.ndim > 1 for a in arrays):
            return column_from_text(name, given, n, as_text=True)
        lengths = np.zeros(n, np.int64)
        lengths[list(given)] = [len(array) for array in arrays]
        padded = pad_series(np.concatenate(arrays), lengths)
        return xr.Variable(dims or ("node", "time"), padded)
    except ValueError as error:
        raise TreeDataError(f"The feature {name!r} does not form an array: {error}") from None


def _series_lengths(
    features: dict[str, dict[int, Any]], columns: dict[str, xr.Variable], n: int
) -> Array | None:
    series = [name for name, column in columns.items() if "time" in column.dims]
    if not series:
        return None
    lengths = np.full(n, -1)
    for name in series:
        for k, value in features[name].items():
            if lengths[k] not in (-1, len(value)):
                raise TreeDataError(
                    f"The lists {listing(series)} differ in length at node {k} (in preorder). "
                    "Put NaN where a value is missing."
                )
            lengths[k] = len(value)
    # A node without any list has one missing observation, so no increment steps over it.
    return np.where(lengths < 0, min(lengths.max(), 1), lengths)
