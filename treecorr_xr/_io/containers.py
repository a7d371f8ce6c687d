"""Look into HDF5 files and zarr folders, which several formats are kept in."""

import importlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import TreeDataError
from .._typing import Array
from .refusals import if_damaged
from .text import MAX_CELLS, FilePath, location

HDF5 = b"\x89HDF"
"""The first bytes of an HDF5 file."""
MAX_PACKING = 10**4
MAX_COMPONENTS = 64
"""A property with more values per detection, such as a mask, is not a set of measurements."""


def import_optional(module: str, extra: str = "treedata") -> Any:
    """Import a library that only an extra installs, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        command = f'pip install "treecorr-xr[{extra}]"'
        raise ImportError(f"This needs {error.name}. Install it with: {command}") from None


@contextmanager
def open_hdf5(path: FilePath) -> Iterator[Any]:
    """Open an HDF5 file. A failure inside the block is reported as damage to it."""
    h5py = import_optional("h5py", "hdf5")
    os.stat(place := location(path))
    with if_damaged(f"{path} is a damaged HDF5 file"), h5py.File(place, "r") as root:
        yield root


def is_zarr(folder: FilePath) -> bool:
    """Tell whether a folder is a zarr group."""
    return any(os.path.exists(Path(folder, name)) for name in ("zarr.json", ".zgroup"))


def zarr_attributes(folder: FilePath) -> dict[str, Any]:
    """Give the attributes of a zarr group, of version 2 or 3, or none if it cannot be read."""
    for file in (Path(folder, "zarr.json"), Path(folder, ".zattrs")):
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            content = json.loads(file.read_bytes()) if file.stat().st_size < 2**26 else {}
            return dict(content["attributes"] if file.suffix else content)
    return {}


def check_shapes(arrays: Mapping[str, Any], stored: int, source: str) -> None:
    """Refuse arrays that take `stored` bytes on disk, but would take far more in memory."""
    bytes_left = min(8 * MAX_CELLS, max(2**26, MAX_PACKING * stored))
    for name, array in arrays.items():
        width, chunk = max(array.dtype.itemsize, 8), max(math.prod(array.chunks or array.shape), 1)
        bytes_left -= array.size * width
        if bytes_left < 0 or chunk * width > 8 * MAX_CELLS or array.size > 10**5 * chunk:
            raise TreeDataError(
                f"{source}: {name} has the shape {array.shape}. The limits are {MAX_CELLS:,} "
                f"values in all, {MAX_PACKING:,} times the size on disk, and 100,000 chunks."
            )


def components(name: str, values: Array) -> dict[str, Array]:
    """Split a property with several values per row into the columns name_0, name_1 and so on."""
    indices = np.ndindex(values.shape[1:])
    return {"_".join([name, *map(str, index)]): values[:, *index] for index in indices}
