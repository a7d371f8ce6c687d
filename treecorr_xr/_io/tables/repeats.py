"""Rows that describe the same observation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._typing import Array, Ints
from .assemble import Nodes
from .table import Table, option

RULES = ("error", "first", "last", "mean")


def resolve(
    table: Table, nodes: Nodes, times: Array | None, rule: str, hint: str
) -> tuple[Table, Ints]:
    """Leave one row for each node and time. Also gives the positions of the rows that stay.

    `hint` ends the first sentence of the error.
    """
    order = np.lexsort((nodes.owner,) if times is None else (times, nodes.owner))
    again = np.diff(nodes.owner[order]) == 0
    if times is not None:
        again &= times[order][1:] == times[order][:-1]
    if not again.any():
        return table, np.arange(len(table))
    starts = np.concatenate([[True], ~again])
    group = np.cumsum(starts) - 1
    if rule == "error":
        rows = order[group == group[again.argmax()]]
        others = len(np.unique(group[1:][again])) - 1
        raise table.error(
            f"Node {listing([nodes.labels[nodes.owner[rows[0]]]])} is repeated in {table.at(rows)}"
            f"{f' (one of {others + 1} such cases)' * (others > 0)}{hint} "
            f"To combine repeated rows, set {option('duplicates')} to first, last or mean."
        )
    kept = order[np.append(starts[1:], True) if rule == "last" else starts]
    result = table.take(kept)
    if rule == "mean":
        means = {}
        for key in table.columns:
            values = table.typed(key).values
            if values.dtype.kind in "biuf":
                means[key] = pd.Series(values[order]).groupby(group).mean().to_numpy()
            else:  # Text among numbers must not vanish with the row that held it.
                means[key] = _telling(table, key, order, group, result.columns[key])
        result = replace(result, columns=means)
    return result, kept


def _telling(table: Table, key: str, order: Ints, group: Ints, first: Array) -> Array:
    """Join the distinct texts of each group with "|"."""
    values = table.columns[key][order]
    if values.dtype.kind != "O":
        return first
    mixed = np.isin(group, group[values != first[group]])
    texts: dict[int, set[str]] = {}
    for k, text in zip(group[mixed].tolist(), values[mixed], strict=True):
        texts.setdefault(k, set()).add(text)
    first[list(texts)] = ["|".join(sorted(found - {""})) for found in texts.values()]
    return first
