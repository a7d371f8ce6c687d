"""Tell a file's format from its content, and call its reader."""

import inspect
import os
import stat
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from .._errors import TreeDataError, check_choice, listing, nearest
from . import r_files, store, trackers, trees
from .tables import read_table
from .tables.files import peek
from .tables.table import option
from .text import FilePath, location, read_head
from .trackers import ctc, geff, starrynite, trackmate

READERS: dict[str, tuple[Callable[..., xr.Dataset], str]] = {
    "table": (read_table, "a table"),
    "trackmate": (trackers.read_trackmate, "TrackMate's output"),
    "geff": (trackers.read_geff, "a GEFF graph"),
    "ctc": (trackers.read_ctc, "a Cell Tracking Challenge track file"),
    "starrynite": (trackers.read_starrynite, "a StarryNite table"),
    "tree": (trees.read_tree, "a tree file"),
    "zarr": (store.open_zarr, "a zarr store"),
    "rds": (r_files.read_r_file, "a file saved by R"),
}
"""Each format's reader, and what messages call it."""

_TOPOLOGY = ("parent", "paths", "detections", "generation")


def read(path: FilePath, *, format: str | None = None, **options: Any) -> xr.Dataset:
    """Read any supported file. The content, not the name, tells the format.

    Parameters
    ----------
    path
        A file or folder, or the URL of a zarr store.
    format
        Chooses the reader: "table" (`read_table`), "trackmate", "geff", "ctc", "starrynite",
        "tree" (`read_tree`), "zarr" (`open_zarr`) or "rds" (`r_bridge.read_rds`, with `traits`
        for its `data`). R can be made to run code by a crafted file, so a file of R's under the
        extension of another format is read only with `format="rds"`.
    **options
        Those of the reader. One that does not apply to the format is an error.
    """
    check_choice("format", format, (None, *READERS))
    options = {name: value for name, value in options.items() if value is not None}
    format = format or recognise(path, options)
    reader, what = READERS[format]
    for name in options:
        if name not in (taken := options_of(format)):
            if not any(name in options_of(other) for other in READERS):
                raise ValueError(f"There is no option {name!r}. {nearest(name, taken)}")
            raise ValueError(
                f"{option(name)} does not apply to {path}, which is {what}. "
                f"Its options are {listing(taken, 20)}."
            )
    return reader(path, **options)


def options_of(format: str) -> list[str]:
    """Name the options that a format's reader takes."""
    return list(inspect.signature(READERS[format][0]).parameters)[1:]


def recognise(path: FilePath, options: Mapping[str, Any]) -> str:
    """Name the format. A table whose topology the options describe is never a tracker's."""
    if not isinstance(path, str | os.PathLike):
        if store.is_store(path):
            return "zarr"
    elif "://" in str(path) and not os.path.exists(path):
        return "zarr"  # Only a store is read from a URL, and its reader says best what is wrong.
    place = location(path)
    mode = os.stat(place).st_mode
    if stat.S_ISDIR(mode):
        return _folder(place)
    if not stat.S_ISREG(mode):
        raise TreeDataError(
            f"{path} can be read only once, so its format cannot be told beforehand. Save it to a "
            f"file, or give {option('format')}."
        )
    if r_files.is_r_file(place):
        r_files.refuse_disguised(path)
        return "rds"
    if not (head := read_head(path)):
        raise TreeDataError(f"{path} is empty. Export the data again.")
    if trackmate.is_xml(head):
        return "trackmate"
    if trees.looks_like_tree(head):
        return "tree"
    if any(options.get(name) for name in _TOPOLOGY):
        return "table"
    if ctc.is_track_file(head):
        return "ctc"
    rows = peek(path, head, options.get("sep"), options.get("sheet"))
    if any({"node", "parent", "node_generation"} <= set(row) for row in rows[:1]):
        return "table"
    if any(map(trackmate.is_export, rows[:20])):
        return "trackmate"
    return "starrynite" if starrynite.is_embryo(rows) else "table"


def _folder(place: str) -> str:
    if geff.graphs_in(place):
        return "geff"
    if store.is_store(place):
        return "zarr"
    if ctc.track_file_in(place):
        return "ctc"
    raise TreeDataError(
        f"{place} is a folder, but no zarr store of lineages, GEFF graph or Cell Tracking "
        "Challenge result. Name a file in it."
    )
