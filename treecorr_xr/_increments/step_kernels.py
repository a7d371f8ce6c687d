"""Increments written out where they end, for work on whole arrays."""

import numpy as np

from .._codes import N_MOMENTS
from .._compiling import kernel
from .._typing import Floats, Ints
from .moment_kernels import Links, add_totals, collect, longest_group, remove_drift, room


@kernel
def write_out(
    x: Floats, y: Floats, links: Links, offsets: Ints, pooled: bool, totals: Floats, out: Floats
) -> None:
    """Put the usable increments in `out` (variable, batch, observation), and leave the rest.

    `totals` (batch, group, generation, 3) gives the drift of Brownian increments. Where it holds
    no time, they are all here, and it is filled.
    """
    points, elapsed = room(longest_group(offsets), True), links[2]
    table = np.zeros((totals.shape[2], N_MOMENTS))
    for b in range(x.shape[0]):
        for group in range(offsets.size - 1):
            n = collect(x[b], y[b], links, offsets[group], offsets[group + 1], points, table)[0]
            if elapsed.size:
                own, time = totals[b, group], 0.0
                for g in range(own.shape[0]):
                    time += own[g, 2]
                if time == 0:
                    add_totals(points, n, elapsed, pooled, own)
                remove_drift(points, n, elapsed, pooled, own)
            for k in range(n):
                out[0, b, points[3][k]], out[1, b, points[3][k]] = points[0][k], points[1][k]
