"""Apply a TrackMate session's filters to a graph that the `geff` package converted from it.

The converter keeps every spot, and neither the tracks' features nor the list of visible tracks. It
does keep the session's settings, from which the usual filters can be computed again.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import Option
from ..tables.frames import error

# Each feature of a track, as a column of its spots and a way to sum that up.
_FEATURES: dict[str, tuple[str, Any]] = {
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


def visible_edges(
    spots: pd.DataFrame, edges: pd.DataFrame, key: str, settings: str
) -> pd.DataFrame:
    """Give the edges of the tracks that pass the filters in `settings`, which is XML."""
    from defusedxml.ElementTree import fromstring

    ids = spots[key]
    splits = ids.map(edges["source"].value_counts()) > 1
    for rule in fromstring(settings).iterfind("TrackFilterCollection/Filter"):
        if (feature := rule.attrib["feature"]) not in _FEATURES:
            raise error(
                spots,
                f"The TrackMate session filters its tracks by {feature}, which this graph lacks. "
                f"Read the session's XML, or keep every track with {Option('all_tracks', True)}.",
            )
        column, summary = _FEATURES[feature]
        values = spots.assign(splits=splits).groupby("TRACK_ID")[column].transform(summary)
        limit = float(rule.attrib["value"])
        passes = values >= limit if rule.attrib["isabove"] == "true" else values <= limit
        edges = edges[edges["source"].isin(ids[passes])]
    return edges
