"""Lay out rows that know their nodes as a dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._model.construct import from_parents, pad_series
from ..._model.names import free_name
from ..._model.renumbering import marked
from ..._model.schema import FIELDS, check_padding
from ..._typing import Array, Ints
from .frames import UNNAMED, error, without
from .ids import as_integers, as_text, group_codes, is_blank, read_ids
from .nodes import Nodes, climb
from .options import Options
from .values import Column, typed


def assemble(
    frame: pd.DataFrame, nodes: Nodes, by_node: Ints, clock: Column | None, options: Options
) -> xr.Dataset:
    """Build the dataset. Each column without a role becomes a variable or a coordinate.

    `by_node` orders the rows by node and time. The nodes of a lineage end up side by side.
    """
    series = clock is not None or options.detections
    lineage = nodes.ids[climb(frame, nodes)[1]] if nodes.lineage is None else nodes.lineage
    lineage = as_text(lineage) if is_blank(lineage).any() else lineage
    order = np.argsort(pd.factorize(lineage)[0], kind="stable")
    place = np.empty(len(order) + 1, np.int64)
    place[order], place[-1] = np.arange(len(order)), -1
    n_rows = np.bincount(nodes.of_row)
    lengths = n_rows[order]
    shift = np.cumsum(n_rows)[order] - np.cumsum(lengths)
    rows = by_node[np.arange(len(by_node)) + np.repeat(shift, lengths)]
    names = nodes.ids[order]
    if options.name is not None:
        names = read_ids(frame, options.name, blank=True)[rows[np.cumsum(lengths) - lengths]]
    roles = options.columns("node", "parent", "time", "lineage", "generation", "name")
    measured = without(frame, *set(roles) - set(options.labels or ()))
    try:
        check_padding(len(order), int(lengths.max()), len(frame), len(frame.columns))
        data, coords = _variables(measured, rows, lengths if series else None, options)
        ds = from_parents(
            place[nodes.parent[order]],
            data,
            name=None if options.node is None else as_text(names),
            lineage=None if options.node is None and nodes.lineage is None else lineage[order],
            clock=clock and _laid_out(clock.values[rows], lengths, clock.attrs),
            n_obs=lengths if series else None,
            generation=None if nodes.generation is None else nodes.generation[order],
            root_generation=options.root_generation,
            coords=coords,
        )
    except TreeDataError as fault:
        raise error(frame, str(fault)) from None
    # The lineage stays under its column's name too, so that `by=` takes either.
    key = options.lineage
    if options.scope == [key] and key not in {*ds.variables, *FIELDS} and key.lower() != "lineage":
        ds = ds.assign_coords({key: ds.variables["lineage"].copy()})
    return _with_ids(ds, nodes, order, lineage)


def _with_ids(ds: xr.Dataset, nodes: Nodes, order: Ints, lineage: Array) -> xr.Dataset:
    """Use the table's ids if they are distinct integers, and let sisters name an absent mother."""
    numbered = nodes.ids.dtype.kind == "i" and nodes.ids[0] >= 0 and (np.diff(nodes.ids) > 0).all()
    ids = nodes.ids[order] if numbered else np.arange(len(order))
    parent = np.append(ids, -1)[ds.variables["parent"].values]
    if nodes.absent_mother is not None:
        sisters = (nodes.absent_mother[order] != "") & (parent < 0)
        mothers = as_integers(nodes.absent_mother[order][sisters])
        if not numbered or mothers.dtype.kind != "i" or (mothers < 0).any():
            scope = None if numbered or nodes.lineage is None else lineage[order][sisters]
            mothers = ids.max() + 1 + group_codes(mothers, scope)
        parent[sisters] = mothers
    return marked(ds.assign_coords(node=ids, parent=("node", parent)))


def _variables(
    frame: pd.DataFrame, rows: Ints, lengths: Ints | None, options: Options
) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    """Lay out the columns: numbers as variables, and labels as coordinates."""
    data, coords, own_id = {}, {}, options.node if options.detections else None
    for key in frame.columns:
        if is_label := key in (options.labels or ()):
            values, attrs = read_ids(frame, key, blank=True), dict[str, Any]()
            values = as_text(values) if is_blank(values).any() else values
        else:
            values, attrs = typed(frame, key, options.na)
        if key == UNNAMED.format(1) and values.dtype.kind == "i" and pd.Index(values).is_unique:
            continue  # the row numbers that R and pandas write
        name, values = key, values[rows]
        if key in FIELDS:
            name, attrs["column"] = free_name(key, {*FIELDS, *frame.columns}, "_column"), key
        if values.dtype.kind in "biuf" and not is_label:
            data[name] = _laid_out(values, lengths, attrs)
        elif lengths is None or key == own_id or (shared := _shared(values, lengths)) is None:
            coords[name] = _laid_out(values, lengths, attrs, ids=True)
        else:
            coords[name] = xr.Variable("node", shared, attrs)
    return data, coords


def _laid_out(
    values: Array, lengths: Ints | None, attrs: Mapping[str, Any], *, ids: bool = False
) -> xr.Variable:
    """Pad series to one length. Integer `ids` are padded with -1, so that none is rounded."""
    if lengths is None:
        return xr.Variable("node", values, attrs)
    if ids and values.dtype.kind == "i":
        padded = np.full((len(lengths), lengths.max()), -1)
        padded[np.arange(lengths.max()) < lengths[:, None]] = values
        return xr.Variable(("node", "time"), padded, attrs)
    return xr.Variable(("node", "time"), pad_series(values, lengths), attrs)


def _shared(values: Array, lengths: Ints) -> Array | None:
    """Give each node's value if its rows agree. An empty cell agrees with anything."""
    node = np.repeat(np.arange(len(lengths)), lengths)
    stated = values != "" if values.dtype.kind == "O" else ~pd.isna(values)
    shared = values[np.cumsum(lengths) - 1]
    shared[node[stated]] = values[stated]
    return shared if (values == shared[node])[stated].all() else None
