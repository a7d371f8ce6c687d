"""btrack's HDF5 files, which become the table that btrack would export."""

import math
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._model.names import free_name
from ..containers import MAX_COMPONENTS, check_shapes, components, open_hdf5
from ..notes import records_notes
from ..refusals import choose
from ..tables.frames import new_frame
from ..tables.options import Exclude, Options, TrackOptions
from ..tables.read import to_dataset
from ..text import FilePath


@records_notes
def read_btrack(
    path: FilePath,
    *,
    tree: str | None = None,
    exclude: Exclude | None = None,
    **options: Unpack[TrackOptions],
) -> xr.Dataset:
    """Read the tracks in an HDF5 file of btrack. This needs the extra "hdf5".

    The positions and the objects' properties become variables. Dummy objects and objects in no
    track are left out, and counted in `attrs["rows_left_out"]`.

    Parameters
    ----------
    tree
        The type of object, such as "obj_type_2", if the file has tracks of several.
    exclude, **options
        As in `from_table`: `split_mothers`, `only_child`, `orphans` and `root_generation`.
    """
    with open_hdf5(path) as root:
        if not root.get("tracks"):
            raise TreeDataError(f"{path} has no tracks of btrack. Track the objects, and export.")
        table = _table(root, choose("tree", tree, root["tracks"], path, "tracked type"), str(path))
    return to_dataset(table, Options.checked(TrackOptions, options).replace(exclude=exclude))


def _table(root: Any, kind: str, source: str) -> pd.DataFrame:
    """Give a table with a row for each detection of each track, and for each untracked object."""
    tracked, found = root["tracks"][kind], root["objects"][kind]
    if "f_expr" in tracked.attrs:
        raise TreeDataError(f"{source} has tracks of filtered objects. Export them as CSV.")
    stored = {name: tracked[name] for name in ("tracks", "map", "LBEPR")}
    stored["coords"] = found["coords"]
    for name, array in found.get("properties", {}).items():
        if math.prod(array.shape[1:]) <= MAX_COMPONENTS:
            stored[f"properties/{name}"] = array
    for name, array in stored.items():
        if array.file != root or array.external or array.is_virtual or array.dtype.kind == "O":
            raise ValueError(f"{name} is not numbers stored in this file")
    check_shapes(stored, root.id.get_filesize(), source)
    arrays = {name: array[...] for name, array in stored.items()}

    # `tracks` lists the objects of all tracks, with a negative number for a dummy. `map` says where
    # each track starts and stops in it. LBEPR is its label, begin, end, parent and root.
    refs, spans, about = (arrays.pop(name).astype(np.int64) for name in ("tracks", "map", "LBEPR"))
    coords, lengths = arrays.pop("coords"), spans[:, 1] - spans[:, 0]
    if not np.array_equal(np.cumsum(lengths), spans[:, 1]) or lengths.sum() != len(refs):
        raise ValueError("its map does not cover its tracks")
    untracked = np.setdiff1d(np.arange(len(coords)), refs)
    objects = np.concatenate([np.maximum(refs, 0), untracked])
    in_tracks, in_none = np.repeat(about[:, :5], lengths, 0), np.full((len(untracked), 5), -1)
    label, begin, end, parent, founder = np.concatenate([in_tracks, in_none]).T
    columns = dict(zip("txyz", coords[objects, :4].T, strict=True))
    dummy = np.concatenate([refs < 0, np.ones(len(untracked), bool)])
    if (~dummy & ((columns["t"] < begin) | (columns["t"] > end))).any():
        raise TreeDataError(
            f"{source} has tracks that point at objects of other frames, as when btrack writes a "
            "list of tracks beside objects that it wrote earlier. Write the tracks to a new file."
        )
    columns |= {"ID": label, "parent": parent, "root": founder, "dummy": dummy}
    for name, values in arrays.items():
        for key, column in components(name.removeprefix("properties/"), values[objects]).items():
            columns[free_name(key, columns)] = column
    return new_frame(columns, objects, "object", source=source)
