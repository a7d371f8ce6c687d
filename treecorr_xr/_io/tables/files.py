"""Read CSV, TSV and xlsx files as people save them, with every cell as text."""

import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, islice

import numpy as np

from ..._errors import TreeDataError, check_choice, listing, warn
from ..._typing import Array
from ..text import FilePath, decode, location, read_bytes, read_head
from .delimited import Rows, split, unguard
from .header import SAMPLE, find_header, units_in
from .numbers import decimal_marks
from .table import Table, distinct_names, option, text_array
from .workbook import sheet_rows

MAX_CELLS = 10**8
"""The largest table, as rows times columns."""
_SPARSE = 10**6

_PADDING = " \t\n\r\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"


def load(
    path: FilePath,
    *,
    expect: Collection[str] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a table with every cell as trimmed text, "" where empty.

    `expect` names columns that the header should have, which helps to find it below titles.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    source = str(path)
    rows = _rows(path, expect, encoding, sep, sheet)
    head = list(islice(rows, SAMPLE))
    if not head:
        raise TreeDataError(f"{source} is empty. Export the data again.")
    start = find_header([row for _, row in head], [number for number, _ in head], expect)
    header, body = head[start][1], head[start + 1 :]
    units = units_in(body[0][1]) if body else None
    body = body[units is not None :]
    if not body:
        raise TreeDataError(f"{source} has no rows below its header, {listing(header)}.")
    if header[-1] and all(len(row) == len(header) + 1 for _, row in body):
        names = {row[0] for _, row in body}
        if len(names) == len(body) and any(row[-1] for _, row in body) and _row_names(names, path):
            header = ["", *header]  # R's write.table gives the row names no header.
    numbers, cells = _columns(chain(body, rows), len(header), source)
    kept = [k for k, name in enumerate(header) if name or any(cells[k])]
    keys = distinct_names([unguard(" ".join(header[k].split())) for k in kept], source)
    table = Table(source, {key: cells[k] for key, k in zip(keys, kept, strict=True)}, numbers)
    for key, k in zip(keys, kept, strict=True):
        if units and k < len(units) and units[k]:
            table.attrs[key] = {"units": units[k]}
    table.decimal, table.marks = decimal, decimal_marks(table.columns.values())
    return table


def peek(path: FilePath, head: str, sep: str | None, sheet: str | None) -> list[list[str]]:
    """Give the first rows of a file that begins with `head`, as far as they can be told."""
    found = []
    with suppress(TreeDataError):  # The head may end inside a quoted cell.
        if head.startswith("PK\x03\x04"):
            rows = sheet_rows(read_bytes(path), str(path), sheet, ("cell", "time"))
        else:
            rows = split(head[: head.rfind("\n") + 1] or head, str(path), _separator(sep))
        for _, row in islice(_trimmed(rows), SAMPLE):
            found.append(row)
    return found


def _separator(sep: str | None) -> str | None:
    sep = "\t" if sep in ("tab", "\\t") else sep
    if sep is not None and (len(sep) != 1 or sep in '"\r\n'):
        raise ValueError(f"sep must be one character, such as ';', or 'tab', not {sep!r}.")
    return sep


def _row_names(names: set[str], path: FilePath) -> bool:
    """Tell row names from a first column of ids in rows that a decimal comma has widened.

    R puts its row numbers in quotes.
    """
    if not any(name.isdigit() for name in names):
        return True
    return os.path.isfile(location(path)) and bool(re.match(r'".*\n"\d+"', read_head(path)))


def _rows(
    path: FilePath,
    expect: Collection[str],
    encoding: str | None,
    sep: str | None,
    sheet: str | None,
) -> Rows:
    sep = _separator(sep)
    data = read_bytes(path)
    if not data.startswith(b"PK\x03\x04"):
        if sheet is not None:
            raise ValueError(f"{option('sheet')} does not apply to {path}, which is not xlsx.")
        return _trimmed(split(decode(data, path, encoding), str(path), sep))
    for name, value in {"encoding": encoding, "sep": sep}.items():
        if value is not None:
            raise ValueError(f"{option(name)} does not apply to {path}, which is a workbook.")
    return _trimmed(_filled_out(sheet_rows(data, str(path), sheet, expect), str(path)))


def _filled_out(rows: Rows, source: str) -> Rows:
    """A sheet does not store its empty cells, so a small one can stand for a vast table."""
    head = list(islice(rows, SAMPLE))
    width = max((len(row) for _, row in head), default=0)
    filled = total = 0
    for number, row in chain(head, rows):
        filled, total = filled + len(row) - row.count(""), total + max(width, len(row))
        if total > max(_SPARSE, 100 * filled):
            raise TreeDataError(
                f"{source} spans more than {_SPARSE:,} cells, and under 1% of them are filled. "
                "Delete what lies to the right of the table."
            )
        cells = [unicodedata.normalize("NFC", cell) for cell in row]
        yield number, cells + [""] * (width - len(row))


def _trimmed(rows: Rows) -> Rows:
    for number, row in rows:
        cells = [cell.strip(_PADDING) for cell in row]
        if any(cells):
            yield number, cells


def _columns(
    rows: Iterator[tuple[int, list[str]]], width: int, source: str
) -> tuple[Array, list[Array]]:
    numbers, short = [], []
    cells: list[str] = []
    for number, row in rows:
        if len(row) > width:
            if any(row[width:]):
                raise TreeDataError(
                    f"{source}, row {number} has {len(row)} cells, but the header has {width}. "
                    "Give every column a name, row names too, and put quotes around a cell that "
                    "holds the separator, as a decimal comma in a comma-separated file does."
                )
            row = row[:width]
        elif len(row) < width:
            short.append(number)
            row = row + [""] * (width - len(row))
        numbers.append(number)
        cells += row
        # Rows that are nearly all padding would take far more memory than the file does.
        if len(cells) > MAX_CELLS or len(short) * width > MAX_CELLS // 10:
            raise TreeDataError(
                f"{source} has too many cells: the limit is {MAX_CELLS:,}, and a tenth of that in "
                "rows shorter than the header. Leave out columns, or split it by lineage."
            )
    if short:
        warn(
            f"{source}: the rows {listing(short)} have fewer cells than the header, and their "
            "last columns are read as missing. Check that the file is complete."
        )
    grid = text_array(cells).reshape(len(numbers), width)
    columns = [np.ascontiguousarray(grid[:, k]) for k in range(width)]
    return np.array(numbers), [
        text_array(map(unguard, column)) if "'" in "".join(column.tolist()) else column
        for column in columns
    ]
