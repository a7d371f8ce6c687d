"""What TrackMate's files and GEFF share: a table of detections, and one of their links."""

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import listing
from ..._typing import Ints
from ..notes import note
from ..tables.build import build
from ..tables.frames import at, error
from ..tables.ids import as_text, positions, read_ids
from ..tables.options import Options


def check_visible(edges: pd.DataFrame) -> None:
    """Refuse a TrackMate session of which no track is left."""
    if not len(edges):
        raise error(edges, "There is no visible track. Link the spots, or loosen the filters.")


def linked_spots(
    spots: pd.DataFrame, edges: pd.DataFrame, key: str
) -> tuple[pd.DataFrame, Ints, int]:
    """Give the spots that some edge links, the position of that edge, and how many have none."""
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
