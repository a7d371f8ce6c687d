"""TrackMate: the session's XML, or the spots and edges tables."""

import re
from collections.abc import Collection, Sequence
from itertools import dropwhile, islice, takewhile
from typing import Literal, Unpack

import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._messages import Option
from ..notes import records_notes
from ..refusals import refuse_options
from ..tables.frames import error, find_column, fold, match_column, with_columns
from ..tables.headers import Header, Rows, find_header, units_in
from ..tables.ids import read_ids
from ..tables.loading import read_frame
from ..tables.options import Dialect, Options, RowOptions
from ..tables.times import read_times
from ..tables.values import counts, is_number
from ..text import FilePath, file_beside, read_head
from .detections import from_detections, linked_spots
from .trackmate_xml import read_session

# The header rows of an export call a column by its key, its name and its short name.
_ID = ("ID", "Spot ID")
_ENDS = {
    "source": ("SPOT_SOURCE_ID", "Source spot ID", "Source ID"),
    "target": ("SPOT_TARGET_ID", "Target spot ID", "Target ID"),
}


def is_xml(head: str) -> bool:
    """Tell whether a text is XML that TrackMate wrote."""
    return head.lstrip().startswith("<") and bool(re.search(r"<(TrackMate\b|Tracks\b)", head))


def is_export(header: Sequence[str]) -> bool:
    """Tell whether a row is the header of TrackMate's spots or edges table."""
    names = set(map(fold, header))
    spots = {"frame", "trackid", "quality"} <= names or {"frame", "positionx", "positiont"} <= names
    return not names.isdisjoint(map(fold, _ENDS["source"] + _ID * spots))


@records_notes
def read_trackmate(
    path: FilePath,
    edges: FilePath | None = None,
    *,
    merges: Literal["error", "cut", "longest"] = "error",
    root_generation: int | None = None,
    **dialect: Unpack[Dialect],
) -> xr.Dataset:
    """Read a TrackMate session (XML), or its spots table together with its edges table.

    An unbranched run of spots is one node, with the id and name of its first spot. Spot features
    become variables with their units, `clock` is POSITION_T and `lineage` is TRACK_ID. Spots
    outside the visible tracks are left out, and counted in `attrs["spots_left_out"]`.

    Parameters
    ----------
    path
        The XML file or the spots table.
    edges
        The edges table. By default the file named like `path`, with "edges" for "spots".
    merges, root_generation, **dialect
        As in `read_table`.
    """
    options = Options.checked(RowOptions, {"merges": merges, "root_generation": root_generation})
    if is_xml(read_head(path)):
        refuse_options({"edges": edges, **dialect}, f"to {path}, which is XML")
        return _lineages(*read_session(path), options)
    spots = _export(path, ("ID", "FRAME"), dialect)
    if any(match_column(spots, name) for name in _ENDS["source"]):
        raise error(spots, f"These are the edges. Read the spots, with this as {Option('edges')}.")
    edges = edges or file_beside(path, [("spots", "edges"), ("Spots", "Edges"), ("Spots", "Links")])
    if edges is None:
        raise TreeDataError(
            f"{path} is TrackMate's spots table, which has no links. Export the edges table too, "
            f"and give it as {Option('edges')}. Or read the session's XML file."
        )
    return _lineages(spots, _export(edges, _ENDS["source"][:1], dialect), options)


def _export(path: FilePath, expect: Sequence[str], dialect: Dialect) -> pd.DataFrame:
    """Read a spots or edges table that TrackMate exported, with its several rows of headers."""

    def is_id(name: str) -> bool:
        return fold(name).endswith(("id", "label", "name"))

    return read_frame(path, Options.checked(Dialect, dialect), expect, is_id, _header)


def _header(rows: Rows, expect: Collection[str]) -> Header:
    """Read the row of keys, and those of names, short names and units that may follow it."""
    line = next((k for k, row in rows.items() if is_export(row)), None)
    if line is None:
        return find_header(rows, expect)
    below = islice(dropwhile(lambda k: k <= line, rows), 3)
    extra = list(takewhile(lambda k: not any(map(is_number, rows[k])), below))
    attrs: list[dict[str, str]] = [{} for _ in rows[line]]
    for k in extra:
        units = units_in(rows[k])
        for about, cell in zip(attrs, units or rows[k], strict=False):
            if cell and (units or k == extra[0]):
                about["units" if units else "long_name"] = cell
    return Header(rows[line], max([line, *extra]), attrs)


def _column(frame: pd.DataFrame, names: Sequence[str], role: str) -> str:
    found = filter(None, (match_column(frame, name) for name in names))
    return next(found, None) or find_column(frame, names[0], role)


def _lineages(spots: pd.DataFrame, edges: pd.DataFrame, options: Options) -> xr.Dataset:
    """Build a dataset from TrackMate's spots and the edges between them."""
    key = _column(spots, _ID, "spot ids")
    ends = {end: read_ids(edges, _column(edges, names, end)) for end, names in _ENDS.items()}
    edges = with_columns(edges, ends)
    spots, edge, n_left_out = linked_spots(spots, edges, key)
    for name in ("TRACK_ID", "track_name"):  # The XML states a track only on its edges.
        if match_column(spots, name) is None and (stated := match_column(edges, name)):
            spots = with_columns(spots, {name: edges[stated].to_numpy()[edge]})

    frame = find_column(spots, "FRAME", "frames")
    time = match_column(spots, "POSITION_T") or match_column(spots, "T") or frame
    by_frame = pd.Series(read_times(spots, time)).groupby(counts(spots, frame)).first()
    if time == frame or not (by_frame.is_monotonic_increasing and by_frame.is_unique):
        # The interval between frames was not set.
        spots = with_columns(spots, {time: counts(spots, frame)})
        spots.attrs["columns"] = spots.attrs["columns"] | {time: {"units": "frame"}}
    label = match_column(spots, "name" if "name" in spots.columns else "LABEL")
    roles = {"node": key, "time": time, "name": label, "lineage": match_column(spots, "TRACK_ID")}
    ds = from_detections(spots, edges, options.replace(**roles))
    return ds.assign_attrs(spots_left_out=n_left_out)
