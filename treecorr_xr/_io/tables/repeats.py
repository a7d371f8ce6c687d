"""Rows that describe the same observation."""

from typing import Any

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._typing import Array, Ints
from ..notes import note
from .frames import at, error, with_columns
from .ids import n_groups
from .keys import varying_places
from .nodes import Nodes, in_order
from .options import ROLES, Options
from .values import typed


def one_row_each(
    frame: pd.DataFrame, nodes: Nodes, times: Array | None, options: Options
) -> tuple[pd.DataFrame, Ints | None]:
    """Leave one row for each node and time. Also gives the rows that stay, unless all do."""
    order = in_order(nodes.of_row, times)
    again = np.diff(nodes.of_row[order]) == 0
    if times is not None:
        again &= times[order][1:] == times[order][:-1]
    if not again.any():
        return frame, None
    starts = np.append(True, ~again)
    group = np.empty(len(order), np.int64)
    group[order] = np.cumsum(starts) - 1
    if options.duplicates is None:
        _refuse(frame, nodes, group, np.flatnonzero(group == group[order[again.argmax()]]), options)
    note(f"Repeated rows were combined by taking the {options.duplicates}: {again.sum():,} in all.")
    kept = order[np.append(~again, True) if options.duplicates == "last" else starts]
    means: dict[str, Any] = {}
    keys = [*options.columns(*ROLES, "name", "labels")]
    for key in frame.columns.difference(keys) if options.duplicates == "mean" else ():
        values = typed(frame, key, options.na).values
        groups = pd.Series(values, dtype=values.dtype).groupby(group)
        if values.dtype.kind in "biuf":
            means[key] = groups.mean().to_numpy()
        elif values.dtype.kind == "O":  # A typo must not vanish with the row that held it.
            means[key] = groups.agg(lambda cells: "|".join(sorted(set(cells) - {""}))).to_numpy()
    return with_columns(frame.iloc[kept], means), kept


def _refuse(frame: pd.DataFrame, nodes: Nodes, group: Ints, rows: Ints, options: Options) -> None:
    apart = varying_places(frame, group)
    for key, column in () if apart else frame.items():
        values = column.to_numpy()
        if 4 * n_groups(values) <= len(group) == n_groups(group, values):
            apart = [str(key)]
    lineage = Option("lineage", ",".join([*(options.scope or ()), *apart]))
    timed = options.time is not None or options.detections
    raise error(
        frame,
        f"Node {nodes.quote(nodes.of_row[rows[0]])} is repeated in {at(frame, rows)}"
        + (" at one time. " if timed else f". For series, name the time with {Option('time')}. ")
        + (f"The rows differ in {listing(apart)}. " if apart else "")
        + f"If ids start anew in each movie, give {lineage if apart else Option('lineage')}. "
        f"If one cell was measured twice, set {Option('duplicates')} to first, last or mean.",
    )
