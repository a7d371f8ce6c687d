"""Bring R's data frames, matrices and named vectors into the form that is joined to a tree."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._messages import Option
from ..notes import records_notes
from ..tables.frames import new_frame, text_array, without
from ..trees.matching import Matcher
from ..trees.matrices import COUNTS, genes_without_total
from ..trees.trait_table import Genes, TraitTable
from ..trees.traits import add_table, join_table
from . import ape
from .values import RValue, named_list
from .vectors import column_labels, columns_of, text_of, to_variable

_ROW_NAMES = "row.names"


@records_notes
def read_trees(
    value: RValue,
    data: RValue | None,
    *,
    label: str | None = None,
    individuals: bool = False,
    first: int = 0,
    dim: str | None = None,
) -> xr.Dataset:
    """Read one or several trees with their data. `first` numbers trees that have no names."""
    trees = ape.read_each(value)
    options: dict[str, Any] = {"label": label, "individuals": individuals, "dim": dim}
    if data is None or data.kind == "NULL":
        if individuals:
            raise TreeDataError(
                f"{Option('individuals', True)} needs a table with a row for each individual."
            )
        phys = value.values if value.inherits("multiPhylo") else [value]
        trees = list(map(_with_attached_data, phys, trees))
    elif tables := _table_for_each_tree(data, value):
        trees = [_join(ds, tables[k], f"data[[{k + 1}]]", **options) for k, ds in enumerate(trees)]
    else:
        return _join(ape.join_trees(trees, value, first), data, "data", **options)
    return ape.join_trees(trees, value, first)


def _with_attached_data(phy: RValue, tree: xr.Dataset) -> xr.Dataset:
    """Add the data of a `phylo4d`, or the `$data` of a `phylo`."""
    if phy.inherits("phylo4d"):  # Its row names are the numbers of nodes.
        table = _as_table(phy.attrs["data"], "The phylo4d")
        numbers = range(1, len(table.frame) + 1) if table.row_names is None else table.row_names
        rows = pd.Index(text_array(numbers)).get_indexer(tree.get_index("node").astype(str))
        return add_table(tree, table, rows)
    if not (frame := phy["data"]).inherits("data.frame"):
        return tree
    table = _as_table(frame, "The phylo's $data")
    if "edge" not in frame.attrs:
        return _join(tree, frame, table.source)
    # `r_bridge.to_phylo` made this. Its node numbers hold for as long as the tree is unchanged.
    if (found := ape.rows_if_unchanged(phy, tree, table.frame)) is not None:
        table.frame = without(table.frame, "node", "name")
        return add_table(tree, table, found)
    table.frame = without(table.frame, "node")
    return join_table(tree, table, label="name", dim=None, individuals=False)


def _is_matrix(value: RValue) -> bool:
    """Tell whether this is a matrix of numbers, plain or the sparse one of the package Matrix."""
    dense = value.kind in ("logical", "integer", "double") and len(value.attr("dim")) == 2
    return dense or value.inherits("dgCMatrix")


def _is_plain_list(value: RValue) -> bool:
    return value.kind == "list" and not value.inherits("data.frame") and not _is_matrix(value)


def _table_for_each_tree(data: RValue, trees: RValue) -> list[RValue]:
    """Give the tables in the order of the trees, if the data are a list with one for each."""
    names = data.attr("names")
    is_list_of_tables = _is_plain_list(data) and all(item.kind == "list" for item in data.values)
    if not (trees.inherits("multiPhylo") and is_list_of_tables and len(data) == len(trees)):
        return []
    if names and set(names) != set(trees.attr("names")):
        return []
    by_name = names and len(set(names)) == len(names)
    return [data[name] for name in trees.attr("names")] if by_name else list(data.values)


def _join(
    ds: xr.Dataset,
    data: RValue,
    source: str,
    label: str | None = None,
    name: str = "value",
    *,
    individuals: bool = False,
    dim: str | None = None,
) -> xr.Dataset:
    """Add a data frame, a matrix, a named vector (as `name`) or a named list of these."""
    if _is_plain_list(data) and individuals:
        data = _one_table(data, source)
    elif _is_plain_list(data):
        has_matrix = any(map(_is_matrix, data.values))  # Tables beside it describe the cells.
        for key, element in data.items():
            if not key and element.kind != "list":
                raise TreeDataError(f"Name the vectors in {source}: list(mass = a, range = b).")
            its_dim = dim if _is_matrix(element) or not has_matrix else None
            ds = _join(ds, element, repr(key) if key else source, label, key, dim=its_dim)
        return ds
    table = _as_genes(ds, data, source, dim) if _is_matrix(data) else None
    # ape's numbers are the ids of a single phylo, the only source that has no node 0 or lineage.
    by_number = "lineage" not in ds.variables and ds.variables["node"].values.min() == 1
    return join_table(
        ds,
        table or _as_table(data, source, name),
        label=label if data.inherits("data.frame") else None,
        dim=dim if table or data.inherits("data.frame") else None,
        individuals=individuals,
        by_number=by_number,
    )


join = records_notes(_join)


def _one_table(data: RValue, source: str) -> RValue:
    """Make one table of a list of named vectors, or give the list's only table.

    With `individuals`, labels repeat, so the rows of separate tables could not be matched.
    """
    only: RValue = data.values[0] if len(data) == 1 else RValue("NULL")
    if only.kind == "list" or only.attr("dim"):
        return only
    labels = {tuple(v.attr("names")) if v.kind != "list" else () for v in data.values}
    if len(labels) != 1 or () in labels:
        raise TreeDataError(
            f"With {Option('individuals', True)}, {source} must be one table, or vectors whose "
            "names are the same and in the same order."
        )
    frame = named_list(dict(data.items()), "data.frame")
    frame.attrs[_ROW_NAMES] = data.values[0].attrs["names"]
    return frame


def _as_table(data: RValue, source: str, name: str = "value") -> TraitTable:
    """Convert a data frame, or a vector or matrix that is called `name`."""
    if data.kind == "list":
        columns, names = columns_of(data), data.attrs.get(_ROW_NAMES)
    else:
        names, *others = data.attr("dimnames") or [data.attrs.get("names")]
        columns = _split_columns(to_variable(name, data), name, others[0] if others else None)
    flat = {
        key: pd.Categorical(column.values) if "levels" in column.attrs else column.values
        for key, column in columns.items()
        if column.ndim == 1
    }
    return TraitTable(
        source,
        new_frame(flat, range(1, max(map(len, columns.values()), default=0) + 1)),
        text_of(names) if names else None,
        _ROW_NAMES,
        # Integer row names are labels after read.csv(row.names = 1), but positions after subset().
        row_names_are_integers=names is not None and names.kind == "integer",
        text_stays_text=True,
        attrs={key: column.attrs for key, column in columns.items()},
        matrix_columns={key: column for key, column in columns.items() if key not in flat},
        coords=column_labels(data) if data.kind == "list" else {},
    )


def _split_columns(values: xr.Variable, name: str, names: RValue | None) -> dict[str, xr.Variable]:
    """Give a vector, or each column of a matrix, by name.

    Columns without `names` are called name_1, name_2 and so on, or `name` if there is only one.
    """
    if values.ndim == 1:
        return {name: values}
    numbered = [f"{name}_{k + 1}" for k in range(values.shape[1])]
    keys = list(text_of(names)) if names else numbered if len(numbered) > 1 else [name]
    if len(set(keys)) < len(keys):
        raise TreeDataError("Several columns of the matrix have the same name. Rename them.")
    return {key: values[:, k] for k, key in enumerate(keys)}


def _as_genes(ds: xr.Dataset, data: RValue, source: str, dim: str | None) -> TraitTable | None:
    """Convert a matrix of cells and genes to a table, or give None if it is one of plain traits.

    It counts as genes if `dim` is given, if its columns are the cells, or if it is sparse.
    """
    sides = data.attr("dimnames") or data.attr("Dimnames") or [RValue("NULL")] * 2
    cells, genes = (text_of(side) if len(side) else np.empty(0, object) for side in sides)
    matcher, is_sparse = Matcher(ds), data.kind == "list"
    genes_in_rows = matcher.count(genes) > matcher.count(cells)
    if dim is None and not genes_in_rows and not is_sparse:
        return None
    matrix = _sparse(data, source) if is_sparse else to_variable(source, data).values
    if matrix.shape != (len(cells), len(genes)):
        raise TreeDataError(f"{source} needs the names of its cells and genes. Set its dimnames.")
    if genes_in_rows:
        matrix, cells, genes = matrix.T, genes, cells
    found = Genes({COUNTS: matrix}, genes) if is_sparse else genes_without_total(matrix, genes)
    return TraitTable(source, row_names=cells, genes=found)


def _sparse(value: RValue, source: str) -> Any:
    """Convert R's `dgCMatrix` to a SciPy sparse array."""
    from scipy.sparse import csc_array

    try:
        x, i, p, shape = (value.attrs[slot].values for slot in ("x", "i", "p", "Dim"))
        matrix = csc_array((x.astype(np.float64), i, p), tuple(shape))
        matrix.check_format()
    except (KeyError, ValueError) as error:
        raise TreeDataError(f"{source} is not a valid dgCMatrix ({error}). Save it anew.") from None
    return matrix
