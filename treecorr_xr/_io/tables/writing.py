"""Write CSV that is safe to open in a spreadsheet."""

import re
from contextlib import nullcontext
from typing import Any, TextIO

import numpy as np
import pandas as pd

from ..text import FilePath, location

# A spreadsheet set to another separator starts a new cell after a semicolon, tab or line end.
_FORMULA = r"""(?=['"\s]{0,40}[=+\-@＝＋－＠]|['"\s]{41})"""
_NEEDS_GUARD = re.compile(rf"(^|[;\t\r\n]){_FORMULA}|^(?='{{0,40}}[\t\r])")
_GUARDED = re.compile(rf"(^|[;\t\r\n])'{_FORMULA}|^'(?='{{0,40}}[\t\r])")


def guard(text: str) -> str:
    """Put an apostrophe before any text that a spreadsheet would run as a formula.

    >>> guard("=1+1"), unguard(guard("=1+1")), unguard(guard("'=1+1"))
    ("'=1+1", '=1+1', "'=1+1")
    """
    return _NEEDS_GUARD.sub(lambda found: (found[1] or "") + "'", text)


def unguard(text: str) -> str:
    """Undo `guard`."""
    return _GUARDED.sub(lambda found: found[1] or "", text) if "'" in text else text


def write_csv(frame: pd.DataFrame, target: FilePath | TextIO) -> None:
    """Write a table as UTF-8 CSV, without its index. Numbers keep every digit.

    Text cannot run as a formula, and `read_table` takes the guarding apostrophe off again.
    """
    header = [_quoted(name) for name in frame.columns]
    rows = zip(*(_cells(column) for _, column in frame.items()), strict=True)
    with opened(target) as stream:
        stream.write(",".join(header) + "\n")
        stream.writelines(",".join(row) + "\n" for row in rows)


def opened(target: Any) -> Any:
    """Open a path for writing UTF-8. A stream is used as it is, and stays open."""
    if hasattr(target, "write"):
        return nullcontext(target)
    return open(location(target), "w", encoding="utf-8", newline="")


def _cells(column: "pd.Series[Any]") -> list[str]:
    return [
        "" if absent else str(cell) if isinstance(cell, int | float | np.number) else _quoted(cell)
        for cell, absent in zip(column.tolist(), column.isna().tolist(), strict=True)
    ]


def _quoted(cell: object) -> str:
    """Quote a cell that holds any separator. pandas would quote only for the comma."""
    text = guard(str(cell))
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|\t\r\n]', text) else text
