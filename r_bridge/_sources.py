"""Turn whatever an R function was given as a tree into a dataset."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import treecorr_xr as tc
from treecorr_xr import TreeDataError
from treecorr_xr._errors import keywords_of, listing, nearest
from treecorr_xr._io.r import ape, traits
from treecorr_xr._io.r.values import RValue, named_list, strings
from treecorr_xr._io.r.vectors import elements
from treecorr_xr._model.names import free_name
from treecorr_xr._model.schema import FIELDS

from . import _frames, _functions
from ._vectors import to_option

Options = dict[str, Any]
_STORE = ("path", "lineages", "storage_options")
_JOINING = {"label", "individuals"}
_ADVICE = {
    "alternative": "Tests are two-sided. For one side of the angle, give sign = 1 or sign = -1.",
    "na.action": "Missing values are always left out, and counted in n_dropped.",
    "phy": "Give the phylogeny as `tree`.",
    "subset": "Select rows of the data.",
    "weights": "fit_correlation() takes standard errors as `errors`.",
}
"""Advice for the arguments that users know from R's other functions."""


class Source(NamedTuple):
    """A dataset, and the arguments for a function of it."""

    ds: xr.Dataset
    variables: list[Any]  # the arguments by position; None for one that was left out
    options: Options
    names: list[str | None]  # of `variables`, and of those that R passed in options


def load(source: RValue, options: Options, known: Collection[str] = ()) -> Source:
    """Convert the list that R's `tree_source` makes.

    `options` are all that the user gave. The `known` ones belong to the called function, and the
    rest are for reading. A variable's role is the option that it was given for, such as "by", or
    "" for x and y.
    """
    tree, data, roles = source["tree"], source["data"], list(source["roles"].values)
    keywords = {key: value for key, value in options.items() if key in known}
    reading = {key: value for key, value in options.items() if key not in known}
    generations = reading.pop("generations", None)
    check_options(set(roles) - {"", *known}, (), known)
    if data.kind == "character" and len(data) == 1 and not _has_labels(data):
        raise TreeDataError("data takes a table, not the name of a file. Read it with read.csv().")
    names, vectors = _variables(source["variables"], [*tree.attr("names"), *data.attr("names")])
    by_role: dict[str, list[str | None]] = {"": []}
    for name, role in zip(names, roles, strict=True):
        by_role.setdefault(role, []).append(name)
    main = by_role.pop("")
    keywords |= {role: each if len(each) > 1 else each[0] for role, each in by_role.items()}

    # Each vector is one standard error for all nodes, a column of a table, or is joined by label.
    errors = [k for k, v in vectors.items() if k in by_role.get("errors", ()) and len(v) == 1]
    constants = {name: vectors.pop(name).values[0] for name in errors}
    if of_data := [name for name, v in vectors.items() if v.attr("column_of") == ["data"]]:
        data = _with_columns(data, {name: vectors.pop(name) for name in of_data})
    if tree.inherits("data.frame"):
        unlabelled = [name for name, vector in vectors.items() if not _has_labels(vector)]
        tree = _with_columns(tree, {name: vectors.pop(name) for name in unlabelled})
    elif reading.get("individuals") and vectors:
        if data.kind != "NULL":
            raise TreeDataError(
                f"With individuals = TRUE, make {listing(vectors)} a column of data, with a value "
                "for each individual."
            )
        data, vectors = named_list(vectors), {}

    ds = _read(tree, data, reading, known, keywords.get("by"), main)
    for name, vector in vectors.items():
        ds = _join_vector(ds.drop_vars(name, errors="ignore"), name, vector, "dim" in known)
    for name, error in constants.items():
        ds[name] = ("node", np.full(ds.sizes["node"], error))
    if "given" in by_role:
        ds, keywords["given"] = _split_matrices(ds, by_role["given"], main)
    if generations is not None:
        ds = ds.isel(generation=np.isin(ds["generation"].values, generations))
    return Source(ds, main, keywords, names)


def _read(
    tree: RValue,
    data: RValue,
    reading: Options,
    known: Collection[str],
    by: object,
    main: list[str | None],
) -> xr.Dataset:
    """Read any kind of tree, and join `data` to it."""
    joining = {key: reading.pop(key) for key in _JOINING & reading.keys() if data.kind != "NULL"}
    if ape.is_tree(tree):
        check_options(reading, _JOINING, known)
        return traits.read_trees(tree, data, first=1, **joining, **reading)
    if tree.inherits("treecorr_store"):
        check_options(reading, (), known)
        ds = tc.open_zarr(**{key: to_option(tree[key]) for key in _STORE})
    elif tree.inherits("data.frame") and _frames.is_lineages(tree) and "node" not in reading:
        check_options(reading, (), known)
        ds = _frames.from_frame(tree, by)
    elif tree.inherits("data.frame"):
        check_options(reading, keywords_of(tc.from_table)[1:], known)
        ds = tc.from_table(_frames.to_pandas(tree, as_text=main), **reading)
        for name, column in tree.items():  # Remember a factor's levels, for the way back to R.
            if column.inherits("factor") and name in ds and (name not in FIELDS or name == by):
                ds.variables[name].attrs |= elements(column, name)[1]
    elif tree.kind == "character" and len(tree) == 1 and tree.values[0]:
        check_options(reading, _functions.reading_options(), known)
        ds = tc.read(tree.values[0], **reading)
    else:
        raise TreeDataError(
            "The tree must be an ape 'phylo' or 'multiPhylo', a 'phylo4d', a data frame, the path "
            f"of a file or a store, not {'/'.join(tree.attr('class')) or tree.kind}."
        )
    return ds if data.kind == "NULL" else traits.join(ds, data, "data", **joining)


def _split_matrices(
    ds: xr.Dataset, given: list[str | None], main: list[str | None]
) -> tuple[xr.Dataset, list[str | None]]:
    """Make a variable of each column of the matrices in `given`, as "m[, 1]", "m[, 2]" and so on.

    A matrix stays whole if the variables `main` lie along its columns' dim too. Returns the dataset
    and the new names for `given=`.
    """
    others = [v for k, v in ds.data_vars.items() if k in main or not (any(main) or k in given)]
    shared = {"node", "time"}.union(*(variable.dims for variable in others))
    names: list[str | None] = []
    for name in given:
        further = set(ds[name].dims) - shared if name in ds.data_vars else set()
        columns = list(ds.variables[name].transpose(*further, ...)) if len(further) == 1 else []
        parts = {f"{name}[, {k}]": column for k, column in enumerate(columns, 1)}
        ds = ds.assign(parts)
        names += list(parts) or [name]
    return ds, names


def _has_labels(vector: RValue) -> bool:
    """Tell whether an R vector has names, or a matrix has row names."""
    return "names" in vector.attrs or any(map(len, vector.attr("dimnames")[:1]))


def _variables(given: RValue, taken: list[str]) -> tuple[list[str | None], dict[str, RValue]]:
    """Return a name for each of R's variable arguments, and those that are vectors by name.

    A single text is a column's name, and NULL gives None. A vector is named as the user spelled it,
    changed so as not to be among the names `taken`.
    """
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
        names.append(name := free_name(spelled, {*FIELDS, *taken, *names}))
        vectors[name] = value
    return names, vectors


def _join_vector(ds: xr.Dataset, name: str, vector: RValue, several: bool) -> xr.Dataset:
    """Join a named R vector to the nodes as the variable `name`. `several` allows a matrix."""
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
    """Return an R data frame with further columns, and refuse those of another length."""
    n_rows = (frame.values[0].attr("dim") or [len(frame.values[0])])[0] if len(frame) else 0
    for name, column in columns.items():
        if (column.attr("dim") or [len(column)])[0] != n_rows:
            raise TreeDataError(f"{name} has {len(column)} values for the table's {n_rows} rows.")
    attrs = frame.attrs | {"names": strings(*frame.attr("names"), *columns)}
    return RValue("list", [*frame.values, *columns.values()], attrs)


def check_options(given: Collection[str], allowed: Collection[str], known: Collection[str]) -> None:
    """Refuse any option in `given` that is not `allowed`, with advice on what was meant.

    `known` are the called function's own options, which the message may suggest.
    """
    for name in sorted(set(given) - set(allowed)):
        if known and name in _functions.reading_options():
            raise ValueError(f"The option {name!r} does not apply to this input.")
        if function := _functions.r_function_with(name):
            raise ValueError(f"There is no option {name!r} here. {function}() has it.")
        choices = [*sorted({*known, "generations"}), *sorted(set(allowed) - set(known))]
        advice = _ADVICE.get(name) or nearest(name, choices)
        raise ValueError(f"There is no option {name!r}. {advice}")
