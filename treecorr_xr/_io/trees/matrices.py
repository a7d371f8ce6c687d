"""Matrices of cells by genes: out of tables, and onto a tree without making large ones dense."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import listing
from ..._model.schema import FIELDS
from ..._typing import Array, Ints
from ..notes import note
from ..tables.frames import at, error, find_column, match_column, numbered, text_array
from ..tables.values import numbers, parsed
from .columns import add_columns
from .matching import Matcher
from .trait_table import Genes, TraitTable, without_row_numbers

COUNTS = "counts"
GENE = "gene"
MAX_DENSE_BYTES = 2**28
"""A sparse matrix that would be larger than this as an array stays sparse, behind dask."""
CHUNK_BYTES = 2**25


def has_genes_in_rows(
    matcher: Matcher, table: TraitTable, candidates: dict[str, Array], label: str | None
) -> bool:
    """Tell whether a table has a row per gene: the tree's labels are in its header, not a column.

    `candidates` holds the columns that might have the labels, and `label` is the user's choice.
    """
    header = text_array(table.frame.columns)
    many = any(matcher.count(labels, exactly=True) > len(header) for labels in candidates.values())
    if table.genes or (many and not matcher.has_numbers):
        return False
    if (in_header := matcher.count(header)) < 2:
        return False
    cells = set(header[matcher.matches(header) != ""])
    allowed = {table.row_names_key, match_column(table.frame, label)} if label else None
    for key, labels in candidates.items():
        # The counts of a numbered cell can equal the numbers of all cells, but they repeat.
        found = [match for match in matcher.matches(labels) if match]
        fits = len(set(found)) >= in_header and (key not in cells or len(set(found)) == len(found))
        if fits and (allowed is None or key in allowed):
            return False
    return True


def transposed(matcher: Matcher, table: TraitTable, label: str | None) -> TraitTable:
    """Turn a table with a row per gene into one with a row per cell. `label` names the genes."""
    frame, header = table.frame, text_array(table.frame.columns)
    others = header[matcher.matches(header) == ""]
    text = [key for key in others if parsed(frame, key).values.dtype.kind not in "biuf"]
    frame = without_row_numbers(frame) if header[1] in text else frame
    if label is None and table.row_names is not None and not table.row_names_are_integers:
        key, names = None, table.row_names
    elif keys := [label] if label else [k for k in (frame.columns[0], *text) if k in others]:
        key = find_column(frame, keys[0], "names of the genes")
        names = text_array(frame[key])
    else:
        raise error(frame, "The header has the tree's labels, but no column names the genes.")
    if (unnamed := names == "").any():
        raise error(frame, f"No gene is named in {at(frame, unnamed)}. Name it, or delete the row.")
    cells = frame.drop(columns=[key, *text], errors="ignore")
    counts = np.stack([numbers(cells, name) for name in cells.columns])
    genes = genes_without_total(counts, names, frame[[name for name in text if name != key]])
    return TraitTable(table.source, row_names=text_array(cells.columns), genes=genes)


def genes_without_total(counts: Array, names: Array, about: pd.DataFrame | None = None) -> Genes:
    """Make `Genes` of a dense matrix (cell, gene), without a column that sums all the others."""
    sums = np.nansum(counts, axis=0, dtype=np.float64)
    sums = np.where(np.isinf(sums), np.nan, sums)
    for k in np.flatnonzero(np.isclose(2 * sums, sums.sum(), 1e-3, 0) & (sums != 0)):
        rest = np.nansum(counts, axis=1, dtype=np.float64) - counts[:, k]
        if np.count_nonzero(sums) > 2 and np.allclose(rest, counts[:, k], 1e-3, 0):
            note(f"{names[k]!r} is the sum of all genes, and was left out of {COUNTS!r}.")
            kept = np.arange(len(names)) != k
            about = None if about is None else about[kept]
            return Genes({COUNTS: counts[:, kept]}, names[kept], about)
    return Genes({COUNTS: counts}, names, about)


def split_off_genes(frame: pd.DataFrame) -> tuple[Genes, pd.DataFrame]:
    """Split a table into `Genes`, from its columns of numbers, and a frame of its other columns."""
    for key in frame.columns[frame.dtypes == np.dtype(object)]:
        values, attrs = parsed(frame, key)
        # A typo is an error here, since it would cost a whole gene.
        if "not_numeric" in attrs:
            numbers(frame, key)
        if values.dtype != object:
            frame[key] = values
    is_gene = np.array([dtype.kind in "biuf" for dtype in frame.dtypes], bool)
    if not is_gene.any():
        raise error(frame, "There is no column of numbers to take for genes.")
    counts = frame.loc[:, is_gene].to_numpy(np.float64)
    return genes_without_total(counts, text_array(frame.columns[is_gene])), frame.loc[:, ~is_gene]


def add_genes(ds: xr.Dataset, genes: Genes, rows: Ints, dim: object) -> xr.Dataset:
    """Add a variable (node, `dim`) for each matrix. `rows` has each node's row, or -1."""
    if not isinstance(dim, str) or not dim or dim in FIELDS or dim in ds.variables:
        raise ValueError(f"dim must be a name that is not in use, such as {GENE!r}, not {dim!r}.")
    if (repeated := pd.Index(genes.names).duplicated()).any():
        note(f"Several genes are named {listing(pd.unique(genes.names[repeated]))}, and numbered.")
    ds = ds.assign_coords({dim: text_array(numbered(genes.names))})
    for key, matrix in genes.matrices.items():
        ds = add_columns(ds, {key: xr.Variable(("node", dim), _on_nodes(matrix, rows))})
    for name, column in () if genes.annotations is None else genes.annotations.items():
        name = f"{dim}_{name}" if name in FIELDS or name in ds.variables else name
        ds = ds.assign_coords({name: (dim, column.to_numpy())})
    return ds


def _on_nodes(matrix: Any, rows: Ints) -> Any:
    """Give each node its row of a dense or sparse matrix, or NaN where `rows` has -1.

    A large sparse matrix becomes a dask array, whose chunks hold all nodes and a few genes.
    """
    is_sparse = hasattr(matrix, "tocsc")
    matrix = matrix.tocsc() if is_sparse else np.asarray(matrix)
    dtype = np.dtype(np.float32 if matrix.dtype == np.float32 else np.float64)
    per_gene, n_genes = max(len(rows), 1) * dtype.itemsize, matrix.shape[1]
    if not is_sparse or per_gene * n_genes <= MAX_DENSE_BYTES:
        return _dense(matrix, rows, dtype)
    from dask.array import concatenate, from_delayed
    from dask.delayed import delayed

    step = max(CHUNK_BYTES // per_gene, 1)
    parts = (matrix[:, start : start + step] for start in range(0, n_genes, step))
    lazily = delayed(partial(_dense, rows=rows, dtype=dtype))
    return concatenate([from_delayed(lazily(p), (len(rows), p.shape[1]), dtype) for p in parts], 1)


def _dense(matrix: Any, rows: Ints, dtype: np.dtype[Any]) -> Array:
    values = np.full((len(rows), matrix.shape[1]), np.nan, dtype)
    values[rows >= 0] = (matrix.toarray() if hasattr(matrix, "tocsc") else matrix)[rows[rows >= 0]]
    return values
