"""Cell Tracking Challenge track files: one line "label first last parent" for each track."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._model.schema import check_padding
from ..._typing import Ints
from ..notes import note, records_notes
from ..refusals import refuse_options
from ..tables.build import build, finish
from ..tables.frames import (
    at,
    error,
    find_column,
    fold,
    match_column,
    new_frame,
    take_rows,
    tidy_frame,
)
from ..tables.ids import first_rows, positions, read_ids
from ..tables.links import edges_of, find_nodes, set_parents
from ..tables.loading import read_frame
from ..tables.nodes import Nodes
from ..tables.options import Dialect, Options, RowOptions
from ..tables.rows import one_row_each, without_totals
from ..tables.values import counts, typed
from ..text import FilePath, location, read_text

MAX_UNMEASURED = 2 * 10**7
"""The most frames, summed over the tracks, that may lack a row of measurements."""

# Some trackers add a fifth number, such as their confidence in the link.
_WHOLE, _GAP = r"(\d{1,15})(?:\.0+)?", r"[\s,;]+"
_LINE = re.compile(rf"\s*{_GAP.join([_WHOLE] * 4)}(?:{_GAP}[-+.\de]+)?[\s,;]*", re.ASCII)
_LABELS = ("label", "track", "track_id", "tracklet_id", "cell", "cell_id", "id", "L")
_FRAMES = ("t", "time", "timepoint")

Measurements = FilePath | pd.DataFrame


def is_track_file(head: str) -> bool:
    """Tell whether a text begins with the line of a track, and so without a header."""
    return _LINE.fullmatch(head.lstrip().partition("\n")[0]) is not None


def track_file_in(folder: str) -> str | None:
    """Find the track file of a folder of results or of reference tracks."""
    names = ("res_track.txt", "man_track.txt", os.path.join("TRA", "man_track.txt"))
    return next(filter(os.path.isfile, (os.path.join(folder, name) for name in names)), None)


class CtcOptions(RowOptions, Dialect):
    """The options of `read_ctc`."""


@records_notes
def read_ctc(
    path: FilePath, measurements: Measurements | None = None, **options: Unpack[CtcOptions]
) -> xr.Dataset:
    """Read a Cell Tracking Challenge track file, and join a table of measurements to it.

    Parameters
    ----------
    path
        man_track.txt or res_track.txt, or the folder that holds it.
    measurements
        A file or DataFrame with one row per track and frame, or one per track.
    node, time
        Its columns of the track's label and of the frame, counted from 0. By default they are
        found by their usual names, such as "label" and "frame".
    only_child
        Whether a track without siblings continues its parent after a "gap", or follows a
        "division", as in a mother machine. By default it is a gap if the track skips frames.
    split_mothers, orphans, duplicates, merges, root_generation, na, encoding, sep, decimal, sheet
        As in `read_table`. The last five describe the file of measurements.
    """
    given = Options.checked(CtcOptions, options)
    if not isinstance(measurements, str | os.PathLike):
        unused = [*Dialect.__annotations__, *("node", "time", "na") * (measurements is None)]
        refuse_options({name: options.get(name) for name in unused}, "without a table's file")
    frame, node, time = _measurements(measurements, given)
    lines = _lines(track_file_in(location(path)) or path)
    roles = given.replace(node="label", parent="parent", tracks=True)
    edges = edges_of(lines, roles)
    roles = roles.replace(parent=None, edges=edges)
    tracks, links = find_nodes(lines, edges, roles)
    # A label comes again only to give a merge its second parent.
    first = tracks.per_node("first", lines["first"].to_numpy(), "first frames")
    last = tracks.per_node("last", lines["last"].to_numpy(), "last frames")
    track = positions(tracks.ids, read_ids(frame, node))
    frames = first[track] if time is None else counts(frame, time)
    if (outside := (track < 0) | (frames < first[track]) | (frames > last[track])).any():
        raise error(
            frame,
            f"{lines.attrs['source']} has no track with the label and frame of {at(frame, outside)}"
            ". Measure the masks that belong to this track file, and count the frames from 0.",
        )
    roles, tracks = roles.replace(node=node, time=time), tracks.with_rows(first_rows(tracks.of_row))
    if time is not None:
        measured = one_row_each(Nodes(frame, track, tracks.ids, tracks.parent, frames), roles)
        return _series(tracks.frame, measured, roles)
    if roles.split_mothers:
        raise error(frame, f"{Option('split_mothers')} needs frames. Name {Option('time')}.")
    set_parents(tracks, links, roles)
    skips = first > last[tracks.parent] + 1
    gaps = skips if roles.only_child is None else roles.only_child == "gap"
    cells = replace(tracks, frame=frame, of_row=track).joined(tracks.only_children() & gaps)
    cells, n = one_row_each(cells, roles), len(cells.ids)
    columns, attrs = _spread(cells.frame, cells.of_row, n, roles)
    frame = new_frame(columns, cells.ids, "track", columns=attrs)
    return finish(replace(cells, frame=frame, of_row=np.arange(n)), roles)


def _measurements(
    table: Measurements | None, options: Options
) -> tuple[pd.DataFrame, str, str | None]:
    """Give the table, and the names of its column of labels and of any column of frames."""
    if table is None:
        return new_frame(dict.fromkeys(("label", "t"), np.empty(0, np.int64)), []), "label", "t"
    if isinstance(table, pd.DataFrame):
        frame = tidy_frame(table)
    else:
        ids, expect = {*map(fold, [options.node or "", *_LABELS])}, options.columns("node", "time")
        frame = read_frame(table, options, expect, lambda key: fold(key) in ids)
    if (node := _column(frame, options.node, _LABELS, "node")) is None:
        names = listing(frame.columns, 30)
        raise error(frame, f"Name the column of labels with {Option('node')}, one of {names}.")
    time = _column(frame, options.time or match_column(frame, "frame"), _FRAMES, "time")
    return without_totals(frame), node, time


def _lines(path: FilePath) -> pd.DataFrame:
    """Read the lines of a track file as a table."""
    tracks = {}
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = [int(cell) for cell in found.groups()] if (found := _LINE.fullmatch(line)) else []
        if cells and cells[0] > 0 and cells[1] <= cells[2]:
            tracks[number] = cells
        elif line.strip():
            raise TreeDataError(
                f"{path}, line {number} is {listing([line])}. A track has four whole numbers: its "
                "label (from 1), its first frame, its last frame (no earlier) and its parent."
            )
    if not tracks:
        raise TreeDataError(f"{path} is empty. Export the tracks again.")
    columns = zip(("label", "first", "last", "parent"), np.array([*tracks.values()]).T, strict=True)
    return new_frame(dict(columns), list(tracks), "line", source=str(path))


def _column(frame: pd.DataFrame, given: str | None, usual: Sequence[str], role: str) -> str | None:
    """Give the column named `given`, or else the one with a `usual` name, or None."""
    if given is not None:
        return find_column(frame, given, role)
    if len(found := [key for name in usual if (key := match_column(frame, name))]) > 1:
        raise error(frame, f"Choose among the columns {listing(found)} with {Option(role)}.")
    return found[0] if found else None


def _series(tracks: pd.DataFrame, measured: Nodes, options: Options) -> xr.Dataset:
    """Build the dataset with an observation for every frame of every track, measured or not."""
    first, (n_rows, n_columns) = tracks["first"].to_numpy(), measured.frame.shape
    span = tracks["last"].to_numpy() - first + 1
    if span.sum(dtype=float) > MAX_UNMEASURED + n_rows:
        raise error(
            tracks,
            f"The tracks span {span.sum(dtype=float):,.0f} frames, and the limit is "
            f"{MAX_UNMEASURED:,} beyond those measured. Check {at(tracks, span == span.max())}.",
        )
    total, offset = int(span.sum()), np.cumsum(span) - span - first
    check_padding(len(span), int(span.max()), n_rows or total, n_columns - 2)
    places = offset[measured.of_row] + measured.times
    columns, attrs = _spread(measured.frame, places, total, options)
    columns[options.node] = np.repeat(tracks["label"].to_numpy(), span)
    columns[options.time] = np.arange(total) - np.repeat(offset, span)
    attrs[options.time] = {"units": "frame"}
    lines = np.repeat(tracks.index.to_numpy(), span)
    source = tracks.attrs["source"]
    return build(new_frame(columns, lines, "line", columns=attrs, source=source), options)


def _spread(
    frame: pd.DataFrame, places: Ints, n: int, options: Options
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Give columns of `n` rows, with the frame's rows at `places` and missing values elsewhere.

    Returns the columns and their attributes, both by name, without those of the node and the time.
    """
    if 0 < len(places) < n:
        note(f"{n - len(places):,} of {n:,} observations have no measurements, and are missing.")
    rows = np.full(n, -1)
    rows[places] = np.arange(len(places))
    columns, attrs = dict[str, Any](), {}
    for key in frame.columns.drop(options.columns("node", "time")):
        values, attrs[key] = typed(frame, key, options.na)
        values = take_rows(values, rows)
        columns[key] = pd.Categorical(values) if values.dtype.kind == "O" else values
    return columns, attrs
