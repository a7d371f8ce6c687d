"""From a table and the roles of its columns to a dataset. Every reader of rows ends here."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._messages import Option
from ..._model.construct import from_parents, pad_series
from ..._model.names import free_name
from ..._model.renumbering import marked
from ..._model.schema import FIELDS, check_padding
from ..._typing import Array, Bools, Ints
from ..notes import note
from . import lives
from .frames import UNNAMED, at, column_attrs, error, fold, values_of, without
from .ids import as_integers, as_text, first_rows, group_codes, is_blank, positions, read_ids
from .links import Links, edges_of, find_nodes, set_parents
from .nodes import Nodes
from .options import Options
from .rows import one_row_each
from .times import read_times
from .values import counts, parsed, typed

_FRAMES = ("frame", "frames", "framei", "slice", "t", "time", "timepoint", "positiont")


def build(frame: pd.DataFrame, options: Options, unwanted: Bools | None = None) -> xr.Dataset:
    """Build the dataset of a table: link its rows, and leave out those marked `unwanted`.

    Each role must be one column, as `roles.resolve` leaves it. The links come from `parent`, or
    from `edges` with the columns "source", "target" and perhaps "lineage".
    """
    kept, edges = frame, edges_of(frame, options) if options.edges is None else options.edges
    if unwanted is not None and unwanted.any():
        # An excluded row still states its link, unless it is of another movie with the same ids.
        same = group_codes(*values_of(frame, options.node, options.lineage, options.time))
        if options.edges is None and np.isin(same[unwanted], same[~unwanted]).any():
            edges = edges[~unwanted]
        kept = frame[~unwanted]
    nodes, links = find_nodes(kept, edges, options)
    if options.time is not None:
        nodes.times = read_times(kept, options.time, options.time_format)
    if options.detections:
        return _detections(nodes, links, options)
    set_parents(nodes, links, options)
    if (time := _time_of_detections(nodes, options)) is not None:
        note("Each row is linked to one in the frame before, and was read as a detection.")
        return build(frame, options.replace(detections=True, time=time), unwanted)
    return finish(nodes, options)


def finish(nodes: Nodes, options: Options) -> xr.Dataset:
    """Build the dataset from nodes whose parents are known, adding lineages and generations."""
    if options.lineage is not None:
        nodes.lineage = nodes.read_lineages(options.lineage)
    if (key := options.generation) is not None:
        nodes.generation = nodes.per_node(key, counts(nodes.frame, key), "generations")
    nodes = one_row_each(nodes, options)
    if nodes.times is None:
        return assemble(nodes, options)
    trimmed, was_split = lives.reshape(nodes, options)
    if was_split and not options.tracks:  # The id that the pieces share becomes a coordinate.
        options = options.replace(labels=[*options.columns("labels"), options.node])
    return assemble(trimmed, options, len(nodes.frame) - len(trimmed.frame))


def _time_of_detections(nodes: Nodes, options: Options) -> str | None:
    """Name the time column, if the rows turn out to be detections and not whole cells.

    They are if each id has one row, most are only children, and links take an equal time.
    """
    frame, born, only = nodes.frame, nodes.parent >= 0, nodes.only_children()
    settled = options.given.keys() & {"only_child", "generation", "split_mothers", "tracks"}
    if settled or len(frame) > len(born) or not 2 < born.sum() < 2 * only.sum():
        return None
    named = [key for usual in _FRAMES for key in frame.columns if fold(key) == usual]
    columns = {key: parsed(frame, key).values for key in named}
    for key, values in (columns if options.time is None else {options.time: nodes.times}).items():
        times = values[first_rows(nodes.of_row)]
        if times.dtype.kind not in "iufmM":
            continue
        steps = (times - times[nodes.parent])[born]
        usual = np.sort(steps)[len(steps) // 2]
        even = (steps > 0 * usual).all() and (20 * abs(steps - usual) <= usual).mean() > 0.7
        # In a bare chain, times that count up may as well be the generations of whole cells.
        if even and (fold(key).startswith("frame") or (born & ~only).any()):
            return str(key)
        if even or options.time is not None:
            raise error(
                frame,
                "Each id has one row, and most are only children. If each row is a detection, give "
                f"{Option('detections', True)}. If each is a whole cell, give "
                f"{Option('only_child', 'division')}.",
            )
    return None


def _detections(nodes: Nodes, links: Links, options: Options) -> xr.Dataset:
    """Build the dataset of a table of detections, with a node for each unbranched run of them."""
    frame, times = nodes.frame, None
    if nodes.times is not None:
        times = nodes.per_node(options.time, nodes.times, "times")
        links = _forward(nodes, links, times, turn=options.edges is not None)
    # A merge takes one row for each of its links, so only rows with the same link are repeats.
    stated = None if options.parent is None else group_codes(frame[options.parent].to_numpy())
    nodes = one_row_each(replace(nodes, times=stated), options)
    nodes = replace(nodes.with_rows(first_rows(nodes.of_row)), times=times)
    set_parents(nodes, links, options)
    # A mother still divides if one of her daughters was excluded.
    pairs = first_rows(group_codes(links.parent, links.child))
    divides = np.bincount(links.parent[pairs], minlength=len(nodes.ids)) > 1
    unlinked = ~np.isin(nodes.of_row, [links.parent, links.child]) & bool(options.linked_only)
    if unlinked.all():
        raise error(frame, "No detection is linked to another. Track the cells first.")
    if times is None:  # The depth orders the detections of a run.
        nodes.times = nodes.depths_and_roots()[0]
    nodes = nodes.joined((nodes.parent >= 0) & ~divides[nodes.parent])
    if unlinked.any():
        note(f"Detections without a link were left out: {unlinked.sum():,}.")
        left, of_row = np.unique(nodes.of_row[~unlinked], return_inverse=True)
        nodes = nodes.with_rows(~unlinked).take(left, of_row, positions(left, nodes.parent[left]))
    if options.lineage is not None:
        nodes.lineage = nodes.read_lineages(options.lineage)
    labels = [*options.columns("labels"), options.node]
    return assemble(nodes, options.replace(labels=labels), int(unlinked.sum()))


def _forward(nodes: Nodes, links: Links, times: Array, *, turn: bool) -> Links:
    """Give the links so that each leads from the earlier detection to the later one.

    With `turn`, a link that leads back in time is reversed, and else it is refused. A link between
    equal times is always refused.
    """
    known = links.child >= 0
    back = known & (times[links.parent] > times[links.child])
    level = known & (times[links.parent] == times[links.child])
    if (bad := level if turn else level | back).any():
        pair = np.array([links.parent[bad][0], links.child[bad][0]])
        raise error(
            links.rows,
            f"The detections {nodes.quote(pair)} are linked in {at(links.rows, bad)}, but the "
            "second is not later. A link leads from the previous detection, and times of day "
            "that pass midnight need their date.",
        )
    parent, child = np.where(back, [links.child, links.parent], [links.parent, links.child])
    return Links(links.rows, parent, child)


def assemble(nodes: Nodes, options: Options, n_left_out: int = 0) -> xr.Dataset:
    """Build the dataset. Each column without a role becomes a variable or a coordinate.

    The nodes of a lineage end up side by side. `n_left_out` rows are recorded as left out.
    """
    frame, series, lineage = nodes.frame, nodes.times is not None, nodes.lineage_labels()
    lineage = as_text(lineage) if is_blank(lineage).any() else lineage
    order = np.argsort(pd.factorize(lineage)[0], kind="stable")
    place = np.append(np.argsort(order), -1)
    lengths = np.bincount(nodes.of_row)[order]
    rows = nodes.order[np.argsort(place[nodes.of_row[nodes.order]], kind="stable")]
    names, clock = nodes.ids[order], None
    if options.name is not None:
        names = read_ids(frame, options.name, blank=True)[rows[np.cumsum(lengths) - lengths]]
    roles = options.columns("node", "parent", "time", "lineage", "generation", "name")
    measured = without(frame, *set(roles) - set(options.labels or ()))
    try:
        check_padding(len(order), int(lengths.max()), len(frame), len(frame.columns))
        data, coords = _variables(measured, rows, lengths if series else None, options)
        if options.time is not None:
            clock = _laid_out(nodes.times[rows], lengths, column_attrs(frame, options.time))
        ds = from_parents(
            place[nodes.parent[order]],
            data,
            name=None if options.node is None else as_text(names),
            lineage=None if options.node is None and nodes.lineage is None else lineage[order],
            clock=clock,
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
    ds.attrs |= {"rows_left_out": n_left_out} if n_left_out else {}
    return _with_ids(ds, nodes, order, lineage)


def _with_ids(ds: xr.Dataset, nodes: Nodes, order: Ints, lineage: Array) -> xr.Dataset:
    """Set the dataset's `node` and `parent` to the table's ids, if those are distinct integers.

    Sisters whose mother has no row get a common parent id, which no node has.
    """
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
    """Give the data variables (numbers) and the coordinates (all else) that the columns become.

    `rows` orders the rows node by node. `lengths` counts each node's rows, or is None without
    series.
    """
    data, coords, detection_id = {}, {}, options.node if options.detections else None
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
        elif lengths is None or key == detection_id or (shared := _shared(values, lengths)) is None:
            coords[name] = _laid_out(values, lengths, attrs, ids=True)
        else:
            coords[name] = xr.Variable("node", shared, attrs)
    return data, coords


def _laid_out(values: Array, lengths: Ints | None, attrs: Any, *, ids: bool = False) -> xr.Variable:
    """Give a column as a variable (node,), or as (node, time) if it has series of these `lengths`.

    Integer `ids` are padded with -1, so that none is rounded.
    """
    if lengths is None:
        return xr.Variable("node", values, attrs)
    if ids and values.dtype.kind == "i":
        padded = np.full((len(lengths), lengths.max()), -1)
        padded[np.arange(lengths.max()) < lengths[:, None]] = values
        return xr.Variable(("node", "time"), padded, attrs)
    return xr.Variable(("node", "time"), pad_series(values, lengths), attrs)


def _shared(values: Array, lengths: Ints) -> Array | None:
    """Give one value for each node if its rows agree, and else None. Empty cells do not count."""
    node = np.repeat(np.arange(len(lengths)), lengths)
    stated = values != "" if values.dtype.kind == "O" else ~pd.isna(values)
    shared = values[np.cumsum(lengths) - 1]
    shared[node[stated]] = values[stated]
    return shared if (values == shared[node])[stated].all() else None
