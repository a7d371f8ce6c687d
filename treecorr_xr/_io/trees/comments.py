"""Values in comments: BEAST's [&a=1,b={2,3}] and NHX's [&&NHX:a=1:b=2]."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._model.schema import MAX_PADDING_BYTES, MAX_PADDING_RATIO
from ..._typing import Array
from .columns import column_from_text
from .newick import Forest

NHX = "[&&NHX"
_TEXT = r'"(?>(?:[^"]++|"")*)"'
_TOKENS = {mark: re.compile(rf'{_TEXT}|[{{}}={mark}]|[^"{{}}={mark}]++|"') for mark in ",:"}
_PLAIN = {
    mark: re.compile(rf'([^"{{}}={mark}]++)=([^"{{}}={mark}]++|\{{[^"{{}}]*+\}})(?:{mark}|$)')
    for mark in ",:"
}
_QUOTED = re.compile(_TEXT)
_HPD = re.compile(r"(.+)_[0-9.]+%_?HPD")

Columns = dict[str, dict[int, str]]
"""For each key, the value of each node that has one, as the file spells it."""


def comment_columns(forest: Forest) -> dict[str, xr.Variable]:
    """Give a variable for each key. Quotes mark them as text, whatever they spell."""
    columns: Columns = {}
    for node, comment in forest.comments:
        for key, value in _pairs(comment):
            if (old := columns.setdefault(key, {}).setdefault(node, value)) != value:
                raise TreeDataError(
                    f"{forest.source}: the node {forest.name[node] or node!r} has two "
                    f"values of {key!r}: {listing([old, value])}. Keep one, or read the tree "
                    f"with {Option('comments', False)}."
                )
    n = len(forest.parent)
    found = [pair for key, column in columns.items() for pair in _components(key, column, n)]
    cells = n * len(found)
    if cells * 8 > MAX_PADDING_BYTES and cells > MAX_PADDING_RATIO * sum(len(c) for _, c in found):
        raise TreeDataError(
            f"{forest.source}: the comments hold {len(found):,} keys, most on few of the "
            f"{n:,} nodes, which would take {cells / 2**27:,.1f} GiB. Read it with "
            f"{Option('comments', False)}."
        )
    variables = {}
    for key, column in found:
        text = {node: unquote(value) for node, value in column.items()}
        is_text = all(value.startswith(('"', "{")) for value in column.values())
        variables[key] = column_from_text(key, text, n, as_text=is_text, source=forest.source)
    # BEAST gives an interval, such as mass_95%_HPD, for each value that it inferred.
    inner = set(forest.parent)
    intervals = (_HPD.match(key) for key, column in columns.items() if inner & column.keys())
    inferred = {found[1].replace("_", "") for found in intervals if found}
    for key in (key for key in variables if key.replace("_", "") in inferred):
        variables[key].attrs["reconstructed"] = 1
    return variables


def _pairs(comment: str) -> Iterator[tuple[str, str]]:
    mark, body = (":", comment[6:-1]) if comment.startswith(NHX) else (",", comment[2:-1])
    start = int(body.startswith(mark))
    while found := _PLAIN[mark].match(body, start):
        if key := found[1].strip().lstrip("&"):
            yield key, found[2].strip()
        start = found.end()
    if start == len(body):
        return
    key, depth = "", 0
    pieces: list[str] = []
    for token in [*_TOKENS[mark].findall(body, start), None]:
        if token is None or (token == mark and not depth):
            if key and (value := "".join(pieces).strip()):
                yield key, value
            key, pieces = "", []
        elif token == "=" and not key:
            key, pieces = unquote("".join(pieces).strip().lstrip("&")), []
        else:
            depth = max(depth + (token == "{") - (token == "}"), 0)
            pieces.append(token)


def _components(key: str, column: dict[int, str], n: int) -> list[tuple[str, dict[int, str]]]:
    """Split vectors of numbers into key_1, key_2, ... if they are pairs or most nodes have one."""
    if all(value[:1] == "{" and value[-1] == "}" for value in column.values()):
        vectors = [value[1:-1].split(",") for value in column.values()]
        size = len(vectors[0])
        regular = all(len(vector) == size for vector in vectors)
        if regular and (size == 2 or 2 * len(vectors) >= n) and _are_numbers(vectors):
            return [
                (f"{key}_{k}", dict(zip(column, values, strict=True)))
                for k, values in enumerate(zip(*vectors, strict=True), 1)
            ]
    return [(key, column)]


def _are_numbers(vectors: list[list[str]]) -> bool:
    try:
        np.array(vectors, object).astype(np.float64)
    except ValueError:
        return False
    return True


def unquote(value: str) -> str:
    """Take the double quotes off a key or a value that has them."""
    return (
        value[1:-1].replace('""', '"') if value[:1] == '"' and _QUOTED.fullmatch(value) else value
    )


def quote(value: str) -> str:
    """Put a key or a value in double quotes."""
    return '"' + value.replace('"', '""') + '"'


_SAFE = re.compile(r"[^\s\x00-\x1f\"'\[\]{}(),;:=&]+")


def write_comments(columns: dict[str, Array], n: int, *, nhx: bool) -> list[str]:
    """Give each node's comment, leaving out missing values."""
    entries: list[list[str]] = [[] for _ in range(n)]
    for name, values in columns.items():
        key = name if _SAFE.fullmatch(name) else quote(name)
        present = np.flatnonzero(pd.notna(values))
        if values.dtype.kind in "biuf":
            numbers = values.astype(np.int8) if values.dtype.kind == "b" else values
            spelled = list(map(repr, numbers[present].tolist()))
        else:
            spelled = [str(value) for value in values[present]]
            # Other readers of NHX know no quotes, so only text that needs them gets them.
            if not (nhx and all(_is_word(text) for text in set(spelled) - {""})):
                spelled = [text and quote(text) for text in spelled]
        for node, text in zip(present.tolist(), spelled, strict=True):
            if text:
                entries[node].append(f"{key}={text}")
    opening, mark = (NHX + ":", ":") if nhx else ("[&", ",")
    return [f"{opening}{mark.join(entry)}]" if entry else "" for entry in entries]


def _is_word(text: str) -> bool:
    return bool(_SAFE.fullmatch(text)) and text[0].isalpha() and text.lower() not in _NOT_WORDS


_NOT_WORDS = {"inf", "infinity", "nan", "na", "n/a", "null", "none", "true", "false"}
