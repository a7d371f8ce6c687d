"""Stream the spots and edges out of a TrackMate session file."""

import codecs
import os
from collections import defaultdict
from itertools import chain, repeat
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd

from ..._errors import TreeDataError
from ..._progress import progress
from ..refusals import if_damaged
from ..tables.frames import new_frame
from ..text import MAX_CELLS, FilePath, encoding_of, read_pieces, read_start

MAX_XML_BYTES = 2**34

_UNITS = {
    "POSITION": "{space}",
    "LENGTH": "{space}",
    "AREA": "{space}^2",
    "VOLUME": "{space}^3",
    "TIME": "{time}",
    "VELOCITY": "{space}/{time}",
    "RATE": "/{time}",
    "ANGLE": "radians",
    "ANGLE_RATE": "rad/{time}",
    "INTENSITY": "counts",
    "INTENSITY_SQUARED": "counts^2",
    "QUALITY": "quality",
    "COST": "cost",
}
_EDGE = ["SPOT_SOURCE_ID", "SPOT_TARGET_ID", "TRACK_ID", "track_name"]


class _Elements(defaultdict[str, list[dict[str, Any]]]):
    """The attributes of all elements, by tag. Text, such as contours, is not kept."""

    def start(self, tag: str, attrs: dict[str, Any]) -> None:
        if tag == "Edge":
            track = self["Track"][-1]
            attrs["TRACK_ID"], attrs["track_name"] = track["TRACK_ID"], track.get("name", "")
        self[tag].append(attrs)


def read_session(path: FilePath) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the spots, and the edges of the tracks that pass the session's filters."""
    elements, present = _parse(path)
    if next(iter(elements)) != "TrackMate":
        raise TreeDataError(
            f"{path} is XML, but not a TrackMate session. Use TrackMate's Save button: "
            "'Export tracks to XML' drops divisions and features."
        )
    model = next(iter(elements["Model"]), {})
    space, time = model.get("spatialunits", "pixel"), model.get("timeunits", "frame")
    attrs: dict[str, dict[str, str]] = {}
    for feature in elements["Feature"]:  # Those of spots are declared first.
        units = _UNITS.get(feature.get("dimension", ""), "").format(space=space, time=time)
        about = {"long_name": feature.get("name"), "units": units}
        attrs.setdefault(feature.get("feature", ""), {k: v for k, v in about.items() if v})
    keys = [key for key in attrs if key in present] + sorted(present - {*attrs, "ROI_N_POINTS"})
    spots = _table(elements["Spot"], keys, "spot", source=str(path), columns=attrs, decimal=".")
    links = elements["Edge"]
    if "FilteredTracks" in elements:
        visible = {track.get("TRACK_ID") for track in elements["TrackID"]}
        links = [link for link in links if link["TRACK_ID"] in visible]
    return spots, _table(links, _EDGE, "edge", source=str(path))


def _table(rows: list[dict[str, Any]], keys: list[str], word: str, **attrs: Any) -> pd.DataFrame:
    found = chain.from_iterable(map(row.get, keys, repeat("")) for row in rows)
    cells = np.fromiter(found, object).reshape(len(rows), len(keys))
    return new_frame(dict(zip(keys, cells.T, strict=True)), range(1, len(rows) + 1), word, **attrs)


def _refuse_doctype(*declaration: object) -> None:
    """Refuse a DOCTYPE, since it can declare entities, which may expand without bound."""
    raise ValueError("it has a DOCTYPE, which TrackMate never writes")


def _parse(path: FilePath) -> tuple[_Elements, set[str]]:
    """Give the elements, and the names of the spots' attributes."""
    elements, keys, n_spots, n_values = _Elements(list), set[str](), 0, 0
    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = elements.start, _refuse_doctype
    # The parser gets text, since an editor may have changed the encoding that the file declares.
    pieces = read_pieces(path, MAX_XML_BYTES)
    reading = progress(f"Reading {os.path.basename(path)}", None, "B")
    with if_damaged(f"{path} is not well-formed XML of TrackMate's"), reading as advance:
        for text in codecs.iterdecode(pieces, encoding_of(read_start(path)), "replace"):
            parser.Parse(text if elements else text.lstrip("\ufeff \t\r\n"))
            advance(len(text))
            new = elements.get("Spot", [])[n_spots:]
            keys.update(*new)
            n_spots, n_values = n_spots + len(new), n_values + sum(map(len, new))
            if n_spots * len(keys) > min(MAX_CELLS, max(10**6, 20 * n_values)):
                raise TreeDataError(
                    f"{path} has too many spots and features: the limit is {MAX_CELLS:,} values, "
                    "of which a twentieth must be present. Crop the movie."
                )
        parser.Parse("", True)
    return elements, keys
