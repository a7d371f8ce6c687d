"""Turn a sheet of an xlsx, xls or ods workbook into CSV, which is then read like any other."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

import pandas as pd

from ..._errors import TreeDataError
from ..notes import note
from ..refusals import choose, if_damaged
from ..text import check_size
from .headers import SAMPLE
from .options import Options

_ZIP, _XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_XLSX_CELL = re.compile(rb"""<(?:\w+:)?c [^<>]*?\br=["']([A-Z]+)(\d+)[^<>]*(?<!/)>""")
_ODS_PART = re.compile(rb"<table:(table|table-row|(?:covered-)?table-cell)(?=[\s/>])([^<>]*)>")
_ODS_REPEATS = re.compile(rb"""-repeated\s*=\s*["']([^"']*)""")
_NO_RESULT = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")


def is_workbook(start: bytes) -> bool:
    """Tell from its first bytes whether a file may be a workbook."""
    return start.startswith((_ZIP, _XLS))


def sheet_as_csv(data: bytes, source: str, options: Options, fits: Callable[[str], object]) -> str:
    """Give one sheet of a workbook as CSV text.

    It is the sheet that the options name, or else the visible one whose first rows satisfy `fits`,
    or else the only one that holds a table.
    """
    fault = f"{source} is a damaged or protected workbook, or no workbook"
    quiet = warnings.catch_warnings(action="ignore", category=DeprecationWarning)  # pandas' calls
    with if_damaged(fault, "Save the table as plain xlsx or CSV"), quiet:
        if data.startswith(_ZIP):
            _check_archive(data, source)
        book: Any = pd.ExcelFile(io.BytesIO(data), engine="calamine")

        def text(name: str, n_rows: int | None = None) -> str:
            cells = book.parse(name, header=None, dtype=object, na_filter=False, nrows=n_rows)
            if options.decimal == ",":  # The option is meant for the cells that hold text.
                cells = cells.map(lambda c: str(c).replace(".", ",") if type(c) is float else c)
            return str(cells.to_csv(header=False, index=False, lineterminator="\n"))

        names = book.sheet_names
        if options.sheet is None and len(names) > 1:
            hidden = [s.name for s in book.book.sheets_metadata if "Hidden" in str(s.visible)]
            heads = {name: text(name, SAMPLE) for name in names if name not in hidden}
            used = [name for name, head in heads.items() if head.strip()]
            tables = [name for name in used if re.search(r"\d,|,-?\d", heads[name])]  # not notes
            names = [name for name in used if fits(heads[name])] or tables or used or names[:1]
        return text(choose("sheet", options.sheet, names, source, "sheet"))


def _check_archive(data: bytes, source: str) -> None:
    """Refuse a small file that stands for a vast sheet, since calamine holds every cell of it."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = archive.namelist()
        if not any(name == "content.xml" or name.startswith("xl/") for name in names):
            raise TreeDataError(f"{source} is a zip archive, and no workbook. Export it as CSV.")
        check_size(source, sum(part.file_size for part in archive.infolist()), len(data))
        for name in names:
            content = archive.read(name)
            filled, spanned = (_ods_extent if name == "content.xml" else _xlsx_extent)(content)
            if spanned > max(10**6, 100 * filled):
                raise TreeDataError(
                    f"{source} spans more than a million cells, and under 1% of them are filled. "
                    "Delete what lies to the right of the table and below it."
                )
            if b"<!ENTITY" in content:
                raise TreeDataError(f"{source} declares XML entities, which are never read.")
            if b' t="e"' in content or _NO_RESULT.search(content):
                note("Formulas with an error, or without a stored result, were read as missing.")


def _xlsx_extent(content: bytes) -> tuple[int, int]:
    """Count the filled cells of a sheet, and those of the rectangle from A1 that holds them."""
    cells = _XLSX_CELL.findall(content)
    width = 0
    for letter in max({column for column, _ in cells}, key=lambda c: (len(c), c), default=b""):
        width = 26 * width + letter - ord("A") + 1
    return len(cells), width * max((int(row) for _, row in cells), default=0)


def _ods_extent(content: bytes) -> tuple[int, int]:
    """Count the filled cells of an ods file's sheets, and the cells of the rectangles they span.

    Repeated cells and rows count fully towards the rectangles.
    """
    filled = spanned = width = height = row = column = 0
    for kind, attributes in _ODS_PART.findall(content):
        count = abs(int(found[1])) if (found := _ODS_REPEATS.search(attributes)) else 1
        if kind == b"table":
            spanned, width, height, row = spanned + width * height, 0, 0, 0
        elif kind == b"table-row":
            row, column = row + count, 0
        else:
            column += count
            if b"value" in attributes or b"formula" in attributes:
                filled, width, height = filled + 1, max(width, column), row
    return filled, spanned + width * height
