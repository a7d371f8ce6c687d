"""Split delimited text into rows, and write CSV that is safe to open in a spreadsheet."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, TextIO

import numpy as np
import pandas as pd

from ..._errors import TreeDataError
from ..text import FilePath, location
from .header import SAMPLE

Rows = Iterator[tuple[int, list[str]]]
"""Each row's number in the file, and its cells."""

MAX_COLUMNS = 10**5
SPACES = " \t\n\r\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"

# A spreadsheet set to another separator starts a new cell after a semicolon, tab or line end.
_FORMULA = r"""(?=['"\s]{0,40}[=+\-@＝＋－＠]|['"\s]{41})"""
_NEEDS_GUARD = re.compile(rf"(^|[;\t\r\n]){_FORMULA}|^(?='{{0,40}}[\t\r])")
_GUARDED = re.compile(rf"(^|[;\t\r\n])'{_FORMULA}|^'(?='{{0,40}}[\t\r])")
_LINE = re.compile(r"[^\n]*\n|[^\n]+")
_LONG_LINE = re.compile(rf"^[^\n]{{{MAX_COLUMNS},}}+", re.MULTILINE)
_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)


def dialect(text: str, sep: str | None) -> tuple[str, str]:
    """Give the text without what is not table, and its separator, which is found if not given."""
    if "```" in text[:200]:
        text = _FENCE.sub("", text)
    if declared := re.match(r'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', text):  # Excel's convention
        sep, text = sep or declared[1], text[declared.end() :]
    return text, sep or _separator(text)


def split(text: str, source: str, sep: str | None) -> Rows:
    """Give the rows of a text."""
    text, sep = dialect(text, sep)
    if any(text.count(sep, *line.span()) >= MAX_COLUMNS for line in _LONG_LINE.finditer(text)):
        raise TreeDataError(
            f"{source} has more than the limit of {MAX_COLUMNS:,} columns. Check its line ends, or "
            "leave out columns."
        )
    reader = _reader(text, sep, strict=True)
    line = 1
    try:
        for row in reader:
            yield line, row
            line = reader.line_num + 1
    except csv.Error as error:
        raise TreeDataError(
            f"{source}, row {line}: a quote is not closed, or stands inside a quoted cell "
            f'({error}). Write a quote inside a cell as "".'
        ) from None


def trimmed(rows: Rows) -> Rows:
    """Take the spaces off the cells, and leave out empty rows."""
    for number, row in rows:
        cells = [cell.strip(SPACES) for cell in row]
        if any(cells):
            yield number, cells


def _reader(text: str, sep: str, *, strict: bool) -> Any:
    if sep != " " and '" ' in text:  # Spaces after a closing quote are not part of the cell.
        cell = rf'(?:^|(?<={re.escape(sep)})) *+("(?:[^"]++|"")*+") *+'
        text = re.sub(cell, r"\1", text, flags=re.MULTILINE)
    lines = (line[0] for line in _LINE.finditer(text))
    return csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=strict)


def _separator(text: str) -> str:
    """Choose the mark that splits the most rows, counted from the first row of the usual width."""
    sample = text[: 2**17 - 1]  # No cell can exceed the limit of the csv module.
    scores, n_rows = {}, 0
    for sep in "\t;,| ":
        widths = [len(row) for row in islice(_reader(sample, sep, strict=False), SAMPLE) if row]
        n_rows = max(n_rows, len(widths))
        usual = Counter(width for width in widths if width > 1).most_common(1)
        start = widths.index(usual[0][0]) if usual else len(widths)
        scores[sep] = sum(width > 1 for width in widths[max(start - 1, 0) :])
    best = max("\t;,|", key=scores.__getitem__)
    return " " if scores[" "] > 2 * scores[best] and 2 * scores[" "] > n_rows else best


def guard(text: str) -> str:
    """Put an apostrophe before what a spreadsheet would run as a formula.

    >>> guard("=1+1"), unguard(guard("=1+1")), unguard(guard("'=1+1"))
    ("'=1+1", '=1+1', "'=1+1")
    """
    return _NEEDS_GUARD.sub(lambda found: (found[1] or "") + "'", text)


def unguard(text: str) -> str:
    """Undo `guard`."""
    return _GUARDED.sub(lambda found: found[1] or "", text)


def write_csv(frame: pd.DataFrame, target: FilePath | TextIO) -> None:
    """Write a table as UTF-8 CSV, without its index. Numbers keep every digit.

    Text cannot run as a formula, and `read_table` takes the guarding apostrophe off again.
    """
    columns = [_cells(frame.iloc[:, k]) for k in range(frame.shape[1])]
    header = [_quoted(str(name)) for name in frame.columns]
    lines = (
        ",".join(row) + "\n" for part in ([header], zip(*columns, strict=True)) for row in part
    )
    if hasattr(target, "write"):
        target.writelines(lines)  # type: ignore[union-attr]
    else:
        with open(location(target), "w", encoding="utf-8", newline="") as stream:
            stream.writelines(lines)


def _cells(column: "pd.Series[Any]") -> list[str]:
    absent = column.isna().tolist()
    return [
        "" if gone else str(cell) if isinstance(cell, int | float | np.number) else _quoted(cell)
        for cell, gone in zip(column.tolist(), absent, strict=True)
    ]


def _quoted(cell: object) -> str:
    text = guard(str(cell))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', text) else text
