"""Turn whatever an R function was given as a tree into a dataset."""

import inspect
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

import treecorr_xr as tc
from treecorr_xr import TreeDataError
from treecorr_xr._errors import nearest
from treecorr_xr._io.formats import recognise
from treecorr_xr._model.schema import FIELDS

from . import _ape, _frames, _traits
from ._vectors import named_list, to_option
from ._wire import RValue

Options = dict[str, Any]
_STORE = ("path", "lineages", "storage_options")


class Source(NamedTuple):
    """A dataset, and the name of each variable asked for, or None where it was left out."""

    ds: xr.Dataset
    variables: list[str | None]


def keywords(function: Callable[..., Any]) -> set[str]:
    """Name the arguments of a function."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD)}


def load(source: RValue, options: Options, known: Collection[str] = ()) -> Source:
    """Read the list that R's `tree_source` makes.

    `options` are all that the user gave. The caller will use the `known` ones.
    """
    tree, data = source["tree"], source["data"]
    reading = {key: value for key, value in options.items() if key not in known}
    generations = reading.pop("generations", None)
    names, vectors = _variables(source["variables"], [*tree.attr("names"), *data.attr("names")])
    if tree.inherits("data.frame"):
        columns = {key: vector for key, vector in vectors.items() if "names" not in vector.attrs}
        vectors = {key: vector for key, vector in vectors.items() if key not in columns}
        ds = _table(_with_columns(tree, columns), reading, known, options.get("by"))
    elif _ape.is_tree(tree):
        check_options(reading, {"label"}, known)
        ds = _traits.read_trees(tree, data, label=reading.get("label"), first=1)
        data = RValue("NULL")
    elif tree.inherits("treecorr_store"):
        check_options(reading, set(), known)
        ds = tc.open_zarr(**{key: to_option(tree[key]) for key in _STORE})
    elif tree.kind == "character" and len(tree) == 1 and tree.values[0]:
        own = {"label"} if data.kind != "NULL" else set()
        ds = _file(tree.values[0], {k: v for k, v in reading.items() if k not in own})
    else:
        raise TreeDataError(
            "The tree must be an ape 'phylo' or 'multiPhylo', a data frame, the path of a file "
            f"or a store, not {'/'.join(tree.attr('class')) or tree.kind}."
        )
    if data.kind != "NULL":
        ds = _traits.join(ds, data, "data", reading.get("label"))
    for name, vector in vectors.items():
        ds = _join_vector(ds.drop_vars(name, errors="ignore"), name, vector)
    if generations is not None:
        ds = ds.isel(generation=np.isin(ds["generation"].values, generations))
    return Source(ds, names)


def _file(path: str, reading: Options) -> xr.Dataset:
    # Python reads R's files through rpy2, which must not start inside a running R.
    if (reading.get("format") or recognise(path, reading)) == "rds":
        raise TreeDataError(f"{path} was saved by R. Read it with readRDS() or load() first.")
    return tc.read(path, **reading)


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
                f"{spelled} is R code. Give a column's name in quotes, or a vector."
            )
        name = spelled
        while name in FIELDS or name in taken or name in names:
            name += "_"
        names.append(name)
        vectors[name] = value
    return names, vectors


def _join_vector(ds: xr.Dataset, name: str, vector: RValue) -> xr.Dataset:
    if (vector.kind == "list" and len(vector) != 1) or vector.attr("dim")[1:] not in ([], [1]):
        raise TreeDataError(f"{name} must be a column's name or one named vector.")
    joined = _traits.join(ds, vector, name, None, name)
    (added,) = joined.variables.keys() - ds.variables.keys()
    return joined if added == name else joined.rename({added: name})


def _with_columns(frame: RValue, columns: dict[str, RValue]) -> RValue:
    n_rows = (frame.values[0].attr("dim") or [len(frame.values[0])])[0] if len(frame) else 0
    for name, column in columns.items():
        if (column.attr("dim") or [len(column)])[0] != n_rows:
            raise TreeDataError(f"{name} has {len(column)} values for the table's {n_rows} rows.")
    wider = named_list({"": RValue("NULL")})
    wider.values = [*frame.values, *columns.values()]
    wider.attrs = frame.attrs | {"names": RValue("character", [*frame.attr("names"), *columns])}
    return wider


def _table(frame: RValue, reading: Options, known: Collection[str], by: object) -> xr.Dataset:
    if _frames.is_lineages(frame) and "node" not in reading:
        check_options(reading, set(), known)
        return _frames.from_frame(frame, by)
    check_options(reading, keywords(tc.from_table), known)
    return tc.from_table(_frames.to_pandas(frame), **reading)


def check_options(reading: Options, allowed: set[str], known: Collection[str]) -> None:
    """Refuse options that are not `allowed`. The `known` ones are only suggested."""
    for name in reading.keys() - allowed:
        choices = sorted({*allowed, *known, "generations"})
        raise ValueError(f"There is no option {name!r} for this input. {nearest(name, choices)}")
