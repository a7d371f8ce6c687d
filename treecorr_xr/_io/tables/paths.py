"""Find parents from ids that spell out their own ancestry, such as 1, 10, 11 or 1, 1.1, 1.2."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from ..._messages import Option
from .frames import cells_at, error, text_array
from .ids import as_text, read_ids
from .options import Options
from .roles import Table, with_roles
from .values import where

_HEAP_ID = re.compile("[1-9][0-9]{0,999}")


def link_rows(frame: pd.DataFrame, options: Options) -> Table:
    """Add columns of the parents and generations that the ids spell. A root is its own parent."""
    key, scheme = options.node, options.paths
    codes, labels = pd.factorize(as_text(read_ids(frame, key, blank=scheme == "prefix")))
    if scheme == "heap" and (bad := ~where(labels, _HEAP_ID.fullmatch)[codes]).any():
        found = cells_at(frame, key, bad)
        raise error(frame, f"{Option('paths', 'heap')} needs whole ids from 1 up, not {found}.")
    parents, levels = (_by_heap if scheme == "heap" else _by_prefix)(labels.tolist())
    depth = np.array(levels) - min(levels)
    columns = {"parent": np.where(depth > 0, text_array(parents), labels)[codes]}
    if options.generation is None:
        first = options.given.get("root_generation", options.time is not None)
        columns["generation"] = depth[codes] + first
    return with_roles(frame, options.replace(root_generation=None), **columns)


def _by_heap(labels: list[str]) -> tuple[list[str], list[int]]:
    """Give each id's parent id and level, where the children of n are 2n and 2n + 1."""
    return [str(int(x) // 2) for x in labels], [int(x).bit_length() for x in labels]


def _by_prefix(labels: list[str]) -> tuple[list[str], list[int]]:
    """Give each id's parent id and level, where a child's id extends its parent's.

    A child adds one character ("1" to "10"), or one part after a mark ("1" to "1.12"). The reading
    that finds the most parents among the ids is taken.
    """
    known, letters = set(labels), "".join(labels)
    readings = [([x[:-1] for x in labels], list(map(len, labels)))]
    for mark in filter(letters.__contains__, "._-/:"):
        readings.append(([x.rpartition(mark)[0] for x in labels], [x.count(mark) for x in labels]))
    return max(readings, key=lambda reading: sum(map(known.__contains__, reading[0])))


def recognise(frame: pd.DataFrame, key: str) -> str | None:
    """Give "prefix" or "heap" if the ids in column `key` spell binary trees that way, else None.

    Consecutive integers give None, since they may be mere serial numbers.
    """
    ids = pd.unique(read_ids(frame, key))
    if ids.dtype.kind == "i" and int(ids.max()) - int(ids.min()) == len(ids) - 1:
        return None
    labels = as_text(ids).tolist()
    if _family_sizes(labels, *_by_prefix(labels)) in ({1}, {2}, {1, 2}):
        return "prefix"
    # Serial numbers with a few rows deleted would leave only children.
    heap = ids.dtype.kind == "i" and ids.min() == 1
    return "heap" if heap and _family_sizes(labels, *_by_heap(labels)) == {2} else None


def _family_sizes(labels: list[str], parents: list[str], levels: list[int]) -> set[int]:
    """Give the distinct numbers of children that the parents have.

    The set is empty if a parent is not among the ids, or if at most half the founders have
    children.
    """
    top = min(levels)
    children = Counter(parent for parent, level in zip(parents, levels, strict=True) if level > top)
    founders = [x in children for x, level in zip(labels, levels, strict=True) if level == top]
    whole = children.keys() <= set(labels) and 2 * sum(founders) > len(founders)
    return set(children.values()) if whole else set()
