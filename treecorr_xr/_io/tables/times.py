"""Read a time column: numbers, dates, clock times or durations."""

import re
import warnings
from itertools import filterfalse, islice
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import Option
from ..._typing import Array
from .frames import at, cells_at, error
from .values import is_missing, is_number, numbers

CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?([AP]M)?", re.I | re.A)
_DURATION = re.compile(r"[+-]?\d[\d.]{0,20} ?(days?|d|hours?|hr?|min(utes?)?|s(ec(onds?)?)?|ms)\b")
_YEAR_LAST = re.compile(r"(\d\d?)[./-](\d\d?)[./-](\d{4}|\d\d)\b,?(.*)", re.ASCII)
# Given 2024-13-01, pandas would swap the month and the day.
_YEAR_FIRST = re.compile(r"\d{4}[./-](0?\d|1[0-2])[./-]\d\d?(\D|$)", re.ASCII)
_MONTH_NAME = re.compile(r"(?=.*\b\d{4}\b).*(jan|feb|ma[ry]|apr|ju[nl]|aug|sep|oct|nov|dec)", re.I)


def read_times(
    frame: pd.DataFrame, key: str, pattern: str | None = None, *, complete: bool = True
) -> Array:
    """Give a column as numbers, datetime64 or timedelta64. `complete` forbids missing times."""
    values = frame[key].to_numpy()
    if pattern is not None and values.dtype.kind != "O":
        raise ValueError(f"{Option('time_format')} applies to text, but {key!r} holds none.")
    if values.dtype.kind == "O":
        sample = set(islice(filterfalse(is_missing, values), 999))
        numeric = pattern is None and 2 * sum(map(is_number, sample)) >= len(sample)
        values = numbers(frame, key) if numeric else _parsed(frame, key, pattern)
    elif values.dtype.kind in "bu":
        values = values.astype(np.int64)
    if complete and (bad := ~np.isfinite(values)).any():
        where = at(frame, bad)
        raise error(frame, f"The column {key!r} has no time in {where}. Fill it in, or delete it.")
    return values


def _parsed(frame: pd.DataFrame, key: str, pattern: str | None) -> Array:
    """Read a column of text as dates or durations, and refuse one that has two readings."""
    codes, found = pd.factorize(frame[key].to_numpy())
    present = np.array([not is_missing(cell) for cell in found])
    cells = [cell if len(cell) < 80 and not is_missing(cell) else "" for cell in found]
    readings = _readings(cells) if pattern is None else [_dates(cells, pattern)]
    best, *others = sorted(readings, key=lambda values: int(np.isnat(values).sum()))

    def refuse(bad: Array, why: str) -> None:
        if bad.any():
            raise error(frame, f"The column {key!r} has {cells_at(frame, key, bad[codes])}, {why}.")

    remedy = f"Give the pattern with {Option('time_format')}, such as '%d/%m/%Y %H:%M'"
    refuse(np.isnat(best) & present, f"which is no time like 90, 12:30 or 2024-03-01. {remedy}")
    # A stopwatch goes from 59:10 to 1:00:00, and a clock from 9:59 to 10:00:30.
    colons = np.array([cell.count(":") for cell in cells])
    if best.dtype.kind == "m" and (colons == 2).any():
        refuse(colons == 1, "which may be hours or minutes. Write all times with seconds")
    for other in (other for other in others if not np.isnat(other[present]).any()):
        refuse((other != best) & present, f"whose order of day and month is in doubt. {remedy}")
    return np.asarray(best[codes])


def _readings(cells: list[str]) -> list[Array]:
    """Give the possible readings of text as times: one of durations, or one or more of dates.

    A date such as 01/02/2024 is read with the day first, and with the month first. A cell that a
    reading does not fit is NaT.
    """
    first = [cell for cell in cells if cell][:20]
    if any(CLOCK.fullmatch(cell) or _DURATION.match(cell) for cell in first):
        # One column may hold both: Python writes 23:30:00, and then 1 day, 0:15:00.
        clocks = np.array([_clock(cell) for cell in cells], "m8[us]")
        texts = [re.sub(r"d\b", "D", cell) if _DURATION.match(cell) else "" for cell in cells]
        durations = np.asarray(pd.to_timedelta(texts, errors="coerce"), "m8[us]")
        return [np.where(np.isnat(clocks), durations, clocks)]
    if not any(map(_YEAR_LAST.fullmatch, first)):
        return [_dates(cells)]
    parts = [_YEAR_LAST.fullmatch(cell) for cell in cells]
    orders = [(3, 2, 1), (3, 1, 2)]
    if all(len(p[1]) == len(p[3]) for p in parts if p):  # 24-01-31 may begin with its year.
        orders.append((1, 2, 3))
    return [
        _dates([f"{('20' + p[y])[-4:]}-{p[m]}-{p[d]}{p[4]}" if p else "" for p in parts])
        for y, m, d in orders
    ]


def _clock(cell: str) -> Any:
    """Give a time such as 9:30 or 1:05:30 PM in microseconds."""
    if not (found := CLOCK.fullmatch(cell)):
        return "NaT"
    hours = int(found[1]) % 12 + 12 * (found[4].upper() == "PM") if found[4] else int(found[1])
    seconds = float((found[3] or "0").replace(",", "."))
    return round(((hours * 60 + int(found[2])) * 60 + seconds) * 1e6)


def _dates(cells: list[str], pattern: str | None = None) -> Array:
    """Parse dates. Without a pattern, the year must come first or the month be a word."""
    if pattern is None:
        cells = [c if _YEAR_FIRST.match(c) or _MONTH_NAME.match(c) else "" for c in cells]
    with warnings.catch_warnings(action="ignore"):  # of unknown zones, whose cells fail
        dates = pd.to_datetime(cells, format=pattern or "mixed", errors="coerce", utc=True)
    return np.asarray(dates.tz_convert(None), "M8[us]")
