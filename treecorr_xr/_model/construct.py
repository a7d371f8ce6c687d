"""Build a tree-shaped dataset from arrays. Every reader ends here."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import TreeDataError, listing
from .._messages import Call, Phrase
from .._typing import Array, Ints
from . import topology
from .frames import with_skipped_frames
from .labelled import by_position
from .renumbering import marked
from .schema import FIELDS, blank, check_layout, check_padding, last_values, without_quantities


def from_parents(
    parent: ArrayLike,
    data: Mapping[str, Any] | None = None,
    *,
    name: ArrayLike | None = None,
    lineage: ArrayLike | None = None,
    branch_length: ArrayLike | None = None,
    clock: Any = None,
    n_obs: ArrayLike | None = None,
    generation: ArrayLike | None = None,
    root_generation: int | None = None,
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Build a dataset from each node's parent. The nodes get the ids 0, 1, 2, ...

    Parameters
    ----------
    parent
        The position of each node's parent, with -1 for a root.
    data
        The variables. Each is an array (node) or (node, time), one list per node of any length,
        or a pair `(dims, array)` for further dims. A DataArray is matched by its labels along
        `node`, which are ids or names, and keeps those of its further dims. So is a pandas Series
        whose index holds names or is called "node". Other Series are aligned with the first.
    name, lineage, branch_length
        One value per node. `lineage` may be one label for all.
    clock
        The real time of each observation, shaped like a variable. Where it shows that regular
        frames were skipped, they are inserted with missing values.
    n_obs
        The length of each node's series. By default a series ends at its last value.
    generation
        Each node's generation. By default it is the depth plus `root_generation`.
    root_generation
        By default 0 where nodes hold one value and 1 where they hold series.
    coords
        Further coordinates: a condition per node for `by=`, or the labels of a further dim.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0, 0], {"size": [[1.0, 2.0], [1.1], [0.9, 1.4, 1.9]]})
    >>> ds.n_obs.values, ds.node_generation.values
    (array([2, 1, 3]), array([1, 2, 2]))
    """
    data, coords = dict(data or {}), dict(coords or {})
    if reserved := [key for key in (*data, *coords) if key in FIELDS]:
        raise TreeDataError(
            f"{listing(reserved)} cannot name a variable: the data model uses that name. "
            "Rename it, or pass it as the keyword of that name."
        )
    if both := sorted(data.keys() & coords.keys()):
        raise TreeDataError(f"{listing(both)} is in both data and coords. Keep one.")
    fields = {"name": name, "lineage": lineage, "branch_length": branch_length, "clock": clock}
    fields |= {"n_obs": n_obs, "generation": generation}
    given = data | coords | {key: value for key, value in fields.items() if value is not None}
    parent, coords = by_position(parent, given)
    data = {key: coords.pop(key) for key in data}
    coords = {key: coords[key] for key in (*given, *coords) if key in coords}
    n_obs, generation = coords.pop("n_obs", None), coords.pop("generation", None)
    parents = _integers("parent", parent, None, least=-1)
    n = len(parents)
    if (beyond := np.flatnonzero(parents >= n)).size:
        raise TreeDataError(
            f"Nodes {listing(beyond)} have the parents {listing(parents[beyond])}, but there are "
            f"only {n} nodes. Give positions from 0, or use {Call('from_table')} for ids."
        )
    if lineage is not None and np.ndim(lineage) == 0:
        coords["lineage"] = np.full(n, lineage, object if isinstance(lineage, str) else None)

    listed: list[Ints] = []
    variables = {key: _variable(key, value, n, listed) for key, value in data.items()}
    further = {dim for v in variables.values() for dim in v.dims}
    labels = {
        key: xr.Variable(key, value)
        if key in further and not isinstance(value, tuple | xr.DataArray)
        else _variable(key, value, n, listed)
        for key, value in coords.items()
    }
    series = [v for v in (*variables.values(), *labels.values()) if "time" in v.dims]
    if series:
        labels |= _time_coords(series, n, n_obs, listed)
    elif n_obs is not None:
        raise TreeDataError("n_obs was given, but no variable has the shape (node, time).")

    def describe(i: int) -> object:
        return labels["name"].values[i] or i if "name" in labels else i

    depth, _ = topology.depths_and_roots(parents, describe)
    if generation is None:
        first = bool(series) if root_generation is None else root_generation
        generations = depth + _integers("root_generation", [first], 1, least=0)
    elif root_generation is None:
        generations = _integers("generation", generation, n, least=0)
    else:
        raise ValueError("Give generation or root_generation, not both.")
    try:
        ds = xr.Dataset(variables, tree_coords(np.arange(n), parents, generations) | labels)
    except ValueError as error:
        raise TreeDataError(f"The variables do not fit together: {error}") from None
    check_layout(ds)
    return marked(with_skipped_frames(without_quantities(ds)))


def dataset_of(
    variables: Mapping[Any, Any], data: Collection[Any], attrs: Any = (), indexes: Any = None
) -> xr.Dataset:
    """Build a dataset from variables that are aligned already, faster than `xr.Dataset` does.

    The variables named in `data` become data variables, and the rest coordinates. Without
    `indexes`, the dims get the default ones.
    """
    ds = xr.Coordinates(variables, indexes).to_dataset().reset_coords(data)
    ds.attrs = attrs
    return ds


def tree_coords(ids: Ints, parent: Ints, generations: Ints) -> dict[str, Any]:
    """Give the four coordinates that every dataset has."""
    return {
        "node": ids,
        "parent": ("node", parent),
        "node_generation": ("node", generations),
        "generation": np.sort(pd.unique(generations)),
    }


def pad_series(values: Array, lengths: Ints) -> Array:
    """Lay out the series that follow one another in `values` as a padded (node, time, ...)."""
    longest = int(lengths.max(initial=0))
    shape = (len(lengths), longest, *values.shape[1:])
    if len(values) == len(lengths) * longest:
        return values.reshape(shape)
    check_padding(len(lengths), longest, len(values), int(np.prod(values.shape[1:])))
    padded = blank(shape, values.dtype)
    padded[np.arange(longest) < lengths[:, None]] = values
    return padded


def _integers(what: str, values: ArrayLike, n: int | None, *, least: int) -> Ints:
    """Check that there are `n` whole numbers from `least` up, and give them as int64."""
    array = np.asarray(_unmasked(values))
    if array.ndim != 1 or (n is not None and len(array) != n):
        raise TreeDataError(f"{what} needs one value per node, but has the shape {array.shape}.")
    if array.dtype.kind not in "biuf":
        raise TreeDataError(
            f"{what} must hold whole numbers, not {array.dtype}. {Call('from_table')} takes "
            "any ids."
        )
    bad = np.flatnonzero(~((array >= least) & (array < 2.0**63) & (array == np.floor(array))))
    if bad.size:
        raise TreeDataError(
            f"{what} must hold whole numbers from {least} up, but has {listing(array[bad])} "
            f"at positions {listing(bad)}."
        )
    return array.astype(np.int64)


def _variable(key: str, value: Any, n: int, listed: list[Ints]) -> xr.Variable:
    """Turn one of the arrays that `from_parents` accepts into a variable on n nodes.

    A list of series of unequal lengths is padded, and those lengths are appended to `listed`.
    """
    if hasattr(value, "m_as"):  # A quantity of pint.
        variable = _variable(key, value.magnitude, n, listed)
        variable.attrs["units"] = str(value.units)
    elif isinstance(value, xr.DataArray | xr.Variable):
        variable = xr.Variable(value.dims, value.data, value.attrs)
    elif _has_dims(value):
        variable = xr.Variable(value[0], _array(value[1]), *value[2:])
    else:
        value = _unmasked(value)
        if isinstance(value, list | tuple) and len({np.size(row) for row in _rows(value)}) > 1:
            listed.append(np.array([np.size(row) for row in value], np.int64))
            value = pad_series(np.concatenate([np.ravel(row) for row in value]), listed[-1])
        array = _array(value)
        if array.ndim not in (1, 2):
            raise TreeDataError(
                f"{key!r} has {array.ndim} dims. Give an array (node) or (node, time), "
                "or name the dims: (('node', 'gene'), array)."
            )
        variable = xr.Variable(("node", "time")[: array.ndim], array)
    if variable.sizes.get("node", n) != n:
        raise TreeDataError(f"{key!r} has {variable.sizes['node']} values for {n} nodes.")
    return variable


def _has_dims(value: Any) -> bool:
    """Tell whether a value has xarray's form `(dims, array)`."""
    if not (isinstance(value, tuple) and len(value) in (2, 3)) or np.isscalar(value[1]):
        return False
    dims = value[0]
    return isinstance(dims, str | tuple | list) and all(isinstance(dim, str) for dim in dims)


def _rows(value: list[Any] | tuple[Any, ...]) -> list[Any] | tuple[Any, ...]:
    """Give a list's items if some are series, and nothing if all are single values."""
    return value if any(isinstance(row, list | tuple | np.ndarray) for row in value) else ()


def _unmasked(value: Any) -> Any:
    """Replace masked entries by missing values, in an array or in the items of a list."""
    if isinstance(value, np.ma.MaskedArray):
        filled = blank(value.shape, value.dtype)
        np.copyto(filled, value.data, where=~np.ma.getmaskarray(value))
        return filled[()]
    nested = (np.ma.MaskedArray, list, tuple)
    if isinstance(value, list | tuple) and any(issubclass(t, nested) for t in {*map(type, value)}):
        return [_unmasked(item) for item in value]
    return value


def _array(value: Any) -> Any:
    """Convert to NumPy, with text as objects. Arrays of dask and pint stay as they are."""
    if hasattr(value, "__dask_graph__") or hasattr(value, "m_as"):  # dask, or pint
        return value
    value = _unmasked(value)
    # Fixed-width text would pad every label to the longest, so text is held as objects.
    listed_text = isinstance(value, list | tuple) and value and isinstance(value[0], str)
    array = np.asarray(value, object if listed_text else None)
    if array.dtype.kind in "UT":
        return array.astype(object)
    if array.dtype.kind == "O":
        kind = pd.api.types.infer_dtype(array.ravel())
        if kind in ("floating", "mixed-integer-float", "integer"):
            return pd.to_numeric(array.ravel()).reshape(array.shape)
    return array


def _time_coords(
    series: list[xr.Variable], n: int, n_obs: ArrayLike | None, listed: list[Ints]
) -> dict[str, xr.Variable]:
    """Give `time` and `n_obs`, after checking that the series agree in length."""
    longest = series[0].sizes["time"]
    if any(v.sizes["time"] != longest for v in series) or any(
        not np.array_equal(lengths, listed[0]) for lengths in listed
    ):
        raise TreeDataError(
            f"The variables' series differ in length. Put {Phrase('NaN', r='NA')} where a value "
            "is missing."
        )
    if n_obs is None and listed:
        lengths = listed[0]
    elif n_obs is None:
        lengths = last_values(series, n, np.arange(longest))
    else:
        lengths = _integers("n_obs", n_obs, n, least=0)
        if (bad := np.flatnonzero(lengths > longest)).size:
            raise TreeDataError(
                f"n_obs exceeds the {longest} times of the arrays at nodes {listing(bad)}."
            )
    return {"time": xr.Variable("time", np.arange(longest)), "n_obs": xr.Variable("node", lengths)}
