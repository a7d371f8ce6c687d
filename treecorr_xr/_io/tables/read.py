"""`from_table` and `read_table`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from ..text import FilePath
from .build import Options, build
from .export import LAYOUT, from_own, is_own
from .files import load
from .numbers import decimal_marks
from .table import Table, from_frame


def from_table(
    df: pd.DataFrame,
    *,
    node: str | None = None,
    parent: str | None = None,
    time: str | None = None,
    lineage: str | None = None,
    generation: str | None = None,
    paths: str | None = None,
    detections: bool = False,
    orphans: str = "error",
    duplicates: str = "error",
    merges: str = "error",
    root_generation: int | None = None,
    time_format: str | None = None,
) -> xr.Dataset:
    """Build a dataset from one row per node, or one per node and time, in any order.

    Columns of numbers become variables, and columns of text coordinates. A column that has a
    reserved name, such as "generation", but not its role is kept as "generation_column".

    Parameters
    ----------
    node, parent
        The columns of the ids: integers, whole floats or text. By default "node" and "parent".
        A root's parent is missing, itself, or -1, 0 or "root" where no node has that id.
    time
        The column that orders a node's series: numbers, dates or clock times. It becomes `clock`.
    lineage
        The column of the lineage, in which ids may start anew. By default each tree is a
        lineage, named after its root.
    generation
        The column of the generation, which otherwise follows from the depth. Given without
        `node`, each row is a ready increment, for `increments="raw"`.
    paths
        For ids that need no parent column: "prefix" (1, 10, 11) or "heap" (n, 2n, 2n + 1).
    detections
        Whether each row is one detection and `parent` links it to the previous one. An
        unbranched run of detections then becomes one node.
    orphans
        "root" makes a root of a node whose parent is not in the table.
    duplicates
        What to keep of rows with the same node and time: the "first", the "last" or the "mean".
    merges
        Where detections merge, "cut" starts a new tree, and "longest" continues the longest track.
    root_generation
        By default 0 where nodes hold one value and 1 where they hold series.
    time_format
        The `strptime` pattern of the time column, such as "%d/%m/%Y %H:%M".

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> df = pd.DataFrame({"cell": ["b", "a"], "mother": ["a", None], "size": [1.1, 2.0]})
    >>> ds = tc.from_table(df, node="cell", parent="mother")
    >>> ds.name.values.tolist(), ds.parent.values.tolist(), ds["size"].values.tolist()
    (['a', 'b'], [-1, 0], [2.0, 1.1])
    """
    options = Options(
        node=node,
        parent=parent,
        time=time,
        lineage=lineage,
        generation=generation,
        paths=paths,
        detections=detections,
        orphans=orphans,
        duplicates=duplicates,
        merges=merges,
        root_generation=root_generation,
        time_format=time_format,
    )
    return to_dataset(from_frame(df), options, df.attrs.get(LAYOUT))


def read_table(
    path: FilePath,
    *,
    node: str | None = None,
    parent: str | None = None,
    time: str | None = None,
    lineage: str | None = None,
    generation: str | None = None,
    paths: str | None = None,
    detections: bool = False,
    orphans: str = "error",
    duplicates: str = "error",
    merges: str = "error",
    root_generation: int | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read a CSV, TSV or xlsx file. The options up to `time_format` are those of `from_table`.

    The others are needed only where a file leaves doubt, and a message then asks for them.

    Parameters
    ----------
    encoding
        The code page, such as "cp932".
    sep
        The character between cells.
    decimal
        The decimal mark, "." or ",".
    sheet
        The name of the sheet of a workbook.
    """
    options = Options(
        node=node,
        parent=parent,
        time=time,
        lineage=lineage,
        generation=generation,
        paths=paths,
        detections=detections,
        orphans=orphans,
        duplicates=duplicates,
        merges=merges,
        root_generation=root_generation,
        time_format=time_format,
    )
    expect = options.expected() or ["node", "parent"]
    table = load(path, expect=expect, encoding=encoding, sep=sep, decimal=decimal, sheet=sheet)
    return to_dataset(table, options)


def to_dataset(
    table: Table, options: Options, layout: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """Read a table as one of `to_table`, if it is, and otherwise as the options say."""
    if not len(table):
        raise table.error("The table has no rows.")
    options = options.found_in(table)
    # The id 1.2 proves nothing about the decimal mark.
    measured = table.without(options.node, options.parent, options.lineage).columns.values()
    table.marks = decimal_marks(cells for cells in measured if cells.dtype.kind == "O")
    return from_own(table, options, layout) if is_own(table, options) else build(table, options)
