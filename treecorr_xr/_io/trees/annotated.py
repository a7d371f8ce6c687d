"""AnnData, and the TreeData that extends it: their files, and their values as traits."""

import importlib
import os
import re
import sys
from typing import Any

from ..refusals import if_damaged
from ..tables.frames import text_array, tidy_frame
from ..text import FilePath, location
from .trait_table import Genes, TraitTable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TREES = {"obst", "raw.treedata"}
_ZARR_MARK = re.compile(rb'"encoding-type"\s*:\s*"(anndata|treedata)"')


def import_optional(module: str) -> Any:
    """Import a library of the extra `treedata`, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f'This needs {error.name}. Install it with: pip install "treecorr-xr[treedata]"'
        ) from None


def is_file(place: str) -> bool:
    """Tell whether AnnData or TreeData wrote this HDF5 file or zarr folder."""
    if os.path.isdir(place):
        roots = (os.path.join(place, name) for name in ("zarr.json", ".zattrs"))
        return any(_ZARR_MARK.search(_start(root, 2**12)) for root in roots)
    if _start(place, len(_HDF5)) != _HDF5:
        return False
    if place.lower().endswith((".h5ad", ".h5td")):
        return True
    try:
        with import_optional("h5py").File(place, "r") as file:
            return "obs" in file and "var" in file
    except (ImportError, OSError):
        return False


def _start(place: str, size: int) -> bytes:
    if not os.path.isfile(place):
        return b""
    with open(place, "rb") as file:
        return file.read(size)


def read_file(path: FilePath) -> Any:
    """Read a file with the library that wrote it, which knows each layout that it has had."""
    place = location(path)
    os.stat(place)
    fault = f"{path} cannot be read as AnnData or TreeData"
    with if_damaged(fault, "If it was cut short, copy or save it again"):
        if os.path.isdir(place):
            trees = not _TREES.isdisjoint(os.listdir(place))
            return import_optional("treedata" if trees else "anndata").read_zarr(place)
        with import_optional("h5py").File(place, "r") as file:
            trees = not _TREES.isdisjoint(file)
        return (
            import_optional("treedata").read_h5td(place)
            if trees
            else import_optional("anndata").read_h5ad(place)
        )


def is_anndata(value: object) -> bool:
    """Tell whether this is an AnnData, without importing the library."""
    return "anndata" in sys.modules and isinstance(value, sys.modules["anndata"].AnnData)


def as_table(cells: Any, source: str) -> TraitTable:
    """Give `obs`, `X`, the layers and `var` of an AnnData or a TreeData."""
    # TreeData repeats each cell's tree in a column of `obs`.
    repeated = [cells.label] if getattr(cells, "obst", None) and cells.label in cells.obs else []
    obs = tidy_frame(cells.obs.drop(columns=repeated).reset_index(drop=True))
    table = TraitTable(source, obs, text_array(cells.obs_names), text_stays_text=True)
    matrices = {"X": cells.X} | {key: m for key, m in cells.layers.items() if key is not None}
    matrices = {key: _in_memory(matrix) for key, matrix in matrices.items() if matrix is not None}
    if matrices and cells.n_vars:
        annotations = tidy_frame(cells.var.reset_index(drop=True))
        table.genes = Genes(matrices, text_array(cells.var_names), annotations)
    return table


def _in_memory(matrix: Any) -> Any:
    """Load a matrix that is backed by a file or by dask. A sparse one stays sparse."""
    for method in ("to_memory", "compute"):
        if hasattr(matrix, method):
            return getattr(matrix, method)()
    return matrix
