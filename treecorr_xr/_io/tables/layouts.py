"""The tables that trackers write, each as the options that read it."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from fnmatch import fnmatchcase
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._typing import Bools
from ..notes import note
from ..text import file_beside
from .frames import at, error, find_column, fold, match_column, with_columns
from .headers import Header, Rows, find_header, header_at, units_in
from .options import ROLES, Options, listed
from .rows import rows_with
from .values import counts, is_number, numbers, parsed


class Layout(NamedTuple):
    """How a tracker arranges its table.

    A column's name stands for any letter case and spacing. It may have * for any text, and |
    between alternatives, of which the first that is there is taken.
    """

    name: str
    options: Mapping[str, Any]  # those of `read_table`
    further_columns: Sequence[str] = ()  # by which it is known, besides those in `options`
    left_out: Mapping[str, object] = {}  # the values that mark rows to drop, if the column is there
    movie: Sequence[str] = ()  # columns in which ids start anew, if they are there
    edges: Sequence[tuple[str, str]] = ()  # a word of the file's name, and that of its edges' file
    edge_columns: Sequence[str] = ()  # columns by which its edges are known
    header: Callable[[Rows, int], Header] = header_at
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = lambda frame: frame


def _stacked_header(rows: Rows, line: int) -> Header:
    """Read Mastodon's header, whose second row names the parts of what the first names."""
    below = rows.get(line + 1, [])
    # A tag may be named by a number, but a row of data also has a label or an id.
    if not below or (any(below[:2]) and any(map(is_number, below))) or units_in(below):
        return header_at(rows, line)
    names = [f"{a} {b}".strip() for a, b in zip_longest(rows[line], below, fillvalue="")]
    return header_at(rows, line + 1, names)


def _widened_header(rows: Rows, line: int) -> Header:
    """Read btrack's header, which does not name the last columns."""
    width = min((len(row) for number, row in rows.items() if number > line), default=0)
    return header_at(rows, line, rows[line] + [""] * (width - len(rows[line])))


def _blank_mergers(frame: pd.DataFrame) -> pd.DataFrame:
    """Set to NaN the zeros, and distances of 9999, that ilastik writes for resolved mergers."""
    merger = match_column(frame, "mergerLabelId")
    if merger is None or not (merged := numbers(frame, merger) > 0).any():
        return frame
    columns = {}
    for key in frame.columns:
        values = parsed(frame, key).values
        if values.dtype.kind in "iuf" and not re.fullmatch("frame|.*id", fold(key)):
            filler = 9999 if "squareddistance" in fold(key) else 0
            columns[key] = np.where(merged & (values == filler), np.nan, values)
    note(
        f"The zeros that ilastik writes in {merged.sum():,} resolved mergers were read as missing."
    )
    return with_columns(frame, columns)


def _parents_of_buds(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn Cell-ACDC's `relative_ID` into a parent column. It names the mother only of a bud.

    In a table without buds, `parent_ID_tree` is used if it is there.
    """
    key = find_column(frame, "relative_ID", "parent")
    buds = rows_with(frame, find_column(frame, "relationship", "kind of cell"), "bud")
    if not buds.any() and (symmetric := match_column(frame, "parent_ID_tree")):
        return with_columns(frame, {key: frame[symmetric].to_numpy()})
    return with_columns(frame, {key: np.where(buds, numbers(frame, key), -1)})


def _with_parent_image(frame: pd.DataFrame) -> pd.DataFrame:
    """Add the parent's image number to a CellProfiler table that lacks it, as the image before.

    That is wrong where gaps were closed. Such tables are refused: there a child's track label
    differs from that of its supposed parent.

    Where gaps were closed that is wrong, which the tracks' labels show: a child has its parent's.
    """
    if _matches(_PARENT_IMAGE, frame.columns):
        return frame
    remedy = "Export the column TrackObjects_ParentImageNumber too."
    if not _matches(_TRACK, frame.columns):
        raise error(frame, f"If gaps were closed, a parent may be in any earlier image. {remedy}")
    image, number = (counts(frame, _column(frame, key)) for key in (_IMAGE, _OBJECT))
    parent, track = (numbers(frame, _column(frame, key)) for key in (_PARENT_OBJECT, _TRACK))
    tracks = pd.Series(track, [image, number]).groupby(level=[0, 1]).first()
    above = tracks.reindex(pd.MultiIndex.from_arrays([image - 1, parent])).to_numpy()
    if (other := (parent > 0) & ~np.isnan(track) & (above != track)).any():
        raise error(frame, f"The parent of {at(frame, other)} is not in the image before. {remedy}")
    return with_columns(frame, {_PARENT_IMAGE.strip("*"): np.where(parent > 0, image - 1, 0)})


_IMAGE, _OBJECT = "ImageNumber", "ObjectNumber|*Number_Object_Number"
_PARENT_IMAGE = "*TrackObjects_ParentImageNumber*"
_PARENT_OBJECT, _TRACK = "*TrackObjects_ParentObjectNumber*", "*TrackObjects_Label*"
_ACDC = Layout(
    "Cell-ACDC",
    {"node": "Cell_ID", "parent": "parent_ID_tree", "time": "frame_i", "split_mothers": True},
    left_out={"is_cell_excluded": 1, "is_cell_dead": 1},
    movie=["experiment_folderpath|experiment_foldername", "Position_n"],
)
NAPARI = Layout("napari tracks", {"node": "track_id", "time": "t"}, further_columns=["x", "y"])
"""Tracks that name no parents."""
CELLPROFILER = Layout(
    "CellProfiler",
    {"node": [_IMAGE, _OBJECT], "parent": [_PARENT_IMAGE, _PARENT_OBJECT]}
    | {"time": _IMAGE, "detections": True},
    left_out={_TRACK: ""},
    prepare=_with_parent_image,
)
LAYOUTS = [
    Layout(
        "ilastik",
        {"node": "trackId", "parent": "parentTrackId", "time": "frame", "no_parent": 0},
        further_columns=["labelimageId", "lineageId"],
        left_out={"trackId": -1},
        prepare=_blank_mergers,
    ),
    CELLPROFILER,
    Layout(
        "Mastodon",
        {"node": "ID", "time": "Spot frame", "name": "Label", "detections": True}
        | {"source": "Link target IDs Source spot id", "target": "Link target IDs Target spot id"},
        edges=[("Spot", "Link"), ("vertices", "edges"), ("Vertices", "Edges")],
        edge_columns=["Link target IDs"],
        header=_stacked_header,
    ),
    _ACDC._replace(
        options={**_ACDC.options, "parent": "relative_ID"},
        further_columns=["relationship"],
        prepare=_parents_of_buds,
    ),
    _ACDC,
    Layout(
        "btrack",
        {"node": "ID", "parent": "parent", "time": "t", "split_mothers": True},
        further_columns=["root", "state|dummy"],
        left_out={"dummy": 1},
        header=_widened_header,
    ),
    Layout("ultrack", {"node": "track_id", "parent": "parent_track_id", "time": "t"}),
    Layout(
        "motile",
        {"node": "id", "parent": "parent_id", "time": "t|time", "detections": True},
        further_columns=["track_id|tracklet_id"],
        left_out={"solution": 0},
    ),
    Layout(
        "laptrack",
        {"node": "track_id", "time": "frame|frame_y|t|time"},
        further_columns=["tree_id"],
        edges=[("tracks", "split"), ("track", "split")],
        edge_columns=["parent_track_id", "child_track_id"],
    ),
    Layout(
        "pycellin",
        {"node": "cell_ID", "time": "POSITION_T|time|t|frame|timepoint", "lineage": "lineage_ID"}
        | {"detections": True},
        edges=[("cell", "link")],
        edge_columns=["source_cell_ID", "target_cell_ID"],
    ),
    Layout(
        "molyso",
        {"node": "uid_cell", "parent": "uid_parent", "time": "timepoint"},
        further_columns=["uid_thiscell"],
    ),
    Layout(
        "DeLTA",
        {"node": "id", "parent": "mother", "time": "frames", "split_mothers": True},
        further_columns=["daughters", "new_pole"],
    ),
    NAPARI,
]
"""The first that fits is taken."""

_COLUMN_OPTIONS = (*ROLES, "name")


def parent_like(names: Collection[str]) -> list[str]:
    """Give the columns whose names suggest that they hold parents."""
    return [key for key in names if re.search("(?i)parent|mother|ancestor|predecessor|prev", key)]


def _matches(pattern: str, names: Collection[str]) -> list[str]:
    """Give the column names that fit a pattern of `Layout`, such as "t|time" or "*Label*".

    Only the first alternative that fits any column counts.
    """
    for choice in map(fold, pattern.split("|")):
        if found := [name for name in names if fnmatchcase(fold(name), choice)]:
            return found if "*" in choice else found[:1]
    return []


def _column(frame: pd.DataFrame, pattern: str) -> str:
    """Give the one column that fits a pattern of `Layout`, and refuse several."""
    if len(found := _matches(pattern, frame.columns)) > 1:
        raise error(frame, f"There are several trackings: {listing(found)}. Delete all but one.")
    return found[0]


def of_table(names: Collection[str], *, timed: bool = False) -> Layout | None:
    """Give the first tracker's layout whose columns are all among `names`, or None.

    If `timed`, the user names the time column, so the layout's own need not be there.
    """
    roles = [role for role in _COLUMN_OPTIONS if not (timed and role == "time")]
    for layout in LAYOUTS:
        patterns = [*Options(**layout.options).columns(*roles), *layout.further_columns]
        if all(_matches(pattern, names) for pattern in patterns if pattern != _PARENT_IMAGE):
            return None if layout is NAPARI and parent_like(names) else layout
    return None


def of_edges(names: Collection[str]) -> Layout | None:
    """Give the layout whose table of edges has these columns."""
    for layout in LAYOUTS:
        if layout.edge_columns and all(_matches(f"{key}*", names) for key in layout.edge_columns):
            return layout
    return None


def header_of(rows: Rows, expect: Collection[str]) -> Header:
    """Find a tracker's header, or else any other."""
    for line, row in islice(rows.items(), 30):
        names = [cell for cell in row[:2000] if cell[:1].isalpha()]
        if len(names) > 1 and (layout := of_table(names, timed=True) or of_edges(names)):
            return layout.header(rows, line)
    return find_header(rows, expect)


def follows(frame: pd.DataFrame, layout: Layout, options: Options) -> bool:
    """Tell whether the user's options agree with the layout's columns of nodes and parents."""
    for role in ("node", "parent"):
        patterns = listed(layout.options.get(role))
        expected = {fold(key) for pattern in patterns for key in _matches(pattern, frame.columns)}
        named = {fold(part) for name in options.columns(role) for part in name.split(",")}
        if named and named != expected:
            return False
    return not options.given.keys() & {"paths", "generation"}


def options_for(frame: pd.DataFrame, layout: Layout, options: Options) -> Options:
    """Give the user's options, with the layout's for those that the user left open."""
    movie = [_column(frame, key) for key in layout.movie if _matches(key, frame.columns)]
    defaults: dict[str, Any] = {"lineage": movie or None, "parent_once": True, "linked_only": True}
    for name, value in layout.options.items():
        if name in _COLUMN_OPTIONS and name not in options.given:
            columns = [_column(frame, pattern) for pattern in listed(value)]
            value = columns if len(columns) > 1 else columns[0]
        defaults[name] = value
    if options.edges is not None:
        defaults |= {"parent": None, "no_parent": None}
    elif layout is NAPARI:
        note("The tracks name no parents and no edges were given, so each is a tree of its own.")
        defaults["edges"] = {}
    elif layout.edges:
        defaults["edges"] = file_beside(frame.attrs.get("source", ""), layout.edges)
        if defaults["edges"] is None:
            raise error(
                frame,
                f"This is a table of {layout.name}, which keeps its links in another, with the "
                f"columns {listing(layout.edge_columns)}. Give that as {Option('edges')}.",
            )
    return Options(**defaults | options.given)


def untracked(frame: pd.DataFrame, layout: Layout) -> Bools:
    """Mark the rows that the tracker calls untracked, dummy, dead or excluded."""
    marked = np.zeros(len(frame), bool)
    for pattern, value in layout.left_out.items():
        for key in _matches(pattern, frame.columns)[:1]:
            marked |= rows_with(frame, key, value)
    return marked
