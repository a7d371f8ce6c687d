"""Make a dataset fit the collection that it is appended to, or refuse it. Nothing here writes."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Phrase
from ..._model.schema import TREE_DIMS, in_time_order, is_lazy
from ..._typing import Array
from . import labels
from .layout import ArraySpec, State
from .preparing import SOURCES, Survey, batches
from .storage import Storage

Fixed = dict[str, xr.Variable]
"""The arrays without `node`."""
_KINDS = {"O": "text", "U": "text", "M": "dates", "m": "durations"}


def with_plain_time(ds: xr.Dataset) -> xr.Dataset:
    """Number the times 0..T-1 and count only the observations that are left, as `concat` does."""
    if "time" not in ds.dims:
        return ds
    ds = in_time_order(ds)
    n_obs = ds.variables["n_obs"]
    count = partial(np.searchsorted, ds.get_index("time").to_numpy())
    left = n_obs.data.map_blocks(count, dtype=np.intp) if is_lazy(n_obs) else count(n_obs.values)
    new = {"n_obs": xr.Variable("node", left.astype(n_obs.dtype), n_obs.attrs)}
    if "time" in ds.variables:
        time = ds.variables["time"]
        new["time"] = xr.Variable("time", np.arange(time.size, dtype=time.dtype), time.attrs)
    return ds.assign(new)


def aligned(ds: xr.Dataset, state: State, fixed: Fixed) -> xr.Dataset:
    """Check that the variables are like the stored ones, and order dims and labels as stored."""
    problems = _other_units("The dataset", state.attrs, ds.attrs)
    if extra := [name for name in ds.variables if name not in state.arrays]:
        problems.append(f"The store has no {listing(extra)}.")
    for name, spec in state.arrays.items():
        if (variable := ds.variables.get(name)) is None:
            problems.append(f"The dataset lacks {name!r}.")
        elif (new := _description(name, variable)) != (old := _description(name, spec)):
            problems.append(f"{name!r} holds {new}, but {old} in the store.")
        else:
            problems += _other_units(repr(name), spec.attrs, variable.attrs)
    if problems:
        raise TreeDataError(" ".join([*problems, "Convert the dataset, or use another store."]))
    for dim in (fixed.keys() & ds.sizes.keys()) - TREE_DIMS:
        stored, new_labels = pd.Index(fixed[dim].values), ds.get_index(dim)
        # Labels that are not just in another order are refused by `joined_fixed`.
        if not stored.equals(new_labels) and new_labels.is_unique and new_labels.isin(stored).all():
            ds = ds.isel({dim: new_labels.get_indexer(stored)})
    transposed = {
        name: ds.variables[name].transpose(*spec.dims)
        for name, spec in state.arrays.items()
        if name != "generation" and ds.variables[name].dims != spec.dims
    }
    return ds.assign(transposed) if transposed else ds


def _description(name: str, array: ArraySpec | xr.Variable) -> str:
    """Say what an append must leave as it is: the kind of values, the dims, and further sizes."""
    if name == "generation":  # It may be a scalar, after one was selected.
        return name
    kind = "labels" if name == "lineage" else _KINDS.get(np.dtype(array.dtype).kind, "numbers")
    dims = sorted(f"{d}" if d in TREE_DIMS else f"{d}: {n}" for d, n in array.sizes.items())
    return f"{kind} along ({', '.join(dims)})"


def _other_units(owner: str, stored: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Give a sentence for each attribute of units that differs between the store and new data."""
    return [
        f"{owner} has {key} {new[key]!r}, but the store has {stored[key]!r}."
        for key in stored
        if key.endswith(("units", "unit")) and key in new and new[key] != stored[key]
    ]


def joined_fixed(ds: xr.Dataset, survey: Survey, state: State, fixed: Fixed) -> Fixed:
    """Give the arrays without `node` as they will be after the append."""
    joined = dict(fixed)
    old, new = (np.atleast_1d(v["generation"].values) for v in (fixed, ds.variables))
    if disputed := (set(state.uncounted) & set(new)) | ((survey.generations - set(new)) & set(old)):
        raise TreeDataError(
            f"Only one of the store and the dataset leaves out the generations "
            f"{listing(sorted(disputed))}. Select the same ones in both, or after opening."
        )
    if not np.isin(new, old).all():
        union = np.union1d(old.astype(np.int64), new.astype(np.int64))
        joined["generation"] = xr.Variable("generation", union, fixed["generation"].attrs)
    for name, stored in fixed.items():
        if name == "generation":
            continue
        variable = ds.variables[name].to_base_variable()
        shared = {}
        if "time" in stored.dims:
            shared = {"time": slice(min(stored.sizes["time"], variable.sizes["time"]))}
            if variable.sizes["time"] > stored.sizes["time"]:
                joined[name] = xr.Variable(variable.dims, variable.values, stored.attrs)
        moved = "generation" in stored.dims and not np.array_equal(old, new)
        if moved or not stored.isel(shared).equals(variable.isel(shared)):
            raise TreeDataError(
                f"{name!r} differs from the stored {name!r}, and has no 'node' dimension to grow "
                "along. Give it the stored values, or store it with one value per node."
            )
    return joined


def check_labels(storage: Storage, state: State, ds: xr.Dataset, hits: Array) -> None:
    """Refuse a dataset that has a lineage label which is already stored.

    `hits` are the hashes of its labels that the store's index holds.
    """
    for _, batch in batches(ds, ["lineage"]):
        texts = np.array(labels.factorize(batch["lineage"])[2], object)
        # Equal hashes are not yet equal labels.
        candidates = set(texts[np.isin(labels.hashes(texts), hits)])
        if seen := sorted(labels.positions(storage, state, candidates)[1]):
            how = Phrase(
                "with ds.assign_coords(lineage=...)",
                r="in the column 'lineage'",
                command="by a new file name or --labels file",
            )
            raise TreeDataError(
                f"The lineage {listing(seen)} is already stored. Leave it out, or give it another "
                f"label {how}."
            )


def converted(name: str, values: Array, dtype: Any) -> Array:
    """Change the type of values without changing any of them."""
    if values.dtype == dtype:
        return values
    if np.dtype(dtype).kind == "O":
        starts, codes, texts = labels.factorize(values)
        return np.array(texts, object)[codes].repeat(np.diff(starts, append=len(values)))
    if not _fits(values, dtype):
        raise TreeDataError(
            f"{name!r} would need the type {np.dtype(dtype)}, which cannot hold all its "
            f"{values.dtype} values exactly. Give it the same type and length as in the store."
        )
    return (values if np.dtype(dtype).kind == "c" else values.real).astype(dtype)


def _fits(values: Array, dtype: Any) -> bool:
    """Tell whether `dtype` can hold all the values exactly."""
    with warnings.catch_warnings(action="ignore"):  # of the very losses that are looked for
        there = values.astype(dtype)
        back = there.astype(values.dtype)
    # The round trip alone would pass -1 as an unsigned integer, and the comparison alone 2**53 + 1.
    same = (back == values) & (there == values)
    return bool((same | ((values != values) & (there != there))).all())


def needed_types(ds: xr.Dataset, state: State) -> dict[str, np.dtype[Any]]:
    """Give the type that each per-node array needs to hold the stored and the new values."""
    types: dict[str, np.dtype[Any]] = {}
    for name, spec in state.per_node.items():
        old, new = np.dtype(spec.dtype), ds.variables[name]
        if name in ("node", "parent", *SOURCES):  # These get new ids.
            types[name] = np.dtype(np.int64)
        elif old.kind == "O" or _KINDS.get(old.kind) != _KINDS.get(new.dtype.kind):  # mixed labels
            types[name] = np.dtype(object)
        elif old == new.dtype or all(_fits(batch[name], old) for _, batch in batches(ds, [name])):
            types[name] = old
        else:
            types[name] = np.result_type(old, new.dtype)
        # Padding is NaN, which integers cannot hold.
        if types[name].kind in "biu" and spec.sizes.get("time") != new.sizes.get("time"):
            types[name] = np.dtype(np.float64)
    return types
