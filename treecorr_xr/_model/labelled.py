"""Put the labelled arrays that `from_parents` is given in the order of its nodes."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._messages import Option
from .schema import blank
from .topology import locate


def by_position(parent: Any, given: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Give the parents as positions, and the arrays `given` aligned to the same nodes.

    The coordinates of the arrays' further dims are added to the arrays. Labels along `time` that
    are not positions become the `clock`, unless one is given.
    """
    given = {key: value[1] if _is_wrapped(value) else value for key, value in given.items()}
    if not any(isinstance(value, xr.DataArray | pd.Series) for value in (parent, *given.values())):
        return parent, given
    given = {key: along_node(value) for key, value in given.items()}
    found = dict(given)
    arrays = {key: value for key, value in given.items() if isinstance(value, xr.DataArray)}
    keys = _labels_of(parent)
    if keys and _holds_ids(parent):
        parent = locate(keys[0], parent.values)
    rows = [*keys, *(v.index for v in given.values() if isinstance(v, pd.Series))][:1]
    # An array of the same tree brings its own ids, in the right order.
    keys += [a.get_index("node") for a in arrays.values() if _has_parents(a, parent)][:1]
    keys.append(pd.RangeIndex(np.size(parent)))
    if "name" in arrays:
        found["name"] = arrays["name"] = _on_nodes("name", arrays["name"], keys)
    names = [pd.Index(np.array(found["name"], object).ravel())] if "name" in given else []
    names = [index for index in names if index.inferred_type == "string"]
    for key, value in given.items():
        if key in arrays and key != "name":
            arrays[key] = _on_nodes(key, value, keys + names)
        elif isinstance(value, pd.Series):
            # Columns of one table share an index, whatever its order. Any other order is undone.
            order = [index for index in rows if len(index) == len(value)]
            if fitting := [index for index in names + order if _fits(value.index, index)]:
                found[key] = value.reindex(fitting[0])
    for dim in {dim for array in arrays.values() for dim in array.indexes} - {"node"}:
        arrays |= _along(dim, arrays, given.get(str(dim)))
    for array in arrays.values():
        times = array.indexes.get("time")
        if times is not None and not times.equals(pd.RangeIndex(len(times))):
            clock = np.broadcast_to(times, (np.size(parent), len(times))).copy()
            found.setdefault("clock", clock)
        further = set(array.dims) - {"node", "time"}
        labels = {str(k): v for k, v in array.coords.items() if v.dims and set(v.dims) <= further}
        found = labels | found
    return parent, found | arrays


def along_node(value: Any) -> Any:
    """Turn a pandas Series whose index is called 'node', as from `to_series`, into a DataArray."""
    labelled = isinstance(value, pd.Series) and value.index.name == "node"
    return xr.DataArray(value.to_numpy(), {"node": value.index}) if labelled else value


def _holds_ids(parent: Any) -> bool:
    """Tell whether `parent` was taken from a dataset, and so holds ids and not positions."""
    if isinstance(parent, xr.DataArray):
        return "parent" in parent.coords
    named = (parent.index.name, parent.name) == ("node", "parent") and parent.dtype.kind == "i"
    return bool(named and parent.isin([-1, *parent.index]).all())


def _is_wrapped(value: Any) -> bool:
    """Tell whether this is a pair `(dims, array)` whose array has those dims already."""
    pair = isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], xr.DataArray)
    return pair and value[1].dims == tuple(np.ravel(value[0]))


def _labels_of(value: Any) -> list["pd.Index[Any]"]:
    """Give a list with the value's labels along `node`, or an empty one."""
    if isinstance(value, xr.DataArray) and "node" in value.indexes:
        return [value.get_index("node")]
    return [value.index] if isinstance(value, pd.Series) else []


def _has_parents(array: xr.DataArray, parent: Any) -> bool:
    """Tell whether an array's coordinates describe the tree with these parent positions."""
    if "parent" not in array.coords or "node" not in array.indexes:
        return False
    return np.array_equal(locate(array.get_index("node"), array["parent"].values), parent)


def _fits(labels: "pd.Index[Any]", nodes: "pd.Index[Any]") -> bool:
    """Tell whether each label is that of a node, and appears once."""
    return bool(labels.is_unique and labels.isin(nodes).all())


def _on_nodes(key: str, array: xr.DataArray, keys: list["pd.Index[Any]"]) -> xr.DataArray:
    """Reindex an array to the first index in `keys` that holds all of its labels along `node`."""
    if "node" not in array.indexes:
        return array
    labels = array.get_index("node")
    for nodes in keys:
        if labels.equals(nodes):
            return array
        if _fits(labels, nodes):
            return array.reindex(node=nodes.rename("node"), fill_value=blank((), array.dtype)[()])
    raise TreeDataError(
        f"{key!r} has the labels {listing(labels, 3)} along 'node', which are not the nodes' ids "
        f"or names, once each. Give {Option('name')}, or give the array's .values to take them "
        "in their order."
    )


def _along(dim: Hashable, arrays: dict[str, xr.DataArray], given: Any) -> dict[str, xr.DataArray]:
    """Give the arrays that are labelled along `dim`, all in one order.

    Times are sorted. Other labels follow `given`, the user's labels for that dim, or else the first
    array.
    """
    aligned = {key: array for key, array in arrays.items() if dim in array.indexes}
    labels = next(iter(aligned.values())).get_index(dim)
    if dim == "time":
        labels = labels.sort_values()
    elif given is not None and not isinstance(given, tuple):
        stated = pd.Index(np.asarray(given))
        labels = stated if stated.isin(labels).any() else labels  # Else they are new names.
    for key, array in aligned.items():
        if not (index := array.get_index(dim)).equals(labels):
            if len(index) != len(labels) or not _fits(index, labels):
                raise TreeDataError(
                    f"The labels of {key!r} along {dim!r} differ from those of the others, "
                    f"{listing(labels, 3)}. Select the same ones in all."
                )
            aligned[key] = array.isel({dim: index.get_indexer(labels)})
    return aligned
