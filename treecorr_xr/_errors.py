"""The package's error and warning, and helpers for writing their messages."""

import difflib
import functools
import inspect
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterable
from contextlib import AbstractContextManager
from itertools import islice
from typing import Any, Unpack, get_args, get_origin

import numpy as np

from ._messages import language

# A password may hold "/", "@" or spaces, so it reaches to the last "@" of the URL.
_USER_IN_URL = re.compile(r"://(?:[^\s/:<]*:[^\s<]*|[^\s/:<]*:[^\n/<]*|[^\s/<]*)@")
_QUERY_IN_URL = re.compile(r"(://[^\s?<]*\?)[^\s=<]*=[^\s'\"<>]*[^\s'\"<>.,:;)]")


def without_credentials(text: object) -> str:
    """Hide the user name, the password and the query, such as a token, of every URL in a text.

    >>> without_credentials("Cannot read https://ann:secret@host/cells.zarr?sig=secret.")
    'Cannot read https://***@host/cells.zarr?***.'
    """
    return _QUERY_IN_URL.sub(r"\1***", _USER_IN_URL.sub("://***@", str(text)))


class TreeDataError(ValueError):
    """The data break a rule. The message says where, and what to do about it."""

    __module__ = "treecorr_xr"

    def __init__(self, message: object = "") -> None:
        super().__init__(without_credentials(message))


class TreeCorrWarning(UserWarning):
    """A result needs care, or a step after the work failed. The message says what to do.

    Attributes
    ----------
    kind
        A short name for the cause, such as "outliers", by which a program can tell warnings apart.
    """

    __module__ = "treecorr_xr"
    kind: str = "data"


def warn(message: str, kind: str = "data") -> None:
    """Issue a `TreeCorrWarning`."""
    warning = TreeCorrWarning(without_credentials(message))
    warning.kind = kind
    # From a worker of a cluster, distributed passes the warning on to the client.
    sys.modules.get("distributed", warnings).warn(warning, stacklevel=2)


def quiet() -> AbstractContextManager[None]:
    """Silence the warnings, for simulated data or for data whose warnings have been shown."""
    return warnings.catch_warnings(action="ignore", category=TreeCorrWarning)


def listing(items: Collection[object], most: int = 5) -> str:
    """Quote the first few items and count the rest.

    >>> listing(["a", "b", "c"], most=2)
    "'a', 'b' and 1 more"
    """
    shown = (repr(i.item() if isinstance(i, np.generic) else i) for i in islice(items, most))
    # Cutting a URL short could remove the "@" by which its password is recognised.
    text = ", ".join(s if len(s) <= 80 else s[:77] + "..." for s in map(without_credentials, shown))
    return text + (f" and {len(items) - most} more" if len(items) > most else "")


def nearest(wanted: object, choices: Iterable[object]) -> str:
    """Give a sentence that suggests the closest choice, or lists them if none is close.

    >>> nearest("Aera", ["AREA", "PERIMETER"])
    "Did you mean 'AREA'?"
    """
    names = [str(c) for c in choices]
    folded = {n.casefold(): n for n in reversed(names)}
    close = difflib.get_close_matches(str(wanted).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listing(names, 20)}." if names else "There is none to choose from."


def check_choice(option: str, value: object, choices: Collection[object]) -> None:
    """Raise `ValueError` unless an option has one of its allowed values."""
    if not (value is None or np.isscalar(value)) or value not in choices:
        spell = language().value
        allowed = ", ".join(map(spell, choices))
        raise ValueError(f"{option} must be one of {allowed}, not {spell(value)}.")


def check_keywords(function: Callable[..., Any], keywords: Collection[str]) -> None:
    """Raise `TypeError` for a keyword that a function does not take, and suggest the nearest."""
    known = keywords_of(function)
    for name in keywords:
        if name not in known and ANY_KEYWORD not in known:
            raise TypeError(f"There is no option {name!r}. {nearest(name, known)}")


ANY_KEYWORD = "**"


@functools.cache
def keywords_of(function: Callable[..., Any]) -> tuple[str, ...]:
    """Name a function's parameters but for the dataset, with those that `**options` stands for.

    If the annotation does not list these, `ANY_KEYWORD` stands for them.
    """
    known = []
    for name, parameter in inspect.signature(function).parameters.items():
        if get_origin(parameter.annotation) is Unpack:
            known += get_args(parameter.annotation)[0].__annotations__
        elif name != "ds":
            known.append(ANY_KEYWORD if parameter.kind == parameter.VAR_KEYWORD else name)
    return tuple(known)
