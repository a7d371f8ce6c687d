"""Join a table of traits to a tree."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, warn
from ..._model.construct import blank
from ..._model.schema import FIELDS
from ..._typing import Array, Ints
from ..tables.files import load
from ..tables.table import UNNAMED, Table, from_frame, text_array
from .matching import Matcher, as_labels

Traits = str | os.PathLike[str] | pd.DataFrame | pd.Series | Mapping[Any, Any]
_INDEX = "the index"


def join_traits(
    ds: xr.Dataset, traits: Traits, *, label: str | None = None, **reading: Any
) -> xr.Dataset:
    """Add the columns of a file or a DataFrame. `reading` are the options of a file."""
    matcher = Matcher(ds)
    table, candidates = _table(traits, label, reading)
    source = table.source or "The table of traits"
    if label is None:
        candidates |= {
            k: found for k, v in table.columns.items() if (found := as_labels(v)) is not None
        }
        key = matcher.choose(candidates, source)
    else:
        key = table.find(label, "labels")
        if (found := as_labels(table.columns[key])) is None:
            raise table.error(f"The column {key!r} holds measurements, not labels.")
        candidates[key] = found
    if table.source and key not in candidates[key] and matcher.count(text_array([key])):
        raise table.error(
            f"The header's {key!r} is a label of the tree. Add a first row that names every column."
        )
    rows = matcher.rows(candidates[key], source)
    table = table.without(key)
    if np.array_equal(table.columns.get(UNNAMED.format(1), ()), _row_numbers(len(table))):
        table = table.without(UNNAMED.format(1))
    # Text in a row that no node uses, such as a footnote, must not turn a column into text.
    used, rows = np.unique(np.append(rows, -1), return_inverse=True)
    table = table.take(used[1:])
    columns = [(name, xr.Variable("node", *table.typed(name))) for name in table.columns]
    return add_columns(ds, columns, source, rows[:-1] - 1)


def _row_numbers(n: int) -> Array:
    """The first column that R's write.csv adds."""
    return text_array(map(str, range(1, n + 1)))


def _table(
    traits: Traits, label: str | None, reading: dict[str, Any]
) -> tuple[Table, dict[str, Array]]:
    """Give the table, and the labels that it has outside its columns."""
    if isinstance(traits, str | os.PathLike):
        return load(traits, expect=[label] if label else (), **reading), {}
    if given := [name for name in ("sep", "decimal", "sheet") if reading.get(name) is not None]:
        raise ValueError(f"{listing(given)} only apply where traits is a file.")
    if isinstance(traits, pd.Series):
        traits = traits.to_frame("value" if traits.name is None else traits.name)
    elif isinstance(traits, Mapping):
        try:
            traits = pd.DataFrame(dict(traits))
        except (ValueError, TypeError) as error:
            raise TreeDataError(f"The traits do not form a table: {error}") from None
    if not isinstance(traits, pd.DataFrame):
        raise TreeDataError(f"traits must be a file or a DataFrame, not {type(traits).__name__}.")
    # Integers in an index without a name are positions, or what selecting rows has left of them.
    index = traits.index
    if index.nlevels > 1 or index.name is not None or index.dtype.kind in "biufmM":
        return from_frame(traits), {}
    labels = text_array("" if pd.isna(name) else str(name) for name in index)
    return from_frame(traits), {_INDEX: labels}


def typed_text(
    name: str, text: "pd.Series[str]", n: int, *, as_text: bool, source: str = ""
) -> xr.Variable:
    """Turn the text that some of `n` nodes have, by position, into numbers if it all is."""
    cells = np.full(n, "", object)
    cells[text.index] = text.to_numpy()
    if as_text:
        return xr.Variable("node", cells)
    try:
        if not any("_" in cell for cell in text.tolist()):
            return xr.Variable("node", _plain_numbers(cells, text.index.to_numpy()))
    except (ValueError, OverflowError):
        pass
    table = Table(source, {name: cells}, np.arange(n), decimal=".", row_word="node")
    return xr.Variable("node", *table.typed(name))


def _plain_numbers(cells: Array, present: Ints) -> Array:
    numbers = np.full(len(cells), np.nan)
    numbers[present] = cells[present].astype(np.float64)
    if len(present) == len(cells) and (numbers == np.round(numbers)).all():
        try:
            return cells.astype(np.int64)
        except (ValueError, OverflowError):
            pass
    return numbers


def add_columns(
    ds: xr.Dataset,
    columns: Iterable[tuple[str, xr.Variable]],
    source: str,
    rows: Ints | None = None,
) -> xr.Dataset:
    """Add numbers as variables and text as coordinates. `rows` has each node's row, or -1.

    A column whose name is reserved or in use gets another.
    """
    columns = list(columns)
    in_use = {*FIELDS, *ds.variables, *ds.dims, *(d for _, v in columns for d in v.dims)}
    wanted = {name for name, _ in columns}
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    renamed = []
    for name, column in columns:
        new = name
        while new in in_use or (new != name and new in wanted):
            new += "_column"
        if new != name:
            renamed.append(f"{name!r} is now {new!r}")
        in_use.add(new)
        if rows is not None:
            column = xr.Variable(column.dims, _take(column.values, rows), column.attrs)
        (data if column.dtype.kind in "biufc" else coords)[new] = column
    if renamed:
        warn(f"{source} has names that the dataset uses already: {', '.join(renamed)}.")
    return ds.assign(data).assign_coords(coords)


def _take(values: Array, rows: Ints) -> Array:
    if (rows >= 0).all():
        return values[rows]
    return np.concatenate([values, blank((1, *values.shape[1:]), values.dtype)])[rows]
