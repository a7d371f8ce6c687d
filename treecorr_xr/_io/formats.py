"""The table of formats: how each is told from its content, and how it is read."""

import inspect
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, get_args

import xarray as xr

from .._errors import TreeDataError, check_choice, nearest, without_credentials
from .._messages import Option
from .._model.renumbering import marked
from . import store, trackers, trees
from .netcdf import is_netcdf, read_netcdf
from .probe import Probe
from .r.files import read_r_file
from .r.parsing import is_r_file
from .tables import layouts, read_table
from .text import FilePath
from .trackers import btrack, ctc, geff, starrynite, trackmate
from .trees import annotated


class Format(NamedTuple):
    """One kind of file."""

    read: Callable[..., xr.Dataset]  # takes the path; its further arguments are the options
    what: str  # what messages call it
    matches: Callable[[Probe], object]  # true for a file or folder of this kind


FORMATS = {
    "geff": Format(
        trackers.read_geff, "a GEFF graph", lambda p: p.is_folder and geff.graphs_in(p.place)
    ),
    "treedata": Format(
        trees.read_treedata, "a TreeData file", lambda p: annotated.is_file(p.place)
    ),
    "btrack": Format(
        btrack.read_btrack,
        "btrack's HDF5 file",
        lambda p: p.start.startswith(b"\x89HDF") and btrack.is_btrack(p.place),
    ),
    "netcdf": Format(read_netcdf, "a netCDF file", lambda p: is_netcdf(p.start)),
    "zarr": Format(
        store.open_zarr, "a zarr store", lambda p: p.is_folder and store.is_store(p.place)
    ),
    "rds": Format(read_r_file, "a file saved by R", lambda p: is_r_file(p.start)),
    "tree": Format(trees.read_tree, "a tree file", lambda p: trees.looks_like_tree(p.head)),
    "ctc": Format(
        trackers.read_ctc,
        "a Cell Tracking Challenge track file",
        lambda p: (
            ctc.track_file_in(p.place)
            if p.is_folder
            else p.may_be_tracks and ctc.is_track_file(p.head)
        ),
    ),
    "trackmate": Format(
        trackers.read_trackmate,
        "TrackMate's output",
        lambda p: (
            trackmate.is_xml(p.head)
            or (
                any(map(trackmate.is_export, p.rows[:20]))
                and not any(map(layouts.of_edges, p.rows[:20]))  # Some took over its words.
            )
        ),
    ),
    "starrynite": Format(
        trackers.read_starrynite, "a StarryNite table", lambda p: starrynite.is_embryo(p.rows)
    ),
    "table": Format(read_table, "a table", lambda p: not p.is_folder),
}
"""The first that matches is taken. Folders and binary files come first, and any table last."""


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
    reader, what, _ = FORMATS[format]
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


def options_of(format: str) -> dict[str, Any]:
    """Give the options that a format's reader takes, each with its annotation."""
    options: dict[str, Any] = {}
    for parameter in list(inspect.signature(FORMATS[format].read).parameters.values())[1:]:
        if parameter.kind == parameter.VAR_KEYWORD:  # Unpack[SomeTypedDict]
            options |= get_args(parameter.annotation)[0].__annotations__
        else:
            options[parameter.name] = parameter.annotation
    return options


def recognise(path: FilePath, options: Mapping[str, Any]) -> str:
    """Name the format of a file that is to be read with these options."""
    if not isinstance(path, str | os.PathLike):
        if store.is_store(path):
            return "zarr"
    elif "://" in str(path) and not os.path.exists(path):
        return "zarr"  # Only a store is read from a URL, and its reader says best what is wrong.
    probe = Probe(path, options)
    for name, format in FORMATS.items():
        if format.matches(probe):
            return name
    raise TreeDataError(
        f"{probe.place} is a folder, but no zarr store of lineages, GEFF graph or Cell Tracking "
        "Challenge result. Name a file in it."
    )
