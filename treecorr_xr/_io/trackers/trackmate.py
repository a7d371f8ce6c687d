"""TrackMate: the session's XML, or the spots and edges tables."""

import re
from collections.abc import Collection, Sequence
from itertools import dropwhile, islice, takewhile
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._messages import Option
from ..notes import note, records_notes
from ..refusals import refuse_options
from ..tables.frames import error, find_column, fold, match_column, take_rows, with_columns
from ..tables.headers import Header, Rows, find_header, units_in
from ..tables.ids import as_text, positions, read_ids
from ..tables.loading import read_frame
from ..tables.options import Options
from ..tables.times import read_times
from ..tables.values import counts, is_number
from ..text import FilePath, file_beside, read_head
from .detections import from_detections
from .trackmate_xml import read_session

# The header rows of an export call a column by its key, its name and its short name.
_ID = ("ID", "Spot ID")
_ENDS = {
    "source": ("SPOT_SOURCE_ID", "Source spot ID", "Source ID"),
    "target": ("SPOT_TARGET_ID", "Target spot ID", "Target ID"),
}
# A label that is quoted, empty or TrackMate's own is not why its row is too long.
_SOUND_LABEL = re.compile(r'\s*"|(Label)?\s*,|ID\d+( \S+ ID\d+)?\s*,\s*"?\d')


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
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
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
    merges, root_generation, encoding, sep, decimal
        As in `read_table`.
    """
    options = Options.of_user(merges=merges, root_generation=root_generation)
    dialect: dict[str, Any] = {"encoding": encoding, "sep": sep, "decimal": decimal}
    if is_xml(read_head(path)):
        refuse_options({"edges": edges, **dialect}, f"to {path}, which is XML")
        return _lineages(*read_session(path), options)
    spots = _export(path, ("ID", "FRAME"), dialect)
    if any(match_column(spots, name) for name in _ENDS["source"]):
        raise error(
            spots, f"These are the edges. Read the spots table, and give this as {Option('edges')}."
        )
    edges = edges or file_beside(path, [("spots", "edges"), ("Spots", "Edges"), ("Spots", "Links")])
    if edges is None:
        raise TreeDataError(
            f"{path} is TrackMate's spots table, which has no links. Export the edges table too, "
            f"and give it as {Option('edges')}. Or read the session's XML file."
        )
    return _lineages(spots, _export(edges, _ENDS["source"][:1], dialect), options)


def _export(path: FilePath, expect: Sequence[str], dialect: dict[str, Any]) -> pd.DataFrame:
    def is_id(name: str) -> bool:
        return fold(name).endswith(("id", "label", "name"))

    return read_frame(path, expect=expect, ids=is_id, header=_header, mend=_quote_labels, **dialect)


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


def _quote_labels(text: str) -> str:
    """TrackMate quotes nothing, so commas in a spot's name add cells to the start of its row."""
    if not (header := re.search(r"(?im)^LABEL,.*", text[: 2**16])):
        return text
    n = header[0].count(",")
    lines = text[header.end() :].split("\n")
    for k, line in enumerate(lines):
        if line.count(",") > n and not _SOUND_LABEL.match(line):
            label = line.rsplit(",", n)[0]
            rest = line[len(label) :]
            if '",' in label:  # Its CSV library may put a quote before each comma and quote.
                label = re.sub(r'"([",])', r"\1", label)
            lines[k] = '"' + label.replace('"', '""') + '"' + rest
    return text[: header.end()] + "\n".join(lines)


def _column(frame: pd.DataFrame, names: Sequence[str], role: str) -> str:
    found = filter(None, (match_column(frame, name) for name in names))
    return next(found, None) or find_column(frame, names[0], role)


def _lineages(spots: pd.DataFrame, edges: pd.DataFrame, options: Options) -> xr.Dataset:
    if not len(edges):
        raise error(edges, "There is no visible track. Link the spots, or loosen the filters.")
    key = _column(spots, _ID, "spot ids")
    ends = {end: read_ids(edges, _column(edges, names, end)) for end, names in _ENDS.items()}
    linked, first = np.unique(np.concatenate(list(map(as_text, ends.values()))), return_index=True)
    edge = np.append(first % len(edges), -1)[positions(linked, read_ids(spots, key))]
    for name in ("TRACK_ID", "track_name"):  # The XML states a track only on its edges.
        if match_column(spots, name) is None and (stated := match_column(edges, name)):
            spots = with_columns(spots, {name: take_rows(edges[stated].to_numpy(), edge)})
    if n_left_out := int((edge < 0).sum()):
        note(f"{n_left_out:,} of {len(spots):,} spots are in no visible track, and were left out.")
        spots = spots[edge >= 0]

    frame = find_column(spots, "FRAME", "frames")
    time = match_column(spots, "POSITION_T") or match_column(spots, "T") or frame
    by_frame = pd.Series(read_times(spots, time).values).groupby(counts(spots, frame)).first()
    if time == frame or not (by_frame.is_monotonic_increasing and by_frame.is_unique):
        # The interval between frames was not set.
        spots = with_columns(spots, {time: counts(spots, frame)})
        spots.attrs["columns"] = spots.attrs["columns"] | {time: {"units": "frame"}}
    label = match_column(spots, "name" if "name" in spots.columns else "LABEL")
    roles = {"node": key, "time": time, "name": label, "lineage": match_column(spots, "TRACK_ID")}
    ds = from_detections(spots, with_columns(edges, ends), options.replace(**roles))
    return ds.assign_attrs(spots_left_out=n_left_out)
