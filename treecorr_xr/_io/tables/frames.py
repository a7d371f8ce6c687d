"""The DataFrames that readers work on.

Their columns have distinct names. Each holds numbers, dates, or text with "" for an empty cell.
A categorical column holds labels, which are never read as numbers. The index is what messages call
each row, and its name is the word for one, such as "row" or "line". `attrs` may hold the "source"
file, its "sep" and "decimal" mark, and under "columns" the attributes of each column.
"""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import TreeDataError, listing, nearest
from ..._messages import Call, Phrase
from ..._model.schema import blank
from ..._typing import Array, Bools, Ints
from ..notes import note

UNNAMED = "unnamed_{}"
"""The name of a column with a blank header, by its position from 1."""


def new_frame(
    columns: Mapping[str, Any], rows: Any, row_word: str = "row", /, **attrs: Any
) -> pd.DataFrame:
    """Make a frame of arrays, without copying them."""
    frame = pd.DataFrame(dict(columns), pd.Index(rows, name=row_word), copy=False)
    frame.attrs.update(attrs)
    return frame


def frame_like(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Make a frame of other columns, with this one's rows and `attrs`."""
    attrs: Any = frame.attrs
    return new_frame(columns, frame.index, str(frame.index.name), **attrs)


def tidy_frame(df: pd.DataFrame) -> pd.DataFrame:
    """Bring a user's DataFrame into the readers' form. Named levels of its index become columns."""
    if not isinstance(df, pd.DataFrame):
        wanted, reader = Phrase("DataFrame", r="data frame"), Call("read_table")
        raise TypeError(f"Give a {wanted}, not a {type(df).__name__}. {reader} reads files.")
    df = pd.DataFrame(df)  # This drops `attrs`, which pandas would copy for every column.
    columns = list(df.items())
    for level, name in enumerate(df.index.names):
        if name is not None and name not in df.columns:
            columns.append((name, df.index.get_level_values(level).to_series()))
    names = distinct_names([re.sub(r"^Unnamed: \d+$", "", str(k).strip()) for k, _ in columns])
    arrays = {name: _array(column) for name, (_, column) in zip(names, columns, strict=True)}
    labelled = df.index.nlevels == 1 and df.index.is_unique
    return new_frame(arrays, df.index if labelled else range(len(df)))


def _array(column: "pd.Series[Any]") -> Any:
    """Convert a user's column to an array of numbers, dates or text, or to a Categorical."""
    dtype = column.dtype
    if isinstance(dtype, pd.DatetimeTZDtype):
        return np.asarray(column.dt.tz_convert(None))
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmM":
        return column.to_numpy()
    absent = column.isna().to_numpy()
    if dtype.kind in "biuf":  # one of pandas' nullable types
        if not absent.any():
            return column.to_numpy(getattr(dtype, "numpy_dtype", None))
        floats = column.to_numpy(np.float64, na_value=np.nan)
        if dtype.kind == "f" or not (np.abs(floats) >= 2**53).any():
            return floats
    text = text_array(column.astype(object).to_numpy(), absent)
    return pd.Categorical(text) if isinstance(dtype, pd.CategoricalDtype) else text


def text_array(cells: Iterable[object], absent: Bools | None = None) -> Array:
    """Give values as str objects, with "" where `absent`. A fixed width would waste memory."""
    text = (c.decode("utf-8", "replace") if isinstance(c, bytes) else str(c) for c in cells)
    array = np.fromiter(text, object)
    return array if absent is None else np.where(absent, "", array)


def take_rows(values: Array, rows: Ints) -> Array:
    """Select rows, with missing values for -1."""
    if (rows >= 0).all():
        return values[rows]
    return np.concatenate([values, blank((1, *values.shape[1:]), values.dtype)])[rows]


def distinct_names(names: Sequence[str]) -> list[str]:
    """Name blank headers, and number repeated ones so that none is taken for another."""
    names = [name or UNNAMED.format(k + 1) for k, name in enumerate(names)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        note(f"Several columns are named {listing(repeated)}, and are numbered from the left.")
    return numbered(names, first=True)


def numbered(names: Iterable[str], *, first: bool = False) -> list[str]:
    """Number repeated names, the first of each only if `first`. No new name is already in use.

    >>> numbered(["a", "b", "a"]), numbered(["a", "b", "a"], first=True)
    (['a', 'b', 'a_2'], ['a_1', 'b', 'a_2'])
    """
    result = list(names)
    taken, number = set(result), dict.fromkeys(result, 1 if first else 2)
    repeats = pd.Index(result, dtype=object).duplicated(keep=False if first else "first")
    for k in np.flatnonzero(repeats):
        name = result[k]
        while result[k] in taken:
            result[k] = f"{name}_{number[name]}"
            number[name] += 1
        taken.add(result[k])
    return result


def error(frame: pd.DataFrame, message: str) -> TreeDataError:
    """Make an error that names the frame's file."""
    source = frame.attrs.get("source")
    return TreeDataError(f"{source}: {message}" if source else message)


def at(frame: pd.DataFrame, which: Ints | Bools) -> str:
    """Give the words that name some rows in a message, such as "rows 2, 5"."""
    rows = frame.index[which].unique()
    return f"{frame.index.name}{'s' * (len(rows) > 1)} {listing(rows)}"


def cells_at(frame: pd.DataFrame, key: str, which: Ints | Bools) -> str:
    """Quote some cells of a column and name their rows, as "'1O' in row 4"."""
    return f"{listing(frame[key].to_numpy()[which])} in {at(frame, which)}"


@functools.lru_cache(4096)
def fold(name: str) -> str:
    """Reduce a name to what stays the same however people type it.

    >>> fold("Cell_ID") == fold("cell id")
    True
    """
    return re.sub(r"[\s_.-]+", "", unicodedata.normalize("NFKC", name).casefold())


def match_column(frame: pd.DataFrame, name: object) -> str | None:
    """Give the column of this name, whatever its letter case and spacing, if there is one."""
    if str(name) in frame.columns:
        return str(name)
    wanted = fold(str(name).strip() or UNNAMED.format(1))
    found = [key for key in frame.columns if fold(key) == wanted]
    if len(found) > 1:
        raise error(frame, f"{name!r} could mean the columns {listing(found)}. Spell it exactly.")
    return found[0] if found else None


def find_column(frame: pd.DataFrame, name: object, role: str) -> str:
    """Like `match_column`, but a column that is not there is an error."""
    if (key := match_column(frame, name)) is None:
        hint = nearest(name, frame.columns)
        raise error(frame, f"There is no column {name!r} for the {role}. {hint}")
    return key


def column_attrs(frame: pd.DataFrame, key: str) -> dict[str, Any]:
    """Give the attributes of a column, such as its units."""
    return dict(frame.attrs.get("columns", {}).get(key, {}))


def values_of(frame: pd.DataFrame, *keys: str | None) -> list[Array]:
    """Give the array of each named column, skipping the keys that are None."""
    return [frame[key].to_numpy() for key in keys if key is not None]


def with_columns(frame: pd.DataFrame, columns: Mapping[str, Any]) -> pd.DataFrame:
    """Add or replace columns, without copying the others."""
    kept = {str(key): column.values for key, column in frame.items()}
    return frame_like(frame, kept | dict(columns))


def without(frame: pd.DataFrame, *keys: str | None) -> pd.DataFrame:
    """Leave out columns, without copying the others."""
    kept = {str(key): column.values for key, column in frame.items() if key not in keys}
    return frame_like(frame, kept)
