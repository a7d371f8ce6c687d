"""A Gaussian state-space model of a pair on a forest: its maximum likelihood, and its profiles.

The true pair z = (x, y) takes a step from each observation to the next, and is seen with noise:

    z(child) = level + F (z(parent) - level) + step     step  ~ N(0, Σ)
    seen     = z + noise                                noise ~ N(0, Ω + the known variances)

F is I unless the values revert. Then it is I + D or, where steps take a time t, exp(Dt): an
Ornstein-Uhlenbeck process. The likelihood is conditional on the first value of each line.
`kalman_kernels.unpack` says what the parameters of the search mean.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from .._compiling import read_only
from .._threads import aside
from .._typing import Floats, Ints
from . import kalman_kernels
from .kalman_kernels import MOST_VISITS, N_PARAMETERS, Problem, Profile

RHO, STEPS, NOISE, ALPHA, DYNAMICS = 0, [1, 2], [3, 4, 5], 6, [6, 7, 8, 9]
"""The places of the parameters in a point."""

QUARTER = math.pi / 2

_PER_OBSERVATION = ("before", "seen", "elapsed", "known", "level", "generation")
_PLAIN: dict[str, Any] = {"depth": 0.0, "signed_noise": False, "start": np.empty(0)}
"""The changes to a problem after which a point gives the steps and the noise directly."""
_EXACT = _PLAIN | {"known": np.zeros((1, 2))}
_NO_VISITS = np.empty((0, N_PARAMETERS + 1))
_SAMPLE = 2**12
"""A large fit starts from the maximum on lines that hold about this many observations."""


class StateSpace:
    """The likelihood of one pair, and the point where it is highest.

    The values should be in units in which a step is about 1, and so should the times.
    """

    def __init__(self, problem: Problem, noise: bool, reverting: bool) -> None:
        """Set up an unfitted model. `noise` and `reverting` say whether those parts are fitted."""
        self.problem, self.noise, self.reverting = _typed(problem), noise, reverting
        dynamics = [ALPHA] if problem.scalar_alpha else DYNAMICS
        self.free = [RHO, *STEPS, *NOISE * noise, *dynamics * reverting]
        self.point, self.loglik = np.zeros(N_PARAMETERS), -math.inf
        self.units = np.ones(N_PARAMETERS)  # the size that each parameter may well have
        self.curvature = np.empty((0, 0))  # at the maximum, of the free ones in their units
        self.covariance = np.zeros((N_PARAMETERS,) * 2)  # its inverse, without the units
        self.converged = False
        self._work = np.empty((len(problem.before), 6))
        # For each parameter, the points of its profile so far, each followed by its log-likelihood.
        self._visited: dict[int, Floats] = {}
        sizes = *STEPS, *[ALPHA] * problem.scalar_alpha, *[3, 5] * (not problem.signed_noise)
        self._is_size = np.array([k in sizes and k in self.free for k in range(N_PARAMETERS)])

    @property
    def _least(self) -> Floats:
        """The least size at which each parameter starts, since at 0 a size has no slope."""
        return np.asarray(0.1 * self.units * self._is_size)

    def logliks(self, points: Floats) -> Floats:
        """Give the log-likelihood, up to a constant, at each row of `points` (point, parameter)."""
        sums = aside(kalman_kernels.sums_at, self.problem, points, self._work, self._work[:0])
        logliks = (sums[0] + sums[1] + sums[2]) / -2
        return np.where(np.isfinite(logliks), logliks, -1e300)

    def contrasts(self, point: Floats, **changes: Any) -> Floats:
        """Give each observation's contrast c and its covariance S, with the parameters `point`.

        The columns are S (xx, xy, yy), |S| and c (x, y), and are 0 where there is no contrast.
        `changes` replace fields of the problem.
        """
        out = np.zeros(self._work.shape)
        kalman_kernels.sums_at(self._changed(**changes), point[None].copy(), self._work, out)
        return out

    def _changed(self, **changes: Any) -> Problem:
        changes |= {k: read_only(v, np.float64) for k, v in changes.items() if hasattr(v, "ndim")}
        return self.problem._replace(**changes)

    def set_values(self, seen: Floats) -> None:
        """Replace the observed values. The parameters stay as they are until `refine`."""
        self.problem, self.loglik = self._changed(seen=seen), -math.inf

    @cached_property
    def senders(self) -> Ints:
        """The observations that have a contrast."""
        point = np.array([0.0, 1, 1, self.noise, 0, self.noise, 0, 0, 0, 0])
        return np.flatnonzero(self.contrasts(point, **_PLAIN)[:, 3])

    def log_lengths(self) -> float:
        """Give Σ log|S| for a walk of unit variance without noise."""
        sizes = self.contrasts(np.array([0.0, 1, 1, 0, 0, 0, 0, 0, 0, 0]), **_EXACT)[:, 3]
        return float(np.log(sizes[sizes > 0]).sum())

    def parameters(self, point: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """Give the steps' covariance Σ, the noise's Ω and the dynamics D, each as (2, 2).

        They are those at `point`, which is the maximum by default.
        """
        point = self.point if point is None else point
        steps, noise, d = map(np.array, kalman_kernels.unpack(self.problem, point))
        return steps[[[0, 1], [1, 2]]], noise[[[0, 1], [1, 2]]], d.reshape(2, 2)

    def fit(self, line: Ints) -> None:
        """Maximise the likelihood from scratch. Linked observations share a label in `line`."""
        stride = len(line) // _SAMPLE
        rows = line[:0]
        if stride > 2:
            rows = np.flatnonzero(np.unique(line, return_inverse=True)[1] % stride == 0)
        if _SAMPLE / 2 < len(rows) < len(line) / 2:
            part = StateSpace(_rows(self.problem, rows), self.noise, self.reverting)
            part.fit(0 * rows)
            self.point, self.units = part.point, part.units
            return self.refine(part.curvature * len(line) / len(rows))
        self.set_start()
        self.refine()
        starts = []
        if len(self.problem.damping):  # A damped likelihood can have a peak on each side of 0.
            points = np.tile(self.point, (2, 8, 1))
            points[..., RHO] = np.outer([1, -1], np.linspace(0.2, 1.45, 8))
            starts = [side[self.logliks(side).argmax()] for side in points]
        elif self.problem.scalar_alpha and self.noise and len(self.senders) < _SAMPLE:
            # So can that of a few tips, with noise that is all shared, of either sign.
            starts = [self.point.copy(), self.point.copy()]
            for start, sign in zip(starts, (1, -1), strict=True):
                start[NOISE] = self.units[NOISE] * [0.7, 0.7 * sign, 0.7]
        if starts:
            self._visited[RHO] = np.array([self._maximize_from(start) for start in starts])
            self._adopt_better(RHO)
            # A climb that has merely come back to the peak says nothing of the profile.
            self._visited[RHO] = self._visited[RHO][self._visited[RHO][:, -1] < self.loglik - 0.01]

    def set_start(self) -> None:
        """Set starting values from separate fits of x and y on a grid of noise and reversion."""
        problem = self.problem
        times = problem.elapsed[problem.elapsed > 0]
        ratios, alphas = np.array([0.01, 0.1, 0.5, 2, 10, 100]), np.array([0, 0.15, 0.5])
        if problem.scalar_alpha:
            shortest = math.floor(math.log10(times.min(initial=1)))
            ratios, alphas = 10.0 ** np.arange(max(shortest, -9) - 1, 5), np.geomspace(0.01, 3, 6)
        ratios = ratios if self.noise or problem.known.any() else np.zeros(1)
        alphas = alphas if self.reverting else np.zeros(1)
        ratio, alpha = np.tile(ratios, len(alphas)), alphas.repeat(len(ratios))
        points = np.zeros((len(ratio), N_PARAMETERS))
        points[:, STEPS], points[:, [3, 5]] = 1, np.sqrt(ratio)[:, None]
        points[:, [6, 9]] = (np.sqrt(alpha) if problem.scalar_alpha else -alpha)[:, None]
        sums = kalman_kernels.sums_at(self._changed(**_EXACT), points, self._work, self._work[:0])
        variance = np.maximum(sums[1:] / len(self.senders), 1e-30)
        loglik = -(sums[0] / 2 + len(self.senders) * np.log(variance)) / 2
        best = loglik.argmax(1)
        if problem.scalar_alpha and self.reverting:
            best = np.where(alpha == alpha[loglik.sum(0).argmax()], loglik, -np.inf).argmax(1)
        # At 0 a size has no slope, so each starts at the largest that the data hardly reject.
        near = (loglik >= loglik[[0, 1], best, None] - 1) & (alpha == alpha[best, None])
        steps, noise = (np.where(near, v, 0).max(1) for v in (variance, variance * ratio))
        sizes = np.sqrt(noise)
        if problem.depth > 0:
            depth = problem.depth / (1 + 2 * alpha[best] * problem.depth)
            sizes = np.arctan(np.sqrt(noise / steps / depth))
            steps = variance[[0, 1], best] * (depth + ratio[best])
        elif problem.signed_noise:
            sizes = noise
        self.point = points[best[0]].copy()
        self.point[STEPS], self.point[9] = steps**0.25, points[best[1], 9]
        self.point[[3, 5]] = sizes * self.noise
        self.units[STEPS], self.units[NOISE] = steps**0.25, [sizes[0], sizes[1], sizes[1]]
        if problem.depth > 0:
            self.units[4] = sizes.max()
        self.units[ALPHA] = max(self.point[ALPHA], 0.1) if problem.scalar_alpha else 1

    def refine(self, curvature: Floats | None = None) -> None:
        """Maximise from the present point, and update `curvature`, `covariance` and `converged`.

        The search is repeated until a Newton step promises no gain. A known `curvature` speeds it
        up.
        """
        self._visited = {}
        for _ in range(8):
            before = self.loglik
            axes = None if curvature is None else self._axes(curvature, self.free)
            self.point, (self.loglik,) = np.split(self._maximize_from(self.point, axes), [-1])
            gradient, self.curvature = self._derivatives(self.point)
            inverse, units = np.linalg.inv(self.curvature), self.units[self.free]
            self.covariance[np.ix_(self.free, self.free)] = inverse * np.outer(units, units)
            gain = gradient @ inverse @ gradient / 2
            settled = gain < 0.01 or abs(self.loglik - before) < 0.01
            self.converged = bool(settled and self.loglik > -1e299)
            if self.converged:
                return
            curvature = self.curvature

    def influences(self, cluster: Ints) -> Floats:
        """Give each cluster's influence on the estimates, as (cluster, parameter).

        An influence is the score of the cluster's contrasts times the covariance of the estimates.
        `cluster` has an entry for each of the `senders`.
        """
        moves = 1e-6 * np.diag(self.units)[self.free]
        points = self.point + np.vstack([0 * self.point, moves])
        logliks = kalman_kernels.cluster_logliks(
            self.problem, points, self.senders, read_only(cluster), cluster.max() + 1, self._work
        )
        scores = (logliks[1:] - logliks[0]).T / moves.sum(1)
        return np.asarray(scores @ self.covariance[self.free])

    def without_noise(self) -> float:
        """Give the maximum log-likelihood of the model whose only noise is the known errors."""
        other = StateSpace(self.problem, False, self.reverting)
        other.set_start()
        return float(other._maximize_from(other.point)[-1])

    def interval(self, k: int, drop: float, limits: tuple[float, float]) -> tuple[float, float]:
        """Give the ends at which the profile log-likelihood of parameter k has fallen by `drop`."""
        target = math.sqrt(2 * drop)

        def ends(profile: Profile) -> list[float]:
            if k == RHO:  # The interval must agree with the p-value.
                self._visit_zero(profile)
            return [
                kalman_kernels.profile_end(self.problem, profile, target, side, end, self._work)
                for side, end in zip((-1, 1), map(float, limits), strict=True)
            ]

        for _ in range(3):
            low, high = self._along_profile(k, ends)
            if not self._adopt_better(k):
                break
        return low, high

    def loss_of_sign(self) -> float:
        """Give the maximum log-likelihood less the highest found with ρ 0 or of the other sign."""
        if 0 not in self._visited.get(RHO, _NO_VISITS)[:, RHO]:
            self._along_profile(RHO, self._visit_zero)
        visits = self._visited[RHO]
        other_sign = visits[:, RHO] * self.point[RHO] <= 0
        return max(self.loglik - float(visits[other_sign, -1].max()), 0)

    def _visit_zero(self, profile: Profile) -> None:
        """Evaluate the profile at ρ = 0, unless that has been done."""
        if 0 not in profile.visits[:, RHO]:
            kalman_kernels.visit(self.problem, profile, 0.0, self._work)

    def _along_profile(self, k: int, search: Callable[[Profile], Any]) -> Any:
        """Run a search along the profile of parameter k, and keep the visits that it adds."""
        others = [i for i, j in enumerate(self.free) if j != k]
        axes = self._axes(self.curvature[others][:, others], [self.free[i] for i in others])
        room = np.full((2 * MOST_VISITS + 2, N_PARAMETERS + 1), np.nan)
        visits = np.vstack([[*self.point, self.loglik], self._visited.get(k, _NO_VISITS), room])
        variance = self.covariance[k, k]
        slopes = self.covariance[k] / variance
        profile = Profile(k, math.sqrt(variance), slopes, self.units, self._least, axes, visits)
        found = aside(search, profile)
        self._visited[k] = visits[~np.isnan(visits[:, k])][1:]
        return found

    def _adopt_better(self, k: int) -> bool:
        """Refit if the profile of parameter k has a higher point, and tell whether it has."""
        visits = np.vstack([self._visited[k], [*self.point, self.loglik]])
        if visits[:, -1].max() < self.loglik + 0.01:
            return False
        self.point = visits[visits[:, -1].argmax(), :-1]
        self.refine()
        # Points on the old ridge may lie far below the new one, so only high ones still count.
        self._visited[k] = visits[visits[:, -1] > self.loglik - 1.5]
        return True

    def _derivatives(self, point: Floats) -> tuple[Floats, Floats]:
        """Give the gradient and minus the Hessian, whose eigenvalues are made at least 1."""
        free, h, (i, j) = self.free, 1e-4, _triangle(len(self.free))
        moves = h * np.diag(self.units)[free]
        logliks = self.logliks(point + np.vstack([0 * point, moves, moves[i] + moves[j]]))
        once, second = logliks[1 : 1 + len(free)] - logliks[0], np.empty((len(free),) * 2)
        second[i, j] = second[j, i] = once[i] + once[j] + logliks[0] - logliks[1 + len(free) :]
        second = second.clip(-1e6, 1e6)
        values, vectors = np.linalg.eigh(second / h**2)
        gradient = (once + second.diagonal() / 2).clip(-1e6, 1e6) / h
        return gradient, vectors * np.maximum(np.abs(values), 1) @ vectors.T

    def _axes(self, curvature: Floats, free: list[int]) -> Floats:
        """Give directions (axis, parameter) along which the curvature is about 1."""
        values, vectors = np.linalg.eigh(curvature)
        return np.asarray((vectors / np.sqrt(np.maximum(values, 4))).T @ np.diag(self.units)[free])

    def _maximize_from(self, start: Floats, axes: Floats | None = None) -> Floats:
        """Maximise from `start`, and give the parameters followed by their log-likelihood."""
        point = np.copysign(np.maximum(np.abs(start), self._least), start)
        axes = self._axes(self._derivatives(point)[1], self.free) if axes is None else axes
        loglik = aside(kalman_kernels.maximize, self.problem, point, axes, self._work)
        return np.append(point, loglik)


_triangle = cache(np.triu_indices)


def _typed(problem: Problem) -> Problem:
    """Give each array one type, so that the kernels are compiled once."""
    arrays = (read_only(a, np.int64 if a.dtype.kind == "i" else np.float64) for a in problem[:8])
    return Problem._make([*arrays, float(problem.depth), *map(bool, problem[9:])])


def _rows(problem: Problem, rows: Ints) -> Problem:
    """Restrict a problem to the observations `rows`, which are sorted and form whole lines."""
    arrays = {name: getattr(problem, name) for name in _PER_OBSERVATION}
    kept = {name: array[rows] for name, array in arrays.items() if len(array) > 1}
    kept["before"] = np.where(kept["before"] < 0, -1, np.searchsorted(rows, kept["before"]))
    return problem._replace(**kept)
