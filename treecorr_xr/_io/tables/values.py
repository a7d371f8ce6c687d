"""Read the cells of a column as numbers or as labels, however people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._typing import Array, Bools, Ints
from ..notes import note
from .frames import cells_at, column_attrs, error, text_array

NO_VALUE = frozenset(
    ["", "na", "n/a", "n.a.", "nan", "-nan", "#n/a", "#na", "<na>", "null", "nat", "\\n", "ø"]
)
"""How programs write a missing value, in lower case. TrackMate's CSVExporter writes ø."""
MISSING = NO_VALUE | {"none", "missing", "nd", "n.d.", "-", "--", "–", "—", ".", "?"}
"""The same, with what people type. Among labels these may well be names."""

_MISSING_LABELS = ["NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>"]
_CONTINENTS = {"AF", "AS", "EU", "OC", "SA"}
_CODES = (-99, -999, -999.9, -999.99, -9999, -99999, -999999, 999, 9999, 99999)


def _grammar(mark: str, thousands: str) -> re.Pattern[str]:
    """Compile the pattern of a number with this decimal mark and this mark for thousands."""
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    number = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{number}|inf(?:inity)?)", re.ASCII | re.IGNORECASE)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}


class Column(NamedTuple):
    """The values of a column, and the attributes of its variable."""

    values: Array
    attrs: dict[str, Any]


def is_missing(cell: str) -> bool:
    """Tell whether a cell of a column of numbers spells a missing value."""
    return cell.lower() in MISSING


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def to_number(cell: str, mark: str) -> float | None:
    """Read a cell with the given decimal mark, or give None.

    >>> to_number("1.234,5", ","), to_number("1.234,5", ".")
    (1234.5, None)
    """
    if not cell.isascii():
        if any(unicodedata.category(letter) == "No" for letter in cell):
            return None  # NFKC would turn 10² into 102.
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("∞", "inf")
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(re.sub("[, '’]" if mark == "." else "[. '’]", "", cell).replace(",", "."))


def decimal_mark(cells: Iterable[str]) -> str | None:
    """Give the decimal mark, if some cells can be read with one mark only, and all agree."""
    sample = {cell for cell in set(cells) if "." in cell or "," in cell}
    readable = ([mark for mark in ".," if to_number(cell, mark) is not None] for cell in sample)
    proven = {marks[0] for marks in readable if len(marks) == 1}
    return proven.pop() if len(proven) == 1 else None


def where(values: Array, test: Callable[[Any], object]) -> Bools:
    """Mark the values that pass a test, which runs once for each distinct value."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return np.array([bool(test(value)) for value in distinct.tolist()], bool)[codes]


def is_empty(values: Array) -> Bools:
    """Mark the cells of a column of any type that hold no value."""
    return where(values, is_missing) if values.dtype.kind == "O" else np.asarray(pd.isna(values))


def _parse(frame: pd.DataFrame, key: str) -> tuple[Array, Bools, bool]:
    """Read a column of text as numbers.

    Returns the numbers, a mask of the cells that fail, and whether they fail because the decimal
    mark is in doubt, as in 1,200.
    """
    cells = frame[key].to_numpy()
    mark, stated = frame.attrs.get("decimal"), frame.attrs.get("decimal_stated")
    codes, distinct = pd.factorize(cells)
    joined = "".join(distinct.tolist())
    # Semicolons go with decimal commas, so there a point may set off thousands.
    european = mark == "," or (mark is None and frame.attrs.get("sep") == ";")
    if "_" not in joined and not ("." in joined and european):
        # What programs write is converted at C speed.
        with suppress(ValueError, OverflowError):
            return distinct.astype(np.int64)[codes], np.zeros(len(cells), bool), False
        with suppress(ValueError):
            values = np.where(np.isin(distinct, ["", "NA"]), "nan", distinct).astype(np.float64)
            return values[codes], np.zeros(len(cells), bool), False
    present = ~where(distinct, is_missing)
    marks = [str(mark)] if stated else ".," if "," in joined or european else "."
    readings = [np.array([to_number(cell, m) for cell in distinct], np.float64) for m in marks]
    failed = [(np.isnan(values) & present)[codes] for values in readings]
    best = int(np.argmin([bad.sum() for bad in failed]))
    if len(readings) == 2 and not np.any(failed):
        differ = (readings[0] != readings[1]) & present
        fixed_decimals = "," not in joined and (differ == present).all()
        best = int(mark == ",")
        if mark is None and differ.any() and not fixed_decimals:
            return readings[0][codes], differ[codes], True
    return readings[best][codes], failed[best], False


def _not_numeric(frame: pd.DataFrame, key: str, bad: Bools, in_doubt: bool) -> TreeDataError:
    """Make the error for the cells marked `bad` in a column that should hold numbers."""
    why = "numbers belong. Write a number there, or leave the cell empty."
    if in_doubt:
        why = "the mark may set off decimals or thousands. "
        why += f"Give the decimal mark with {Option('decimal')}."
    return error(frame, f"The column {key!r} has {cells_at(frame, key, bad)}, where {why}")


def numbers(frame: pd.DataFrame, key: str) -> Array:
    """Give a column that must hold numbers or missing values."""
    cells = frame[key].to_numpy()
    if cells.dtype.kind in "biuf":
        return cells
    if cells.dtype.kind != "O":
        raise error(frame, f"The column {key!r} must hold numbers, not {cells.dtype}.")
    values, bad, in_doubt = _parse(frame, key)
    if bad.any():
        raise _not_numeric(frame, key, bad, in_doubt)
    return values


def counts(frame: pd.DataFrame, key: str, least: int = 0) -> Ints:
    """Give a column that must hold a whole number in every row."""
    values = numbers(frame, key)
    if (bad := ~((values >= least) & (values < 2.0**63) & (values == np.floor(values)))).any():
        found = cells_at(frame, key, bad)
        raise error(frame, f"{key!r} must hold whole numbers from {least} up, but has {found}.")
    return values.astype(np.int64)


def parsed(frame: pd.DataFrame, key: str) -> Column:
    """Give a column as numbers if all its cells are numbers or missing, and else as text.

    A column of numbers that holds a typo stays text, and its attribute `not_numeric` says why.
    Statistics raise that message, so the typo matters only if the column is used.
    """
    column = frame[key]
    cells, attrs = column.to_numpy(), column_attrs(frame, key)
    if cells.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return Column(cells, attrs)
    values, bad, in_doubt = _parse(frame, key)
    found = values[~np.isnan(values)]
    if bad.any():
        # The doses 0, 10 and "control" are levels: there are few numbers, and the words recur.
        levels = len(set(found)) <= 5 and min(Counter(cells[bad]).values()) > 2
        measured = len(found) >= bad.sum() or (found > np.floor(found)).any()
        if in_doubt or (measured and not levels):
            attrs["not_numeric"] = str(_not_numeric(frame, key, bad, in_doubt))
    elif _are_identifiers(cells, found):
        attrs["not_numeric"] = (
            f"The column {key!r} is kept as labels, because leading zeros tell its values apart or "
            "they exceed 2^53. To make them numbers, write one with a decimal mark."
        )
    elif len(found) or {cell.lower() for cell in pd.unique(cells)} <= NO_VALUE:
        return Column(values, attrs)
    return Column(cells, attrs)


def _are_identifiers(cells: Array, values: Array) -> bool:
    """Tell whether cells of digits are labels that numbers would spoil, as 007 beside 7 is."""
    if (values > np.floor(values)).any():
        return False
    digits = [cell for cell in pd.unique(cells) if not is_missing(cell)]
    merged = len({cell.lstrip("0") for cell in digits}) < len(digits)
    return "".join(digits).isdigit() and (merged or bool((values >= 2**53).any()))


def typed(frame: pd.DataFrame, key: str, na: str | None = None) -> Column:
    """Give a column of measurements or of labels, ready to become a variable.

    Beyond what `parsed` does, codes such as -999 become missing, and labels are cleaned.
    """
    values, attrs = parsed(frame, key)
    if values.dtype.kind in "iuf":
        values = _without_codes(values, key)
    elif values.dtype.kind == "O" and "not_numeric" not in attrs and frame[key].dtype != "category":
        values = unify_case(_without_na(frame, key, na), key)
    return Column(values, attrs)


def _without_codes(values: Array, key: str) -> Array:
    """Blank a code such as -999 if it lies far outside the other values, or alone below zero."""
    for code in (np.fmin.reduce(values), np.fmax.reduce(values)) if len(values) else ():
        if code not in _CODES:
            continue
        coded = values == code
        others = values[~coded & np.isfinite(values)].astype(np.float64)
        if len(others) and others.min() < others.max():
            far = np.abs(others - code).min() > (2 if code < 0 else 10) * np.ptp(others)
            missing = far or (code < -99 and others.min() >= 0)
        else:
            missing = code < -99
        if missing:
            note(f"The code {code:g} in {key!r} was read as missing: {coded.sum():,} in all.")
            return _without_codes(np.where(coded, np.nan, values), key)
    return values


def _without_na(frame: pd.DataFrame, key: str, na: str | None) -> Array:
    """Blank NA and the like among labels. A DataFrame has its own missing values."""
    cells = frame[key].to_numpy()
    if na == "label" or (na is None and not frame.attrs.get("source")):
        return cells
    labels = set(pd.unique(cells))
    found = [cell for cell in _MISSING_LABELS if cell in labels]
    if na is None and "NA" in found and labels & _CONTINENTS:
        note(f"NA in {key!r} was read as a label, since the column has codes of continents.")
        found.remove("NA")
    if not found:
        return cells
    note(f"{listing(found)} in {key!r} was read as missing.")
    return np.where(where(cells, found.__contains__), "", cells)


def unify_case(cells: Array, key: str) -> Array:
    """Give labels that differ only in letter case their most common spelling.

    Genotypes such as AA and Aa stay apart, and so do names that seldom repeat. Labels of one or
    two letters are joined only if one spelling is rare.
    """
    codes, labels = pd.factorize(cells)
    if 2 * len(labels) > max(len(cells), 20):
        return cells
    usual: dict[str, int] = {}
    spelled, n_rows = text_array(labels), np.bincount(codes)
    for k in np.argsort(-n_rows, kind="stable"):
        plain = unicodedata.normalize("NFKC", labels[k]).casefold().rstrip(".")
        first = usual.setdefault(plain, k)
        may_differ = re.fullmatch("[a-z]{,2}", plain) and 10 * n_rows[k] > n_rows[first]
        if not (may_differ or re.fullmatch(r"(([a-z])/?\2)*", plain)):
            spelled[k] = labels[first]
    if not (changed := spelled != labels).any():
        return cells
    note(f"In {key!r}, {listing(labels[changed])} was read as {listing(spelled[changed])}.")
    return np.asarray(spelled[codes])
