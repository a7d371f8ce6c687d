"""A statistic's result as the list that the R package's `new_result` reads."""

import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_string_dtype

from treecorr_xr._increments.differences import method_of
from treecorr_xr._increments.options import IncrementOptions
from treecorr_xr._increments.selection import select
from treecorr_xr._io.r.values import RValue, named_list, strings
from treecorr_xr._model.schema import is_lazy

from . import _functions
from ._sources import Options, Source
from ._vectors import data_frame, from_array

Result = xr.Dataset | xr.DataArray

_SAMPLED_NODES = 2**16
_SWITCHES = ("division", "brownian", "noise", "reverting", "intercept")
_NOT_DRAWN = {"n_resamples", "seed", "confidence", "damping", "model"}
"""Options that a plot can do without and still show the same estimate."""


def reply(action: str, computed: Result, source: Source) -> RValue:
    """Return a statistic's result as an R list of `table`, `details`, `settings` and `picture`.

    `table` has the values per group, and `details` any matrices and values per generation.
    `picture` names the plot that shows the result, or is NULL.
    """
    result, settings = _with_settings(computed, source)
    dims = {str(name): result.variables[name].dims for name in result.data_vars}
    square = [name for name in dims if "to" in dims[name]]
    details = {name: _array(result[name].transpose("to", "of", ...)) for name in square}
    by_generation = [name for name in dims if "generation" in dims[name]]
    main = [name for name in dims if name not in (*square, *by_generation)]
    if not main:  # The generations are the groups.
        main = by_generation
    elif by_generation:
        details["generations"] = rows(result, by_generation, with_coords=False)
    single = all({*dims[name]} <= {"lag", "span"} for name in main)
    picture = _picture(action, source.options, settings) if single else RValue("NULL")
    parts = {"table": rows(result, main), "details": named_list(details)}
    return named_list(parts | {"settings": as_settings(settings), "picture": picture})


def rows(result: xr.Dataset, names: Collection[Hashable], *, with_coords: bool = True) -> RValue:
    """Return the variables `names` as a data frame, with a row for each combination of their dims.

    This works on the bare variables, since each selection from a dataset costs a millisecond.
    """
    variables = result.variables
    dims = dict.fromkeys(dim for name in names for dim in variables[name].dims)
    sizes = {dim: result.sizes[dim] for dim in sorted(dims, key=lambda dim: dim == "generation")}
    columns = {dim: variables.get(dim, xr.Variable(dim, np.arange(n))) for dim, n in sizes.items()}
    coords = [n for n in result.coords if with_coords and {*variables[n].dims} <= {*dims}]
    columns |= {name: variables[name] for name in (*names, *coords)}
    flat = {}
    for name, column in columns.items():
        full = column if column.dims == (*sizes,) else column.to_base_variable().set_dims(sizes)
        flat[str(name)] = from_array(full.values.ravel(), column.attrs)
    table = data_frame(flat, math.prod(sizes.values()))
    table.attrs["groups"] = strings(*map(str, sizes))
    return table


def matrices(computed: Result, source: Source) -> RValue:
    """Return the values per pair as arrays, and those per variable as a table."""
    result, settings = _with_settings(computed, source)
    (x,) = (str(d) for d in result.dims if d != (y := f"{str(d)[:-2]}_y") and y in result.dims)
    pair = x, f"{x[:-2]}_y"
    # Without labels, R would count a matrix's columns from 0.
    result = result.assign_coords(
        {d: np.arange(1, n + 1) for d, n in result.sizes.items() if d not in result.coords}
    )
    paired = [n for n in [*result.data_vars, *result.coords] if {*pair} <= {*result[n].dims}]
    arrays = {str(name): _array(result[name].transpose(*pair, ...)) for name in paired}
    rest = [name for name in result.data_vars if name not in paired]
    details = {"variables": rows(result.drop_vars(paired), rest)} if rest else {}
    parts = {"arrays": named_list(arrays), "details": named_list(details)}
    return named_list(parts | {"settings": as_settings(settings)})


def table(result: pd.DataFrame) -> RValue:
    """Convert a table, with its settings as an attribute. Empty text stays text."""
    columns = {
        str(key): strings(*values) if is_string_dtype(values) else from_array(values)
        for key, values in result.items()
    }
    frame = data_frame(columns, len(result))
    frame.attrs["settings"] = as_settings(result.attrs)
    return frame


def regression(result: xr.Dataset) -> RValue:
    """Return the values per term and of the whole fit, and which nodes it rests on."""
    parts = {
        "terms": rows(result, ["coefficient", "df", "pvalue"]),
        "table": rows(result, [n for n in result.data_vars if not result.variables[n].dims]),
        "tests": rows(result, ["f_value", "joint_df", "joint_pvalue"]),
        "covariance": from_array(result["covariance"].values.ravel()),
        "used": from_array(result["residual"].notnull().values),
    }
    return named_list(parts | {"settings": as_settings(result.attrs)})


def _array(values: xr.DataArray) -> RValue:
    """Convert a DataArray to an R array with dimnames."""
    array = from_array(values.values.ravel(order="F"))
    labels = {str(dim): strings(*map(str, values[dim].values)) for dim in values.dims}
    array.attrs = {"dim": RValue("integer", values.shape), "dimnames": named_list(labels)}
    return array


def _with_settings(computed: Result, source: Source) -> tuple[xr.Dataset, Options]:
    """Return a result as a loaded dataset, and the options and attributes that describe it."""
    notes = {"reading_notes": source.ds.attrs.get("reading_notes")}
    settings = source.options | notes | computed.attrs
    if settings.get("increments") == "auto" and settings.get("model", "paper") == "paper":
        names = [str(settings[key]) for key in ("x", "y", "variable") if key in settings]
        settings["increments"] = _kind_of_increments(source.ds, names)
    result = computed.to_dataset() if isinstance(computed, xr.DataArray) else computed
    result = result.load() if any(map(is_lazy, result.variables.values())) else result
    return _in_level_order(result, source.ds, source.options.get("by")), settings


def _kind_of_increments(ds: xr.Dataset, names: list[str]) -> str:
    """Return what `increments="auto"` chooses for these variables: "difference" or "contrasts".

    It stays "auto" where only loading a whole store could tell.
    """
    selection = select(ds, names, IncrementOptions())
    if not selection.lazy or selection.times is not None or ds.sizes["node"] <= _SAMPLED_NODES:
        return method_of(selection)
    head = ds.isel(node=slice(_SAMPLED_NODES))
    linked = np.isin(head["parent"], head["node"]).any()
    return "difference" if linked and _kind_of_increments(head, names) == "difference" else "auto"


def as_settings(attrs: Mapping[Any, Any]) -> RValue:
    """Convert the attributes that are scalars, or lists of scalars, to a named R list."""
    attrs = {k: bool(v) if k in _SWITCHES and v in (0, 1) else v for k, v in attrs.items()}
    flat = {str(k): v if isinstance(v, list) else [v] for k, v in attrs.items()}
    return named_list({k: from_array(v) for k, v in flat.items() if all(map(np.isscalar, v))})


def _in_level_order(result: xr.Dataset, ds: xr.Dataset, by: Hashable) -> xr.Dataset:
    """If `by` was an R factor, order the groups by its levels and mark them as a factor."""
    if by not in result.indexes or by not in ds.variables or "levels" not in ds[by].attrs:
        return result
    rank = {level: k for k, level in enumerate(ds[by].attrs["levels"])}
    labels = result[by].values.astype(str)
    result = result.assign_coords({by: (by, labels, ds[by].attrs)})
    return result.isel({by: np.argsort([rank.get(label, len(rank)) for label in labels])})


def _picture(action: str, options: Options, settings: Options) -> RValue:
    """Return the R list that names the plot of exactly this result, or NULL if there is none.

    `action` is the plot's request, and `without` lists the user's options that it does not take.
    """
    as_in_paper = settings.get("model", "paper") == "paper"
    plot = None
    if action == "correlogram":
        plot = "plot_correlogram"
    elif action in ("delta_theta", "test", "fit", "pearson") and as_in_paper:
        cloud = action in ("delta_theta", "test") or settings.get("increments") == "contrasts"
        plot = "plot_angle" if cloud else "plot_generations"
    if plot is None or (without := options.keys() - _functions.options(plot)) - _NOT_DRAWN:
        return RValue("NULL")
    return named_list({"action": strings(plot), "without": strings(*without)})
