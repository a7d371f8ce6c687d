"""Rows that are left out or combined: excluded ones, repeated ones, and totals."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._typing import Bools
from ..notes import note
from .frames import at, error, find_column, with_columns
from .ids import as_whole
from .nodes import Nodes
from .options import ROLES, Exclude, Options
from .values import NO_VALUE, is_missing, is_number, typed, where

_SUMMARY = re.compile(r"(grand )?(totals?|sums?|mean|average|median|sd|stdev):?", re.IGNORECASE)


def rules(exclude: Exclude | None) -> list[tuple[str, object]]:
    """Parse the option `exclude` into pairs of a column and a value.

    >>> rules({"dead": [1, 2]}), rules("well=B2")
    ([('dead', 1), ('dead', 2)], [('well', 'B2')])
    """
    if isinstance(exclude, Mapping):
        return [(str(key), value) for key in exclude for value in as_list(exclude[key])]
    found: list[tuple[str, object]] = []
    for text in [] if exclude is None else as_list(exclude):
        key, equals, value = str(text).partition("=")
        if not equals:
            raise ValueError(f"{Option('exclude')} takes column=value, as dead=1, not {text!r}.")
        found.append((key, value))
    return found


def as_list(values: Any) -> list[Any]:
    """Give several values as a list, and one value as a list of one."""
    return list(values) if pd.api.types.is_list_like(values) else [values]


def rows_with(frame: pd.DataFrame, key: str, value: object) -> Bools:
    """Mark the rows whose column `key` holds `value`. 1, 1.0 and True are equal; "" is missing.

    Letter case counts only if some row has the value just as it is spelled.
    """
    cells, wanted = frame[key].to_numpy(), _plain(value)
    if (exact := where(cells, lambda cell: _plain(cell) == wanted)).any() and wanted:
        return exact
    spellings = {wanted.lower()} if wanted else NO_VALUE
    return where(cells, lambda cell: _plain(cell).lower() in spellings)


def _plain(value: Any) -> str:
    text = "" if pd.isna(value) else str(value).strip()
    return {"true": "1", "false": "0"}.get(text.lower()) or as_whole(text)


def excluded(frame: pd.DataFrame, exclude: Exclude | None) -> Bools:
    """Mark the rows that the user wants left out.

    A number that no row has is fine among numbers, as dead=1 is where no cell died. Any other
    value that no row has is taken for a mistake.
    """
    marked = np.zeros(len(frame), bool)
    for name, value in rules(exclude):
        key = find_column(frame, name, "rows to exclude")
        marked |= (rows := rows_with(frame, key, value))
        if rows.any() or not _plain(value):
            continue
        present = pd.unique(frame[key].to_numpy())
        if not all(is_number(text) for text in map(_plain, [value, *present[:20]]) if text):
            raise error(
                frame,
                f"No row has {listing([value])} in {key!r}, which holds {listing(present)}. "
                f"Correct {Option('exclude')}, or leave that value out of it.",
            )
    return marked


def one_row_each(nodes: Nodes, options: Options) -> Nodes:
    """Keep one row for each node and time. Repeats are refused, unless `duplicates` is given."""
    frame, order = nodes.frame, nodes.order
    again = np.diff(nodes.of_row[order]) == 0
    if nodes.times is not None:
        again &= nodes.times[order][1:] == nodes.times[order][:-1]
    if not again.any():
        return nodes
    starts = np.append(True, ~again)
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(starts) - 1
    if options.duplicates is None:
        rows = np.flatnonzero(group == group[order[again.argmax()]])
        timed = options.time is not None or options.detections
        raise error(
            frame,
            f"Node {nodes.quote(nodes.of_row[rows[0]])} is repeated in {at(frame, rows)}"
            + (" at one time. " if timed else f". For series, give {Option('time')}. ")
            + f"If ids start anew in each movie, give {Option('lineage')}. If one cell was "
            f"measured twice, set {Option('duplicates')} to first, last or mean.",
        )
    note(f"Repeated rows were combined by taking the {options.duplicates}: {again.sum():,} in all.")
    kept = nodes.with_rows(
        order[np.append(~again, True) if options.duplicates == "last" else starts]
    )
    means: dict[str, Any] = {}
    keys = [*options.columns(*ROLES, "name", "labels")]
    for key in frame.columns.difference(keys) if options.duplicates == "mean" else ():
        values = typed(frame, key, options.na).values
        groups = pd.Series(values, dtype=values.dtype).groupby(group)
        if values.dtype.kind in "biuf":
            means[key] = groups.mean().to_numpy()
        elif values.dtype.kind == "O":  # A typo must not vanish with the row that held it.
            means[key] = groups.agg(lambda cells: "|".join(sorted(set(cells) - {""}))).to_numpy()
    return replace(kept, frame=with_columns(kept.frame, means))


def without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """Leave out last rows that are named Total or Mean, or that hold the sums of the others."""
    n = len(frame)
    while n > 1 and len(frame) - n < 5 and _is_summary(frame.iloc[:n]):
        n -= 1
    if n < len(frame):
        note(f"The totals or means in {at(frame, np.arange(n, len(frame)))} were left out.")
    return frame.iloc[:n]


def _is_summary(frame: pd.DataFrame) -> bool:
    """Tell whether the last row is a summary: named Total or the like, or the columns' sums.

    A row with further words in it may be a node that is named Sum, so its name does not count.
    """
    last = frame.iloc[-1]
    words = last[[isinstance(c, str) and not (is_missing(c) or is_number(c)) for c in last]]
    named = len(words) == 1 and bool(_SUMMARY.fullmatch(words.iloc[0]))
    if named and words.index[0] == frame.columns[0]:
        return bool((frame.iloc[:, 0] == words.iloc[0]).sum() == 1)
    sums = []
    for _, column in islice(frame.items(), 30):
        values = column.to_numpy()
        if values.dtype.kind in "iuf" and np.isfinite(total := values[-1]) and total:
            enough = named or np.count_nonzero(np.nan_to_num(values[:1000])) > 5
            sums.append(enough and np.isclose(np.nansum(values[:-1]), total, 1e-3, 0))
    return bool(sum(sums) >= max(2 - named, len(sums) / 2))
