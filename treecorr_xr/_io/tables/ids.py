"""Ids of any type. They are held as integers if that loses nothing, and otherwise as text."""

import re
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd

from ..._typing import Array, Bools, Ints
from .frames import at, cells_at, error, text_array
from .values import is_missing, where

BLANK = np.iinfo(np.int64).min
"""An empty cell among integer ids. Among text it is ""."""

_WHOLE_FLOAT = re.compile(r"[+-]?\d{1,40}(\.0+|,00?|([.,]\d{1,40})?[eE]\+\d\d?)", re.ASCII)
_PLAIN_INTEGERS = re.compile(r"(?:(?:0|-?[1-9]\d{0,18})?\0)*+", re.ASCII)


def read_ids(frame: pd.DataFrame, key: str, *, blank: bool = False) -> Array:
    """Give each row's id. `blank` allows empty cells."""
    ids = frame[key].to_numpy()
    if ids.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(ids.dtype).nmant + 1)
        _refuse_inexact(frame, key, (ids > np.floor(ids)) | (np.abs(ids) >= exact))
        ids = np.where(np.isnan(ids), BLANK, ids.astype(np.float64)).astype(np.int64)
    elif ids.dtype.kind in "iu" and ids.max(initial=0) < 2**63:
        ids = ids.astype(np.int64, copy=False)
    else:
        codes, found = pd.factorize(ids, use_na_sentinel=False)
        labels = np.array([str(label).strip() for label in found], object)
        if re.search("[.,+]", "".join(labels.tolist())):
            whole = text_array(map(as_whole, labels))
            if all(re.fullmatch(r"-?\d+", x, re.ASCII) or is_missing(x) for x in whole):
                large = where(whole, lambda x: not is_missing(x) and abs(Decimal(x)) >= 2**53)
                _refuse_inexact(frame, key, (large & (whole != labels))[codes])
                labels = whole
        ids = as_integers(labels)[codes]
    if not blank and (empty := is_blank(ids)).any():
        remedy = "Fill it in, or delete the row. An id such as NA must be loaded as text."
        raise error(frame, f"The column {key!r} has no id in {at(frame, empty)}. {remedy}")
    return ids


def _refuse_inexact(frame: pd.DataFrame, key: str, bad: Bools) -> None:
    """Refuse the rows marked `bad`, whose ids are fractions or too large for a float."""
    if bad.any():
        raise error(
            frame,
            f"The column {key!r} has {cells_at(frame, key, bad)}. An id held as a float must be "
            "whole, and small enough to be exact. Store the ids as integers or text.",
        )


def as_whole(label: str) -> str:
    """Write a whole number as an integer, such as "12" for "12.0". Other text stays."""
    if _WHOLE_FLOAT.fullmatch(label) and (n := Decimal(label.replace(",", "."))) == int(n):
        return str(int(n))
    return label


def as_integers(labels: Array) -> Array:
    """Give text ids as integers if all are plainly spelled, and else as they are."""
    if labels.dtype.kind == "O" and _PLAIN_INTEGERS.fullmatch("\0".join([*labels.tolist(), ""])):
        with suppress(OverflowError, ValueError):
            return np.where(labels == "", BLANK, labels).astype(np.int64)
    return labels


def as_text(ids: Array) -> Array:
    """Give ids as text."""
    if ids.dtype.kind == "O":
        return ids
    text = np.fromiter(map(str, ids.tolist()), object, len(ids))
    text[ids == BLANK] = ""
    return text


def is_blank(ids: Array) -> Bools:
    """Mark the empty cells."""
    return np.asarray(ids == ("" if ids.dtype.kind == "O" else BLANK))


def sorted_codes(ids: Array) -> tuple[Ints, Array]:
    """Give each id's position among the distinct ids, and the distinct ids in sorted order.

    Text is sorted by length first, so c2 comes before c10.
    """
    if ids.dtype.kind != "O":
        labels, codes = np.unique(ids, return_inverse=True)
        return codes, labels
    codes, labels = pd.factorize(ids, sort=True)
    order = np.argsort(list(map(len, labels)), kind="stable")
    return np.argsort(order)[codes], labels[order]


def positions(labels: Array, wanted: Array) -> Ints:
    """Give the position of each wanted id among distinct `labels`, or -1. "12.0" finds "12"."""
    if labels.dtype.kind == wanted.dtype.kind == "i":
        return pd.Index(labels).get_indexer(pd.Index(wanted))
    index = pd.Index(as_text(labels), dtype=object)
    codes, distinct = pd.factorize(as_text(wanted))
    found = index.get_indexer(pd.Index(distinct, dtype=object))
    found[found < 0] = index.get_indexer(pd.Index(map(as_whole, distinct[found < 0]), dtype=object))
    return np.asarray(found[codes])


def means_no_parent(ids: Array) -> Bools:
    """Mark the ids that usually mean no parent: missing ones, 0, negative numbers and "root".

    Callers first check whether a node has such an id.
    """
    if ids.dtype.kind == "i":
        return np.asarray(ids <= 0)
    return where(ids, lambda x: is_missing(x) or re.fullmatch(r"(?i)-\d+|0|root", as_whole(x)))


def equals(ids: Array, value: object) -> Bools:
    """Mark the ids that equal an option's `value`. If that is None, none is marked."""
    if value is None:
        return np.zeros(len(ids), bool)
    return np.asarray(positions(text_array([as_whole(str(value))]), ids) == 0)


def group_codes(*columns: Array | None) -> Ints:
    """Number the distinct rows of some columns from 0, in the order of their first appearance."""
    first, *others = (pd.factorize(c, use_na_sentinel=False)[0] for c in columns if c is not None)
    for codes in others:
        first = pd.factorize(first * (codes.max(initial=0) + 1) + codes)[0]
    return first


def n_groups(*columns: Array | None) -> int:
    """Count the distinct rows of some columns."""
    return int(group_codes(*columns).max(initial=-1)) + 1


def varies(values: Array, within: Array, stated: Bools) -> bool:
    """Tell whether `values` differ within any group of `within`, among the rows marked `stated`."""
    return n_groups(within[stated], values[stated]) > n_groups(within[stated])


def first_rows(codes: Ints) -> Ints:
    """Give the position at which each code, from 0 up, first appears."""
    first = np.zeros(codes.max(initial=-1) + 1, np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first
