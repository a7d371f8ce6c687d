"""Find the header among the first rows of a file, below any titles."""

import re
from collections.abc import Collection, Sequence
from statistics import median_high
from typing import NamedTuple

from .frames import fold
from .values import is_missing, is_number

SAMPLE = 200
"""The header must be among this many rows."""

Rows = dict[int, list[str]]
"""The trimmed cells of the first rows that are not empty, by the number of their line."""

_UNIT = re.compile(r"\((.*)\)|\[(.*)\]")


class Header(NamedTuple):
    """The names of a table's columns, and where its data begin."""

    names: list[str]
    last_line: int  # of the header, including any row of units
    attrs: list[dict[str, str]]  # for each column


def header_at(rows: Rows, line: int, names: list[str] | None = None) -> Header:
    """Give the header that ends in `line`, with the units of the next row if that holds units.

    `names` replaces the cells of that line as the columns' names.
    """
    below = next((number for number in rows if number > line), line)
    units = units_in(rows[below])
    attrs = [{"units": unit} if unit else {} for unit in units or ()]
    return Header(names or rows[line], line if units is None else below, attrs)


def units_in(row: Sequence[str]) -> list[str] | None:
    """Give the units of a row whose cells are all blank or dashes, or in brackets, as "(µm)"."""
    found = [_UNIT.fullmatch(cell) for cell in row]
    stated = any(found) or set(row) - {""} == {"-"}
    if not stated or not all(m or is_missing(c) for m, c in zip(found, row, strict=True)):
        return None
    return [m[1] or m[2] or "" if m else "" for m in found]


def line_with(rows: Rows, names: Collection[str]) -> int | None:
    """Give the first line that holds all these column names. "a,b" may be one column or two."""
    wanted = {fold(name) for name in names} - {""}
    for line, row in rows.items() if wanted else ():
        present = {"", *map(fold, row)}
        if all(name in present or present.issuperset(name.split(",")) for name in wanted):
            return line
    return None


def find_header(rows: Rows, expect: Collection[str] = ()) -> Header:
    """Find the row with the expected names, or else the fullest row of words above the numbers."""
    if len(expect) > 1 and (named := line_with(rows, expect)) is not None:
        return header_at(rows, named)
    body = list(rows.values())[len(rows) // 2 :][-20:]
    typical = median_high(map(_filled, body))
    width = max(k + 1 for row in body for k, cell in enumerate(row) if cell)
    numeric = [k for k in range(min(width, 200)) if _holds_numbers(body, k)]
    # The first name may be blank, as above row names.
    size = {line: min(_filled(row) + (not row[0]), width) for line, row in rows.items()}
    best, above = 0, 0
    for line, row in rows.items() if numeric else ():
        cells = [row[k] for k in numeric if k < len(row)]
        if any(map(is_number, cells)) or all(map(is_missing, cells)):
            if _filled(row) >= typical > 2 or (best and _filled(row) > 2):
                break
        elif not best or size[line] > size[best]:
            best = line
        elif size[line] == size[best]:
            after_gap = line > above + 1 and not any(map(is_number, rows[above]))
            if after_gap or rows[best][0].startswith("#"):
                best = line
        above = line
    full = [line for line in (best, *rows) if 2 * size.get(line, 0) > typical]
    return header_at(rows, full[0])


def _holds_numbers(rows: Sequence[Sequence[str]], column: int) -> bool:
    cells = [row[column] for row in rows if column < len(row) and not is_missing(row[column])]
    return 2 * sum(map(is_number, cells)) > len(cells)


def _filled(row: Sequence[str]) -> int:
    return sum(map(bool, row))
