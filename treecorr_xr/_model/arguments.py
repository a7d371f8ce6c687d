"""Let a DataArray stand wherever the name of a variable may."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._messages import Call
from .names import free_name
from .schema import blank, without_quantities

_IDENTITY = ("name", "lineage", "parent", "n_obs")


def with_arrays_named(
    ds: xr.Dataset, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> tuple[xr.Dataset, list[Any], dict[str, Any]]:
    """Add the arguments that are DataArrays on nodes to the dataset, and replace them by names.

    Arrays inside a list or tuple count too. Returns the dataset, the arguments and the keywords.
    """
    arrays: dict[Hashable, xr.DataArray] = {}

    def replaced(value: Any, fallback: str) -> Any:
        if type(value) in (list, tuple):
            return type(value)(name_of(item, fallback) for item in value)
        return name_of(value, fallback)

    def name_of(value: Any, fallback: str) -> Any:
        """Give the name for an array on nodes, and note it in `arrays`. Pass other values on."""
        if not (isinstance(value, xr.DataArray) and "node" in value.dims):
            return value
        name = _label(value, ds, fallback)
        if name in ds.variables and ds.variables[name] is value.variable:
            return name
        name = free_name(str(name), {*ds.variables, *ds.dims, *arrays}, "′")
        arrays[name] = on_the_nodes_of(ds, value, name)
        return name

    names = [replaced(value, "xy"[min(k, 1)]) for k, value in enumerate(args)]
    keywords = {key: replaced(value, key) for key, value in kwargs.items()}
    return without_quantities(_assigned(ds, arrays)) if arrays else ds, names, keywords


def _label(array: xr.DataArray, ds: xr.Dataset, fallback: str) -> Hashable:
    """Give the array's name, with the labels that it was selected by, as in "level[gene=a]"."""
    name = fallback if array.name is None else array.name
    picked = [f"{k}={v.values}" for k, v in array.coords.items() if k in ds.dims and not v.dims]
    return f"{name}[{', '.join(picked)}]" if picked else name


def on_the_nodes_of(ds: xr.Dataset, array: xr.DataArray, name: Hashable) -> xr.DataArray:
    """Reindex an array to the dataset's nodes and times, and refuse one from another tree."""
    for dim in ("node", "time"):
        if dim in array.dims and dim not in ds.dims:
            raise TreeDataError(f"{name!r} is a series, but the dataset has none. Reduce it too.")
        if dim in array.dims and dim not in array.indexes and array.sizes[dim] != ds.sizes[dim]:
            raise TreeDataError(
                f"{name!r} has {array.sizes[dim]} values along {dim!r}, but the dataset has "
                f"{ds.sizes[dim]}."
            )
    array = _with_ids(ds, array, name)
    if "node" in array.indexes:
        place = array.get_index("node").get_indexer(ds.get_index("node"))
        shared = place >= 0
        differing = [
            key
            for key in _IDENTITY
            if key in ds.variables
            and key in array.coords
            and not array[key].variable[place[shared]].equals(ds.variables[key][shared])
        ]
        if differing or not shared.any():
            raise TreeDataError(
                f"{name!r} belongs to other nodes: it differs from the dataset in "
                f"{listing(differing or ['node'])}. Join two lineages with {Call('pair')} first."
            )
    indexes = {dim: ds.get_index(dim) for dim in ("node", "time") if dim in array.indexes}
    return array.reset_coords(drop=True).reindex(
        indexes, fill_value=blank((), array.dtype)[()], copy=False
    )


def _with_ids(ds: xr.Dataset, array: xr.DataArray, name: Hashable) -> xr.DataArray:
    """Index an array by node id, if its index holds names or was dropped."""
    ids = ds.get_index("node")
    if "node" not in array.indexes:
        return array.assign_coords(node=ids) if set(_IDENTITY) & set(array.coords) else array
    labels = array.get_index("node")
    if not labels.is_unique:
        repeats = listing(labels[labels.duplicated()].unique())
        raise TreeDataError(f"{name!r} has several values for the nodes {repeats}. Keep one each.")
    if labels.inferred_type != "string" or "name" not in ds.variables:
        return array
    place = labels.get_indexer(pd.Index(ds.variables["name"].values))
    return array.isel(node=place[place >= 0]).assign_coords(node=ids[place >= 0])


def _assigned(ds: xr.Dataset, arrays: dict[Hashable, xr.DataArray]) -> xr.Dataset:
    """Add the arrays to the dataset.

    If their labels along a further dim differ from the dataset's, the dataset's variables on that
    dim are dropped.
    """
    try:
        added = xr.Dataset(dict(zip(arrays, xr.align(*arrays.values(), join="exact"), strict=True)))
    except ValueError:
        raise TreeDataError(
            f"{listing(arrays)} have different labels along a dim. Select the same ones, or "
            "rename the dim in one of them to get every pair."
        ) from None
    further = [dim for dim in added.dims if dim in ds.dims and dim not in ("node", "time")]
    other = [dim for dim in further if not added.get_index(dim).equals(ds.get_index(dim))]
    return ds.drop_dims(other).assign(added)
