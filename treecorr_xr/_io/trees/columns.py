"""Put columns of values on the nodes of a tree."""

from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from ..._model.construct import dataset_of
from ..._model.names import free_name
from ..._model.schema import FIELDS
from ..._typing import Array, Ints
from ..notes import note
from ..tables.frames import new_frame, take_rows, text_array
from ..tables.values import parsed


def spread(values: Array, nodes: Iterable[int], n: int) -> Array:
    """Give an array for `n` nodes, with `values` at the positions `nodes` and missing elsewhere."""
    rows = np.full(n, -1)
    rows[list(nodes)] = np.arange(len(values))
    return take_rows(values, rows)


def column_from_text(
    name: str, cells: Mapping[int, object], n: int, *, as_text: bool, source: str = ""
) -> xr.Variable:
    """Make a variable over `n` nodes from `cells`, which maps some nodes' positions to text.

    It holds numbers if all the text is numbers, unless `as_text`.
    """
    text = text_array(cells.values())
    if as_text:
        return xr.Variable("node", spread(text, cells, n))
    if "." in (joined := "".join(text)) and "_" not in joined:
        with suppress(ValueError):  # Files of BEAST have hundreds of such columns.
            return xr.Variable("node", spread(text.astype(np.float64), cells, n))
    reading = {"source": source, "decimal": ".", "decimal_stated": True}
    values, attrs = parsed(new_frame({name: text}, list(cells), "node", **reading), name)
    return xr.Variable("node", spread(values, cells, n), attrs)


def add_columns(
    ds: xr.Dataset, columns: Mapping[str, xr.Variable], rows: Ints | None = None
) -> xr.Dataset:
    """Add numbers as variables and text as coordinates. `rows` has each node's row, or -1.

    A column whose name is reserved or in use gets the suffix "_column".
    """
    in_use = {*FIELDS, *ds.variables, *ds.dims, *(d for v in columns.values() for d in v.dims)}
    taken = {*in_use, *columns}
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for wanted, column in columns.items():
        taken.add(name := free_name(wanted, taken, "_column") if wanted in in_use else wanted)
        if name != wanted:
            note(f"The column {wanted!r} is called {name!r}, because its name is in use.")
        values = column.data if rows is None else take_rows(column.values, rows)
        holder = data if column.dtype.kind in "biufc" else coords
        holder[name] = xr.Variable(column.dims, values, column.attrs)
    variables = dict(ds.variables) | data | coords
    return dataset_of(variables, [*ds.data_vars, *data], ds.attrs, ds.xindexes)
