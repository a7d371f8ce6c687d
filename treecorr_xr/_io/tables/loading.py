"""Read a file of delimited text, or a sheet of a workbook, into a DataFrame.

The first rows show the separator, the header and the decimal mark. `pandas.read_csv` does the rest.
"""

import csv
import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import islice, zip_longest
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import TreeDataError, check_choice, listing
from ..._messages import Option
from ..._progress import progress
from ..._typing import Array
from ..notes import note
from ..refusals import refuse_options
from ..text import MAX_CELLS, FilePath, decode, read_bytes, read_head, read_start
from .frames import distinct_names, new_frame
from .headers import SAMPLE, Header, Rows, find_header, line_with
from .options import Options
from .sheets import is_workbook, sheet_as_csv
from .values import decimal_mark, is_number
from .writing import unguard

MAX_COLUMNS = 10**5

_SPACES = " \t\n\r\v\f\0\xa0\u2007\u2009\u200b\u202f\u3000\ufeff"
_USUAL_MISSING = ["", "NA", "NaN", "nan"]
_MARKUP = re.compile(r'\s*(\{\s*"|\[\s*[\[{]\s*["\d]|<[?!]|<[\w:]+[^<>\n]*>\s*<|<[\w:]+\s+[\w:]+=)')


def read_frame(
    path: FilePath,
    options: Options,
    expect: Collection[str] = (),
    ids: Callable[[str], object] | None = None,
    header: Callable[[Rows, Collection[str]], Header] = find_header,
) -> pd.DataFrame:
    """Read a table, in the form that `frames` describes. The index holds the numbers of the rows.

    Parameters
    ----------
    options
        Those that describe the file, such as `sep`.
    expect
        Names of columns, which help to find the header below titles and to choose a sheet.
    ids
        Tells from its name whether a column may hold ids, so that 1.10 must not become 1.1.
        By default any column may.
    header
        Finds the header among the first rows.
    """
    check_choice("decimal", decimal := options.decimal, (None, ".", ","))
    text, sep = _delimited(path, options, expect)
    if not (rows := _first_rows(text, sep, path)):
        raise TreeDataError(f"{path} is empty. Export the data again.")
    names, last_line, attrs = header(rows, expect)
    if not (sample := [row for line, row in rows.items() if line > last_line]):
        raise TreeDataError(f"{path} has no rows below its header, {listing(names)}.")
    if _has_row_names(names, sample, text):
        names = ["", *names]
    n_named = len(names)
    names = names + [""] * (max(map(len, sample)) - n_named)
    first = list(zip_longest(names, *sample[:20], fillvalue=""))
    is_id = [ids is None or bool(ids(name)) for name in names]
    measured = [k for k, flag in enumerate(is_id[:200]) if ids is None or not flag]
    mark = decimal or decimal_mark(row[k] for row in sample for k in measured if k < len(row))

    start = re.match(rf"(?:.*\n){{{last_line}}}", text).end()  # type: ignore[union-attr]
    body = text[start:].encode()
    del text
    if (body.count(b"\n") + 1) * len(names) > min(MAX_CELLS, 10**7 + len(body)):
        raise TreeDataError(
            f"{path} has too many cells: the limit is {MAX_CELLS:,}, and a tenth of that in rows "
            "shorter than the header. Leave out columns, or split it by lineage."
        )
    as_text = {k for k, cells in enumerate(first) if not _are_numbers(cells[1:], is_id[k])}
    if mark is None and sep == ";":  # 1.200 may be 1200.
        as_text |= {k for row in sample for k, cell in enumerate(row) if "." in cell}
    try:
        with progress(f"Reading {os.path.basename(path)}", None):
            columns = _columns(body, sep, mark, is_id, as_text)
    except ValueError as fault:
        _check_rows(body, sep, names[:n_named], last_line, path)
        raise TreeDataError(f"{path} cannot be read as a table ({fault}).") from None
    filled = [c != "" if c.dtype.kind == "O" else c == c for c in columns]
    used = np.logical_or.reduce(filled)
    if body.count(sep.encode()) != used.sum() * (len(names) - 1) or np.any(filled[n_named:]):
        _check_rows(body, sep, names[:n_named], last_line, path)
    if not used.all():
        columns = [_whole_if_possible(column[used]) for column in columns]

    kept = [k for k, name in enumerate(names) if name or filled[k].any()]
    keys = distinct_names([unguard(" ".join(names[k].split())) for k in kept])
    return new_frame(
        {key: columns[k] for key, k in zip(keys, kept, strict=True)},
        np.flatnonzero(used) + last_line + 1,
        source=str(path),
        sep=sep,
        decimal=mark,
        decimal_stated=decimal is not None,
        columns={key: attrs[k] for key, k in zip(keys, kept, strict=True) if any(attrs[k : k + 1])},
    )


def peek(path: FilePath, options: Options) -> Rows:
    """Give the first rows of a file, or none if it cannot be a table."""
    with suppress(TreeDataError):
        if is_workbook(read_start(path)):
            return _first_rows(*_delimited(path, options, ("cell", "time")), path)
        head = read_head(path)
        return _first_rows(*_dialect(head[: head.rfind("\n") + 1] or head, options.sep), path)
    return {}


def _delimited(path: FilePath, options: Options, expect: Collection[str]) -> tuple[str, str]:
    """Give the content of a file or sheet as delimited text, and its separator."""
    data, sep, encoding = read_bytes(path), options.sep, options.encoding
    if is_workbook(data):
        refuse_options({"encoding": encoding, "sep": sep}, f"to {path}, which is a workbook")

        def fits(head: str) -> int | None:
            return line_with(_first_rows(head, ",", path), expect)

        return decode(sheet_as_csv(data, str(path), options, fits).encode(), path), ","
    refuse_options({"sheet": options.sheet}, f"to {path}, which is no workbook")
    text = decode(data, path, encoding)
    del data
    if _MARKUP.match(text[:500]):
        raise TreeDataError(
            f"{path} is XML, HTML or JSON of a kind that is not read. It begins with "
            f"{listing([' '.join(text[:200].split())])}. Export the data as CSV or Newick."
        )
    return _dialect(text, sep)


def _dialect(text: str, sep: str | None) -> tuple[str, str]:
    """Give the table's text and its separator, which is detected if `sep` is None.

    Code fences, Excel's line "sep=;" and spaces around quoted cells are removed.
    """
    sep = "\t" if sep in ("tab", "\\t") else sep
    if sep is not None and (len(sep) != 1 or sep in '"\r\n' or not sep.isascii()):
        raise ValueError(f"{Option('sep')} takes one character, as ';', or 'tab', not {sep!r}.")
    if "```" in text[:200]:
        text = re.sub(r"(?m)^```\w*[ \t]*$", "", text)
    if declared := re.match(r'"?sep=([,;|\t :])"?[,;\t]*(?=\n)', text):  # Excel's convention
        sep, text = sep or declared[1], text[declared.end() :]
    sep = sep or _guess_separator(text[: csv.field_size_limit() - 1])
    if sep != " " and '"' in text and '" ' in text:  # Spaces may follow a closing quote.
        text = re.sub(rf'(?m)(?:^|(?<={re.escape(sep)})) *+("(?:[^"]++|"")*+") *+', r"\1", text)
    return text, sep


def _guess_separator(head: str) -> str:
    """Choose the tab, semicolon, comma or bar, whichever splits the most rows below any title.

    A space is chosen only if it splits twice as many, and over half of all rows.
    """
    scores, n_rows = {}, 0
    for sep in "\t;,| ":
        rows = csv.reader(io.StringIO(head), delimiter=sep, skipinitialspace=True)
        widths = [len(row) for row in islice(rows, SAMPLE) if row]
        n_rows = max(n_rows, len(widths))
        usual = Counter(width for width in widths if width > 1).most_common(1)
        start = widths.index(usual[0][0]) if usual else len(widths)
        scores[sep] = sum(width > 1 for width in widths[max(start - 1, 0) :])
    best = max("\t;,|", key=scores.__getitem__)
    return " " if scores[" "] > 2 * scores[best] and 2 * scores[" "] > n_rows else best


def _rows(text: str, sep: str, path: FilePath, line: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Yield the number of the last line, and the trimmed cells, of each row that is not empty."""

    def lines() -> Iterator[str]:
        for found in re.finditer(r".*\n|.+", text):
            if text.count(sep, *found.span()) >= MAX_COLUMNS:
                raise TreeDataError(f"{path} has more than the limit of {MAX_COLUMNS:,} columns.")
            yield found[0]

    reader, done = csv.reader(lines(), delimiter=sep, skipinitialspace=True, strict=True), 0
    try:
        for row in reader:
            done = reader.line_num
            if any(cells := [cell.strip(_SPACES) for cell in row]):
                yield line + done, cells
    except csv.Error as fault:
        raise TreeDataError(
            f"{path}, row {line + done + 1}: a quote is not closed, or stands inside a quoted cell "
            f'({fault}). Write a quote inside a cell as "".'
        ) from None


def _first_rows(text: str, sep: str, path: FilePath) -> Rows:
    return dict(islice(_rows(text, sep, path), SAMPLE))


def _has_row_names(names: list[str], sample: list[list[str]], text: str) -> bool:
    """Recognise R's `write.table`, which gives row names no header, and quotes row numbers."""
    first = {row[0] for row in sample}
    wider = all(len(row) == len(names) + 1 for row in sample) and any(row[-1] for row in sample)
    named = not any(map(str.isdigit, first)) or re.match(r'".*\n"\d+"', text)
    return bool(names[-1] and wider and len(first) == len(sample) and named)


def _are_numbers(cells: Collection[str], is_id: bool) -> bool:
    """Tell whether a column's first cells look like numbers, or like integers if they are ids."""
    if is_id:
        return "".join(cells).replace("-", "").isdigit()
    return all(cell in _USUAL_MISSING or is_number(cell) for cell in cells if not cell.isdigit())


def _columns(
    body: bytes, sep: str, decimal: str | None, is_id: list[bool], as_text: set[int]
) -> list[Array]:
    """Parse the rows below the header, and give an array for each column.

    The columns at the positions `as_text` stay text. So does any column that numbers would spoil,
    such as one of the ids 007 or 1.10.
    """
    numeric = [k for k in range(len(is_id)) if k not in as_text]
    missing: Any = [""]  # A node may be named NA.
    if not all(is_id):
        missing = {k: [""] if is_id[k] else _USUAL_MISSING for k in numeric}
    with warnings.catch_warnings(action="ignore"):  # of mixed types and long rows, handled here
        frame = pd.read_csv(
            io.BytesIO(body),
            sep=sep,
            decimal=decimal if decimal and decimal != sep else ".",
            names=range(len(is_id)),
            index_col=False,
            dtype=dict.fromkeys(as_text, object),
            na_values=missing,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
        )
    columns = [column.to_numpy() for _, column in frame.items()]
    padded = _has_leading_zeros(body, sep)
    lossy = {k for k in numeric if _needs_text(columns[k], is_id[k], padded, decimal == sep)}
    if lossy:
        return _columns(body, sep, decimal, is_id, as_text | lossy)
    return [_trimmed(column) if k in as_text else column for k, column in enumerate(columns)]


def _has_leading_zeros(body: bytes, sep: str) -> bool:
    """Tell whether any cell begins like 007."""
    for start in range(0, len(body), 2**18):
        data = np.frombuffer(body, np.uint8)[start : start + 2**18 + 2]
        before, digit = data[:-2], data[2:] - np.uint8(ord("0")) < 10
        boundary = (before == ord(sep)) | (before <= ord('"'))  # or a line end, space or quote
        if (boundary & (data[1:-1] == ord("0")) & digit).any():
            return True
    return bool(re.match(rb"0\d", body))


def _needs_text(values: Array, is_id: bool, padded: bool, quoted_commas: bool) -> bool:
    """Tell whether a column that pandas has parsed must be read again as text, to lose nothing.

    `padded` says that some cell of the file begins like 007, and `quoted_commas` that the decimal
    mark is the separator too.
    """
    if values.dtype.kind not in "if":
        return True
    if values.dtype.kind == "f" and (values > np.floor(values)).any():
        return is_id or quoted_commas
    return padded or bool((np.abs(values) >= 2**53).any())


def _trimmed(cells: Array) -> Array:
    codes, labels = pd.factorize(cells)
    trimmed = [unguard(label.strip(_SPACES)) for label in labels.tolist()]
    return np.array([*trimmed, ""], object)[codes]


def _whole_if_possible(values: Array) -> Array:
    """Convert a column of whole floats to integers. An empty row makes pandas read floats."""
    whole = values.dtype.kind == "f" and (values == np.floor(values)).all()
    return values.astype(np.int64) if whole else values


def _check_rows(body: bytes, sep: str, names: list[str], line: int, path: FilePath) -> None:
    """Refuse rows that are longer than the header, and short ones that may have lost a cell."""
    n_named = max((k + 1 for k, name in enumerate(names) if name), default=0)
    short, n_full = {}, 0
    for number, row in _rows(body.decode(), sep, path, line):
        if any(row[len(names) :]):
            raise TreeDataError(
                f"{path}, row {number} has {len(row)} cells, but the header has {len(names)}. "
                "Give every column a name, row names too, and put quotes around a cell that holds "
                "the separator, as a decimal comma in a comma-separated file does."
            )
        if len(row) < n_named:
            short[number] = len(row)
        n_full += len(row) >= n_named
    if not short:
        return
    # Some programs leave out every row's last empty cells. One short row is more likely damaged.
    cut_off = number in short and not body.endswith(b"\n")
    if cut_off or not n_full or ((sep == " " or len(short) == 1) and max(short.values()) > 1):
        raise TreeDataError(
            f"{path}, row {max(short)} has fewer cells than the header's {n_named}. If the file "
            "was cut short, copy it again. If values are missing, write NA in the place of each."
        )
    note(f"The rows {listing(short)} end early, and their last columns were read as missing.")
