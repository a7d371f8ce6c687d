"""Read the files that the user named, and prepare their variables as the flags say."""

import re
from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np
import xarray as xr

from .._errors import TreeDataError, listing, warn
from .._increments.selection import label_variable, numeric
from .._io.formats import read
from .._model.schema import FIELDS, describer, numeric_variables
from .flags import COMPANIONS, READING_FLAGS, Args

_TRENDS = ("age", "phase", "date")

_MOST_WITHOUT_LOGARITHM = 0.05
"""A few values from 0 down are taken for failed measurements. More are part of the data."""


def reading_options(args: Args, k: int = 0, n_files: int = 1) -> dict[str, Any]:
    """Return the options of `tc.read` for file `k` of `n_files`."""
    options = args.typed(READING_FLAGS)
    for name, paths in args.typed(COMPANIONS).items():
        if len(paths) not in (1, n_files):
            raise ValueError(f"--{name} is given {len(paths)} times. Give it once for each file.")
        options[name] = paths[k % len(paths)]
    return options


def load(args: Args) -> xr.Dataset:
    """Read the file, and spell the names in `args` as the file does."""
    ds = read(args.file, **reading_options(args))
    for name in args.get("given") or ():
        if name in _TRENDS and (column := spelling(ds, name)) != name:
            raise ValueError(
                f"--given {name} may mean the column {column!r}, or the trend with {name} that "
                f"the tree gives. For the column, type {column}. For the trend, rename the column."
            )
    for flag, typed in args.typed(("x", "y", "by", "given", "errors")).items():
        names = [spelling(ds, name) for name in (typed if isinstance(typed, list) else [typed])]
        setattr(args, flag, names if isinstance(typed, list) else names[0])
        for name in names:  # A name such as "log(size)" stands for a new variable.
            if name not in ds.variables and (inner := re.fullmatch(r"(?s)log\((.+)\)", name)):
                ds = ds.assign({name: logarithm(ds, spelling(ds, inner[1]))})
    return ds


def spelling(ds: xr.Dataset, name: str) -> str:
    """Return the file's spelling of a typed name, which may differ in case or outer spaces.

    The name is returned as it is unless exactly one variable fits.
    """
    alike = [str(key) for key in ds.variables if str(key).strip().lower() == name.strip().lower()]
    # A name that the data model reserves must not stand in for a column of the user's.
    return alike[0] if len(alike) == 1 and alike[0] not in FIELDS else name


def logarithm(ds: xr.Dataset, name: Hashable, advice: str = "Leave out --log.") -> xr.Variable:
    """Return the logarithm of a variable. A few values that have none become missing."""
    values = numeric(ds, name)
    per_node = (values <= 0).sum([dim for dim in values.dims if dim != "node"]).values
    if n_lost := per_node.sum():
        n_values = int(values.count())
        nodes = listing(list(map(describer(ds), np.flatnonzero(per_node)[:3])))
        found = f"{n_lost:,} of {n_values:,} values of {name!r} have no logarithm"
        found += f", first at {nodes}."
        if n_lost > max(1, _MOST_WITHOUT_LOGARITHM * n_values):
            raise TreeDataError(
                f"{found} Leaving out so many of the smallest values would bias the result. "
                f"{advice} If they are failed measurements, delete them from the file."
            )
        warn(f"{found} They are left out.")
    result: xr.Variable = xr.apply_ufunc(np.log, values.where(values > 0), dask="allowed")
    result.attrs = {"units": f"log {values.attrs.get('units') or ''}".strip()}
    return result


def prepared(ds: xr.Dataset, names: Iterable[Hashable], args: Args) -> xr.Dataset:
    """Apply --log to these variables, and then --cycles or --mean."""
    names = list(dict.fromkeys(filter(None, names)))
    if args.log and args.cycles == "exponential_rate":
        raise ValueError("--cycles exponential_rate takes the logarithm itself. Leave out --log.")
    logged = names if args.log is True else args.log or []
    ds = ds.assign({name: logarithm(ds, name) for name in logged})
    if args.cycles is None and not (args.get("mean") and "time" in ds.dims):
        return ds
    used = [*names, *(spelling(ds, name) for name in args.get("given") or ()), args.by]
    series = [name for name in ds.variables if ds[name].ndim > 1 and "time" in ds[name].dims]
    numbers = [name for name in numeric_variables(ds) if name in series and name != args.by]
    labels = [name for name in series if name in used and name not in (*numbers, *FIELDS)]
    ds = ds.assign_coords({name: label_variable(ds, name) for name in labels})
    if all(name in ds.variables for name in names):  # Otherwise the error should list them all.
        ds = ds.drop_vars([name for name in numbers if name not in used])
    if args.cycles is not None:
        return cast(xr.Dataset, ds.treecorr.cycles(args.cycles or "mean"))
    with np.errstate(invalid="ignore"):  # Opposite infinities have no mean.
        return ds.mean("time", keep_attrs=True)
