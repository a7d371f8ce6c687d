"""Where the nodes of a forest go: a row each, and a stretch of the horizontal axis."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, check_choice
from .._messages import Option
from .._model import topology
from .._model.lifetimes import table_times
from .._typing import Bools, Floats, Ints
from .common import label


class Spans(NamedTuple):
    """The horizontal axis. Observation t of a node is drawn from its edge t to its edge t + 1."""

    edges: Floats  # (node, time + 1); past a series' end it repeats the last
    label: str
    kind: str  # "dates", "whole" or "real"


def rows(ds: xr.Dataset, parent: Ints) -> tuple[Floats, Floats]:
    """Give each node's vertical position, in rows, and its number of tips.

    Tips have a row each, siblings are in the order of their ids, and parents sit midway.
    """
    upward = topology.top_down(parent)[::-1].tolist()
    above, root = parent.tolist(), parent < 0
    n_tips = topology.sum_up(parent, topology.child_counts(parent) == 0)
    room = n_tips.copy()
    room[root] += 1 + room[root].sum() // (8 * max(root.sum(), 10))

    lineage = pd.factorize(ds.lineage.values, sort=True)[0] if "lineage" in ds else 0
    order = np.lexsort((ds.node.values, np.where(root, lineage, 0), parent))
    before = np.cumsum(room[order]) - room[order]
    offset = np.empty(len(parent))
    offset[order] = before - before[np.searchsorted(parent[order], parent[order])]
    row = topology.sum_down(parent, offset).tolist()

    low, high = [np.inf] * (len(row) + 1), [-np.inf] * (len(row) + 1)
    for node in upward:
        if low[node] <= high[node]:
            row[node] = (low[node] + high[node]) / 2
        low[above[node]] = min(low[above[node]], row[node])
        high[above[node]] = max(high[above[node]], row[node])
    return np.array(row), n_tips


def spans(ds: xr.Dataset, parent: Ints, observed: Bools, along: str) -> Spans:
    """Give the observations' horizontal positions, by the axis `along` or the best one there is.

    `observed` (node, time) marks the frames that each node has.
    """
    check_choice("along", along, ("auto", "clock", "branch_length", "observation", "generation"))
    single_values = along in ("auto", "clock") and not {"time", "clock"} & ds.variables.keys()
    if single_values and (lives := table_times(ds)) is not None:
        return _by_life(*lives)
    for name, lay_out in (("clock", _by_clock), ("branch_length", _by_length)):
        if along in ("auto", name):
            if name in ds.variables and (found := lay_out(ds, parent, observed)):
                return found
            if along == name:
                rule = "that rises from parent to child" if name == "clock" else "with values"
                remedy = f"Use {Option('along', 'auto')}."
                raise TreeDataError(f"{Option('along', name)} needs a {name} {rule}. {remedy}")
    if along == "observation" or (along == "auto" and "time" in ds.dims):
        lengths = observed.sum(axis=1)
        begin = topology.sum_down(parent, lengths) - lengths
        return _evenly(begin, lengths, observed, "observations since the root", "whole")
    generation = ds.node_generation.values.astype(np.float64)
    if (generation > generation[parent])[parent >= 0].all():
        begin = np.where(parent < 0, generation, generation[parent] + 1) - 0.5
        return _evenly(begin, generation + 0.5 - begin, observed, "generation", "whole")
    # The nodes of a flattened series share a generation, so only their depth sets them apart.
    depth, _ = topology.depths_and_roots(parent)
    return _evenly(depth.astype(np.float64) - 0.5, np.ones(len(depth)), observed, "depth", "whole")


def _evenly(begin: Floats, length: Floats, observed: Bools, text: str, kind: str) -> Spans:
    """Share each node's stretch of the axis equally among its observations."""
    count = observed.cumsum(axis=1)
    share = np.where(count[:, -1:] > 0, count / np.maximum(count[:, -1:], 1), 1)
    return Spans(np.column_stack([begin, begin[:, None] + length[:, None] * share]), text, kind)


def _by_life(birth: Floats, end: Floats) -> Spans:
    """Draw each cell from its birth to its end. A time that is not known leaves a short stub."""
    stub = (np.nanmax([birth, end]) - np.nanmin([birth, end])) / 50
    begin = np.where(np.isnan(birth), end - stub, birth)
    begin = np.nan_to_num(begin, nan=np.nanmin(begin))
    return Spans(
        np.column_stack([begin, np.where(np.isnan(end), begin + stub, end)]), "time", "real"
    )


def _by_length(ds: xr.Dataset, parent: Ints, observed: Bools) -> Spans | None:
    """Lay the nodes out by their branch lengths, if there are any."""
    length = np.nan_to_num(ds.branch_length.values.astype(np.float64), posinf=0, neginf=0)
    if not length[parent >= 0].any():
        return None
    end = topology.sum_down(parent, np.where(parent < 0, 0, length))
    # A root gets a stub left of zero, so that its value shows.
    length = np.where(parent < 0, np.maximum(length, np.ptp(end) / 50), length)
    units = ds.branch_length.attrs.get("units")
    text = "distance from the root" + (f" [{units}]" if units else "")
    return _evenly(end - length, length, observed, text, "real")


def _by_clock(ds: xr.Dataset, parent: Ints, observed: Bools) -> Spans | None:
    """Lay the observations out by `clock`, or give None if it is mostly missing or is an age."""
    from matplotlib.dates import date2num

    clock = ds.clock.transpose("node", ...).values.reshape(len(parent), -1)
    text, kind = label(ds, "clock").replace("clock", "time", 1), "real"
    if clock.dtype.kind == "M":
        clock, text, kind = date2num(clock), "", "dates"  # type: ignore[no-untyped-call]
    elif clock.dtype.kind == "m":
        clock, text = clock / np.timedelta64(1, "h"), "time [h]"
    if clock.shape != observed.shape:
        return None
    clock = np.where(observed & np.isfinite(clock), clock, np.nan)
    end = np.fmax.accumulate(clock, axis=1)
    first = np.fmin.reduce(clock, axis=1)
    gap = (first - end[parent, -1])[parent >= 0]
    # A clock that starts again in every cell is an age, not a time.
    if np.isnan(first).mean() > 0.5 or (gap < 0).sum() > gap.size / 2:
        return None
    for node in (order := topology.top_down(parent))[np.isnan(first[order])]:
        first[node] = end[node] = np.nanmin(clock) if parent[node] < 0 else end[parent[node], -1]
    steps = np.concatenate([gap, np.diff(clock, axis=1).ravel()])
    step = np.median(steps[steps > 0]) if (steps > 0).any() else 1.0
    begin = np.where(parent < 0, first - step, end[parent, -1])
    return Spans(np.column_stack([begin, np.where(np.isnan(end), begin[:, None], end)]), text, kind)
