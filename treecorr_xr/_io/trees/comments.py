"""Values in comments: BEAST's [&a=1,b={2,3}] and NHX's [&&NHX:a=1:b=2]."""

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._model.schema import MAX_PADDING_BYTES, MAX_PADDING_RATIO
from .newick import NewickTrees

_TEXT = r'"(?>(?:[^"]++|"")*)"'
_QUOTED = re.compile(_TEXT)


def _entry(mark: str) -> re.Pattern[str]:
    """Match key=value. The `mark` between entries may also stand inside quotes or braces."""
    braces = _TEXT
    for _ in range(4):
        braces = rf"{_TEXT}|\{{(?>(?:[^{{}}\"]++|{braces})*)\}}"
    value = rf'(?>(?:[^"{{{mark}]++|{braces}|[^{mark}])*)'
    return re.compile(rf"\s*+&*+({_TEXT}\s*|[^={mark}]*+)(?:=({value}))?{mark}?")


_ENTRIES = {mark: _entry(mark) for mark in ",:"}
_HPD = re.compile(r"(.+)_[0-9.]+%_?HPD")


def read_comments(forest: NewickTrees) -> None:
    """Parse the nodes' comments into `forest.values`, with a column for each key.

    A key whose values are all in quotes or braces stays text, even if they spell numbers.
    """
    columns: dict[str, dict[int, str]] = {}  # for each key, the nodes' values as spelled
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
            f"{forest.source}: the comments hold {len(found):,} keys, most on few nodes, which "
            f"would take {cells / 2**27:,.1f} GiB. Read it with {Option('comments', False)}."
        )
    for key, column in found:
        forest.values[key] = {node: unquote(value) for node, value in column.items()}
        if not all(value.startswith(('"', "{")) for value in column.values()):
            forest.numeric.add(key)
    # BEAST gives an interval, such as mass_95%_HPD, for each value that it inferred.
    inner = set(forest.parent)
    intervals = (_HPD.match(key) for key, column in columns.items() if inner & column.keys())
    inferred = {found[1].replace("_", "") for found in intervals if found}
    forest.attrs = {k: {"reconstructed": 1} for k, _ in found if k.replace("_", "") in inferred}


def _pairs(comment: str) -> Iterator[tuple[str, str]]:
    """Yield the key and the value of each entry in a comment. A value keeps its quotes."""
    mark, body = (":", comment[6:-1]) if comment.startswith("[&&NHX") else (",", comment[2:-1])
    for key, value in _ENTRIES[mark].findall(body):
        if key and (value := value.strip()):
            yield unquote(key.strip()), value


def _components(key: str, column: dict[int, str], n: int) -> list[tuple[str, dict[int, str]]]:
    """Give the columns, as (name, values by node), that one key's values become.

    Vectors of numbers such as {2,3} are split into key_1, key_2 and so on, if they are pairs or at
    least half of the n nodes have one. Other values stay one column.
    """
    if all(value[:1] == "{" and value[-1] == "}" for value in column.values()):
        with suppress(ValueError):  # They are ragged, or hold text.
            parts = np.array([value[1:-1].split(",") for value in column.values()], object)
            size = parts.astype(np.float64).shape[1]
            if size == 2 or 2 * len(parts) >= n:
                split = (dict(zip(column, values, strict=True)) for values in parts.T)
                return [(f"{key}_{k}", values) for k, values in enumerate(split, 1)]
    return [(key, column)]


def unquote(value: str) -> str:
    """Take the double quotes off a key or a value that has them."""
    is_quoted = value[:1] == '"' and _QUOTED.fullmatch(value)
    return value[1:-1].replace('""', '"') if is_quoted else value
