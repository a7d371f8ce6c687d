"""Turn rows that know their nodes into a dataset, whatever the order of the rows."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._model.construct import from_parents, pad_series
from ..._model.schema import FIELDS, check_padding
from ..._model.topology import depths_and_roots
from ..._typing import Array, Ints
from .ids import as_integers, read_ids
from .table import UNNAMED, Column, Table


@dataclass
class Nodes:
    """The nodes of a table, in the order of their ids, and the node of each row."""

    owner: Ints  # per row; the rest is per node
    labels: Array
    parent: Ints
    name: Array | None = None  # by default the label
    lineage: Array | None = None  # by default the root's label
    generation: Ints | None = None  # by default from the depth


class _Mention(str):
    """Text that `listing` shows as it is."""

    __repr__ = str.__str__


@contextmanager
def naming(table: Table) -> Iterator[None]:
    """Add the file's name to errors from code that does not know it."""
    try:
        yield
    except TreeDataError as error:
        raise table.error(str(error)) from None


def climb(table: Table, nodes: Nodes) -> tuple[Ints, Ints]:
    """Give each node's depth and root, or name the rows of a cycle."""

    def describe(node: int) -> object:
        row = table.at(np.flatnonzero(nodes.owner == node)[:1])
        return _Mention(f"{listing([nodes.labels[node]])} ({row})")

    with naming(table):
        return depths_and_roots(nodes.parent, describe)


def first_rows(owner: Ints, n: int) -> Ints:
    """Give the position of each node's first row."""
    first = np.zeros(n, np.int64)
    first[owner[::-1]] = np.arange(len(owner))[::-1]
    return first


def constant(table: Table, key: str, values: Array, nodes: Nodes, what: str) -> Array:
    """Give each node's value of a column that must not vary within a node."""
    first = first_rows(nodes.owner, len(nodes.labels))
    per_node = values[first]
    expected = per_node[nodes.owner]
    if (differs := (values != expected) & ~(pd.isna(values) & pd.isna(expected))).any():
        row = int(differs.argmax())
        both = np.array([first[nodes.owner[row]], row])
        others = len(np.unique(nodes.owner[differs])) - 1
        raise table.error(
            f"Node {listing([nodes.labels[nodes.owner[row]]])} has two {what}, "
            f"{listing(table.columns[key][both])} in {table.at(both)}"
            f"{f', and so have {others} more' * (others > 0)}. Give each node one. If ids start "
            "anew in each lineage, name that column with lineage= (--lineage)."
        )
    return np.asarray(per_node)


def lineages(table: Table, key: str, nodes: Nodes) -> Array:
    """Give each node's lineage, which one of its rows is enough to state."""
    codes, labels = read_ids(table, key, blank=True)
    if labels[0] == "":
        stated = np.zeros(len(nodes.labels), np.int64)
        np.maximum.at(stated, nodes.owner, codes)
        codes = np.where(codes == 0, stated[nodes.owner], codes)
    used, per_node = np.unique(constant(table, key, codes, nodes, "lineages"), return_inverse=True)
    numbers = as_integers(labels[used])
    return np.asarray((labels[used] if numbers is None else numbers)[per_node])


def assemble(
    table: Table,
    nodes: Nodes,
    *,
    sequence: Array | None = None,
    clock: Column | None = None,
    root_generation: int | None = None,
    identifiers: Collection[str] = (),
) -> xr.Dataset:
    """Build the dataset. Every column of `table` becomes a variable or a coordinate.

    `sequence` orders the rows of each node, and is None where nodes hold one value.
    `identifiers` are columns of ids, which become coordinates and are never rounded.
    """
    n = len(nodes.labels)
    _, root = climb(table, nodes)
    ids = as_integers(nodes.labels)
    lineage = nodes.lineage
    if lineage is None:
        lineage = (nodes.labels if ids is None else ids)[root]
    order = np.argsort(pd.factorize(lineage)[0], kind="stable")
    place = np.empty(n, np.int64)
    place[order] = np.arange(n)
    owner = place[nodes.owner]
    rows = np.argsort(owner) if sequence is None else np.lexsort((sequence, owner))
    lengths = None if sequence is None else np.bincount(owner, minlength=n)
    if lengths is not None:
        with naming(table):
            check_padding(n, int(lengths.max()), len(rows), len(table.columns) + 1)

    data, coords = variables(table, rows, lengths, identifiers)
    parent = np.where(nodes.parent < 0, -1, place[nodes.parent])[order]
    ds = from_parents(
        parent,
        data,
        name=(nodes.labels if nodes.name is None else nodes.name)[order],
        lineage=lineage[order],
        clock=None if clock is None else _laid_out(clock.values[rows], lengths, clock.attrs),
        n_obs=lengths,
        generation=None if nodes.generation is None else nodes.generation[order],
        root_generation=root_generation,
        coords=coords,
    )
    if ids is None or not (np.diff(ids) > 0).all():
        return ds
    ids = ids[order]
    return ds.assign_coords(node=ids, parent=("node", np.where(parent < 0, -1, ids[parent])))


def variables(
    table: Table, rows: Ints, lengths: Ints | None, identifiers: Collection[str] = ()
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """Lay out the columns, as the variables (numbers) and the coordinates (the rest)."""
    data, coords = {}, {}
    for key in table.columns:
        values, attrs = _identifier(table, key) if key in identifiers else table.typed(key)
        if key == UNNAMED.format(1) and _counts_rows(values):
            continue
        name, values = key, values[rows]
        while name in FIELDS or (name != key and name in table.columns):
            name, attrs = name + "_column", attrs | {"column": key}
        if key in identifiers and values.dtype.kind == "i" and lengths is not None:
            padded = np.full((len(lengths), lengths.max()), -1)
            padded[np.arange(lengths.max()) < lengths[:, None]] = values
            coords[name] = xr.Variable(("node", "time"), padded, attrs)
        elif values.dtype.kind in "biuf" and key not in identifiers:
            data[name] = _laid_out(values, lengths, attrs)
        elif lengths is not None and (per_node := _shared(values, lengths)) is not None:
            coords[name] = xr.Variable("node", per_node, attrs)
        else:
            coords[name] = _laid_out(values, lengths, attrs)
    return data, coords


def _identifier(table: Table, key: str) -> Column:
    codes, labels = read_ids(table, key, blank=True)
    numbers = as_integers(labels)
    return Column((labels if numbers is None else numbers)[codes], {})


def _counts_rows(values: Array) -> bool:
    """Recognise the row numbers that R and pandas write under a blank header."""
    return values.dtype.kind == "i" and len(pd.unique(values)) == len(values)


def _laid_out(values: Array, lengths: Ints | None, attrs: dict[str, Any]) -> xr.Variable:
    if lengths is None:
        return xr.Variable("node", values, attrs)
    return xr.Variable(("node", "time"), pad_series(values, lengths), attrs)


def _shared(values: Array, lengths: Ints) -> Array | None:
    """Give each node's value if its rows agree. An empty cell agrees with anything."""
    owner = np.repeat(np.arange(len(lengths)), lengths)
    stated = values != "" if values.dtype.kind == "O" else ~np.isnat(values)
    per_node = values[np.cumsum(lengths) - 1]
    per_node[owner[stated]] = values[stated]
    return per_node if (values == per_node[owner])[stated].all() else None
