"""Spell the options and calls in the library's messages as R code."""

import math
import re
from collections.abc import Mapping

import numpy as np

from treecorr_xr._errors import without_credentials
from treecorr_xr._messages import ANY, Call, Language, Option

from . import _functions

_OTHER_NAMES = {
    "read": "read_lineages",
    "read_table": "read_lineages",
    "read_tree": "read_lineages",
    "from_table": "as_lineages",
    "open_zarr": "open_store",
}


class R(Language):
    """R, for a user who has called the function that makes the request `action`.

    A statement acts on `tree` and `data`, which are what R's code calls them.

    >>> R("test").option(Option("damping", "linear"))
    'damping = "linear" in fit_correlation()'
    """

    name = "r"

    def __init__(self, action: str, tree: str = "report$data", data: str | None = None) -> None:
        self._tree, self._data = tree, data
        self._taken = _functions.options(action) | _functions.reading_options()
        functions = reversed(_functions.FUNCTIONS.values())
        self._names = {f.python.__name__: f.r_name for f in functions} | _OTHER_NAMES

    def offers(self, item: Option | Call) -> bool:
        """Tell whether R has the option or function. It has every option."""
        return isinstance(item, Option) or item.name in self._names

    def option(self, option: Option) -> str:
        """Spell an option. If the called function lacks it, name one that has it."""
        other = None if option.name in self._taken else _functions.r_function_with(option.name)
        return self._argument(option) + (f" in {other}()" if other else "")

    def call(self, call: Call, tree: str | None = None, data: str | None = None) -> str:
        """Spell a call, with the tree and the data if they are given."""
        inside = [tree, *map(self.value, call.arguments)]
        if call.name == "correlogram" and tree is None:  # The first text would be taken for a file.
            inside = []
        if call.name == "regress" and len(call.arguments) == 2:
            y, x = call.arguments
            terms = [_symbol(str(term)) for term in (x if isinstance(x, list) else [x])]
            inside = [f"{_symbol(str(y))} ~ {' + '.join(terms) or 1}", tree]
        inside += [data and f"data = {data}", *map(self._argument, call.options)]
        return f"{self._names.get(call.name, call.name)}({', '.join(filter(None, inside))})"

    def statement(self, *calls: Call) -> str:
        """Spell a chain of calls as nested R calls, with the first innermost."""
        tree, data = self._tree, self._data
        for call in calls:
            tree, data = self.call(call, tree, data), None
        return tree

    def _argument(self, option: Option) -> str:
        if option.value is ANY:
            return f"`{option.name}`"
        return f"{_symbol(option.name)} = {self.value(option.value)}"

    def value(self, value: object) -> str:
        """Spell a value so that R reads it back."""
        if isinstance(value, np.generic | np.ndarray):
            value = value.tolist()
        if isinstance(value, Mapping):
            return f"list({', '.join(self._argument(Option(*item)) for item in value.items())})"
        if isinstance(value, list | tuple):
            return f"c({', '.join(map(self.value, value))})"
        if isinstance(value, str):
            return _quoted(without_credentials(value), '"')
        if isinstance(value, float) and not math.isfinite(value):
            return "NA" if math.isnan(value) else str(value).title()
        if isinstance(value, bool):
            return str(value).upper()
        return "NULL" if value is None else "..." if value is ... else str(value)


_RESERVED = {
    *("if", "else", "repeat", "while", "function", "for", "in", "next", "break"),
    *("TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"),
}


def _symbol(name: str) -> str:
    """Spell a name as an R symbol, in backticks unless it is a plain one."""
    plain = re.fullmatch(r"(?!NA_)[A-Za-z][\w.]*", name, re.ASCII)
    return name if plain and name not in _RESERVED else _quoted(name, "`")


def _quoted(text: str, quote: str) -> str:
    """Put text between two of `quote`, with R's escapes."""
    text = text.replace("\\", "\\\\").replace(quote, "\\" + quote)
    # R allows no \U between backticks, but any character as it is.
    escaped = (c if c.isprintable() or quote == "`" else f"\\U{ord(c):08x}" for c in text)
    return quote + "".join(escaped) + quote
