"""Visit a forest in the order that tree files and ape use."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from ..._model.topology import Describe, depths_and_roots, sum_down, sum_up
from ..._typing import Ints


def preorder(parent: Ints, describe: Describe = int) -> Ints:
    """Give the nodes' positions in depth-first order. Siblings, and roots, keep their order."""
    depths_and_roots(parent, describe)  # This names the nodes of a cycle.
    # A node follows its parent, and all that descends from its earlier siblings.
    size = pd.Series(sum_up(parent, np.ones(len(parent))))
    after_parent = 1 + size.groupby(parent).cumsum() - size
    return np.argsort(sum_down(parent, after_parent.to_numpy()))


@contextmanager
def deep_recursion() -> Iterator[None]:
    """Raise the recursion limit inside the block, for parsers that recurse on nested data."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 10_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)
