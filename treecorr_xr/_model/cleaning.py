"""Recognise values that are not measurements, before a statistic reads them."""

from collections.abc import Hashable, Iterable

import numpy as np
import xarray as xr

from .._compiling import read_only
from .._typing import Array, Bools, Ints
from .cleaning_kernels import count_outside
from .schema import FIELDS, TREE_DIMS, is_lazy, observed_frames
from .series_faults import repeats_one_value
from .topology import child_counts, locate, parent_positions

MISSING_CODES = (-999, -9999, -99999)
"""Numbers that stand for a missing value.

The rule looks at each value alone, so that chunks cannot change it. A real measurement that happens
to equal a code is lost too, which costs one observation.
"""

POSSIBLE_CODES = (-99, 999, 9999, 99999)
"""Numbers that stand for a missing value if they lie far from all others, in data in memory."""

_NO_CODES = -99.0, 999.0
"""No code lies between these."""


def cleaned(ds: xr.Dataset, names: Iterable[object]) -> xr.Dataset:
    """Give the dataset with only real measurements in the named numeric variables.

    Codes for missing values and filled-in ancestors become NaN. A value per cell that `where` has
    spread over the cell's frames becomes one value again. Other names are passed over.
    `time` must be in order.
    """
    variables = {
        name: ds.variables[name]
        for name in names
        if isinstance(name, Hashable) and name in ds.data_vars and name not in FIELDS
    }
    variables = {k: v for k, v in variables.items() if v.dtype.kind in "iuf" and "node" in v.dims}
    result = {name: without_codes(variable) for name, variable in variables.items()}
    in_memory = not any(map(is_lazy, result.values()))
    if in_memory:
        result = _without_repeats(ds, result)
    if in_memory or "branch_length" in ds.variables:
        result = _without_filled_ancestors(ds, result)
    changed = {name: new for name, new in result.items() if new is not variables[name]}
    return ds.assign(changed) if changed else ds


def without_codes(variable: xr.Variable) -> xr.Variable:
    """Replace the codes for missing values by NaN. A dask array stays lazy.

    >>> without_codes(xr.Variable("node", [3, -999])).values
    array([ 3., nan])
    """
    if variable.dtype.kind not in "if" or variable.dtype.itemsize == 1:
        return variable
    if is_lazy(variable):
        lazy = variable.data if variable.dtype.kind == "f" else variable.data.astype(np.float64)
        return variable.copy(deep=False, data=lazy.map_blocks(_codes_as_nan, meta=lazy))
    values = masked = variable.values
    if not count_outside(read_only(values.ravel("K"), np.float64), *_NO_CODES):
        return variable
    ends = [extreme.reduce(values, axis=None, initial=0) for extreme in (np.fmin, np.fmax)]
    if ends[0] <= max(MISSING_CODES):
        masked = _codes_as_nan(values)
    for code in set(POSSIBLE_CODES).intersection(ends) if set(variable.dims) <= TREE_DIMS else ():
        others = np.unique(masked[np.isfinite(masked) & ~np.isin(masked, POSSIBLE_CODES)])
        if len(others) >= 8 and np.abs(others - float(code)).min() > 3 * np.ptp(others):
            masked = np.where(masked == code, np.nan, masked)
    return variable if masked is values else variable.copy(deep=False, data=masked)


def _codes_as_nan(values: Array) -> Array:
    """Replace the `MISSING_CODES` by NaN. Values without any are returned as they are."""
    if np.fmin.reduce(values, axis=None, initial=0) > max(MISSING_CODES):
        return values
    is_code = np.isin(values, MISSING_CODES)
    return np.where(is_code, np.nan, values) if is_code.any() else values


def _without_repeats(
    ds: xr.Dataset, variables: dict[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """Reduce the series to one value per node, if none of them ever changes within a node."""
    series = {k: v.transpose(..., "node", "time") for k, v in variables.items() if "time" in v.dims}
    if not series or not all(variable.size for variable in series.values()):
        return variables
    observed = observed_frames(ds)
    for variable in series.values():
        if not repeats_one_value(variable.values.reshape(-1, *observed.shape), observed):
            return variables
    mask = xr.Variable(("node", "time"), observed)
    return variables | {k: v.where(mask).reduce(np.fmax.reduce, "time") for k, v in series.items()}


def _without_filled_ancestors(
    ds: xr.Dataset, variables: dict[Hashable, xr.Variable]
) -> dict[Hashable, xr.Variable]:
    """Give the variables with NaN on a phylogeny's inner nodes, if those all hold one number.

    That is what `fillna(0)` leaves. Series, cells and constant variables stay as they are.
    """
    if not variables or any("time" in variable.dims for variable in variables.values()):
        return variables
    # Most datasets are ruled out by the parents of a few nodes, which is quick.
    some = locate(ds.get_index("node"), np.asarray(ds.variables["parent"].data[-64:]))
    suspects = {k: v for k, v in variables.items() if _is_constant(v, some[some >= 0])}
    if not suspects:
        return variables
    parent = parent_positions(ds)
    inner = child_counts(parent) > 0
    filled = {
        name: variable
        for name, variable in suspects.items()
        if _is_constant(variable, inner) and not _is_constant(variable)
    }
    # Without branch lengths these may be cells, of which all mothers share the fate "divided".
    phylogeny = "branch_length" in ds.variables or (
        len(filled) == len(variables) and all(np.unique(v).size > 2 for v in filled.values())
    )
    if not phylogeny or np.count_nonzero(inner & (parent >= 0)) < 2:
        return variables
    return variables | {name: v.where(xr.Variable("node", ~inner)) for name, v in filled.items()}


def _is_constant(variable: xr.Variable, nodes: Ints | Bools | slice = slice(None)) -> bool:
    """Tell whether some nodes all hold one and the same number."""
    values = np.asarray(variable.data[(slice(None),) * variable.dims.index("node") + (nodes,)])
    return bool(values.size and values.min() == values.max())
