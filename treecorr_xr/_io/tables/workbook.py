"""Give the rows of an xlsx sheet as text."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from ..._errors import TreeDataError, listing, nearest, warn
from ..text import check_size
from .delimited import Rows
from .header import SAMPLE, named_row
from .table import option

_LAST_ROW = 2**20  # Excel's own limit
_NO_RESULT = re.compile(
    rb'<c r="(\w+)"(?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>'
)


def sheet_rows(data: bytes, source: str, sheet: str | None, expect: Collection[str]) -> Rows:
    """Give the rows of the named sheet, or of the only one that can be meant."""
    import openpyxl

    with _reading(source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise TreeDataError(
                f"{source} is a zip archive but not an xlsx workbook. "
                "Unpack it, or save the table as xlsx or CSV."
            )
        check_size(source, sum(part.file_size for part in archive.infolist()), len(data))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        chosen = _choose({page.title: page for page in book.worksheets}, source, sheet, expect)
        unsolved = _NO_RESULT.search(archive.read(chosen._worksheet_path))
    if unsolved:
        warn(
            f"{source} has formulas without a stored result, first in {unsolved[1].decode()}. They "
            "are read as missing. Open and save the file in a spreadsheet program to compute them."
        )
    rows = _rows(chosen)
    while True:
        with _reading(source):
            chunk = list(islice(rows, 256))
        if not chunk:
            return
        yield from chunk


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and the like
            yield
    except (TreeDataError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises whatever its damaged input leads to.
        raise TreeDataError(
            f"{source} is a damaged workbook ({error}). Save it again, as xlsx or CSV."
        ) from None


def _choose(pages: dict[str, Any], source: str, sheet: str | None, expect: Collection[str]) -> Any:
    if sheet is not None:
        if sheet not in pages:
            raise TreeDataError(f"{source} has no sheet {sheet!r}. {nearest(sheet, pages)}")
        return pages[sheet]
    heads = {
        name: [cells for _, cells in islice(_rows(page), SAMPLE)]
        for name, page in pages.items()
        if page.sheet_state == "visible"
    }
    used = [name for name, head in heads.items() if head]
    fitting = [name for name in used if named_row(heads[name], expect) is not None] or used
    if len(fitting) > 1:
        raise TreeDataError(
            f"{source} has the sheets {listing(fitting)}. Choose one with {option('sheet')}."
        )
    return pages[(fitting or list(pages))[0]]


def _rows(page: Any) -> Rows:
    page.reset_dimensions()  # Some programs declare a wrong size.
    for number, cells in enumerate(page.iter_rows(values_only=True), 1):
        if number > _LAST_ROW:
            raise ValueError("it has more rows than a sheet can hold")
        if left := len(cells) - cells.count(None):
            row = []
            for cell in cells:  # Cells that only have a format may follow, up to the last column.
                row.append(_text(cell))
                if not (left := left - (cell is not None)):
                    break
            yield number, row


def _text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, datetime.timedelta) and cell >= datetime.timedelta(0):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(cell)
