"""The state-space model behind `noise=`, `errors=` and `reverting=`, and its likelihood.

The true pair z = (x, y) takes a step from each observation to the next, and is seen with noise:

    z(child) = F z(parent) + drift + step     step ~ N(0, Σ)
    seen     = z + covariates · β + noise     noise ~ N(0, Ω + the known variances)

ρ is the correlation in Σ, damped by generation. F is I unless the values revert. Then it is I + D
or, where steps take a time t, exp(Dt): an Ornstein-Uhlenbeck process. On tips D is -αI.

All values are jointly Gaussian, with a covariance V and the regressors X (drifts and covariates).
With r the residuals of generalised least squares, the restricted log-likelihood (REML) is

    -(log|V| + log|XᵀV⁻¹X| + rᵀV⁻¹r) / 2 + a constant.

A Kalman filter gives these sums in linear time. Each line's first true value is unknown, with
a flat prior. Reverting lines are instead conditioned on their first value, and reverting tips have
a stationary root, about a mean for each tree that has the flat prior.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._compiling import read_only
from ..._gaussian import kalman_kernels
from ..._model.topology import depths_and_roots, top_down
from ..._typing import Bools, Floats, Ints
from .observations import Observations
from .robust import whiten

LEAST_NOISE = 1e-14
"""The variance that every noisy value has at least, so that no contrast divides by 0."""

_AT_ONCE = 2**12


class Parameters(NamedTuple):
    """Some points of the model, in units of `StateSpace.scale` and per `StateSpace.time`."""

    steps: Floats  # Σ as (point, generation, [xx, xy, yy])
    noise: Floats  # Ω as (point, [xx, xy, yy])
    dynamics: Floats  # D as (point, [xx, xy, yx, yy])


class SeparateFits(NamedTuple):
    """The fits of x and of y, each by itself, at some points. Arrays are (variable, point)."""

    logliks: Floats
    variances: Floats  # of a step


class Innovations(NamedTuple):
    """How the messages that meet at an observation depart from each other."""

    white: Floats  # (residual, [x, y]): independent and standard if the model is right
    weight: Floats  # k that meet weigh k - 1 together
    at: Ints  # where they meet
    # The rest is empty unless the values revert, and holds only the messages of steps.
    source: Ints  # the observation that sent each
    values: Floats  # in units of their deviations, but still correlated
    state: Floats  # what the messages say together of the true pair


class StateSpace:
    """The likelihood of one result's observations."""

    def __init__(self, own: Observations) -> None:
        self.present = ~np.isnan(own.seen[:, 0])
        seen = own.seen - own.seen[self.present].mean(0)
        spread = np.sqrt(np.mean(seen[self.present] ** 2, axis=0))
        self.scale = np.where(spread > 0, spread, 1)
        seen /= self.scale
        moving = (own.before >= 0) & (own.elapsed > 0)
        self.time = float(own.elapsed[moving].mean()) if moving.any() else 1.0
        shortest = own.elapsed[moving].min(initial=self.time) / self.time
        # Of noise to step variance, from none to nothing but noise.
        self.ratios = 10.0 ** np.r_[math.floor(math.log10(max(shortest, 1e-9))) - 2 : 4, 7]

        order, start = top_down(own.before)[::-1], np.empty(0)
        if stationary := own.reverting and own.on_tips:
            order = order[np.argsort(depths_and_roots(own.before)[1][order], kind="stable")]
            seen[:, -1] += 1  # The covariate of the trees' means must not be centred.
        elif own.reverting:
            start = _start(seen[self.present & (own.before < 0), :2])
        self.observations = replace(own, seen=seen)  # about their mean, in units of `scale`
        self.n_covariates = seen.shape[1] - 2
        drift = np.where(own.drift < 0, -1, own.drift.astype(np.int32) + self.n_covariates)
        width = 1 + 2 * np.maximum(drift + 1, self.n_covariates)
        before, order = read_only(own.before, np.int32), read_only(order, np.int32)
        row, n_rows = kalman_kernels.assign_rows(before, order, width)
        known = own.known / self.scale[:2] ** 2 + LEAST_NOISE * own.noisy
        elapsed = own.elapsed / self.time if own.timed else np.ones(1)
        indices = order, row, width, before, own.generation, drift
        numbers = elapsed, seen, known, own.level / self.scale, start
        arrays = [read_only(array, np.int32) for array in indices]
        arrays += [read_only(array, np.float64) for array in numbers]
        self.tree = kalman_kernels.Tree._make([*arrays, not own.timed, stationary])
        self._n_pairs = int(width.max())
        self._work = np.zeros((n_rows + 1, 4 + 2 * self._n_pairs))
        _, self.n_contrasts, products = self._filter(self.uncorrelated(float(own.noisy)))
        self.kept = _independent(products)  # the regressors that count
        self.df = self.n_contrasts - int(self.kept.sum()) // 2

    def restricted_logliks(self, points: Parameters) -> Floats:
        """Give the restricted log-likelihood at each point, less its constant."""
        logs, squares, _ = self._sums(self.tree, points, self.kept)[0]
        return np.asarray(-(logs + squares) / 2)

    def full_loglik(self, point: Parameters) -> float:
        """Give the log-likelihood with β and the drifts at their best, as the plain fit does.

        On tips it is that of the contrasts. Elsewhere it is that of the increments, each divided
        by the root of its elapsed time.
        """
        logs, n, products = self._filter(point)
        logs += self._weights(products) @ products[0]
        if not self.observations.on_tips:
            logs -= self.log_lengths()
        return float(-logs / 2 - n * np.log(2 * math.pi * self.scale[:2].prod()))

    def log_lengths(self) -> float:
        """Give Σ log|S| over the contrasts, for a walk of unit variance without noise."""
        logs, n, _ = self._filter(self.uncorrelated(0.0), known=False)
        return logs + 2 * n * math.log(self.time)

    def uncorrelated(self, ratios: float | Floats, pulls: float | Floats = 0.0) -> Parameters:
        """Give points with Σ = I, Ω = ratio · I and D = -pull · I."""
        ratios, pulls = np.broadcast_arrays(np.atleast_1d(ratios), pulls)
        steps = np.tile([1.0, 0, 1], (len(ratios), len(self.observations.removed), 1))
        return Parameters(steps, np.outer(ratios, [1.0, 0, 1]), np.outer(pulls, [-1.0, 0, 0, -1]))

    def separately(self, points: Parameters) -> SeparateFits:
        """Fit the variances of x and of y, as multiples of those of `uncorrelated` points."""
        steps, noise, dynamics = points
        tree = self._plain_tree(known=False)
        # The two sums of squares follow from two of their mixtures.
        doubled = Parameters(steps * [1, 1, 2], noise * [1, 1, 2], dynamics)
        _, half, _ = self._sums(tree, doubled, self.kept)[0]
        logs, both, _ = self._sums(tree, points, self.kept)[0]
        squares = np.maximum([2 * half - both, 2 * (both - half)], 1e-15 * both + 1e-300)
        variances = squares / max(self.df, 1)
        return SeparateFits(-(logs / 2 + self.df * np.log(variances)) / 2, variances)

    @cached_property
    def separate(self) -> SeparateFits:
        """The fits of x and of y as noisy walks, at each of the `ratios`."""
        return self.separately(self.uncorrelated(self.ratios))

    @property
    def explained(self) -> bool:
        """Whether the regressors leave nothing of x or of y."""
        variances = self.separately(self.uncorrelated(self.ratios[0])).variances
        return bool(variances.min() < 1e-14 * variances.max() + 1e-20)

    def transitions(self, dynamics: Floats) -> Floats:
        """Give F (point, to, of) over a step of mean length, from D."""
        from scipy import linalg

        matrices = dynamics.reshape(-1, 2, 2)
        return np.asarray(np.eye(2) + matrices if self.tree.discrete else linalg.expm(matrices))

    def coefficients(self, point: Parameters) -> Floats:
        """Give the best coefficients as (regressor, variable): the covariates, then the drifts."""
        return -self._weights(self._filter(point)[2])[1:].reshape(-1, 2)

    def residuals(self, point: Parameters) -> Innovations:
        """Give the residuals, which do not depend on the order of the children."""
        tree, weights = self.tree, self._weights(self._filter(point)[2])
        slopes = weights[1 : 1 + 2 * self.n_covariates].reshape(-1, 2)
        most, parts = max(_AT_ONCE, len(tree.order) // 32), []
        for first in range(0, len(tree.order), most):  # A pass for each block saves memory.
            block = np.arange(first, min(first + most, len(tree.order)), dtype=np.int32)
            seen = block[self.present[block]]
            sent = np.flatnonzero((tree.before >= first) & (tree.before <= block[-1]))
            slot, wanted = np.full(len(tree.order), -1, np.int32), np.concatenate([block, sent])
            slot[wanted] = np.arange(len(wanted))
            records = np.full((len(wanted), 2, 6), np.nan)
            self._filter(point, trace=(slot, weights, records))
            sent = sent[~np.isnan(records[slot[sent], 1, 0])]
            direct = np.tile([*point.noise[0], 0, 0, 0], (len(seen), 1))
            direct[:, [0, 2]] += tree.known.take(seen, 0, mode="clip")
            direct[:, 4:] = tree.seen[seen, :2] + tree.seen[seen, 2:] @ slopes
            at = np.concatenate([seen, tree.before[sent]])
            order = np.argsort(at, kind="stable")
            members = np.vstack([direct, records[slot[sent], 1]])[order]
            at, source = at[order], np.concatenate([seen, sent])[order]
            parts.append(self._innovations(point, members, records[slot[at], 0], at, source))
        fields = [*zip(*parts, strict=True)]
        parts.clear()  # So the blocks of each field are freed as soon as they are joined.
        return Innovations._make(np.concatenate(fields.pop(0)) for _ in Innovations._fields)

    def _innovations(
        self, point: Parameters, members: Floats, merged: Floats, at: Ints, source: Ints
    ) -> Innovations:
        """Set two messages against each other, and each of more against what they say together."""

        def predicted(messages: Floats, lags: Floats) -> Floats:
            kalman_kernels.predict(messages, lags.copy(), point.dynamics[0], self.tree.discrete)
            return messages

        sizes = np.unique(at, return_counts=True)[1]
        sizes = np.repeat(sizes, sizes)
        first, second = np.flatnonzero(sizes == 2).reshape(-1, 2).T
        lags, many = np.maximum(members[first, 3], members[second, 3]), np.flatnonzero(sizes > 2)
        pairs = predicted(members[second], lags)
        pairs += predicted(members[first], lags) * [1, 1, 1, 0, -1, -1]
        together = predicted(merged[many], members[many, 3])
        xx, xy, yy, _, x, y = np.concatenate([pairs, members[many] - together]).T
        left = 1 - together[:, :3:2] / np.maximum(members[many, :3:2], LEAST_NOISE)
        keep = (xx > 4 * LEAST_NOISE) & (yy > 4 * LEAST_NOISE)
        own, spread = np.concatenate([second, many])[keep], np.sqrt([xx[keep], yy[keep]])
        values = np.array([x[keep], y[keep]]) / spread
        correlation = np.clip(xy[keep] / spread[0] / spread[1], -1 + 1e-9, 1 - 1e-9)
        white = np.column_stack(whiten(values[0], values[1], correlation))
        weight = np.concatenate([np.ones(len(first)), left.mean(1)])[keep]
        steps = (source[own] != at[own]) & self.observations.reverting
        of_steps = source[own[steps]], values.T[steps], merged[own[steps], 4:]
        return Innovations(white, weight, at[own], *of_steps)

    def _weights(self, products: Floats) -> Floats:
        """Give the weights of the data and the regressors that leave the least sum of squares."""
        weights, kept = np.eye(1, self._n_pairs).ravel(), self.kept
        weights[kept] = -np.linalg.lstsq(products[np.ix_(kept, kept)], products[kept, 0])[0]
        return weights

    def _plain_tree(self, known: bool) -> "kalman_kernels.Tree":
        """Give the tree with a flat prior at each start, under which all models are comparable."""
        errors = self.tree.known if known else read_only(np.zeros((1, 2)), np.float64)
        return self.tree._replace(known=errors, start=self.tree.start[:0])

    def _filter(
        self,
        point: Parameters,
        *,
        known: bool = True,
        trace: tuple[Ints, Floats, Floats] | None = None,
    ) -> tuple[float, int, Floats]:
        none = np.zeros(self._n_pairs, bool)
        first = Parameters(*(part[:1] for part in point))
        (logs, _, n), lower = self._sums(self._plain_tree(known), first, none, trace)
        return logs.item(), int(n.item()), lower + np.tril(lower, -1).T

    def _sums(
        self,
        tree: "kalman_kernels.Tree",
        points: Parameters,
        kept: Bools,
        trace: tuple[Ints, Floats, Floats] | None = None,
    ) -> tuple[Floats, Floats]:
        lower = np.empty((self._n_pairs,) * 2)
        trace = trace or (np.empty(0, np.int32), np.empty(0), np.empty((0, 2, 0)))
        steps, noise, dynamics = (read_only(part, np.float64) for part in points)
        sums = kalman_kernels.restricted_sums(
            tree, steps, noise, dynamics, self._work, kept, lower, trace
        )
        return sums, lower


def _start(first: Floats) -> Floats:
    """Give the first values' mean and precision. The values at large count as one more of them."""
    mean = first.sum(0) / (len(first) + 1)
    scatter = (first - mean).T @ (first - mean) + np.eye(2)
    return np.append(mean, (len(first) * np.linalg.inv(scatter)).ravel()[[0, 1, 3]])


def _independent(products: Floats) -> Bools:
    """Mark the regressors that the others do not explain, given the products of all."""
    sizes, kept = products.diagonal().copy(), np.zeros(len(products), bool)
    for k in reversed(range(1, len(products))):
        if products[k, k] > 1e-9 * sizes[k] + 1e-18:
            kept[k] = True
            products -= np.outer(products[k], products[k]) / products[k, k]
    return kept
