"""Lay drawn increments along a tree, and add them up to values."""

import numpy as np
import xarray as xr

from .._errors import TreeDataError, listing
from .._messages import Option, Phrase
from .._model import topology
from .._model.schema import observed_frames
from .._typing import Array, Floats


class Steps:
    """The observations at which an increment ends, in the order of (node, time)."""

    def __init__(self, ds: xr.Dataset, increments: str) -> None:
        """Mark the `ends` (node, time). A root's first value counts only for "raw" increments."""
        self.ds, self.increments = ds, increments
        self.parent = topology.parent_positions(ds)
        self.dims = ("node", "time") if "time" in ds.dims else ("node",)
        self.observed = observed_frames(ds)
        self.lengths, self.ends = self.observed.sum(axis=1), self.observed.copy()
        if increments != "raw":
            self.ends[self.parent < 0, :1] = False
        self.generation = self.spread(ds.variables["node_generation"].values.astype(np.int64))
        self.generations = np.flatnonzero(np.bincount(self.generation))  # those with increments

    def lookup(self, per_generation: Array) -> Floats:
        """Give each increment the value of its generation, from one for each of `generations`."""
        dense = np.zeros(self.generations.max(initial=0) + 1)
        dense[self.generations] = per_generation
        return dense[self.generation]

    def spread(self, per_node: Array) -> Array:
        """Repeat each node's value for each of its increments."""
        return np.broadcast_to(per_node[:, None], self.ends.shape)[self.ends]

    def durations(self) -> Floats:
        """Give the time that each increment spans."""
        if "clock" in self.ds.variables and self.ds.clock.dtype.kind in "iuf":
            clock = self.ds.clock.transpose(*self.dims).values.reshape(self.ends.shape)
            last = clock[np.arange(len(clock)), self.lengths - 1]
            before = np.where(self.parent < 0, np.nan, last[self.parent])
            span = np.diff(clock, axis=1, prepend=before[:, None])[self.ends]
        elif "branch_length" in self.ds.variables:
            span = self.spread(self.ds.branch_length.values / np.maximum(self.lengths, 1))
        else:
            raise TreeDataError(
                f"{Option('brownian', True)} needs {Option('like')} with a branch_length or a "
                "clock that holds numbers."
            )
        if (bad := ~(np.isfinite(span) & (span >= 0))).any():
            nodes = listing(np.unique(self.spread(self.ds.node.values)[bad]))
            python = "ds.assign_coords(branch_length=ds.branch_length.clip(0))"
            how = Phrase(python, r="pmax(branch_length, 0)", command="0 in their place")
            raise TreeDataError(
                f"{Option('brownian', True)} needs time spans from 0 up, but they are negative or "
                f"missing at nodes {nodes}. Mend them, for example with {how}."
            )
        return np.asarray(span, np.float64)

    def values(self, draws: Floats) -> Floats:
        """Turn increments (increment, replicate) into values (node, [time,] replicate)."""
        if self.increments == "raw":
            values = self._placed(draws)
        elif self.increments == "difference":
            values = self._summed(draws)
        else:
            with np.errstate(divide="ignore"):
                values = np.exp(self._summed(np.log(np.abs(draws))))
            values[self._summed(draws < 0) % 2 == 1] *= -1
        if len(self.dims) == 1:
            return values[:, 0]
        values[~self.observed] = np.nan
        return values

    def _placed(self, draws: Array) -> Floats:
        """Put each increment at the observation where it ends, as (node, time, replicate)."""
        placed = np.zeros((*self.ends.shape, draws.shape[1]))
        if draws.shape[1] == 1:  # A mask over every axis takes NumPy's quick path.
            placed[self.ends[..., None]] = draws[:, 0]
        else:
            placed[self.ends] = draws
        return placed

    def _summed(self, draws: Array) -> Floats:
        """Add up the increments from the root to each observation."""
        placed = self._placed(draws)
        if placed.shape[1] <= 1:
            return topology.sum_down(self.parent, placed)
        np.cumsum(placed, axis=1, out=placed)
        start = topology.sum_down(self.parent, placed[:, -1])[self.parent]
        start[self.parent < 0] = 0
        placed += start[:, None]
        return placed
