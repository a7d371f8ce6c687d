"""What TrackMate's files and GEFF share: a table of detections, and one of their links."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import listing
from ..._messages import Option
from ..._typing import Ints
from ..notes import note
from ..tables.build import build
from ..tables.frames import at, error
from ..tables.ids import as_text, positions, read_ids
from ..tables.options import Options

# Each feature of a track, as a column of its spots and a way to sum that up.
_TRACK_FEATURES: dict[str, tuple[str, Any]] = {
    "TRACK_ID": ("TRACK_ID", "first"),
    "NUMBER_SPOTS": ("TRACK_ID", "size"),
    "NUMBER_SPLITS": ("splits", "sum"),
    "TRACK_START": ("POSITION_T", "min"),
    "TRACK_STOP": ("POSITION_T", "max"),
    "TRACK_DURATION": ("POSITION_T", np.ptp),
    "TRACK_MEAN_QUALITY": ("QUALITY", "mean"),
    "TRACK_X_LOCATION": ("POSITION_X", "mean"),
    "TRACK_Y_LOCATION": ("POSITION_Y", "mean"),
    "TRACK_Z_LOCATION": ("POSITION_Z", "mean"),
}


def linked_spots(
    spots: pd.DataFrame, edges: pd.DataFrame, key: str
) -> tuple[pd.DataFrame, Ints, int]:
    """Leave out the spots that no edge links. `key` is their column of ids.

    Returns the linked spots, the position of one edge of each, and the number left out.
    """
    if not len(edges):
        raise error(edges, "There is no visible track. Link the spots, or loosen the filters.")
    ends = np.concatenate([as_text(read_ids(edges, end)) for end in ("source", "target")])
    first = np.flatnonzero(~pd.Index(ends).duplicated())
    edge = np.append(first % len(edges), -1)[positions(ends[first], read_ids(spots, key))]
    if n_left_out := int((edge < 0).sum()):
        note(f"{n_left_out:,} of {len(spots):,} spots are in no visible track, and were left out.")
    return spots[edge >= 0], edge[edge >= 0], n_left_out


def from_detections(spots: pd.DataFrame, edges: pd.DataFrame, options: Options) -> xr.Dataset:
    """Build the dataset. `options.node` names the ids, and `edges` has "source" and "target"."""
    ids = read_ids(spots, options.node)
    if (again := pd.Index(ids).duplicated(keep=False)).any():
        rows = ids == ids[again][0]
        raise error(
            spots,
            f"The id {listing(as_text(ids[rows][:1]))} is repeated in {at(spots, rows)}. If the "
            "file joins several movies, read each alone.",
        )
    for end in ("source", "target"):
        linked = read_ids(edges, end)
        if (lost := positions(ids, linked) < 0).any():
            raise error(
                edges,
                f"No detection has the id {listing(as_text(pd.unique(linked[lost])))}, which is "
                f"linked in {at(edges, lost)}. Export the detections and their links together.",
            )
    return build(spots, options.replace(edges=edges, detections=True))


def visible_edges(
    spots: pd.DataFrame, edges: pd.DataFrame, key: str, settings: str
) -> pd.DataFrame:
    """Give the edges of the tracks that pass the filters in `settings`, which is XML.

    This is for a graph that the `geff` package converted from a TrackMate session. It keeps every
    spot, and neither the tracks' features nor the list of visible tracks, but it has the settings.
    """
    from defusedxml.ElementTree import fromstring

    ids = spots[key]
    splits = ids.map(edges["source"].value_counts()) > 1
    for rule in fromstring(settings).iterfind("TrackFilterCollection/Filter"):
        if (feature := rule.attrib["feature"]) not in _TRACK_FEATURES:
            raise error(
                spots,
                f"The TrackMate session filters its tracks by {feature}, which this graph lacks. "
                f"Read the session's XML, or keep every track with {Option('all_tracks', True)}.",
            )
        column, summary = _TRACK_FEATURES[feature]
        values = spots.assign(splits=splits).groupby("TRACK_ID")[column].transform(summary)
        limit = float(rule.attrib["value"])
        passes = values >= limit if rule.attrib["isabove"] == "true" else values <= limit
        edges = edges[edges["source"].isin(ids[passes])]
    return edges
