"""The table of formats, and how each is told from a file's content."""

import os
import stat
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from .._errors import TreeDataError, check_choice, keywords_of, nearest, without_credentials
from .._messages import Option
from .._model.renumbering import marked
from . import store, trees
from .containers import HDF5, open_hdf5
from .netcdf import is_netcdf, read_netcdf
from .r.files import read_r_file
from .r.parsing import is_r_file
from .tables import layouts, loading, read_table
from .tables.options import Options
from .text import FilePath, location, read_head, read_start
from .trackers import btrack, ctc, geff, starrynite, trackmate
from .trees.annotated import is_annotated

FORMATS: dict[str, tuple[Callable[..., xr.Dataset], str]] = {
    "geff": (geff.read_geff, "a GEFF graph"),
    "treedata": (trees.read_treedata, "a TreeData file"),
    "btrack": (btrack.read_btrack, "btrack's HDF5 file"),
    "netcdf": (read_netcdf, "a netCDF file"),
    "zarr": (store.open_zarr, "a zarr store"),
    "rds": (read_r_file, "a file saved by R"),
    "tree": (trees.read_tree, "a tree file"),
    "ctc": (ctc.read_ctc, "a Cell Tracking Challenge track file"),
    "trackmate": (trackmate.read_trackmate, "TrackMate's output"),
    "starrynite": (starrynite.read_starrynite, "a StarryNite table"),
    "table": (read_table, "a table"),
}
"""Each format's reader, whose arguments after the path are its options, and what it is called."""

_TOPOLOGY = ("parent", "paths", "detections", "generation", "source", "chain")


def read(path: FilePath, *, format: str | None = None, **options: Any) -> xr.Dataset:
    """Read any supported file. The content, not the name, tells the format.

    Parameters
    ----------
    path
        A file or folder, or the URL of a zarr store.
    format
        Chooses the reader: "table" (`read_table`), "trackmate", "geff", "ctc", "starrynite",
        "btrack" (its HDF5 file, with `tree` for the type of object), "tree" (`read_tree`),
        "treedata" (a file for `from_treedata`), "zarr" (`open_zarr`), "netcdf" (what
        `to_netcdf` wrote) or "rds" (ape's trees in an .rds or .RData file, with `traits`, `label`,
        `dim` and `tree`).
    **options
        Those of the reader. One that does not apply to the format is an error.
    """
    check_choice("format", format, (None, *FORMATS))
    options = {name: value for name, value in options.items() if value is not None}
    format = format or recognise(path, options)
    reader, what = FORMATS[format]
    for name in options:
        if name not in (taken := options_of(format)):
            if not any(name in options_of(other) for other in FORMATS):
                raise ValueError(f"There is no option {name!r}. {nearest(name, taken)}")
            offered = [str(option) for option in map(Option, taken) if option.offered]
            raise ValueError(
                f"{Option(name)} does not apply to {without_credentials(str(path))}, which is "
                f"{what}. Its options are {', '.join(offered)}."
            )
    return marked(reader(path, **options))


def options_of(format: str) -> tuple[str, ...]:
    """Name the options that a format's reader takes after the path."""
    return keywords_of(FORMATS[format][0])[1:]


def recognise(path: FilePath, options: Mapping[str, Any]) -> str:
    """Name the format of a file that is to be read with these options."""
    if not isinstance(path, str | os.PathLike):
        if store.is_store(path):
            return "zarr"
    elif "://" in str(path) and not os.path.exists(path):
        return "zarr"  # Only a store is read from a URL, and its reader says best what is wrong.
    mode = os.stat(place := location(path)).st_mode
    if stat.S_ISDIR(mode):
        return _format_of_folder(place)
    if not stat.S_ISREG(mode):
        raise TreeDataError(f"{path} can be read only once. Give its {Option('format')}.")
    if is_netcdf(start := read_start(path)):
        return "netcdf"
    if is_annotated(place):
        return "treedata"
    if start.startswith(HDF5):
        with open_hdf5(path) as root:
            return "btrack" if "objects" in root else "table"
    return "rds" if is_r_file(start) else _format_of_text(path, options)


def _format_of_folder(folder: str) -> str:
    """Name the format of a folder from its content, or refuse the folder."""
    if geff.graphs_in(folder):
        return "geff"
    if is_annotated(folder):
        return "treedata"
    if store.is_store(folder):
        return "zarr"
    if ctc.track_file_in(folder):
        return "ctc"
    raise TreeDataError(
        f"{folder} is a folder, but no zarr store of lineages, GEFF graph or Cell Tracking "
        "Challenge result. Name a file in it."
    )


def _format_of_text(path: FilePath, options: Mapping[str, Any]) -> str:
    """Name the format of a text file, from its first lines."""
    if not (head := read_head(path)):
        raise TreeDataError(f"{path} is empty. Export the data again.")
    if trees.looks_like_tree(head):
        return "tree"
    if trackmate.is_xml(head):
        return "trackmate"
    if any(map(options.get, _TOPOLOGY)):  # The user says how the rows are linked.
        return "table"
    if ctc.is_track_file(head):
        return "ctc"
    rows = list(loading.peek(path, Options(**options)).values())
    # What `to_table` wrote may have any tracker's columns, and some trackers use TrackMate's names.
    if any("node_generation" in row or layouts.of_edges(row) for row in rows[:20]):
        return "table"
    if any(map(trackmate.is_export, rows[:20])):
        return "trackmate"
    return "starrynite" if starrynite.is_embryo(rows) else "table"
