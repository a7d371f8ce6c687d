"""Join datasets into one forest."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._messages import Call, Option
from .._typing import Array
from .construct import tree_coords
from .notes import notes_of
from .renumbering import marked
from .schema import (
    TREE_DIMS,
    blank,
    check_padding,
    in_time_order,
    series_lengths,
    tree_shaped,
    without_quantities,
)
from .topology import parent_positions

_REBUILT = ("node", "parent", "node_generation", "generation", "time", "n_obs", "lineage")


def concat(
    datasets: Iterable[xr.Dataset] | Mapping[Any, xr.Dataset] | xr.DataTree,
    lineages: Sequence[Any] | None = None,
) -> xr.Dataset:
    """Join datasets into one, in memory. Nodes are renumbered and series are padded.

    `lineages`, the keys of a dict, or the paths in a DataTree give one label per dataset.
    If a dataset held several lineages, the old labels stay in the coordinate `source_lineage`.
    Without new labels, the datasets keep theirs if no two share one. Otherwise they are numbered
    from 0, as "0:old label" if any holds several.

    A variable that only some datasets have is missing in the others. Quantities of pint are
    converted to the first dataset's unit.

    >>> import treecorr_xr as tc
    >>> a = tc.from_parents([-1, 0], {"x": [1.0, 2.0]})
    >>> both = tc.concat([a, a], lineages=["control", "treated"])
    >>> both.parent.values.tolist(), both.lineage.values.tolist()
    ([-1, 0, -1, 2], ['control', 'control', 'treated', 'treated'])
    """
    if isinstance(datasets, xr.DataTree):
        groups = datasets.subtree_with_keys
        datasets = {path: group.to_dataset() for path, group in groups if group.has_data}
        datasets = {path: ds for path, ds in datasets.items() if "node" in ds.dims}
    if isinstance(datasets, Mapping) and not isinstance(datasets, xr.Dataset):
        if lineages is not None:
            raise ValueError(f"The keys name the lineages, so leave out {Option('lineages')}.")
        labels = ["/".join(map(str, key)) if isinstance(key, tuple) else key for key in datasets]
        return concat(cast(list[xr.Dataset], list(datasets.values())), labels)
    if isinstance(datasets, xr.Dataset) or not (parts := list(datasets)):
        raise ValueError("concat needs a list of at least one dataset.")
    units: dict[Hashable, Any] = {}
    parts = [part.to_dataset() if isinstance(part, xr.DataTree) else part for part in parts]
    parts = [in_time_order(tree_shaped(without_quantities(part, units))) for part in parts]
    if len({"time" in part.dims for part in parts}) > 1:
        raise TreeDataError(
            "Some datasets hold series and some hold one value per node. "
            f"Reduce the series first, for example with {Call('cycles')}."
        )
    parts = _align_further_dims(parts)
    sizes = [part.sizes["node"] for part in parts]
    generations = np.concatenate([part.variables["node_generation"].values for part in parts])
    coords = tree_coords(
        np.arange(sum(sizes)), _parents(parts, sizes), generations.astype(np.int64)
    )
    coords["generation"] = _generations(parts)
    coords |= _lineages(parts, lineages)

    names = dict.fromkeys(n for part in parts for n in part.variables if n not in _REBUILT)
    longest = max(part.sizes.get("time", 0) for part in parts)
    if "time" in parts[0].dims:
        n_obs = np.concatenate([series_lengths(part) for part in parts])
        check_padding(len(n_obs), longest, int(n_obs.sum()), len(names))
        coords |= {"time": np.arange(longest), "n_obs": ("node", n_obs)}
    data: dict[Hashable, xr.Variable] = {}
    for name in names:
        if name not in coords:
            is_coord = any(name in part.coords for part in parts)
            (coords if is_coord else data)[name] = _join(name, parts, longest)  # type: ignore[index]
    if "source_node" in coords:
        _separate_sources(coords, sizes)
    attrs = _common_attrs([part.attrs for part in parts]) | notes_of(parts)
    return marked(xr.Dataset(data, coords, attrs))


def _parents(parts: list[xr.Dataset], sizes: list[int]) -> Array:
    """Give the new ids of the parents. Sisters whose mother is absent share an unused id."""
    parent = np.concatenate([parent_positions(part) for part in parts])
    stated = np.concatenate([part.variables["parent"].values for part in parts])
    start = np.repeat(np.cumsum([0, *sizes[:-1]]), sizes)
    orphans = np.flatnonzero((parent < 0) & (stated >= 0))
    parent = np.where(parent < 0, -1, parent + start)
    families = np.stack([start[orphans], stated[orphans]])
    _, family, size = np.unique(families, axis=1, return_inverse=True, return_counts=True)
    parent[orphans] = np.where(size[family] > 1, len(parent) + family, -1)
    return parent


def _align_further_dims(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Give all parts the same labels along dims such as `gene`."""
    if all(part.sizes.keys() <= TREE_DIMS for part in parts):
        return parts
    try:
        return list(xr.align(*parts, join="outer", exclude=TREE_DIMS, copy=False))
    except ValueError as error:
        raise TreeDataError(f"The datasets' further dims do not match: {error}") from None


def _generations(parts: list[xr.Dataset]) -> Array:
    """Give the generations that count in the result, or refuse selections that differ."""
    counted = [np.atleast_1d(part.variables["generation"].values) for part in parts]
    union = np.unique(np.concatenate(counted)).astype(np.int64)
    for k, (part, generations) in enumerate(zip(parts, counted, strict=True)):
        if len(generations) < len(union):
            revived = np.intersect1d(
                np.setdiff1d(union, generations), part.variables["node_generation"]
            )
            if revived.size:
                raise TreeDataError(
                    f"Dataset {k} leaves out the generations {listing(revived)}, which others "
                    "count. Select generations after joining, or the same ones in each."
                )
    return union


def _lineages(parts: list[xr.Dataset], given: Sequence[Any] | None) -> dict[str, Any]:
    """Give `lineage` labels that keep the parts apart, and any `source_lineage`."""
    sizes = [part.sizes["node"] for part in parts]
    old = [p.variables["lineage"].values if "lineage" in p.variables else None for p in parts]
    distinct = [pd.unique(labels) for labels in old if labels is not None]
    several = any(len(labels) > 1 for labels in distinct)
    filled = [np.full(n, "", object) if o is None else o for o, n in zip(old, sizes, strict=True)]
    if given is not None:
        if isinstance(given, str) or len(given) != len(parts):
            raise ValueError(f"lineages needs a list of {len(parts)} labels, one per dataset.")
        labels = _one_type([np.array([label]) for label in given])
        kept = {"source_lineage": ("node", _one_type(filled))} if several else {}
        return {"lineage": ("node", np.repeat(labels, sizes)), **kept}
    if len(distinct) == len(parts) and pd.Index(_one_type(distinct)).is_unique:
        return {"lineage": ("node", _one_type(filled))}
    numbers = np.repeat(np.arange(len(parts)), sizes)
    if several:
        return {"lineage": ("node", _text(numbers) + ":" + _text(_one_type(filled)))}
    return {"lineage": ("node", numbers)}


def _text(values: Array) -> Array:
    """Turn labels into text, and missing ones into empty text."""
    if values.dtype.kind == "O" and pd.api.types.infer_dtype(values) == "string":
        return values
    codes, labels = pd.factorize(values)
    return np.array([*map(str, labels), ""], object)[codes]


def _one_type(arrays: list[Array]) -> Array:
    """Join labels, as text unless all are numbers."""
    if all(a.dtype.kind in "biuf" for a in arrays):
        return np.concatenate(arrays)
    return np.concatenate([_text(a) for a in arrays])


def _join(name: Hashable, parts: list[xr.Dataset], longest: int) -> xr.Variable:
    """Join one variable along `node`, padded to the `longest` series."""
    found = [part.variables[name] for part in parts if name in part.variables]
    first = found[0]
    if "node" not in first.dims and all(first.equals(other) for other in found):
        return first
    if any(set(v.dims) != set(first.dims) for v in found):
        raise TreeDataError(f"{name!r} has different dims in the datasets. Rename or drop it.")
    if len({v.dtype.kind in "OUST" for v in found}) > 1:
        raise TreeDataError(f"{name!r} is text in some datasets only. Convert, rename or drop it.")
    units = {str(v.attrs["units"]) for v in found if "units" in v.attrs}
    if len(units) > 1:
        raise TreeDataError(f"{name!r} has the units {listing(sorted(units))}. Convert it to one.")
    # A label that differs between datasets, such as a scalar condition, becomes one per node.
    dims = ("node", *(dim for dim in first.dims if dim != "node"))
    n = sum(part.sizes["node"] for part in parts)
    shape = (n, *(longest if dim == "time" else first.sizes[dim] for dim in dims[1:]))
    dtype = np.result_type(*{np.dtype(object) if v.dtype.kind in "UST" else v.dtype for v in found})
    whole = len(found) == len(parts) and all(v.sizes.get("time", longest) == longest for v in found)
    joined = np.empty(shape, dtype) if whole else blank(shape, dtype)
    start = 0
    for part in parts:
        stop = start + part.sizes["node"]
        if name in part.variables:
            variable = part.variables[name]
            values = variable.values if variable.dims == dims else variable.set_dims(dims).values
            joined[(slice(start, stop), *map(slice, values.shape[1:]))] = values
        start = stop
    order = first.dims if "node" in first.dims else dims
    return xr.Variable(dims, joined, _common_attrs([v.attrs for v in found])).transpose(*order)


def _separate_sources(coords: dict[str, Any], sizes: list[int]) -> None:
    """Shift each dataset's source ids in place, so that `collapse` can tell their nodes apart."""
    source, above = coords["source_node"].values, coords["source_parent"].values
    if source.dtype.kind == "f":
        raise TreeDataError("Only some of the datasets are flattened. Flatten after joining.")
    step = max(source.max(initial=0), above.max(initial=0)) + 1
    shift = np.repeat(np.arange(len(sizes)) * step, sizes)
    source += shift
    above += np.where(above < 0, 0, shift)


def _common_attrs(attrs: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Keep the attributes on which all agree."""
    return {
        key: value
        for key, value in attrs[0].items()
        if all(key in other and np.array_equal(other[key], value) for other in attrs[1:])
    }
