"""Code a trait with two values, such as a fate, as 0 and 1."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._typing import Array


def levels_of(variable: xr.Variable) -> list[Any]:
    """List the distinct values in sorted order, or in that of a Categorical or a factor from R.

    Missing values and empty text are not levels. A dask array is read one chunk at a time.
    """
    if isinstance(variable.dtype, pd.CategoricalDtype):
        return list(pd.Categorical(variable.data).remove_unused_categories().categories)
    present = {level for chunk in _chunks(variable) for level in _distinct(chunk)}
    stated = [
        level for level in np.ravel(variable.attrs.get("levels", [])).tolist() if level in present
    ]
    return stated + sorted(present - set(stated))


def level_codes(variable: xr.Variable, levels: list[Any]) -> xr.Variable:
    """Give the position of each value among the levels, as a float, and NaN for other values."""

    def positions(values: Array) -> Array:
        codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(values.ravel(), dtype=object))
        return np.where(codes < 0, np.nan, codes).reshape(values.shape)

    if variable.chunks is None:
        return xr.Variable(variable.dims, positions(np.asarray(variable.data)))
    return xr.Variable(variable.dims, variable.data.map_blocks(positions, dtype=np.float64))


def zero_and_one(variable: xr.Variable) -> tuple[xr.Variable, str] | None:
    """Code a variable as 0 and 1 and name the level that is 1, if it has exactly two values.

    The values may be numbers, booleans or text. The second in sorted order, or in the order of a
    Categorical, becomes 1. Missing values become NaN.

    >>> coded, one = zero_and_one(xr.Variable("node", ["divided", "died", ""]))
    >>> coded.values, one
    (array([ 1.,  0., nan]), 'divided')
    """
    if variable.dtype.kind in "mM":
        return None
    if variable.dtype.kind in "iuf":  # A few values of a measurement nearly always show three.
        for chunk in _chunks(variable):
            if any(len(_distinct(chunk.flat[::step])) > 2 for step in (chunk.size // 997 + 1, 1)):
                return None
    if len(levels := levels_of(variable)) != 2:
        return None
    one = levels[1]
    return level_codes(variable, levels), f"{one:g}" if isinstance(one, float) else str(one)


def with_zero_and_one(
    ds: xr.Dataset, names: Iterable[Hashable]
) -> tuple[xr.Dataset, dict[Hashable, str]]:
    """Code those of the named variables that have two values as 0 and 1.

    Returns the dataset, and for each coded variable the value that became 1.
    """
    ones = {}
    for name in dict.fromkeys(names):
        if name in ds.variables and (found := zero_and_one(ds.variables[name])):
            ds, ones[name] = ds.assign({name: found[0]}), found[1]
    return ds, ones


def _chunks(variable: xr.Variable) -> Iterable[Array]:
    """Go through a variable's values, computing one dask chunk at a time."""
    if variable.chunks is None:
        return [variable.values]
    return (block.compute() for block in variable.data.blocks.ravel())


def _distinct(values: Array) -> list[Any]:
    """List the distinct values, without missing ones and empty text."""
    distinct = pd.unique(values.ravel())
    return [value for value in distinct[pd.notna(distinct)].tolist() if value != ""]
