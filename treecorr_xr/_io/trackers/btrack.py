"""btrack's HDF5 files, which become the table that btrack would export."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._model.names import free_name
from ..._typing import Array
from ..notes import records_notes
from ..refusals import choose, if_damaged
from ..tables.frames import MAX_CELLS, new_frame
from ..tables.options import Exclude, Options
from ..tables.read import to_dataset
from ..text import FilePath, location
from .geff import MAX_COMPONENTS, MAX_PACKING


def is_btrack(path: FilePath) -> bool:
    """Tell whether an HDF5 file has btrack's groups."""
    with _opened(path) as root:
        objects = _member(root, "objects")
        return any(name.startswith("obj_type_") for name in getattr(objects, "keys", tuple)())


@records_notes
def read_btrack(
    path: FilePath,
    *,
    tree: str | None = None,
    split_mothers: bool | None = None,
    only_child: str | None = None,
    exclude: Exclude | None = None,
    orphans: str = "error",
    root_generation: int | None = None,
) -> xr.Dataset:
    """Read the tracks in an HDF5 file of btrack. This needs the extra "hdf5".

    The positions and the objects' properties become variables. Dummy objects and objects in no
    track are left out, and counted in `attrs["rows_left_out"]`.

    Parameters
    ----------
    tree
        The type of object, such as "obj_type_2", if the file has tracks of several.
    split_mothers, only_child, exclude, orphans, root_generation
        As in `from_table`.
    """
    options = Options.of_user(
        split_mothers=split_mothers,
        only_child=only_child,
        exclude=exclude,
        orphans=orphans,
        root_generation=root_generation,
    )
    with _opened(path) as root:
        kinds = list(_member(root, "tracks") or ())
        if not kinds:
            raise TreeDataError(f"{path} has no tracks of btrack. Track the objects, and export.")
        table = _table(root, choose("tree", tree, kinds, path, "tracked type"), str(path))
    return to_dataset(table, options)


@contextmanager
def _opened(path: FilePath) -> Iterator[Any]:
    try:
        import h5py
    except ImportError:
        raise TreeDataError(
            f"{path} is an HDF5 file. To see what it holds, h5py is needed: "
            "pip install 'treecorr-xr[hdf5]'. Or export the data as CSV."
        ) from None
    os.stat(place := location(path))
    fault = f"{path} is a damaged HDF5 file, or laid out in an unknown way"
    with if_damaged(fault, "Copy or export it again"), h5py.File(place, "r") as root:
        yield root


def _member(group: Any, name: str) -> Any:
    """Give what a group holds under a name, or None. Links, as to other files, are not followed."""
    import h5py

    for part in name.split("/"):
        if group is None or not isinstance(group.get(part, getlink=True), h5py.HardLink):
            return None
        group = group[part]
    return group


def _table(root: Any, kind: str, source: str) -> pd.DataFrame:
    """Give a row for each place in a track, and for each object in none."""
    left = min(MAX_CELLS, max(2**22, MAX_PACKING * root.id.get_filesize() // 8))

    def read(name: str) -> Array:
        nonlocal left
        array = _member(root, name)
        if array is None or array.external or array.is_virtual or array.dtype.kind not in "biuf":
            raise ValueError(f"{name} is missing, or is not numbers stored in this file")
        if (left := left - array.size) < 0:
            raise TreeDataError(
                f"{source}: {name} has the shape {array.shape}. The limits are "
                f"{MAX_CELLS:,} values in all, and {MAX_PACKING:,} times the size on disk."
            )
        return np.asarray(array[...])

    if "f_expr" in _member(root, f"tracks/{kind}").attrs:
        raise TreeDataError(
            f"{source} has tracks of a filtered set of objects. Export them from btrack as CSV."
        )
    coords, refs = read(f"objects/{kind}/coords"), read(f"tracks/{kind}/tracks")
    spans, tracks = (read(f"tracks/{kind}/{name}").astype(np.int64) for name in ("map", "LBEPR"))
    lengths = spans[:, 1] - spans[:, 0]
    if not np.array_equal(np.cumsum(lengths), spans[:, 1]) or lengths.sum() != len(refs):
        raise ValueError("its map does not cover its tracks")
    untracked = np.setdiff1d(np.arange(len(coords)), refs)
    objects = np.concatenate([np.maximum(refs, 0), untracked])
    per_row = np.concatenate(
        [np.repeat(tracks, lengths, 0), -np.ones_like(tracks[:1])[0 * untracked]]
    )
    frames = coords[objects, 0]
    if ((frames < per_row[:, 1]) | (frames > per_row[:, 2]))[np.flatnonzero(refs >= 0)].any():
        raise TreeDataError(
            f"{source} has tracks that point at objects of other frames, as when btrack writes a "
            "list of tracks beside objects that it wrote earlier. Write the tracks to a new file."
        )
    columns = dict(zip(("t", "x", "y", "z"), coords[objects, :4].T, strict=True))
    columns |= {"ID": per_row[:, 0], "parent": per_row[:, 3], "root": per_row[:, 4]}
    columns["dummy"] = np.concatenate([refs < 0, np.ones(len(untracked), bool)])
    for name in _member(root, f"objects/{kind}/properties") or ():
        shape = _member(root, f"objects/{kind}/properties/{name}").shape[1:]
        if math.prod(shape) <= MAX_COMPONENTS:
            values = read(f"objects/{kind}/properties/{name}")[objects]
            for index in np.ndindex(shape):
                columns[free_name("_".join([name, *map(str, index)]), columns)] = values[:, *index]
    return new_frame(columns, objects, "object", source=source)
