"""From a table and the roles of its columns to a dataset. Every reader of rows ends here."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._messages import Option
from ..._typing import Array, Bools, Ints
from ..notes import note
from . import lives, paths
from .assemble import assemble
from .frames import at, error, fold, without
from .ids import first_rows, group_codes
from .keys import values_of
from .links import Links, NodeIndex, edges_of, find_links, set_parents
from .lives import Lives
from .nodes import Nodes, climb, in_order, lineages, per_node
from .options import ROLES, Options
from .rows import one_row_each
from .times import check_midnight, read_times
from .values import Column, counts, parsed

_FRAMES = ("frame", "frames", "framei", "slice", "t", "time", "timepoint", "positiont")


def build(frame: pd.DataFrame, options: Options, unwanted: Bools | None = None) -> xr.Dataset:
    """Link the rows, leave out the `unwanted` ones, and lay out the rest.

    Each role must be one column, as `keys.resolve` leaves it. The links come from `parent`, from
    `paths`, or from `edges` with the columns "source", "target" and perhaps "lineage".
    """
    whole, edges, levels = frame, options.edges, None
    if options.paths is not None:
        parents, levels = paths.ancestry(frame, options.node, options.paths)
        edges = edges_of(frame, options, parents)
    elif edges is None:
        edges = edges_of(frame, options, frame[options.parent].to_numpy())
    if unwanted is not None and unwanted.any():
        # An excluded row still states its link, unless it is of another movie with the same ids.
        same = group_codes(*values_of(frame, options.node, options.lineage, options.time))
        if options.edges is None and np.isin(same[unwanted], same[~unwanted]).any():
            edges = edges[~unwanted]
        frame, levels = frame[~unwanted], None if levels is None else levels[~unwanted]

    index = NodeIndex(frame, options)
    nodes, links = index.nodes, find_links(index, edges, options)
    clock = None if options.time is None else read_times(frame, options.time, options.time_format)
    if options.detections:
        return _detections(frame, nodes, links, clock, options)
    set_parents(frame, nodes, links, options)
    if levels is not None:
        start = clock is not None if options.root_generation is None else options.root_generation
        nodes.generation = levels[first_rows(nodes.of_row)] + start
        options = options.replace(root_generation=None)
    elif (time := _time_of_detections(frame, nodes, clock, options)) is not None:
        note("Each row is linked to one in the frame before, and was read as a detection.")
        return build(whole, options.replace(detections=True, time=time), unwanted)
    return finish(frame, nodes, clock, options)


def finish(frame: pd.DataFrame, nodes: Nodes, clock: Column | None, options: Options) -> xr.Dataset:
    """Lay out the rows of nodes whose parents are known."""
    if options.lineage is not None:
        nodes.lineage = lineages(frame, options.lineage, nodes)
    if (key := options.generation) is not None:
        nodes.generation = per_node(frame, key, counts(frame, key), nodes, "generations")
    frame, kept = one_row_each(frame, nodes, clock and clock.values, options)
    nodes = nodes.with_rows(kept)
    if clock is None:
        return assemble(frame, nodes, in_order(nodes.of_row, None), None, options)
    life = Lives(nodes, clock.values[kept])
    if options.time_format is None:
        check_midnight(frame, options.time, life)
    attrs = {}
    if not (options.tracks or options.exported):
        empty = lives.padding(without(frame, *options.columns(*ROLES)), life)
        if empty.any():
            frame, life = frame[~empty], Lives(nodes.with_rows(~empty), life.times[~empty])
            attrs["rows_left_out"] = int(empty.sum())
            note(f"Empty rows before births or after divisions were left out: {empty.sum():,}.")
    life, was_split = lives.reshape(frame, life, options)
    if was_split and not options.tracks:  # The id that the pieces share becomes a coordinate.
        options = options.replace(labels=[*options.columns("labels"), options.node])
    ds = assemble(frame, life.nodes, life.order, Column(life.times, clock.attrs), options)
    return ds.assign_attrs(attrs)


def _time_of_detections(
    frame: pd.DataFrame, nodes: Nodes, clock: Column | None, options: Options
) -> str | None:
    """Name the time column, if the rows turn out to be detections and not whole cells.

    They are if each id has one row, most are only children, and links take an equal time.
    """
    born, only = nodes.parent >= 0, nodes.only_children()
    settled = options.given.keys() & {"only_child", "generation", "split_mothers", "tracks"}
    if settled or len(frame) > len(born) or not 2 < born.sum() < 2 * only.sum():
        return None
    named = [key for usual in _FRAMES for key in frame.columns if fold(key) == usual]
    for key in named if clock is None else [options.time]:
        times = (clock or parsed(frame, key)).values[first_rows(nodes.of_row)]
        if times.dtype.kind not in "iufmM":
            continue
        steps = (times - times[nodes.parent])[born]
        usual = np.sort(steps)[len(steps) // 2]
        even = (steps > 0 * usual).all() and (20 * abs(steps - usual) <= usual).mean() > 0.7
        # In a bare chain, times that count up may as well be the generations of whole cells.
        if even and (fold(key).startswith("frame") or (born & ~only).any()):
            return str(key)
        if even or clock is not None:
            raise error(
                frame,
                "Each id has one row, and most are only children. If each row is a detection, give "
                f"{Option('detections', True)}. If each is a whole cell, give "
                f"{Option('only_child', 'division')}.",
            )
    return None


def _detections(
    frame: pd.DataFrame, nodes: Nodes, links: Links, clock: Column | None, options: Options
) -> xr.Dataset:
    """Make one node of each unbranched run of detections."""
    if clock is not None:
        times = per_node(frame, options.time, clock.values, nodes, "times")
        links = _forward(nodes, links, times, turn=options.edges is not None)
    # A merge takes one row for each of its links, so only rows with the same link are repeats.
    stated = None if options.parent is None else group_codes(frame[options.parent].to_numpy())
    frame, kept = one_row_each(frame, nodes, stated, options)
    rows = first_rows(nodes.of_row[kept])
    n = len(rows)
    frame, nodes.of_row = frame.iloc[rows], np.arange(n)
    set_parents(frame, nodes, links, options)
    # A mother still divides if one of her daughters was excluded.
    pairs = first_rows(group_codes(links.parent, links.child))
    divides = np.bincount(links.parent[pairs], minlength=n) > 1
    depth = climb(frame, nodes)[0]
    nodes = nodes.joined((nodes.parent >= 0) & ~divides[nodes.parent])
    used = np.ones(n, bool)
    if options.linked_only:
        used[:] = False
        used[links.parent] = used[links.child[links.child >= 0]] = True
        if not used.any():
            raise error(frame, "No detection is linked to another. Track the cells first.")
        left, of_row = np.unique(nodes.of_row[used], return_inverse=True)
        parent = np.where(nodes.parent[left] < 0, -1, np.searchsorted(left, nodes.parent[left]))
        frame, nodes = frame[used], nodes.take(left, of_row, parent)
        if not used.all():
            note(f"Detections without a link were left out: {(~used).sum():,}.")
    if options.lineage is not None:
        nodes.lineage = lineages(frame, options.lineage, nodes)
    options = options.replace(labels=[*options.columns("labels"), options.node])
    clock = clock and Column(times[used], clock.attrs)
    ds = assemble(frame, nodes, in_order(nodes.of_row, depth[used]), clock, options)
    return ds if used.all() else ds.assign_attrs(rows_left_out=int((~used).sum()))


def _forward(nodes: Nodes, links: Links, times: Array, *, turn: bool) -> Links:
    """Let every link lead to the later detection. Those of a parent column must do so already."""
    known = links.child >= 0
    back = known & (times[links.parent] > times[links.child])
    level = known & (times[links.parent] == times[links.child])
    if (bad := level if turn else level | back).any():
        pair: Ints = np.array([links.parent[bad][0], links.child[bad][0]])
        raise error(
            links.rows,
            f"The detections {nodes.quote(pair)} are linked in {at(links.rows, bad)}, but the "
            "second is not later. A link leads from the previous detection, and times of day "
            "that pass midnight need their date.",
        )
    parent, child = np.where(back, [links.child, links.parent], [links.parent, links.child])
    return Links(links.rows, parent, child)


def unlinked(frame: pd.DataFrame, options: Options) -> xr.Dataset:
    """Make each row a root of the generation that it states. It has no id but its place."""
    places = np.arange(len(frame))
    return finish(frame, Nodes(places, places, np.full(len(frame), -1)), None, options)
