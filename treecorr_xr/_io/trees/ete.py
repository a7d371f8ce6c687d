"""To and from ete3's trees."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Call, Option
from ..._model.construct import pad_series
from ..._model.renumbering import marked
from ..._model.schema import TREE_DIMS, check_layout, describer, in_time_order, series_lengths
from ..._model.topology import depths_and_roots, parent_positions
from ..._typing import Array
from ..notes import records_notes
from .columns import add_columns, column_from_text, spread
from .nodes import ParsedTrees
from .traits import Traits, join_traits
from .writing import chosen_variables, labels, stated_values

_KEPT = ("lineage", "clock", "node_generation", "source_node", "source_parent", "source_time")
# These two attributes are not features, so ete3 neither lists nor writes them.
_UNKNOWN = "_treecorr_unknown"  # on a node: "dist" or "support", where ete3's default stands in
_TEMPLATE = "_treecorr_template"  # on a root: the dataset without nodes, for its dims and attrs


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

    ds = in_time_order(ds).transpose("node", "time", ..., missing_dims="ignore")
    parent, names = parent_positions(ds), chosen_variables(ds, variables)
    if taken := [name for name in names if hasattr(Tree(), name) and name != "support"]:
        raise TreeDataError(
            f"ete3 uses {listing(taken)} for itself. Rename with ds.rename, or choose other "
            f"variables with {Option('variables')}."
        )
    names += [name for name in _KEPT if name in ds.variables and name not in names]
    usual = depths_and_roots(parent, describer(ds))[0] + ("time" in ds.dims)
    if np.array_equal(ds.variables["node_generation"].values, usual):
        names.remove("node_generation")
    nodes = [Tree(name=name) for name in labels(ds)]
    for node, above in zip(nodes, parent.tolist(), strict=True):
        if above >= 0:
            nodes[above].add_child(node)
        else:
            node.dist = 0.0
    for name in dict.fromkeys([*names, "branch_length"]):
        feature = "dist" if name == "branch_length" else name
        values = _features(ds, name) if name in ds.variables else {}
        for k, node in enumerate(nodes):
            if k in values:
                node.add_feature(feature, values[k])
            elif feature in node.features:
                vars(node).setdefault(_UNKNOWN, {})[feature] = getattr(node, feature)
    roots = [nodes[k] for k in np.flatnonzero(parent < 0)]
    template = ds.isel(node=[]).drop_vars(ds.variables.keys() - {*names, *ds.dims})
    for root in roots:
        setattr(root, _TEMPLATE, template)
    return roots[0] if len(roots) == 1 else roots


def _features(ds: xr.Dataset, name: str) -> dict[int, Any]:
    """Map each node's position to its value of a variable. A series is cut to its length."""
    values = ds.variables[name].values
    if values.ndim == 1:
        return stated_values(values)
    lengths = series_lengths(ds) if "time" in ds.variables[name].dims else [None] * len(values)
    return {k: row[:n].copy() for k, (row, n) in enumerate(zip(values, lengths, strict=True))}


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
    several = isinstance(tree, Iterable) and not hasattr(tree, "children")
    roots = list(tree) if several else [tree]
    if not roots or not all(hasattr(root, "features") for root in roots):
        raise TreeDataError(
            f"from_ete3 needs an ete3.Tree or a list of them, not {type(tree).__name__}. "
            f"{Call('read_tree')} reads files and Newick text."
        )
    template = getattr(roots[0].get_tree_root(), _TEMPLATE, xr.Dataset())
    nodes = _walk(roots)
    parent, features = np.array(nodes.parent), nodes.values
    if "support" not in template and set(features.get("support", {}).values()) <= {1}:
        features.pop("support", None)
    order = [*(name for name in template.variables if name in features), *sorted(features)]
    columns = {k: _column(k, features[k], len(parent), template) for k in dict.fromkeys(order)}
    n_obs = _series_lengths({k: features[k] for k in columns if "time" in columns[k].dims}, parent)
    kept = {k: columns.pop(k) for k in _KEPT if k in columns and (k in template or k == "lineage")}
    generation = kept.pop("node_generation", None)
    if root_generation is not None or generation is None or generation.isnull().any():
        generation = None
        root_generation = int(n_obs is not None) if root_generation is None else root_generation
    ds = nodes.dataset(root_generation, generation)
    ds = ds.drop_vars(["name"] * (not any(nodes.name)) + ["lineage"] * (len(roots) == 1))
    if n_obs is not None:
        ds = ds.assign_coords(time=np.arange(n_obs.max()), n_obs=("node", n_obs))
    ds = add_columns(ds.assign_coords(kept), columns)
    further = (ds.sizes.keys() - TREE_DIMS) & template.indexes.keys()
    ds = ds.assign_coords({dim: template.variables[dim] for dim in further})
    ds = ds.set_coords([name for name in template.coords if name in ds.variables])
    check_layout(ds)
    return join_traits(marked(ds), traits, label=label, dim=dim, individuals=individuals)


def _walk(roots: list[Any]) -> ParsedTrees:
    """Collect the parents, names, branch lengths and other features of ete3 trees, in preorder."""
    nodes = ParsedTrees("The ete3 tree")
    for root in roots:
        seen = set()
        for k, node in nodes.walk([root], lambda node: node.children):
            if id(node) in seen:
                raise TreeDataError(f"{node.name!r} has two parents, or is its own descendant.")
            seen.add(id(node))
            features: dict[str, Any] = {name: getattr(node, name, None) for name in node.features}
            for name, default in getattr(node, _UNKNOWN, {}).items():
                features[name] = np.nan if features[name] == default else features[name]
            name, nodes.length[k] = features.pop("name"), features.pop("dist")
            nodes.name[k] = "" if name is None else str(name)
            for name, value in features.items():
                if value is not None:
                    nodes.values.setdefault(name, {})[k] = value
    return nodes


def _column(name: str, given: dict[int, Any], n: int, template: xr.Dataset) -> xr.Variable:
    """Make a variable of a feature that some of `n` nodes have, shaped like the template's."""
    values, like = list(given.values()), template.variables.get(name, xr.Variable((), 0))
    is_list = all(isinstance(value, list | tuple | np.ndarray) for value in values)
    if is_list and (like.ndim > 1 or all(isinstance(x, Real) for row in values for x in row)):
        lengths = np.zeros(n, np.int64)
        lengths[list(given)] = list(map(len, values))
        dims = like.dims if like.ndim > 1 else ("node", "time")
        variable = xr.Variable(dims, pad_series(np.concatenate(values), lengths))
    elif all(isinstance(value, Real | np.bool_ | np.datetime64) for value in values):
        variable = xr.Variable("node", spread(np.array(values), given, n))
    else:
        variable = column_from_text(name, given, n, as_text=is_list or like.dtype.kind in "OUST")
    variable.attrs |= like.attrs
    return variable


def _series_lengths(series: dict[str, dict[int, Any]], parent: Array) -> Array | None:
    """Give each node's number of observations, or None if no feature is a series.

    `series` maps each such feature to its lists by node. A node's lists must be equally long.
    """
    if not series:
        return None
    sizes = pd.DataFrame({name: {k: len(v) for k, v in series[name].items()} for name in series})
    if (differ := sizes.max(axis=1) > sizes.min(axis=1)).any():
        raise TreeDataError(
            f"The lists {listing(series)} differ in length at node {differ.idxmax()}, counted in "
            "preorder. Put NaN where a value is missing."
        )
    # A node without any list has one missing observation, so no increment steps over it.
    return sizes.max(axis=1).reindex(range(len(parent)), fill_value=1).to_numpy(np.int64)
