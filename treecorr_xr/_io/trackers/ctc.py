"""Cell Tracking Challenge track files: one line "label first last parent" for each track."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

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
    without,
)
from ..tables.ids import as_text, first_rows, positions, read_ids
from ..tables.links import NodeIndex, edges_of, find_links, set_parents
from ..tables.loading import read_frame
from ..tables.nodes import per_node
from ..tables.options import Options
from ..tables.repeats import one_row_each
from ..tables.values import counts, typed, without_totals
from ..text import FilePath, location, read_text

MAX_UNMEASURED = 2 * 10**7
"""The most frames, summed over the tracks, that may lack a row of measurements."""

# Some trackers add a fifth number, such as their confidence in the link.
_WHOLE, _GAP = r"(\d{1,15})(?:\.0+)?", r"[\s,;]+"
_LINE = re.compile(rf"\s*{_GAP.join([_WHOLE] * 4)}(?:{_GAP}[-+.\de]+)?[\s,;]*", re.ASCII)
_LABELS = ("label", "track", "track_id", "tracklet_id", "cell", "cell_id", "id", "L")
_FRAMES = ("t", "time", "timepoint")


def is_track_file(head: str) -> bool:
    """Tell whether a text begins with the line of a track, and so without a header."""
    return _LINE.fullmatch(head.lstrip().partition("\n")[0]) is not None


def track_file_in(folder: str) -> str | None:
    """Find the track file of a folder of results or of reference tracks."""
    names = ("res_track.txt", "man_track.txt", os.path.join("TRA", "man_track.txt"))
    return next(filter(os.path.isfile, (os.path.join(folder, name) for name in names)), None)


@records_notes
def read_ctc(
    path: FilePath,
    measurements: FilePath | pd.DataFrame | None = None,
    *,
    node: str | None = None,
    time: str | None = None,
    split_mothers: bool | None = None,
    only_child: str | None = None,
    orphans: str = "error",
    duplicates: str = "error",
    merges: str = "error",
    root_generation: int | None = None,
    na: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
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
    options = Options.of_user(
        split_mothers=split_mothers,
        only_child=only_child,
        orphans=orphans,
        duplicates=duplicates,
        merges=merges,
        root_generation=root_generation,
        na=na,
    )
    dialect: dict[str, Any] = {"encoding": encoding, "sep": sep, "decimal": decimal, "sheet": sheet}
    unused = {} if isinstance(measurements, str | os.PathLike) else dict(dialect)
    unused |= {"node": node, "time": time, "na": na} if measurements is None else {}
    refuse_options(unused, f"without a file of {Option('measurements')}")
    lines = _lines(track_file_in(location(path)) or path)
    options = options.replace(node="label", tracks=True)
    options = options.replace(edges=edges_of(lines, options, lines["parent"].to_numpy()))
    index = NodeIndex(lines, options)
    for end in ("first", "last"):  # A label comes again only to give a merge its second parent.
        per_node(lines, end, lines[end].to_numpy(), index.nodes, f"{end} frames")
    tracks = lines.iloc[first_rows(index.nodes.of_row)]
    if measurements is None:
        nothing = np.empty(0, np.int64)
        return _series(tracks, new_frame({}, nothing), nothing, nothing, options.replace(time="t"))

    if isinstance(measurements, pd.DataFrame):
        frame = tidy_frame(measurements)
    else:
        ids = set(map(fold, [node or "", *_LABELS]))
        expect = [name for name in (node, time) if name]
        frame = read_frame(measurements, expect=expect, ids=lambda k: fold(k) in ids, **dialect)
    frame = without_totals(frame)
    if (node := _column(frame, node, _LABELS, "node")) is None:
        raise error(
            frame,
            f"Name the column of the track labels with {Option('node')}. "
            f"The columns are {listing(frame.columns, 30)}.",
        )
    labels = read_ids(frame, node)
    if (lost := (track := positions(index.ids, labels)) < 0).any():
        raise error(
            frame,
            f"{lines.attrs['source']} has no track {listing(as_text(pd.unique(labels[lost])))}, "
            f"the label in {at(frame, lost)}. Measure the masks that belong to this track file.",
        )
    options = options.replace(node=node)
    if (time := _column(frame, time or match_column(frame, "frame"), _FRAMES, "time")) is None:
        return _one_value_each(tracks, index, frame, track, options)
    frames, options = counts(frame, time), options.replace(time=time)
    first, last = tracks["first"].to_numpy()[track], tracks["last"].to_numpy()[track]
    if (outside := (frames < first) | (frames > last)).any():
        k = outside.argmax()
        raise error(
            frame,
            f"The frame in {at(frame, outside)} lies outside its track: track {labels[k]} runs "
            f"from {first[k]} to {last[k]}. Count the frames from 0, as the track file does.",
        )
    frame, kept = one_row_each(frame, replace(index.nodes, of_row=track), frames, options)
    rows = slice(None) if kept is None else kept
    return _series(tracks, without(frame, node, time), track[rows], frames[rows], options)


def _lines(path: FilePath) -> pd.DataFrame:
    numbers, cells = [], []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if found := _LINE.fullmatch(line):
            numbers.append(number)
            cells.append([int(cell) for cell in found.groups()])
        elif line.strip():
            raise TreeDataError(
                f"{path}, line {number} is {listing([line])}. A track file has four whole numbers "
                "on each line: the label, the first frame, the last frame and the parent."
            )
    if not cells:
        raise TreeDataError(f"{path} is empty. Export the tracks again.")
    columns = dict(zip(("label", "first", "last", "parent"), np.array(cells).T, strict=True))
    lines = new_frame(columns, numbers, "line", source=str(path))
    if (bad := (columns["label"] == 0) | (columns["first"] > columns["last"])).any():
        raise error(
            lines,
            f"In {at(lines, bad)}, the label is 0 or the track ends before it begins. "
            "The order is label, first frame, last frame, parent.",
        )
    return lines


def _column(frame: pd.DataFrame, given: str | None, usual: Sequence[str], role: str) -> str | None:
    if given is not None:
        return find_column(frame, given, role)
    if len(found := [key for name in usual if (key := match_column(frame, name))]) > 1:
        raise error(frame, f"Choose among the columns {listing(found)} with {Option(role)}.")
    return found[0] if found else None


def _one_value_each(
    tracks: pd.DataFrame, index: NodeIndex, frame: pd.DataFrame, track: Ints, options: Options
) -> xr.Dataset:
    """Join measurements that have a row for each track."""
    if options.split_mothers:
        raise error(frame, f"{Option('split_mothers')} needs frames. Name {Option('time')}.")
    nodes = replace(index.nodes, of_row=np.arange(len(tracks)))
    set_parents(tracks, nodes, find_links(index, options.edges, options, index.ids[:0]), options)
    skips = tracks["first"].to_numpy() > tracks["last"].to_numpy()[nodes.parent] + 1
    gaps = skips if options.only_child is None else options.only_child == "gap"
    nodes = nodes.joined(nodes.only_children() & gaps)
    frame, kept = one_row_each(frame, nodes.with_rows(track), None, options)
    places = nodes.of_row[track if kept is None else track[kept]]
    nodes.of_row = np.arange(len(nodes.ids))
    columns, attrs = _spread(without(frame, options.node), places, len(nodes.ids), options)
    return finish(new_frame(columns, nodes.ids, "track", columns=attrs), nodes, None, options)


def _series(
    tracks: pd.DataFrame, measured: pd.DataFrame, track: Ints, frames: Ints, options: Options
) -> xr.Dataset:
    """Give each frame of each track a row, whether it was measured or not."""
    first = tracks["first"].to_numpy()
    span = tracks["last"].to_numpy() - first + 1
    if span.sum(dtype=float) > MAX_UNMEASURED + len(measured):
        raise error(
            tracks,
            f"The tracks span {span.sum(dtype=float):,.0f} frames, and the limit is "
            f"{MAX_UNMEASURED:,} beyond those measured. Check {at(tracks, span == span.max())}.",
        )
    total, offset = int(span.sum()), np.cumsum(span) - span - first
    try:
        check_padding(len(span), int(span.max()), len(measured) or total, len(measured.columns))
    except TreeDataError as fault:
        raise error(tracks, str(fault)) from None
    columns, attrs = _spread(measured, offset[track] + frames, total, options)
    columns[options.node] = np.repeat(tracks["label"].to_numpy(), span)
    columns[options.time] = np.arange(total) - np.repeat(offset, span)
    attrs[options.time] = {"units": "frame"}
    lines = np.repeat(tracks.index.to_numpy(), span)
    frame = new_frame(columns, lines, "line", columns=attrs)
    frame.attrs.update(tracks.attrs)
    return build(frame, options)


def _spread(
    frame: pd.DataFrame, places: Ints, n: int, options: Options
) -> tuple[dict[str, Any], dict[str, dict[str, Any]]]:
    """Put the rows at their places among `n`. Gives the columns and their attributes."""
    if 0 < len(places) < n:
        note(f"{n - len(places):,} of {n:,} observations have no measurements, and are missing.")
    rows = np.full(n, -1)
    rows[places] = np.arange(len(places))
    columns, attrs = dict[str, Any](), {}
    for key in frame.columns:
        values, attrs[key] = typed(frame, key, options.na)
        values = take_rows(values, rows)
        columns[key] = pd.Categorical(values) if values.dtype.kind == "O" else values
    return columns, attrs
