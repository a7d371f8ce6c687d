"""Which of two datasets is more strongly correlated."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
import xarray as xr

from ..._codes import COUNT, N_MOMENTS
from ..._errors import TreeDataError, listing, warn
from ..._typing import Floats
from ..angle.statistic import Angle
from ..increments.forest import choose_pair
from ..increments.options import AngleOptions, WedgeKeywords
from ..increments.statistic import MomentStatistic, Results, counts
from ..increments.steps import Moments
from ..inference.fit import Model, Sharing
from ..rho.damping import PATTERNS, Damping
from ..rho.false_peaks import excess
from ..rho.likelihood import Profile, maximise, threshold
from .delta_theta import tidy
from .run import run

DECISIVE = 7.0
"""A damping that raises the log-likelihood by this much is over 1,000 times as likely."""


def compare(
    a: xr.Dataset,
    b: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    damping: Damping = "exponential",
    confidence: float = 0.95,
    normalize: Sharing = "generation",
    by: Hashable | None = None,
    **options: Unpack[WedgeKeywords],
) -> xr.Dataset:
    """Test whether x and y have the same ρ in two independent datasets.

    The verdict rests on `fit`'s model, since bare angles also differ with a tree's depth.

    Parameters
    ----------
    damping, confidence, normalize
        As for `fit`. Its "auto" is not the default here, since it rejects a little too often.
    x, y, by, **options
        As for `delta_theta`. Groups and further dims are matched by label, and those that only one
        dataset has give NaN. Options that only shape the angle leave ρ alone.

    Returns
    -------
    `rho_a`, `rho_b` and their `difference` (a minus b), with its profile interval from `ci_low` to
    `ci_high`; the two-sided `pvalue` of the likelihood ratio; `delta_theta_a` and `delta_theta_b`.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> result = tc.compare(tc.simulate(0.95, seed=1), tc.simulate(0.3, seed=2), "x", "y")
    >>> bool(result.ci_low > 0)
    True
    """
    model = Model(damping, confidence, normalize)
    parsed = AngleOptions.parse(model.keywords(options))
    first = _summary(a, "a", x, y, by, parsed)
    sides = _matched(first, _summary(b, "b", *choose_pair(a, x, y), by, parsed))
    dims = sides[0]["delta_theta"].dims
    moments = [_moments(side.transpose(*dims, "generation")) for side in sides]
    pair = [model.profile(m, parsed) for m in moments]
    _check_damping(model, parsed, moments, pair)

    shape = sides[0]["delta_theta"].shape
    found = _difference(pair[0], pair[1], confidence)
    result = xr.Dataset(
        {name: (dims, values.reshape(shape)) for name, values in found.items()},
        {dim: sides[0][dim].variable for dim in dims if dim in sides[0].indexes},
        sides[0].attrs | model.attrs,
    )
    for name, side in zip("ab", sides, strict=True):
        result[f"delta_theta_{name}"] = side["delta_theta"].variable.transpose(*dims)
    tallies = [counts(m, p.likelihood.n) for m, p in zip(moments, pair, strict=True)]
    for name in tallies[0]:
        result.coords[name] = (dims, tallies[0][name] + tallies[1][name])
    return result


@dataclass(frozen=True)
class _Table(MomentStatistic):
    """The moments themselves."""

    options: AngleOptions

    def finish(self, moments: Moments) -> Results:
        columns = {f"_moment{k}": moments.table[..., k] for k in range(N_MOMENTS)}
        symmetric = np.full(moments.dropped.shape, moments.symmetric)
        return columns | {"_symmetric": symmetric} | counts(moments, moments.table[..., COUNT])

    def review(self, results: Results, single: bool) -> None:
        """The angle's review covers these increments."""


def _summary(
    ds: xr.Dataset,
    name: str,
    x: Hashable | None,
    y: Hashable | None,
    by: Hashable | None,
    options: AngleOptions,
) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"compare takes two datasets, but {name} is a {type(ds).__name__}.")
    try:
        angle = tidy(run(ds, x, y, by, Angle(options)), options)["delta_theta"].variable
        table = run(ds, x, y, by, _Table(options)).assign(delta_theta=angle).compute()
    except TreeDataError as error:
        raise TreeDataError(f"Dataset {name}: {error}") from None
    return table.reset_coords(["n_used", "n_dropped"]).reset_coords(drop=True)


def _matched(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    for dim in (set(a.dims) & set(b.dims)) - {"generation"}:
        if dim not in a.indexes or dim not in b.indexes:
            if a.sizes[dim] != b.sizes[dim]:
                raise TreeDataError(
                    f"{dim!r} has length {a.sizes[dim]} in a and {b.sizes[dim]} in b. Give it "
                    "labels to match by, or select along it."
                )
        elif not a.indexes[dim].isin(b.indexes[dim]).any():
            raise TreeDataError(
                f"No label of {dim!r} is in both datasets: a has {listing(a.indexes[dim])}, and b "
                f"{listing(b.indexes[dim])}. Give them the same labels, or pool each dataset."
            )
    a, b = xr.align(a, b, join="outer", exclude=["generation"])
    return xr.broadcast(a, b, exclude=["generation"])


def _moments(side: xr.Dataset) -> Moments:
    table = np.stack([side[f"_moment{k}"].fillna(0).values for k in range(N_MOMENTS)], -1)
    dropped = side["n_dropped"].fillna(0).values.astype(np.int64)
    symmetric = bool(side["_symmetric"].fillna(False).any())
    return Moments(table, dropped, side["generation"].values, symmetric)


def _difference(a: Profile, b: Profile, confidence: float) -> dict[str, Floats]:
    def common(rho: Floats) -> Floats:
        return a.likelihood(rho) + b.likelihood(rho)

    lacking = a.likelihood.empty | b.likelihood.empty
    joint = common(maximise(common, len(a.rho))[0])
    near_zero = joint - common(np.zeros(len(joint))) < threshold(0.99)
    factor = excess(a.likelihood, b.likelihood, near_zero & ~lacking)
    loss, drop = np.maximum(a.peak + b.peak - joint, 0) / factor, threshold(confidence) * factor
    # The interval holds each difference that can be had for a loss of `drop` between the two.
    shares = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2
    low, high = (
        np.array([a.bound(drop * s, side) - b.bound(drop * (1 - s), -side) for s in shares])
        for side in (-1, 1)
    )
    rho_a, rho_b = (np.where(p.likelihood.empty, np.nan, p.rho) for p in (a, b))
    both = {
        "difference": rho_a - rho_b,
        "ci_low": low.min(0),
        "ci_high": high.max(0),
        "pvalue": np.array([math.erfc(math.sqrt(value)) for value in loss]),
    }
    return {"rho_a": rho_a, "rho_b": rho_b} | {
        name: np.where(lacking, np.nan, values) for name, values in both.items()
    }


def _check_damping(
    model: Model, options: AngleOptions, moments: list[Moments], pair: list[Profile]
) -> None:
    """Warn if another pattern is far more likely, since ρ then varies with a tree's depth."""
    own = pair[0].peak + pair[1].peak
    gains = {}
    for pattern in PATTERNS:
        if pattern == model.damping:
            continue
        a, b = (replace(model, damping=pattern).profile(m, options).peak for m in moments)
        gains[pattern] = np.sum(a + b - own)
    best = max(gains, key=gains.__getitem__)
    if gains[best] > DECISIVE * max(len(own), 1):
        warn(
            f"The damping {best!r} fits these data far better, and under the wrong one a "
            f"difference in depth looks like a difference in ρ. Use damping={best!r}."
        )
