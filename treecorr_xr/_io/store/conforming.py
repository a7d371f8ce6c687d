"""Make a dataset fit the collection that it is appended to, or refuse it. Nothing here writes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Phrase
from ..._model.schema import in_time_order
from ..._typing import Array, Ints
from . import labels
from .layout import ArraySpec, State
from .preparing import SOURCES, Survey, batches
from .storage import Storage

Fixed = dict[str, xr.Variable]
"""The arrays without `node`."""


def _count_below(times: Ints, dtype: Any, n_obs: Ints) -> Array:
    return np.searchsorted(times, n_obs).astype(dtype)


def with_plain_time(ds: xr.Dataset) -> xr.Dataset:
    """Number the times 0..T-1 and count only the observations that are left, as `concat` does."""
    if "time" not in ds.dims:
        return ds
    ds = in_time_order(ds)
    n_obs = ds.variables["n_obs"]
    count = partial(_count_below, ds.get_index("time").to_numpy(), n_obs.dtype)
    lazily: dict[str, Any] = {"dask": "parallelized", "output_dtypes": [n_obs.dtype]}
    new = {"n_obs": xr.apply_ufunc(count, n_obs.to_base_variable(), keep_attrs=True, **lazily)}
    if "time" in ds.variables:
        time = ds.variables["time"]
        new["time"] = xr.Variable("time", np.arange(time.size, dtype=time.dtype), time.attrs)
    return ds.assign(new)


def aligned(ds: xr.Dataset, state: State, fixed: Fixed) -> xr.Dataset:
    """Check that the variables are the stored ones, and order dims and labels as stored."""
    problems = []
    if extra := [name for name in ds.variables if name not in state.arrays]:
        problems.append(f"The store has no {listing(extra)}.")
    if absent := [name for name in state.arrays if name not in ds.variables]:
        problems.append(f"The dataset lacks {listing(absent)}.")
    if problems:
        problems.append("Give it the store's variables, or write it to another store.")
    problems += _other_units("The dataset", state.attrs, ds.attrs)
    for name, spec in state.arrays.items():
        if name in ds.variables and name != "generation":
            problems += _mismatches(name, spec, ds.variables[name])
    if problems:
        raise TreeDataError(" ".join(problems))
    for dim, stored in fixed.items():
        if stored.dims == (dim,) and dim not in ("generation", "time"):
            ds = _in_stored_order(ds, dim, pd.Index(stored.values))
    transposed = {
        name: ds.variables[name].transpose(*spec.dims)
        for name, spec in state.arrays.items()
        if name != "generation" and ds.variables[name].dims != spec.dims
    }
    return ds.assign(transposed) if transposed else ds


def _in_stored_order(ds: xr.Dataset, dim: str, stored: "pd.Index[Any]") -> xr.Dataset:
    if stored.equals(new := pd.Index(ds.variables[dim].values)):
        return ds
    if len(different := stored.symmetric_difference(new, sort=False)) or not new.is_unique:
        raise TreeDataError(
            f"The labels of {dim!r} are not the stored ones ({listing(different)}). "
            "Give it the same ones, with missing values for those that it lacks."
        )
    return ds.isel({dim: new.get_indexer(stored)})


def _other_units(owner: str, stored: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    return [
        f"{owner} has {key} {new[key]!r}, but the store has {stored[key]!r}: convert it."
        for key in stored
        if key.endswith(("units", "unit")) and key in new and new[key] != stored[key]
    ]


def _kind_of_values(dtype: np.dtype[Any]) -> str:
    return {"O": "text", "U": "text", "M": "dates", "m": "durations"}.get(dtype.kind, "numbers")


def _mismatches(name: str, spec: ArraySpec, variable: xr.Variable) -> list[str]:
    if set(variable.dims) != set(spec.dims):
        return [f"{name!r} has the dims {variable.dims}, but {spec.dims} in the store."]
    found = _other_units(repr(name), spec.attrs, variable.attrs)
    found += [
        f"{name!r} has {variable.sizes[dim]} along {dim!r}, but {size} in the store."
        for dim, size in spec.sizes.items()
        if dim not in ("node", "time", "generation") and variable.sizes[dim] != size
    ]
    new, old = _kind_of_values(variable.dtype), _kind_of_values(np.dtype(spec.dtype))
    if new != old and not (name == "lineage" and "text" in (new, old)):
        found.append(f"{name!r} holds {new}, but {old} in the store: convert it.")
    return found


def joined_fixed(ds: xr.Dataset, survey: Survey, state: State, fixed: Fixed) -> Fixed:
    """Give the arrays without `node` as they will be after the append."""
    joined = dict(fixed)
    old, new = (np.atleast_1d(v["generation"].values) for v in (fixed, ds.variables))
    for first, second, left_out, counted in [
        ("store", "dataset", np.array(state.uncounted, np.int64), new),
        ("dataset", "store", np.setdiff1d(survey.generations, new), old),
    ]:
        if (disputed := np.intersect1d(left_out, counted)).size:
            raise TreeDataError(
                f"The {first} leaves out the generations {listing(disputed)}, which the {second} "
                "counts. Select the same ones in both, or select after opening the store."
            )
    grown = not np.isin(new, old).all()
    if grown:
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
                f"{name!r} differs from the stored {name!r}, and it has no 'node' dimension to "
                "grow along. Drop it, or store it with one value per node."
            )
    return joined


def check_labels(storage: Storage, state: State, ds: xr.Dataset, hits: Array) -> None:
    """Refuse a lineage label that is already stored, given the hashes that are."""
    candidates: dict[str, None] = {}
    for _, batch in batches(ds, ["lineage"]):
        texts = labels.factorize(batch["lineage"])[2]
        hit = np.isin(labels.hashes(texts), hits)
        candidates |= dict.fromkeys(text for text, h in zip(texts, hit, strict=True) if h)
    # Equal hashes are not yet equal labels.
    names = list(candidates)
    for start in range(0, len(names), 5):
        if seen := labels.positions(storage, state, set(names[start : start + 5]))[1]:
            how = Phrase(
                "with ds.assign_coords(lineage=...)",
                r="in the column 'lineage'",
                command="by a new file name or --labels file",
            )
            raise TreeDataError(
                f"The lineage {listing([n for n in names if n in seen] + names[start + 5 :])} is "
                f"already stored. Leave it out, or give it another label {how}."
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
    return _cast(values, dtype)


def _cast(values: Array, dtype: Any) -> Array:
    if values.dtype.kind == "c" and np.dtype(dtype).kind != "c":
        values = values.real
    with np.errstate(all="ignore"):
        return values.astype(dtype)


def _fits(values: Array, dtype: Any) -> bool:
    there = _cast(values, dtype)
    back = _cast(there, values.dtype)
    # The round trip alone would pass -1 as an unsigned integer, and the comparison alone 2**53 + 1.
    same = (back == values) & (there == values)
    return bool((same | ((values != values) & (there != there))).all())


def _holds_ids(dtype: np.dtype[Any], largest: int) -> bool:
    return dtype.kind not in "iu" or (dtype.kind == "i" and largest <= np.iinfo(dtype).max)


def needed_types(ds: xr.Dataset, survey: Survey, state: State) -> dict[str, np.dtype[Any]]:
    """Give the type that each per-node array needs to hold the stored and the new values."""
    last_id = state.next_id + ds.sizes["node"] + len(survey.absent_mothers)
    last_ids = {"node": last_id, "parent": last_id}
    last_ids |= dict.fromkeys(SOURCES, state.next_source + survey.largest_source)
    types = {}
    for name, spec in state.per_node.items():
        old, new = np.dtype(spec.dtype), ds.variables[name]
        if name in last_ids:
            types[name] = old if _holds_ids(old, last_ids[name]) else np.dtype(np.int64)
            continue
        if old == new.dtype or old.kind == "O":
            dtype = old
        elif new.dtype.kind == "O":
            dtype = new.dtype
        elif all(_fits(batch[name], old) for _, batch in batches(ds, [name])):
            dtype = old
        else:
            dtype = np.result_type(old, new.dtype)
        # Padding is NaN, which integers cannot hold.
        if dtype.kind in "biu" and spec.sizes.get("time") != new.sizes.get("time"):
            dtype = np.dtype(np.float64)
        if dtype not in (old, new.dtype):
            for _, batch in batches(ds, [name]):
                converted(name, batch[name], dtype)
        types[name] = dtype
    return types
