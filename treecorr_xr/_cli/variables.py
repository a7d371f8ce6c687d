"""The step that loads a statistic's data: check the outputs, find the variables, prepare them."""

import argparse
import re
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import xarray as xr

from .._errors import TreeDataError, listing, warn
from .._increments.selection import label_variable, numeric
from .._io import outputs
from .._model.cycles import SUMMARIES, cycles
from .._model.lifetimes import warn_of_cut_cells
from .._model.schema import FIELDS, describer, numeric_variables
from . import inputs, picture

_FLAGS: dict[str, dict[str, Any]] = {
    "file": {"metavar": "FILE", "help": "a table, a tracker's output, a tree or a store"},
    "-x": {"metavar": "NAME", "help": "the first variable; not needed if there are only two"},
    "-y": {"metavar": "NAME", "help": "the second variable"},
    "--by": {"metavar": "NAME", "help": "give a result for each label, such as lineage"},
    "--plot": {"metavar": "FILE", "help": "draw the result, as .png, .pdf or .svg"},
    "--json": {"action": "store_true", "help": "print JSON"},
    "--output": {"metavar": "FILE", "help": "write the result there, as CSV or with --json"},
    "--log": {"action": "store_true", "help": "take the logarithm of x and y first"},
    "--cycles": {
        "nargs": "?",
        "const": "mean",
        "choices": [summary for summary in SUMMARIES if summary != "duration"],
        "help": "then give each cell that was seen whole one value (default: mean)",
    },
    "--given": {
        "action": "append",
        "metavar": "NAME",
        "help": "take out age, phase, clock, date, a variable or a label; may be repeated",
    },
    "--no-division": {"action": "store_true", "help": "leave out the steps across divisions"},
    "--brownian": {"action": "store_true", "help": "scale each step by the time that it took"},
    "--seed": {"type": int, "metavar": "N", "help": "repeats a test"},
}
"""The flags that several subcommands have."""


def add(parser: argparse._ActionsContainer, *flags: str, **changes: Any) -> None:
    """Add some of the shared flags."""
    for flag in flags:
        parser.add_argument(flag, **_FLAGS[flag] | changes)


def check(args: argparse.Namespace) -> None:
    """Refuse flags that contradict each other, and outputs that cannot be written."""
    flag = vars(args).get
    if flag("log") and flag("cycles") == "exponential_rate":
        raise ValueError("--cycles exponential_rate takes the logarithm itself. Leave out --log.")
    if flag("plot"):
        picture.check_name(args.plot)
    written = map(flag, ("output", "shares", "plot"))
    companions = [path for name in inputs.COMPANIONS for path in flag(name) or ()]
    outputs.check(written, [args.file, flag("second"), *companions])


def load(args: argparse.Namespace) -> xr.Dataset:
    """Read the file, and spell the names in `args` as it does."""
    check(args)
    ds = inputs.load(args.file, args)
    for name in vars(args).get("given") or ():  # A remedy or a report may have named the trend.
        if name in ("age", "phase", "date") and (column := spelling(ds, name)) != name:
            warn(
                f"--given {name} takes the column {column!r}. If you mean that, spell it so. "
                f"For the trend with {name} that the tree itself gives, rename the column."
            )
    for key in {"x", "y", "by", "given", "errors"} & vars(args).keys():
        typed = getattr(args, key)
        many = isinstance(typed, list)
        setattr(args, key, [spelling(ds, name) for name in typed] if many else spelling(ds, typed))
    return ds


def spelling(ds: xr.Dataset, name: Hashable) -> Hashable:
    """Give the one variable that differs from `name` at most in letter case and outer spaces."""
    if not isinstance(name, str) or name in ds.variables:
        return name
    wanted = name.strip().casefold()
    alike = [key for key in ds.variables if str(key).strip().casefold() == wanted]
    inner = re.split(r"[*+~]", wanted.removeprefix("log(").removesuffix(")"))
    names = {str(key).casefold() for key in ds.variables}
    if not alike and {part.strip() for part in inner} <= names and inner != [wanted]:
        raise ValueError(
            f"{name!r} is a formula, but only names are taken. Use --log for logarithms, and in "
            "regress -x A B A:B for two predictors and their interaction."
        )
    # A reserved name must not stand in for a column that the user asked for.
    return alike[0] if len(alike) == 1 and alike[0] not in FIELDS else name


def prepared(
    ds: xr.Dataset, names: Iterable[Hashable], args: argparse.Namespace, path: str
) -> xr.Dataset:
    """Apply --log to these variables, and then --cycles or --mean."""
    names, flag = list(dict.fromkeys(names)), vars(args).get
    for name in names:
        try:
            variable = numeric(ds, name)
        except TreeDataError as error:
            raise TreeDataError(f"{path}: {error}") from None
        logged = args.log is True or name in (args.log or ())
        ds = ds.assign({name: logarithm(ds, name) if logged else variable})
    wanted = {*names, *(spelling(ds, name) for name in flag("given") or ())}
    if args.cycles:
        if args.by in numeric_variables(ds):  # A label has no summary.
            ds = ds.assign_coords({args.by: label_variable(ds, args.by)})
        series = [name for name in numeric_variables(ds) if "time" in ds.variables[name].dims]
        return cycles(ds.drop_vars([name for name in series if name not in wanted]), args.cycles)
    return _means(ds, wanted, args.by) if flag("mean") and "time" in ds.dims else ds


def logarithm(ds: xr.Dataset, name: Hashable, advice: str = "") -> xr.Variable:
    """Give the logarithm of a variable, and name the nodes whose values have none."""
    values = numeric(ds, name)
    lost = (values <= 0).sum([dim for dim in values.dims if dim != "node"]).values
    if lost.any():
        nodes = list(map(describer(ds), np.flatnonzero(lost)[:3]))
        warn(
            f"{lost.sum():,} values of {name!r} have no logarithm, and are left out. "
            f"The first are at {listing(nodes)}.{advice}"
        )
    found: xr.Variable = xr.apply_ufunc(np.log, values.where(values > 0), dask="allowed")
    units = values.attrs.get("units")
    found.attrs = {"units": f"log {units}" if units else "log"}
    return found


def _means(ds: xr.Dataset, names: set[Hashable], by: Hashable) -> xr.Dataset:
    warn_of_cut_cells(ds)
    for name in {*names, by}:
        if name not in ds.variables or name in FIELDS or "time" not in ds.variables[name].dims:
            continue
        if name != by and ds.variables[name].dtype.kind in "biuf":
            with np.errstate(invalid="ignore"):  # Opposite infinities have no mean.
                ds = ds.assign({name: ds.variables[name].mean("time", keep_attrs=True)})
        else:
            ds = ds.assign_coords({name: label_variable(ds, name)})
    return ds.drop_dims("time")
