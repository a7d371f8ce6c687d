"""AnnData, and the TreeData that extends it: their files, and their values as traits."""

import os
import sys
from typing import Any

from ..containers import HDF5, import_optional, open_hdf5, zarr_attributes
from ..refusals import if_damaged
from ..tables.frames import text_array, tidy_frame
from ..text import FilePath, location, read_start
from .trait_table import Genes, TraitTable


def _members(place: str) -> set[str]:
    """Give the top-level names in an HDF5 file or in AnnData's zarr folder, and else none."""
    if os.path.isdir(place):
        return set(os.listdir(place) if "encoding-type" in zarr_attributes(place) else ())
    if not (os.path.isfile(place) and read_start(place).startswith(HDF5)):
        return set()
    with open_hdf5(place) as root:
        return set(root)


def is_annotated(place: str) -> bool:
    """Tell whether AnnData or TreeData wrote this HDF5 file or zarr folder."""
    return {"obs", "var"} <= _members(place)


def read_file(path: FilePath) -> Any:
    """Load a file or zarr folder as a TreeData if it holds trees, and else as an AnnData."""
    os.stat(place := location(path))
    has_trees = not _members(place).isdisjoint({"obst", "raw.treedata"})
    library = import_optional("treedata" if has_trees else "anndata")
    with if_damaged(f"{path} cannot be read as AnnData or TreeData"):
        if os.path.isdir(place):
            return library.read_zarr(place)
        return library.read_h5td(place) if has_trees else library.read_h5ad(place)


def is_anndata(value: object) -> bool:
    """Tell whether this is an AnnData, without importing the library."""
    return "anndata" in sys.modules and isinstance(value, sys.modules["anndata"].AnnData)


def as_table(cells: Any, source: str) -> TraitTable:
    """Give the `obs`, `X`, layers and `var` of an AnnData or a TreeData as a table of traits."""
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
