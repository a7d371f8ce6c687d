"""Join traits to a tree. Files, DataFrames, AnnData and R's objects all end in `join_table`."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, check_choice
from ..._messages import Option, Phrase
from ..._model.names import free_name
from ..._model.schema import FIELDS
from ..._typing import Ints
from ..notes import note
from ..refusals import refuse_options
from ..tables.frames import error, text_array, tidy_frame
from ..tables.loading import read_frame
from ..tables.options import Options
from ..tables.values import typed
from ..text import FilePath, location
from . import annotated, matrices
from .columns import add_columns
from .individuals import add_individuals
from .matching import Matcher
from .trait_table import TraitTable, find_labels, label_candidates, without_row_numbers

if TYPE_CHECKING:
    from anndata import AnnData

Traits: TypeAlias = "FilePath | pd.DataFrame | pd.Series[Any] | Mapping[Any, Any] | AnnData"
R_EXTENSIONS = (".rds", ".rda", ".rdata")


def join_traits(
    ds: xr.Dataset,
    traits: "Traits | None",
    *,
    label: str | None = None,
    dim: str | None = None,
    individuals: bool = False,
    na: str | None = None,
    **reading: Any,
) -> xr.Dataset:
    """Add the columns of a file, a DataFrame or an AnnData. `reading` are the options of a file."""
    if traits is None:
        unused = {"label": label, "dim": dim, "individuals": individuals or None, "na": na}
        refuse_options(unused | reading | {"encoding": None}, f"without {Option('traits')}")
        return ds
    check_choice("na", na, (None, "missing", "label"))
    table = _as_table(traits, label, reading)
    # Whoever asks for "height" means the trait, and not what BEAST wrote on every node.
    for name in ds.variables.keys() & set(table.frame.columns) - FIELDS.keys():
        ds = ds.rename({name: (new := free_name(f"node_{name}", {*ds.variables, *table.frame}))})
        note(f"The tree's {name!r} is called {new!r}, because the traits have that name too.")
    return join_table(ds, table, label=label, dim=dim, individuals=individuals, na=na)


def join_table(
    ds: xr.Dataset,
    table: TraitTable,
    *,
    label: str | None,
    dim: str | None,
    individuals: bool,
    na: str | None = None,
    by_number: bool = False,
) -> xr.Dataset:
    """Find the labels in a table, match them to the nodes, and add the table's values."""
    if len(table.frame.columns) > 20:  # pandas is quicker on a consolidated copy.
        table.frame = table.frame.copy()
    matcher = Matcher(ds, by_number=by_number)
    candidates = label_candidates(matcher, table)
    if matrices.has_genes_in_rows(matcher, table, candidates, label):
        table, label = matrices.transposed(matcher, table, label), None
        candidates = label_candidates(matcher, table)
    key, labels = find_labels(matcher, table, candidates, label, individuals)
    if table.frame.attrs.get("source") and key not in labels and matcher.count(text_array([key])):
        raise error(table.frame, f"The header's {key!r} is a label of the tree. Name the columns.")
    if individuals:
        species, distinct = pd.factorize(matcher.respell(labels, noted=True))
        ds, rows = add_individuals(ds, matcher.rows(distinct, table.source), species)
    else:
        rows = matcher.rows(labels, table.source)
    frame = table.frame.drop(columns=key) if key in table.frame else table.frame
    table.frame = without_row_numbers(frame)
    return add_table(ds, table, rows, dim=dim, na=na)


def add_table(
    ds: xr.Dataset, table: TraitTable, rows: Ints, *, dim: str | None = None, na: str | None = None
) -> xr.Dataset:
    """Add a table's values. `rows` has each node's row, or -1. With `dim`, numbers are genes."""
    # Text in a row that no node uses, such as a footnote, must not turn a column into text.
    frame, used_rows = table.frame, rows
    used, among_used = np.unique(np.append(rows, -1), return_inverse=True)
    if len(used) <= len(frame):
        frame, used_rows = frame.take(used[1:]), among_used[:-1] - 1
    if table.genes:
        ds = matrices.add_genes(ds, table.genes, rows, matrices.GENE if dim is None else dim)
    elif dim is not None:
        genes, frame = matrices.split_off_genes(frame)
        ds = matrices.add_genes(ds, genes, used_rows, dim)
    columns = {}
    for key in frame.columns:
        values, attrs = typed(frame, key, na)
        if table.text_stays_text and values.dtype != frame[key].dtype == object:
            values = frame[key].to_numpy()
        columns[key] = xr.Variable("node", values, attrs | table.attrs.get(key, {}))
    ds = add_columns(ds, columns, used_rows)
    if table.matrix_columns:
        ds = add_columns(ds, table.matrix_columns, rows).assign_coords(table.coords)
    return ds


def _as_table(traits: Any, label: str | None, reading: dict[str, Any]) -> TraitTable:
    """Turn whatever was given as `traits=` into a table."""
    source = str(traits) if isinstance(traits, str | os.PathLike) else None
    if source is not None and not annotated.is_annotated(location(source)):
        if source.lower().endswith(R_EXTENSIONS):
            raise TreeDataError(
                f"{source} is a file of R's, which goes only with a tree that R saved. Save the "
                "tree with saveRDS, or the traits with write.csv."
            )
        return TraitTable(source, read_frame(source, Options(**reading), [label] if label else ()))
    of_files = {name: reading.get(name) for name in ("sep", "decimal", "sheet")}
    refuse_options(of_files, "unless the traits are a file of text or a workbook")
    if source is not None:
        return annotated.as_table(annotated.read_file(source), source)
    if annotated.is_anndata(traits):
        return annotated.as_table(traits, "The AnnData")
    frame = _as_frame(traits)
    table, index = TraitTable("The table of traits", tidy_frame(frame)), frame.index
    # A named index has become a column. A RangeIndex only counts the rows.
    unnamed = index.nlevels == 1 and index.name is None and not isinstance(index, pd.RangeIndex)
    if unnamed and index.dtype.kind not in "bfmM":
        table.row_names = text_array(index, np.asarray(index.isna()))
        table.row_names_are_integers = index.dtype.kind in "iu"
    return table


def _as_frame(traits: object) -> pd.DataFrame:
    """Turn a Series or a dict of columns into a DataFrame, and refuse other types."""
    if isinstance(traits, pd.Series):
        return traits.to_frame("value" if traits.name is None else traits.name)
    if not isinstance(traits, pd.DataFrame | Mapping):
        tables = Phrase("a file, a DataFrame or an AnnData", r="a file or a data frame")
        raise TreeDataError(f"traits must be {tables}, not {type(traits).__name__}.")
    return traits if isinstance(traits, pd.DataFrame) else pd.DataFrame(dict(traits))
