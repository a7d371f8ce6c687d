"""Turn whatever an R function was given as a tree into a dataset."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import treecorr_xr as tc
from treecorr_xr import TreeDataError
from treecorr_xr._errors import listing, nearest
from treecorr_xr._io.r import ape, traits
from treecorr_xr._io.r.values import RValue, named_list, strings
from treecorr_xr._io.r.vectors import elements
from treecorr_xr._io.tables.options import TableOptions
from treecorr_xr._model.schema import FIELDS

from . import _frames, _functions
from ._vectors import to_option

Options = dict[str, Any]
_STORE = ("path", "lineages", "storage_options")
_JOINING = {"label", "individuals"}
_HABITS = {
    "alternative": 'A fit is two-sided. The angle\'s side is sign = 1, sign = -1 or sign = "auto".',
    "na.action": "Missing values are always left out, and counted in n_dropped.",
    "phy": "Give the phylogeny as `tree`.",
    "subset": "Select rows of the data.",
    "weights": "fit_correlation() takes standard errors as `errors`.",
}
"""Advice for the arguments that R's other functions have taught."""


class Source(NamedTuple):
    """A dataset, and the arguments for a function of it."""

    ds: xr.Dataset
    variables: list[str | None]  # None for one that was left out
    options: Options
    names: list[str | None]  # of `variables`, and of those that R passed in options


def load(source: RValue, options: Options, known: Collection[str] = ()) -> Source:
    """Read the list that R's `tree_source` makes.

    `options` are all that the user gave. The `known` ones are the caller's, and the rest are for
    reading.
    """
    tree, data, roles = source["tree"], source["data"], list(source["roles"].values)
    own = {key: value for key, value in options.items() if key in known}
    reading = {key: value for key, value in options.items() if key not in known}
    generations = reading.pop("generations", None)
    check_options(set(roles) - {"", *known}, set(), known)
    if data.kind == "character" and len(data) == 1 and not _has_labels(data):
        raise TreeDataError("data takes a table, not the name of a file. Read it with read.csv().")
    names, vectors = _variables(source["variables"], [*tree.attr("names"), *data.attr("names")])
    main = [name for name, role in zip(names, roles, strict=True) if not role]
    for role in dict.fromkeys(filter(None, roles)):
        chosen = [name for name, its in zip(names, roles, strict=True) if its == role]
        own[role] = chosen[0] if len(chosen) == 1 else chosen

    constants = {
        name: vectors.pop(name).values[0]
        for name, role in zip(names, roles, strict=True)
        if role == "errors" and name in vectors and len(vectors[name]) == 1
    }
    if of_data := {key: v for key, v in vectors.items() if v.attr("column_of") == ["data"]}:
        data = _with_columns(data, of_data)
    vectors = {key: vector for key, vector in vectors.items() if key not in of_data}
    if reading.get("individuals") and not tree.inherits("data.frame") and vectors:
        if data.kind != "NULL":
            raise TreeDataError(
                f"With individuals = TRUE, make {listing(vectors)} a column of data, with a value "
                "for each individual."
            )
        data, vectors = named_list(vectors), {}
    joining = {key: reading.pop(key) for key in _JOINING & reading.keys() if data.kind != "NULL"}
    if tree.inherits("data.frame"):
        columns = {key: vector for key, vector in vectors.items() if not _has_labels(vector)}
        vectors = {key: vector for key, vector in vectors.items() if key not in columns}
        ds = _table(_with_columns(tree, columns), reading, known, own.get("by"), main)
    elif ape.is_tree(tree):
        check_options(reading, _JOINING, known)
        ds = traits.read_trees(tree, data, first=1, **joining, **reading)
        data = RValue("NULL")
    elif tree.inherits("treecorr_store"):
        check_options(reading, set(), known)
        ds = tc.open_zarr(**{key: to_option(tree[key]) for key in _STORE})
    elif tree.kind == "character" and len(tree) == 1 and tree.values[0]:
        check_options(reading, _functions.reading_options(), known)
        ds = tc.read(tree.values[0], **reading)
    else:
        raise TreeDataError(
            "The tree must be an ape 'phylo' or 'multiPhylo', a 'phylo4d', a data frame, the path "
            f"of a file or a store, not {'/'.join(tree.attr('class')) or tree.kind}."
        )
    if data.kind != "NULL":
        ds = traits.join(ds, data, "data", **joining)
    for name, vector in vectors.items():
        ds = _join_vector(ds.drop_vars(name, errors="ignore"), name, vector, "dim" in known)
    ds = ds.assign({name: ("node", np.full(ds.sizes["node"], v)) for name, v in constants.items()})
    if "given" in roles:
        ds, own["given"] = _column_by_column(ds, own["given"], main)
    if generations is not None:
        ds = ds.isel(generation=np.isin(ds["generation"].values, generations))
    return Source(ds, main, own, names)


def _column_by_column(ds: xr.Dataset, given: Any, main: list[str | None]) -> tuple[xr.Dataset, Any]:
    """Split a given matrix that R could not see, unless the `main` variables share its columns."""
    names = [given] if isinstance(given, str) else given
    others = [
        v for key, v in ds.data_vars.items() if key in main or not (any(main) or key in names)
    ]
    shared = {"node", "time"}.union(*(variable.dims for variable in others))
    found = []
    for name in names:
        own = set(ds[name].dims) - shared if name in ds.data_vars else set()
        columns = list(ds.variables[name].transpose(*own, ...)) if len(own) == 1 else []
        parts = {f"{name}[, {k}]": column for k, column in enumerate(columns, 1)}
        ds = ds.assign(parts)
        found += list(parts) or [name]
    return ds, given if found == names else found


def _has_labels(vector: RValue) -> bool:
    return "names" in vector.attrs or any(map(len, vector.attr("dimnames")[:1]))


def _variables(given: RValue, taken: list[str]) -> tuple[list[str | None], dict[str, RValue]]:
    """Give the variables' names, and the vectors among them, which are called as R spells them."""
    names: list[str | None] = []
    vectors = {}
    for spelled, value in given.items():
        if value.kind == "NULL" or (value.kind == "character" and len(value) == 1):
            names.append(to_option(value))
            continue
        if value.kind == "other":
            raise TreeDataError(
                f"{spelled} is R code. Give a formula, a column's name in quotes, or a vector."
            )
        name = spelled
        while name in FIELDS or name in taken or name in names:
            name += "_"
        names.append(name)
        vectors[name] = value
    return names, vectors


def _join_vector(ds: xr.Dataset, name: str, vector: RValue, several: bool) -> xr.Dataset:
    if several and vector.attr("dim")[1:] not in ([], [1]):
        labels = vector.attr("dimnames")[:1]
        frame = named_list({name: vector}, "data.frame")
        frame.attrs |= {"row.names": labels[0]} if labels else {}
        return traits.join(ds, frame, name)
    if (vector.kind == "list" and len(vector) != 1) or vector.attr("dim")[1:] not in ([], [1]):
        raise TreeDataError(f"{name} must be a column's name or one named vector.")
    joined = traits.join(ds, vector, name, name=name)
    (added,) = joined.variables.keys() - ds.variables.keys()
    return joined if added == name else joined.rename({added: name})


def _with_columns(frame: RValue, columns: dict[str, RValue]) -> RValue:
    n_rows = (frame.values[0].attr("dim") or [len(frame.values[0])])[0] if len(frame) else 0
    for name, column in columns.items():
        if (column.attr("dim") or [len(column)])[0] != n_rows:
            raise TreeDataError(f"{name} has {len(column)} values for the table's {n_rows} rows.")
    attrs = frame.attrs | {"names": strings(*frame.attr("names"), *columns)}
    return RValue("list", [*frame.values, *columns.values()], attrs)


def _table(
    frame: RValue, reading: Options, known: Collection[str], by: object, main: list[str | None]
) -> xr.Dataset:
    """Read a data frame. Factors stay labels even if numbered, unless they are `main` variables."""
    if _frames.is_lineages(frame) and "node" not in reading:
        check_options(reading, set(), known)
        return _frames.from_frame(frame, by)
    check_options(reading, set(TableOptions.__annotations__), known)
    factors = {k: elements(v, k)[1] for k, v in frame.items() if v.inherits("factor")}
    table = _frames.to_pandas(frame).astype(dict.fromkeys(factors.keys() - main, "category"))
    ds = tc.from_table(table, **reading)
    for name, attrs in factors.items():
        if name in ds.variables and (name not in FIELDS or name == by):
            ds.variables[name].attrs |= attrs
    return ds


def check_options(given: Collection[str], allowed: set[str], known: Collection[str]) -> None:
    """Refuse options that are not `allowed`. The `known` ones are only suggested."""
    for name in sorted(set(given) - allowed):
        if known and name in _functions.reading_options():
            raise ValueError(f"The option {name!r} does not apply to this input.")
        if home := _functions.home_of(name):
            raise ValueError(f"There is no option {name!r} here. {home}() has it.")
        choices = [*sorted({*known, "generations"}), *sorted(allowed - set(known))]
        advice = _HABITS.get(name) or nearest(name, choices)
        raise ValueError(f"There is no option {name!r}. {advice}")
