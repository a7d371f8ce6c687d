"""What TrackMate's files and GEFF share: a table of detections, and one of their links."""

import pandas as pd
import xarray as xr

from ..._errors import listing
from ..tables.build import build
from ..tables.frames import at, error
from ..tables.ids import as_text, positions, read_ids
from ..tables.options import Options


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
