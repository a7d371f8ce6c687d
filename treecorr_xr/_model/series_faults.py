"""Refuse series that xarray work has made disagree with their nodes.

The arrays are (batch, node, time), and `times` is in order. Sound series are passed over quickly.
"""

import numpy as np

from .._errors import TreeDataError
from .._messages import Call, Phrase
from .._typing import Array, Bools, Ints


def check_series(values: Array, times: Ints, n_obs: Ints) -> None:
    """Refuse series that run past `n_obs`, or that only repeat one value for each node."""
    check_overrun(values, times, n_obs)
    if repeats_one_value(values, times < n_obs[:, None]):
        raise TreeDataError(
            "A series never changes within a node, so it is one value per cell and has no steps "
            f"from frame to frame. Take one value per cell of each variable, with {Call('cycles')}."
        )


def check_overrun(values: Array, times: Ints, n_obs: Ints) -> None:
    """Refuse series that have measurements where `n_obs` says that there is only padding.

    Padding is never read. So it may hold what `fillna` or `rolling` put there: one of them fills it
    to the end, and the other spills into it by the same number of frames in every node.
    """
    lengths = np.searchsorted(times, n_obs)
    padded = np.flatnonzero(lengths < values.shape[2])
    first_padding = values[:, padded, lengths[padded]]
    used: Bools = np.isfinite(first_padding)
    if not used.any():
        return
    nodes = padded[used.any(0)]
    unused_at_end = np.isfinite(values[:, nodes, ::-1]).any(0).argmax(1)
    spill = (values.shape[2] - unused_at_end - lengths[nodes])[unused_at_end > 0]
    uneven = spill.size > 0 and np.bincount(spill).max() < 0.8 * spill.size
    # Series of one length that were stretched reach the end too, but not with one number.
    stretched = lengths.min() == lengths.max() and np.unique(first_padding[used]).size > len(values)
    if uneven or (stretched and not spill.size):
        elsewhere = "Mend 'n_obs' where the data were made."
        remedy = Phrase(
            "If they come from another movie, join the two with tc.pair. If they belong to these "
            "nodes, count anew: ds.assign_coords(n_obs=(ds.x.notnull() * (ds.time + 1))"
            ".max('time')). To leave them out, use ds.where(ds.time < ds.n_obs).",
            r=elsewhere,
            command=elsewhere,
        )
        raise TreeDataError(
            f"{len(nodes):,} nodes have values after the end of their series, which 'n_obs' "
            f"gives. {remedy}"
        )


def repeats_one_value(values: Array, observed: Bools) -> bool:
    """Tell whether the series differ between nodes, but never change within one."""
    if not values.size:
        return False
    for nodes in (slice(32), slice(None)):  # The first few nodes nearly always settle it.
        part = np.where(observed[nodes], values[:, nodes], np.nan)
        low, high = np.fmin.reduce(part, -1), np.fmax.reduce(part, -1)
        if (low < high).any():
            return False
    repeats = np.count_nonzero(np.isfinite(part)) - np.count_nonzero(np.isfinite(low))
    differ = np.fmax.reduce(low, -1) > np.fmin.reduce(low, -1)
    return bool(repeats >= 10 * len(values) and differ.any())
