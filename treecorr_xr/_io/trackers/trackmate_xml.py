"""Stream the spots and edges out of a TrackMate session file."""

import codecs
import os
from collections.abc import Mapping
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from ..._errors import TreeDataError
from ..._progress import progress
from ..tables.frames import MAX_CELLS, new_frame, text_array
from ..text import FilePath, encoding_of, open_bytes, read_start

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
_EDGE = ("SPOT_SOURCE_ID", "SPOT_TARGET_ID", "TRACK_ID", "track_name")


class _Session:
    """The target of the XML parser. It keeps attributes and drops all text, such as contours."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.started = self.in_spot_features = False
        self.model: Mapping[str, str] = {}
        self.features: dict[str, Mapping[str, str]] = {}
        self.spots: dict[str, list[str]] = {"ID": []}
        self.n_spots = self.n_values = 0
        self.track: Mapping[str, str] = {}
        self.edges: list[str] = []
        self.visible: set[str] | None = None

    def start(self, tag: str, attrs: Mapping[str, str]) -> None:
        if not self.started and tag != "TrackMate":
            raise TreeDataError(
                f"{self.source} is XML that begins with <{tag[:40]}>, and not a TrackMate session. "
                "Use TrackMate's Save button: 'Export tracks to XML' drops divisions and features."
            )
        self.started = True
        if tag == "Spot":
            self._spot(attrs)
        elif tag == "Edge":
            self.edges += [attrs.get(key, "") for key in _EDGE[:2]]
            self.edges += [self.track.get("TRACK_ID", ""), self.track.get("name", "")]
        elif tag == "Track":
            self.track = attrs
        elif tag == "Model":
            self.model = attrs
        elif tag.endswith("Features"):
            self.in_spot_features = tag == "SpotFeatures"
        elif tag == "Feature" and self.in_spot_features:
            self.features[attrs.get("feature", "")] = attrs
        elif tag == "FilteredTracks":
            self.visible = set()
        elif tag == "TrackID" and self.visible is not None:
            self.visible.add(attrs.get("TRACK_ID", ""))

    def _spot(self, attrs: Mapping[str, str]) -> None:
        for key, value in attrs.items():
            _filled(self.spots.setdefault(key, []), self.n_spots).append(value)
        self.n_spots += 1
        self.n_values += len(attrs)
        cells = self.n_spots * len(self.spots)
        if cells > MAX_CELLS or cells > max(10**6, 20 * self.n_values):
            raise TreeDataError(
                f"{self.source} has too many spots and features: the limit is "
                f"{MAX_CELLS:,} values, of which a twentieth must be present. Crop the movie."
            )


def read_session(path: FilePath) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the spots, and the edges of the tracks that pass the session's filters."""
    session = _parse(path)
    n, source = session.n_spots, str(path)
    keys = [key for key in session.features if key in session.spots]
    keys += sorted(session.spots.keys() - set(keys) - {"ROI_N_POINTS"})
    columns = {key: np.array(_filled(session.spots.pop(key), n), object) for key in keys}
    space = session.model.get("spatialunits", "pixel")
    time = session.model.get("timeunits", "frame")
    attrs = {}
    for key, feature in session.features.items():
        units = _UNITS.get(feature.get("dimension", ""), "").format(space=space, time=time)
        about = {"long_name": feature.get("name"), "units": units}
        attrs[key] = {name: value for name, value in about.items() if value}
    spots = new_frame(columns, range(1, n + 1), "spot", source=source, columns=attrs, decimal=".")
    ends = dict(zip(_EDGE, text_array(session.edges).reshape(-1, len(_EDGE)).T, strict=True))
    edges = new_frame(ends, range(1, len(ends["TRACK_ID"]) + 1), "edge", source=source)
    return spots, edges if session.visible is None else edges[edges.TRACK_ID.isin(session.visible)]


def _filled(column: list[str], n: int) -> list[str]:
    """Add empty cells, in place, for the spots that lack a feature."""
    if len(column) < n:
        column += [""] * (n - len(column))
    return column


def _parse(path: FilePath) -> _Session:
    """Feed the file to the parser as text, since an editor may have changed its encoding."""
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import DefusedXMLParser

    session = _Session(str(path))
    parser = DefusedXMLParser(target=session, forbid_dtd=True)
    decoder = codecs.getincrementaldecoder(encoding_of(read_start(path)))("replace")
    reading = progress(f"Reading {os.path.basename(path)}", None, "B")
    try:
        with open_bytes(path, MAX_XML_BYTES) as stream, reading as advance:
            while chunk := stream.read(2**24):
                text = decoder.decode(chunk)
                parser.feed(text if session.started else text.lstrip("\ufeff \t\r\n"))
                advance(len(chunk))
        parser.close()
    except DefusedXmlException:
        raise TreeDataError(
            f"{path} declares a document type or entities, which TrackMate never writes and "
            "which can expand without bound. Remove the <!DOCTYPE ...> declaration."
        ) from None
    except ParseError as fault:
        raise TreeDataError(
            f"{path} is not well-formed XML ({fault}). If it was cut short, copy or save it again."
        ) from None
    return session
