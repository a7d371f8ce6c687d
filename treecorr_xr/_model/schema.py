"""What makes an `xarray.Dataset` tree-shaped."""

import sys
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._errors import TreeDataError, listing
from .._messages import Call, Phrase
from .._typing import Array, Bools, Ints
from . import generations, topology
from .renumbering import is_renumbered, is_resampled
from .series_faults import check_overrun


class Field(NamedTuple):
    """A coordinate with a fixed meaning."""

    dims: tuple[str, ...]
    kinds: str  # the NumPy dtype kinds that it may have; empty for any
    meaning: str


FIELDS = {
    "node": Field(("node",), "iu", "a unique id"),
    "parent": Field(("node",), "iu", "the parent's id, -1 for a root"),
    "node_generation": Field(("node",), "iu", "the node's generation"),
    "generation": Field(("generation",), "iu", "the generations that count"),
    "time": Field(("time",), "iu", "the position of an observation inside its node"),
    "n_obs": Field(("node",), "iu", "the length of the node's series"),
    "name": Field(("node",), "", "the node's label"),
    "lineage": Field(("node",), "", "the lineage that the node belongs to"),
    "branch_length": Field(("node",), "iuf", "the length of the branch above the node"),
    "clock": Field(("node", "time"), "iufmM", "the real time of an observation"),
    "source_node": Field(("node",), "iu", "the id of the node before flattening"),
    "source_parent": Field(("node",), "iu", "the id of that node's parent"),
    "source_time": Field(("node",), "iu", "the position in that node's series"),
}
"""Every reserved name. A user's column or variable of such a name must be renamed."""

TREE_DIMS = frozenset({"node", "time", "generation"})
"""The dims of the data model. Any other, such as `gene`, is called a further dim."""

MAX_PADDING_BYTES = 2**31
"""Padding beyond this size is refused if it also outweighs the data `MAX_PADDING_RATIO` times."""
MAX_PADDING_RATIO = 20


def check_padding(n_nodes: int, longest: int, n_values: int, n_variables: int = 1) -> None:
    """Refuse series so uneven that padding them to one length would exhaust memory."""
    cells = int(n_nodes) * int(longest)
    wasted = (cells - n_values) * max(n_variables, 1) * 8
    if wasted > MAX_PADDING_BYTES and cells > MAX_PADDING_RATIO * n_values:
        raise TreeDataError(
            f"Padding {n_nodes:,} nodes to the longest series ({longest:,} observations) would "
            f"take {wasted / 2**30:,.1f} GiB for {n_values:,} observations. Leave out or shorten "
            "the longest series, or keep fewer variables."
        )


def blank(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Give an array of missing values that can take values of `dtype`: NaN, NaT or empty text."""
    if dtype.kind in "OUST":
        return np.full(shape, "", object)
    if dtype.kind in "mM":
        return np.full(shape, "NaT", dtype)
    return np.full(shape, np.nan, dtype if dtype.kind in "fc" else np.float64)


def last_values(variables: Iterable[xr.Variable], n_nodes: int, times: Ints) -> Ints:
    """Give the `n_obs` at which each node's series end with their last value, and at least 1."""
    ends = np.full(n_nodes, min(len(times), 1))
    for variable in variables:
        if {"node", "time"} <= set(variable.dims) and variable.dtype.kind != "O" and len(times):
            present = variable.notnull().any(set(variable.dims) - {"node", "time"})
            ends = np.maximum(ends, (present * xr.Variable("time", times + 1)).max("time").values)
    return ends


def is_lazy(variable: xr.Variable) -> bool:
    """Tell whether a variable that is about to be read is a dask array. `chunks` is far slower."""
    return hasattr(variable.data, "__dask_graph__")


def numeric_variables(ds: xr.Dataset) -> list[Hashable]:
    """Name the data variables that a statistic can use."""
    return [
        name
        for name in ds.data_vars
        if name not in FIELDS
        and "node" in ds.variables[name].dims
        and ds.variables[name].dtype.kind in "biuf"
    ]


def in_time_order(ds: xr.Dataset) -> xr.Dataset:
    """Undo a reordering of the `time` dimension."""
    if "time" in ds.dims and not ds.get_index("time").is_monotonic_increasing:
        return ds.sortby("time")
    return ds


def series_lengths(ds: xr.Dataset) -> Ints:
    """Count the observations that each node still has, given that `time` is in order.

    This is `n_obs` until some times are selected away.
    """
    return np.searchsorted(ds.get_index("time"), ds.variables["n_obs"].values).astype(np.int64)


def observed_frames(ds: xr.Dataset) -> Bools:
    """Mark the observations that are not padding, as (node, time). `time` must be in order.

    A dataset without series has one observation for each node.
    """
    if "time" not in ds.dims:
        return np.ones((ds.sizes["node"], 1), bool)
    return np.asarray(np.arange(ds.sizes["time"]) < series_lengths(ds)[:, None])


def describer(ds: xr.Dataset) -> topology.Describe:
    """Give a function that turns a node's position into its name, or its id if it has none."""

    def describe(position: int) -> object:
        name = ds.variables["name"][position].values.item() if "name" in ds.variables else ""
        return name or int(ds.get_index("node")[position])

    return describe


def check_layout(ds: xr.Dataset) -> None:
    """Check names, dims and types. No array is read, so this is cheap and keeps dask lazy."""
    _refuse(list(_layout_problems(ds)))


def tree_shaped(ds: xr.Dataset, *, keep_scalar: bool = False) -> xr.Dataset:
    """Put back what ordinary xarray work took from the layout, and check it.

    Every public function starts here. A dataset that needs no repair is returned as it is. The
    scalar `generation` of `sel(generation=3)` gets its dim back, unless `keep_scalar`.
    """
    for dim in ("node", "time", "generation"):  # After drop_indexes, positions would pass for ids.
        if dim in ds.variables and ds.variables[dim].dims == (dim,) and dim not in ds.xindexes:
            ds = ds.set_xindex(dim)
    if "parent" in ds.variables and not {"node_generation", "generation"} & set(ds.variables):
        ds = _completed(ds)
    ds = generations.restored(without_quantities(ds))
    if "generation" in ds.coords and ds.variables["generation"].dims == () and not keep_scalar:
        ds = ds.assign_coords(generation=ds.variables["generation"].values[None])
    if "time" in ds.coords and ds.variables["time"].dims == ("node",):
        ds = ds.drop_vars("time")  # isel(time=ds.n_obs - 1)
    check_layout(ds)
    if is_renumbered(ds):
        raise TreeDataError(
            "'node' has new ids, but 'parent' still holds the old ones, so they describe another "
            "tree. Assign both at once, or keep the ids and put your own labels in 'name'. To "
            f"number the nodes from 0, give the dataset as it was to {Call('concat')}, in a list."
        )
    return _with_counted_lengths(ds) if is_resampled(ds) else ds


def without_quantities(ds: xr.Dataset, units: dict[Hashable, Any] | None = None) -> xr.Dataset:
    """Replace pint's quantities by their numbers, with the unit in `attrs["units"]`.

    A variable that is in `units` is converted to that unit. The others' units are added to it.
    """
    if "pint" not in sys.modules:
        return ds
    units = {} if units is None else units
    counts = {*ds.xindexes, "parent", "node_generation", "n_obs"}
    for name, variable in list(ds.variables.items()):
        # An empty slice shows the type of the array, and reads nothing from a file.
        if name not in counts and hasattr(variable[(slice(0),) * variable.ndim].data, "m_as"):
            unit = units.setdefault(name, variable.data.units)
            if not variable.data.is_compatible_with(unit):
                found = listing([str(unit), str(variable.data.units)])
                raise TreeDataError(f"{name!r} has the units {found}, which cannot be converted.")
            plain = variable.dims, variable.data.m_as(unit), variable.attrs | {"units": str(unit)}
            ds = ds.assign_coords({name: plain}) if name in ds.coords else ds.assign({name: plain})
    return ds


def _with_counted_lengths(ds: xr.Dataset) -> xr.Dataset:
    """Set `n_obs` so that each node's series ends at its last value."""
    series, times = (ds.variables[name] for name in numeric_variables(ds)), ds["time"].values
    n_obs = last_values(series, ds.sizes["node"], times)
    return ds.assign_coords(time=times, n_obs=("node", n_obs))


def _completed(ds: xr.Dataset) -> xr.Dataset:
    """Add the generations, and any missing ids and `n_obs`, to a dataset that was built by hand."""
    ds = ds.set_coords([name for name in ds.data_vars if name in FIELDS])
    if "node" in ds.dims and "node" not in ds.variables:
        ds = ds.assign_coords(node=np.arange(ds.sizes["node"]))
    _refuse(list(_layout_problems(ds, complete=False)))
    parent, stated = topology.parent_positions(ds), ds.variables["parent"].values
    if (absent := (parent < 0) & (stated >= 0)).any():
        raise TreeDataError(
            f"'parent' holds {listing(np.unique(stated[absent]))}, but no node has that id. If "
            f"these are positions, build the dataset with {Call('from_parents')}. If those parents "
            "were not seen, give their children the parent -1."
        )
    depth = topology.depths_and_roots(parent, describer(ds))[0] + ("time" in ds.dims)
    if "time" in ds.dims and "n_obs" not in ds.variables:
        ds = _with_counted_lengths(ds)
    ds = ds.assign_coords(node_generation=("node", depth), generation=np.unique(depth))
    return generations.with_generation_index(ds)


def validate(ds: xr.Dataset) -> xr.Dataset:
    """Return the dataset if it is tree-shaped; otherwise raise one error that lists every fault.

    Series must also end where `n_obs` says. Of a lazy one, only the first chunk is read.

    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0, 0], {"x": [1.0, 2.0, 3.0]})
    >>> ds.treecorr.validate() is ds
    True
    """
    check_layout(ds)
    _refuse(list(_value_problems(ds)))
    check_lengths(ds, numeric_variables(ds))
    return ds


def _refuse(problems: list[str]) -> None:
    """Raise one error that lists the problems, if there are any."""
    if len(problems) == 1:
        raise TreeDataError(problems[0])
    if problems:
        raise TreeDataError("\n- ".join(["The dataset is not tree-shaped:", *problems]))


def _layout_problems(ds: xr.Dataset, *, complete: bool = True) -> Iterator[str]:
    """Describe each missing or misshapen coordinate. Unless `complete`, some may be missing."""
    if "node" not in ds.dims:
        remedy = Phrase(
            " Build it with tc.from_parents, tc.from_table or tc.read, and select nodes with a "
            "list: ds.isel(node=[0]).",
            r="",
            command="",
        )
        yield f"The dataset has no 'node' dimension.{remedy}"
        return
    required = ["node", "parent", "node_generation", "generation"] + ["n_obs"] * ("time" in ds.dims)
    for name in required if complete else ():
        if name not in ds.variables:
            what = Phrase("coordinate", r="column", command="variable")
            how = Phrase(" with ds.assign_coords", r="", command="")
            yield (
                f"The {what} {name!r} ({FIELDS[name].meaning}) is missing. "
                f"Restore it{how}, or build the dataset anew."
            )
    for name, field in FIELDS.items():
        if name not in ds.variables:
            continue
        variable = ds.variables[name]
        needed = {"node"} & set(field.dims)
        if not needed <= set(variable.dims) <= set(field.dims):
            yield (
                f"{name!r} has dims {variable.dims} but needs {field.dims}: "
                f"it holds {field.meaning}."
            )
        elif field.kinds and variable.size and variable.dtype.kind not in field.kinds:
            kind = "integers" if field.kinds == "iu" else "numbers"
            other = f" {Call('from_table')} takes any ids." * (name in ("node", "parent"))
            yield f"{name!r} must hold {kind} ({field.meaning}), not {variable.dtype}.{other}"


def _value_problems(ds: xr.Dataset) -> Iterator[str]:
    """Describe negative counts, repeated labels and cycles among the parents."""
    ids = ds.get_index("node")
    for name, least in {"node": 0, "parent": -1, "node_generation": 0, "n_obs": 0}.items():
        if name in ds.variables and (low := ds.variables[name].values < least).any():
            yield f"{name!r} must be at least {least}, but is not at nodes {listing(ids[low])}."
    for name in ("generation", "time"):
        if name in ds.dims:
            index = ds.get_index(name)
            if not index.is_unique or (index < 0).any():
                yield f"The values of {name!r} must be distinct and not negative."
    try:
        topology.top_down(topology.parent_positions(ds), describer(ds))
    except TreeDataError as error:
        yield str(error)


def check_lengths(ds: xr.Dataset, names: Iterable[Hashable]) -> None:
    """Refuse series that contradict `n_obs`. Of a lazy variable, only the first chunk is read."""
    ds = in_time_order(ds)
    for name in names:
        variable = ds.variables[name]
        if {"node", "time"} <= set(variable.dims) and variable.size:
            part = {dim: slice(sizes[0]) for dim, sizes in variable.chunksizes.items()}
            first = variable.isel(part | {"time": slice(None)}).transpose(..., "node", "time")
            values = first.values.reshape(-1, *first.shape[-2:])
            n_obs = ds.variables["n_obs"][: first.sizes["node"]].values
            check_overrun(values, ds.get_index("time").to_numpy(), n_obs)
