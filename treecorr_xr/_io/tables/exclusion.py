"""Select rows by a column's value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._typing import Bools
from .frames import error, find_column
from .ids import as_whole
from .options import Exclude
from .values import NO_VALUE, is_number, where


def rules(exclude: Exclude | None) -> list[tuple[str, object]]:
    """Give the pairs of a column and a value.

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
    """Mark the rows that have a value. 1, 1.0 and True are one value, and "" is a missing one.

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
