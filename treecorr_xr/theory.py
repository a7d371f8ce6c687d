"""The geometry of the paper's §4 and §7: quantile ellipses and the angles that they subtend.

The paper is that of Mao, Fan and Hu (2023), arXiv:2303.06377.
Angles are in degrees. `mean`, `std` and `vertex` are one number for both x and y, or a pair
(x, y). `rho` and the members of a pair may be arrays, which broadcast.

These angles belong to a distribution's 95% ellipse. The angle of a sample, `delta_theta`, holds
95% of the points and is narrower.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._stats.correlation.likelihood import Damping, damped
from ._typing import Bools, Floats, Ints

__all__ = [
    "Ellipse",
    "ideal_centres",
    "marginal_ellipse",
    "meets_theorem_1",
    "meets_theorem_3",
    "population_angle",
    "quantile_ellipse",
    "rho_from_angle",
]

_Pair = ArrayLike | tuple[ArrayLike, ArrayLike]


@dataclass(frozen=True, kw_only=True, eq=False)
class Ellipse:
    """The contour that holds 1 - α of a bivariate Gaussian. Make one with `quantile_ellipse`.

    Attributes
    ----------
    rho, mean_x, mean_y, std_x, std_y
        The Gaussian's correlation, means and deviations.
    alpha
        The share of it that lies outside the contour.
    """

    rho: Floats
    mean_x: Floats
    mean_y: Floats
    std_x: Floats
    std_y: Floats
    alpha: float

    @property
    def density(self) -> Floats:
        """The Gaussian's density on the contour, the paper's D."""
        with np.errstate(divide="ignore"):
            return self.alpha / (2 * np.pi * self.std_x * self.std_y * np.sqrt(1 - self.rho**2))

    def outline(self, n: int = 200) -> tuple[Floats, Floats]:
        """Give x and y of `n` points that close the contour, along a new first axis."""
        turn = np.linspace(0, 2 * np.pi, n).reshape(-1, *[1] * self.rho.ndim)
        radius = np.sqrt(_lambda(self.alpha))
        x = self.mean_x + radius * self.std_x * np.cos(turn)
        return x, self.mean_y + radius * self.std_y * np.cos(turn - np.arccos(self.rho))

    def contains(self, x: ArrayLike, y: ArrayLike) -> Bools:
        """Tell which points lie inside or on the contour."""
        u, v = np.subtract(x, self.mean_x) / self.std_x, np.subtract(y, self.mean_y) / self.std_y
        limit = _lambda(self.alpha)
        # The bound on u matters only at ρ = ±1, where the ellipse is a line segment.
        inside = (v - self.rho * u) ** 2 <= (limit - u**2) * (1 - self.rho**2)
        return np.asarray(inside & (u**2 <= limit))[()]

    def tangent_slopes(self, *, vertex: _Pair = 0.0) -> tuple[Floats, Floats]:
        """Give the slopes k₁ ≤ k₂ of the two tangents through the vertex; NaN if it is inside."""
        a, b, c, root = self._quadratic(vertex)
        q = b + np.copysign(root, b)  # This form survives a vertical tangent, where a = 0.
        with np.errstate(divide="ignore", invalid="ignore"):
            one, other = q / a, c / q
        return np.fmin(one, other), np.fmax(one, other)

    def angle(self, *, vertex: _Pair = 0.0) -> Floats:
        """Give the width of the wedge that just holds the ellipse; NaN if the vertex is inside."""
        a, _, c, root = self._quadratic(vertex)
        return np.asarray(np.degrees(np.arctan2(2 * root, a + c)))[()]

    def rotated(self, degrees: ArrayLike = 45.0) -> "Ellipse":
        """Turn the ellipse anticlockwise about its centre, as in §7.

        >>> up, down = (quantile_ellipse(rho, mean=5).rotated() for rho in (0.8, -0.8))
        >>> print(up.angle().round(2), down.angle().round(2))
        41.69 41.69
        """
        cos, sin = np.cos(2 * np.radians(degrees)), np.sin(2 * np.radians(degrees))
        middle, excess = (self.std_x**2 + self.std_y**2) / 2, (self.std_x**2 - self.std_y**2) / 2
        covariance = self.rho * self.std_x * self.std_y
        excess, covariance = excess * cos - covariance * sin, excess * sin + covariance * cos
        # A line segment turned onto an axis would have no deviation across it.
        std_x, std_y = (np.sqrt(np.maximum(middle + e, middle * 1e-30)) for e in (excess, -excess))
        rho = np.where(np.abs(excess) < middle, np.clip(covariance / (std_x * std_y), -1, 1), 0)
        mean = (self.mean_x, self.mean_y)
        return quantile_ellipse(rho, mean=mean, std=(std_x, std_y), alpha=self.alpha)

    def _quadratic(self, vertex: _Pair) -> tuple[Floats, Floats, Floats, Floats]:
        """Give a, b, c of a k² - 2 b k + c = 0, which the slopes solve, and √(b² - a c)."""
        x0, y0 = _pair("vertex", vertex)
        dx, dy, limit = self.mean_x - x0, self.mean_y - y0, _lambda(self.alpha)
        u, v, area = dx / self.std_x, dy / self.std_y, self.std_x * self.std_y
        # Expanded like this, b² - a c keeps its digits when the ellipse is far away or thin.
        gap = (v - self.rho * u) ** 2 + (u**2 - limit) * (1 - self.rho**2)
        root = area * np.sqrt(limit * np.where(gap < 0, np.nan, gap))
        a, c = dx**2 - limit * self.std_x**2, dy**2 - limit * self.std_y**2
        return a, dx * dy - limit * self.rho * area, c, root


def quantile_ellipse(
    rho: ArrayLike, *, mean: _Pair = 0.0, std: _Pair = 1.0, alpha: float = 0.05
) -> Ellipse:
    """Give the ellipse that holds 1 - α of a bivariate Gaussian.

    >>> ellipse = quantile_ellipse(0.5, mean=(6, 8))
    >>> print(np.round(ellipse.tangent_slopes(), 3), ellipse.contains(7, 9))
    [0.938 2.062] True
    """
    _lambda(alpha)
    std_x, std_y = _pair("std", std)
    if (std_x <= 0).any() or (std_y <= 0).any():
        raise ValueError(f"std must be positive, not {std!r}.")
    rho, mean_x, mean_y, std_x, std_y = np.broadcast_arrays(
        _rho(rho), *_pair("mean", mean), std_x, std_y
    )
    return Ellipse(rho=rho, mean_x=mean_x, mean_y=mean_y, std_x=std_x, std_y=std_y, alpha=alpha)


def population_angle(
    rho: ArrayLike, *, mean: _Pair, std: _Pair = 1.0, alpha: float = 0.05, vertex: _Pair = 0.0
) -> Floats:
    """Give the paper's Δθ: the angle between the tangents from the vertex to the ellipse.

    It is NaN where the vertex is inside the ellipse.

    >>> population_angle([0.1, 0.5, 0.9], mean=6).round(2)
    array([32.04, 24.6 , 11.36])
    """
    return quantile_ellipse(rho, mean=mean, std=std, alpha=alpha).angle(vertex=vertex)


def rho_from_angle(
    angle: ArrayLike, *, mean: _Pair, std: _Pair = 1.0, alpha: float = 0.05, vertex: _Pair = 0.0
) -> Floats:
    """Invert `population_angle`, by the paper's equation (6).

    The result is NaN where no ρ gives that angle, and where two do, which `meets_theorem_1` rules
    out. Do not pass a sample's `delta_theta`: `ds.treecorr.fit` estimates ρ from data.

    >>> print(rho_from_angle(24.6, mean=6).round(3))
    0.5
    """
    ellipse = quantile_ellipse(0.0, mean=mean, std=std, alpha=alpha)
    a, product, c, _ = ellipse._quadratic(vertex)
    width = np.radians(np.asarray(angle, np.float64))
    possible = (width >= 0) & (width <= np.pi) & (np.cos(width) * (a + c) > 0)
    square = a * c + ((a + c) * np.tan(width) / 2) ** 2
    b = np.sqrt(np.where(possible & (square >= 0), square, np.nan))
    scale = _lambda(alpha) * ellipse.std_x * ellipse.std_y
    low, high = (product - b) / scale, (product + b) / scale
    low_fits, high_fits = np.abs(low) <= 1 + 1e-9, (np.abs(high) <= 1 + 1e-9) & (b > 0)
    return np.where(low_fits ^ high_fits, np.where(low_fits, low, high), np.nan).clip(-1, 1)[()]


def marginal_ellipse(
    rho: float,
    generation: ArrayLike,
    *,
    mean: _Pair,
    std: _Pair = 1.0,
    damping: Damping = "exponential",
    alpha: float = 0.05,
    last: int | None = None,
) -> Ellipse:
    """Give the ellipse of the values in each `generation`, for a root at the origin (DSPGM).

    `mean` and `std` are those of one increment. `last` is the tree's last generation, which
    linear damping needs; by default it is the largest of `generation`.

    >>> marginal_ellipse(0.9, [1, 2, 3], mean=4).angle().round(1)
    array([19.3, 14.6, 13.1])
    """
    i, f = _correlations(rho, generation, damping, last)
    (mean_x, mean_y), (std_x, std_y) = _pair("mean", mean), _pair("std", std)
    return quantile_ellipse(
        np.cumsum(f)[i - 1] / i,
        mean=(i * mean_x, i * mean_y),
        std=(np.sqrt(i) * std_x, np.sqrt(i) * std_y),
        alpha=alpha,
    )


def ideal_centres(
    rho: float,
    generation: ArrayLike,
    *,
    damping: Damping = "exponential",
    alpha: float = 0.05,
    tau: float = 0.1,
    sigma: float = 1.0,
    first: float | None = None,
    last: int | None = None,
) -> Floats:
    """Give the centres μ*ᵢ at which the ellipses of all generations share their two tangents.

    `first` is the centre of generation 1: by default the paper's √(λσ² + τ), while `delta_theta`
    by default uses λσ² + τ. `last` is as in `marginal_ellipse`.

    >>> ideal_centres(0.8, [1, 2, 3], first=6).round(2)
    array([6.  , 7.75, 8.9 ])
    """
    i, f = _correlations(rho, generation, damping, last)
    if not (sigma > 0 and tau > 0):
        raise ValueError(f"sigma and tau must be positive, not {sigma!r} and {tau!r}.")
    touching = _lambda(alpha) * sigma**2
    if first is not None:
        if not first > np.sqrt(touching):
            raise ValueError(f"first must exceed σ√λ = {np.sqrt(touching):.4g}, not {first!r}.")
        tau = first**2 - touching
    if f[0] == 1:
        raise ValueError(
            "At f(1; ρ) = 1 the angle is 0 wherever the centre is. Give a rho below 1."
        )
    return np.asarray(np.sqrt(touching + tau * (1 - f[i - 1]) / (1 - f[0])))[()]


def meets_theorem_1(
    *, mean: _Pair, std: _Pair = 1.0, alpha: float = 0.05, vertex: _Pair = 0.0
) -> Bools:
    """Tell whether the vertex is over σ√λ below the mean in both x and y, or as far above it.

    Both slopes are then positive for every ρ (Theorem 1), and Δθ falls as ρ rises (Theorem 2).

    >>> print(meets_theorem_1(mean=3), meets_theorem_1(mean=2))
    True False
    """
    a, product, c, _ = quantile_ellipse(0.0, mean=mean, std=std, alpha=alpha)._quadratic(vertex)
    return (a > 0) & (c > 0) & (product > 0)


def meets_theorem_3(
    rho: float,
    last: int,
    *,
    mean: _Pair,
    std: _Pair = 1.0,
    damping: Damping = "exponential",
    alpha: float = 0.05,
) -> Bools:
    """Tell whether the conditions of Theorem 3, as printed, hold in the generations 1 to `last`.

    They do not ensure its conclusion, that the angle of `marginal_ellipse` falls from each
    generation to the next:

    >>> print(meets_theorem_3(0.99, 6, mean=5, damping="linear"))
    True
    >>> marginal_ellipse(0.99, [1, 2], mean=5, damping="linear", last=6).angle().round(1)
    array([4.5, 9. ])
    """
    _, f = _correlations(rho, last, damping, last)
    one = quantile_ellipse(f[0], mean=mean, std=std, alpha=alpha)
    i = np.arange(1, len(f) + 1).reshape(-1, *[1] * one.rho.ndim)
    each = marginal_ellipse(rho, i, mean=mean, std=std, damping=damping, alpha=alpha)
    positive = (one.mean_x > 0) & (one.mean_y > 0) & (each.tangent_slopes()[0] > 0).all(axis=0)
    gamma = np.arctan2(one.mean_x - one.mean_y, one.mean_x + one.mean_y)
    # The printed σ multiplies μ and divides μ² again, so it drops out of the condition.
    scaled = one.mean_x / one.std_x * np.cos(gamma) - one.mean_y / one.std_y * np.sin(gamma)
    far = scaled**2 / _lambda(alpha) > np.maximum(f[0] / np.cos(2 * gamma), 1)
    return np.asarray(positive & far)[()]


def _lambda(alpha: float) -> float:
    """Give the paper's λ = -2 log α, the 1 - α quantile of χ² with two degrees of freedom."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1, not {alpha!r}.")
    return float(-2 * np.log(alpha))


def _rho(rho: ArrayLike) -> Floats:
    array = np.asarray(rho, np.float64)
    if (np.abs(array) > 1).any():
        raise ValueError(f"rho must be from -1 to 1, not {rho!r}.")
    return array


def _pair(option: str, value: Any) -> tuple[Floats, Floats]:
    """Give an argument's values for x and for y. One number serves for both."""
    if not isinstance(value, tuple | list) and np.ndim(value) == 0:
        value = (value, value)
    if len(value) != 2:
        raise ValueError(
            f"{option} must be a number or a pair (x, y), whose members may be arrays."
        )
    x, y = value
    return np.asarray(x, np.float64), np.asarray(y, np.float64)


def _correlations(
    rho: float, generation: ArrayLike, damping: Damping, last: int | None
) -> tuple[Ints, Floats]:
    """Give the generations as integers, and f(i; ρ) for i from 1 to the largest of them."""
    if np.ndim(rho):
        raise ValueError("rho must be one number here.")
    wanted = np.asarray(generation, np.float64)
    if not wanted.size or not (np.isfinite(wanted) & (wanted >= 1) & (wanted % 1 == 0)).all():
        raise ValueError(f"Generations are whole numbers from 1 up, not {generation!r}.")
    top = int(wanted.max())
    if last is not None and last < top:
        raise ValueError(f"last must be at least the largest generation, {top}, not {last!r}.")
    return wanted.astype(np.int64), damped(_rho(rho), np.arange(1, top + 1), damping, last or top)
