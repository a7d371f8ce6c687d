"""Visit a forest in the order that tree files and ape use."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from ..._model.topology import Describe, top_down
from ..._typing import Ints


def depth_first(
    roots: Iterable[Any], children: Callable[[Any], Iterable[Any]], first: int = 0
) -> Iterator[tuple[Any, int]]:
    """Give each node of nested objects, and its parent's position, counted from `first`, or -1."""
    waiting, positions = [(root, -1) for root in roots][::-1], count(first)
    while waiting:
        node, parent = waiting.pop()
        yield node, parent
        position = next(positions)
        waiting += [(child, position) for child in children(node)][::-1]


def preorder(parent: Ints, describe: Describe = int) -> Ints:
    """Order the positions depth first. Siblings, and roots, keep their order."""
    downward = top_down(parent, describe).tolist()
    above = parent.tolist()
    # The entry after the last node's, which the index -1 reaches, is for the parent of all roots.
    size = [1] * (len(above) + 1)
    for node in reversed(downward):
        size[above[node]] += size[node]
    taken = [1] * len(above) + [0]
    rank = [0] * (len(above) + 1)
    for node, up in enumerate(above):
        rank[node] = taken[up]
        taken[up] += size[node]
    for node in downward:
        rank[node] += rank[above[node]]
    order = np.empty(len(above), np.int64)
    order[rank[:-1]] = np.arange(len(above))
    return order


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Give room to a parser that recurses once for each level of a file."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 10_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
