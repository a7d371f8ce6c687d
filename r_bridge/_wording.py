"""The library's messages in the words of R."""

import ast
import re
from collections.abc import Callable

from . import _functions

_TEXT = r"""(?<!\w)(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")(?!\w)"""
"""A quoted label or name, which is the user's and stays as it is."""
_ARGUMENTS = rf"\((?:{_TEXT}|[^()]|\([^()]*\))*\)"
_VALUE = rf"{_TEXT}|{_ARGUMENTS}|\[(?:{_TEXT}|[^]])*\]|True|False|None|-?\d+(?:\.\d+)?(?:e-?\d+)?"

_PHRASES = {
    r" \(--[^()]*\)": "",
    r"ds\.mean\('time'\)": "node_means()",
    r"traits= for a tree file": "`data` for a tree",
    r" or a NumPy generator": "",
    r" Add your own values to the dataset first, with ds\.assign\.": "",
    r"(?<=If its numbers are labels, )make .*": "make it a factor.",
    r", as when where\(\) has spread one value per cell over its frames": "",
    r" or ds\.max\('time'\)": "",
    r"There is no variable None\.": "Name the variable.",
    r"Pick a time, as in ds\[.*": "Give each node one label.",
    r"Select (?:(?:it )?first, as in ds\.isel|along ).*": "Choose one column of the matrix first.",
    r"(?<=one coordinate\. )Add yours with ds\.assign_coords": "For two, give interaction(a, b)",
    r": ds\.assign_coords\(lineage=\.\.\.\) in Python.*": " in the column 'lineage'.",
    r"ds\.assign_coords\(branch_length=ds\.branch_length\.clip\(0\)\)": "pmax(branch_length, 0)",
    r"ds\.assign_coords\(name=\('node', names\)\)": "cells$name <- names",
    r"ds\.drop_vars\('(\w+)'\)": r"cells$\1 <- NULL",
    r"Use ds\.reindex\((\w+)=\.\.\.\) with the store's": r"Give the matrix the store's \1 columns",
    r"Join datasets with tc\.concat, which renumbers the nodes": "Give each table its own node ids",
    r"Open other zarr data with xr\.open_zarr, and": "Read",
    r", or keep_default_na=False in pandas": ", or na.strings = character() in read.csv()",
    r", as after ds\.where\(ds\.generation .*": ". Rename the dimnames of that matrix.",
    r"Stack variables first, as in ds.*": "Give several variables, or one that is a matrix.",
    r"(Read \w+(?: rest)?) with xr\.open_zarr": r"\1 in Python, as plain zarr",
    r"from xr\.open_zarr\(path\)": "from the plain zarr as Python reads it",
    r"(?:an archive of NumPy arrays|a NumPy array)\..*": "Python's arrays. Export them as CSV.",
    r"Open it with xarray\.open_dataset": "Export its table as CSV",
    r"Load it with pandas": "Load it as a data frame",
    r"\bnp\.log1p\b": "log1p()",
    r"\bDataFrame\b": "data frame",
    r"Read a file of several trees, or": "Give a multiPhylo or a file of several trees, or",
    r"\bcoordinate(s?)\b": r"column\1",
    r"(?<=[a-z,] )(?:NaN|nan)\b": "NA",
}
"""Advice that is another in R, applied in this order."""

_NO_IDS = r"(?=Name the columns of the ids with )"

_OTHER_NAMES = {
    "read": "read_lineages",
    "read_table": "read_lineages",
    "read_tree": "read_lineages",
    "from_table": "as_lineages",
    "open_zarr": "open_store",
}


def for_r(message: str, action: str) -> str:
    """Reword a message for the R function that made the request `action`.

    >>> print(for_r("Use normalize=None, by='True' or damping='linear'.", "test"))
    Use normalize = NULL, by = "True" or damping = "linear" in fit_correlation().
    """
    if action in _functions.FUNCTIONS:
        message = _outside_text(
            _NO_IDS, "If these are species' traits, give their `tree`. ", message
        )
    for phrase, words in _PHRASES.items():
        message = _outside_text(phrase, words, message)
    names = {f.python.__name__: f.r_name for f in reversed(_functions.FUNCTIONS.values())}
    names |= _OTHER_NAMES
    taken = _functions.options(action) | _functions.reading_options()

    def call(found: re.Match[str]) -> str:
        prefix, name, arguments = found.group(1, 2, 3)
        if name not in names or not (prefix or arguments):
            return found[0]
        return names[name] + _outside_text(rf"(\w+)=({_VALUE})?", _assignment, arguments or "()")

    def option(found: re.Match[str]) -> str:
        home = None if found[1] in taken else _functions.home_of(found[1])
        return _assignment(found) + (f" in {home}()" if home else "")

    prefixes = r"(?:ds\.)?treecorr\.(?:plot\.)?|tc\."
    message = _outside_text(rf"(?<![\w./])({prefixes})?(\w+)({_ARGUMENTS})?", call, message)
    message = _outside_text(rf"(?<![^\s(`])(\w+)=({_VALUE})?(?![\w/])", option, message)
    constants = r"(?<=[a-z,] )(?:True|False|None)\b|(?<=, not )[\[(][^\n]*[\])](?=\.$)"
    return _outside_text(constants, lambda found: _literal(found[0]), message)


def _outside_text(pattern: str, words: str | Callable[[re.Match[str]], str], message: str) -> str:
    def replace(found: re.Match[str]) -> str:
        if found["text"] is not None:
            return found[0]
        return found.expand(words) if isinstance(words, str) else words(found)

    return re.sub(f"{pattern}|(?P<text>{_TEXT})", replace, message)


def _assignment(found: re.Match[str]) -> str:
    return f"{found[1]} = {_literal(found[2])}" if found[2] else f"`{found[1]}`"


def _literal(code: str) -> str:
    try:
        return _spell(ast.literal_eval(code))
    except (ValueError, SyntaxError):
        return f"c({code[1:-1]})" if code[0] in "[(" else code


def _spell(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"c({', '.join(map(_spell, value))})"
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if value is None:
        return "NULL"
    return str(value).upper() if isinstance(value, bool) else str(value)
