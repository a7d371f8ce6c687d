"""Detect autocorrelation in the contrasts of series, which the state-space model rules out."""

from typing import NamedTuple

import numpy as np

from ..._gaussian.state_space import StateSpace


class Leftover(NamedTuple):
    """The ways in which the contrasts depend on earlier ones."""

    delayed: bool  # whether one signal follows the other
    smoothed: bool  # whether one is smoother than the other
    lasting: bool  # whether both keep a state for many frames, as oscillators do


def leftover(space: StateSpace) -> Leftover:
    """Test for a delay, smoothing or a lasting state, from contrasts up to 12 frames apart.

    A filter on both signals ties their contrasts alike, and leaves ρ as it is. But by Bartlett's
    formula, the products of their autocorrelations add to its variance.
    """
    before, senders = np.append(space.problem.before, -1), space.senders[: 2**15]
    xx, _, yy, _, x, y = space.contrasts(space.point).take(senders, 0).T
    values = np.zeros((2, len(before)))
    values[:, senders] = x, y = x / np.sqrt(xx), y / np.sqrt(yy)
    earlier = [senders]
    for _ in range(12):
        earlier.append(before[earlier[-1]])
    a, b = values.take(earlier[1:], 1)  # each (lag, contrast)
    terms = np.array([x * b[:8] - y * a[:8], x * a[:8] - y * b[:8]])
    sums, error = np.abs(terms.sum(2)), np.sqrt(np.einsum("ijk,ijk->ij", terms, terms))
    delayed, smoothed = ((sums > 4 * error) & (sums > 0.08 * len(senders))).any(1).tolist()
    products = (a[3:] @ x) @ (b[3:] @ y) / ((x @ x) * (y @ y))
    return Leftover(delayed, smoothed, bool(products > 0.02 + 10 / len(senders)))
