"""Draw each generation's correlation, and the damping fitted to them."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._increments.differences import method_of
from .._increments.options import IncrementKeywords, IncrementOptions, check_share
from .._increments.selection import choose_pair, select
from .._messages import Option
from .._stats.correlation.likelihood import Damping, damped
from .._stats.fit import fit as fit_rho
from .._stats.pearson import pearson
from . import common
from .common import LITERAL

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_MOST_COUNTS = 16
_MOST_BARS = 150


def generations(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    ax: "Axes | None" = None,
    damping: Damping | None = "exponential",
    confidence: float = 0.95,
    legend: bool = True,
    cmap: "str | Colormap | None" = None,
    by: Hashable | None = None,
    **options: Unpack[IncrementKeywords],
) -> "Axes":
    """Draw the increments' correlation in each generation with the fitted f(i; ρ); return the Axes.

    The points are those of `pearson`, with Fisher's interval, and hollow where there are too few
    increments for one. The dotted line is the pooled r. The curve and its band are those of
    `fit(model="paper")`. Like the points, they describe the increments as they were measured.

    Parameters
    ----------
    x, y
        Two variables. They may be left out if there are exactly two numeric ones.
    ax
        Where to draw. By default a new figure opens.
    damping
        As in `fit`, or None for no curve.
    confidence
        The level of the bars and the band.
    legend
        Add the legend.
    cmap
        The colours of the groups.
    by
        A coordinate with up to 20 labels. Each label gets its own points and curve.
    **options
        `increments`, `division`, `brownian`, `given` and `normalize`, as in `delta_theta`.
    """
    check_share("confidence", confidence)
    names = choose_pair(ds, x, y)
    parsed = IncrementOptions.parse(options)
    selection = select(ds, names, parsed)
    common.check_single(ds, *names)
    contrasts = method_of(selection) == "contrasts"
    groups = _results(ds, names, damping, confidence, by, options)
    if contrasts and damping is not None:
        damping = "constant"  # As in `fit`: contrasts have no generations to be damped over.

    ax = common.axes(ax, (6.6 if by is None else 7.6, 4.2))
    entries: list[tuple[Artist, str]] = []
    colours = common.palette(len(groups), cmap)
    for k, (name, result) in enumerate(groups.items()):
        shift, detail = common.dodge(k, len(groups)), len(groups) <= 4
        dots = _draw_points(ax, result, confidence if detail else None, shift, colours[k])
        pooled = f"pooled r = {result.r.item():.2f}"
        if by is None:
            bars = f", {100 * confidence:g}% interval" * (result.generation.size <= _MOST_BARS)
            entries.append((dots, "r" + bars))
            entries.append((ax.axhline(result.r.item(), c="0.3", ls=":", lw=1.2), pooled))
        if damping is not None:
            curve = _draw_fit(ax, result, damping, detail, "C3" if by is None else colours[k])
            low, rho, high = (result[key].item() for key in ("ci_low", "rho", "ci_high"))
            form = ".2f" if high - low > 0.02 else ".3f"
            fitted = f"ρ = {rho:{form}} ({low:{form}} to {high:{form}})"
            pattern = damping if isinstance(damping, str) else "damping"
            entries.append((curve, f"{pattern if by is None else name}: raw {fitted}"))
        elif by is not None:
            entries.append((dots, f"{name}: {pooled}"))

    _frame(ax, list(groups.values()), "contrasts" if contrasts else "increments")
    x, y = (common.label(ds, name, units=False) for name in names)
    ax.set_title(f"{x} and {y}{common.given(parsed.given)}", **LITERAL)
    if legend and by is None:
        common.legend(ax, entries, loc="best", frameon=True, edgecolor="0.85")
    elif legend:
        common.legend(ax, entries, str(by), **common.BESIDE)
    return ax


def _results(
    ds: xr.Dataset,
    names: tuple[Hashable, Hashable],
    damping: Damping | None,
    confidence: float,
    by: Hashable | None,
    options: IncrementKeywords,
) -> dict[str, xr.Dataset]:
    """Give what `pearson` and `fit` say of each group."""
    result = pearson(ds, *names, by=by, **options)
    common.groups(result, by)  # Too many groups are refused before the work is done.
    result = result.compute()
    if damping is not None:
        model: dict[str, Any] = {"model": "paper", "damping": damping, "confidence": confidence}
        fit = fit_rho(ds, *names, by=by, **model, **options).compute()
        result = result.assign({name: array.variable for name, array in fit.items()})
    groups = {
        label: part.isel(generation=part.n_generation > 0)
        for label, part in common.groups(result, by).items()
        if part.r.notnull()
    }
    if not groups:
        raise TreeDataError(
            f"No group of {by!r} has a correlation. Leave out {Option('by')} to pool them."
        )
    return groups


def _draw_points(
    ax: "Axes", result: xr.Dataset, confidence: float | None, shift: float, colour: Any
) -> "Artist":
    """Draw each generation's r, with Fisher's interval unless `confidence` is None."""
    from scipy.special import ndtri

    at, r, n = result.generation.values + shift, result.r_generation.values, result.n_generation
    enough, crowded = n.values > 3, len(at) > _MOST_BARS
    if confidence is not None and not crowded:
        with np.errstate(divide="ignore"):
            z, half = np.arctanh(r[enough]), ndtri((1 + confidence) / 2) / np.sqrt(n[enough] - 3)
        ax.vlines(at[enough], np.tanh(z - half), np.tanh(z + half), [colour], lw=1, gid="bars")
    style: dict[str, Any] = {"c": colour, "ms": 2 if crowded else 5, "zorder": 3}
    style["rasterized"] = len(at) >= common.RASTER_FROM
    ax.plot(at[~enough], r[~enough], "o", mfc="white", gid="few", **style)
    return ax.plot(at[enough], r[enough], "o", gid="points", **style)[0]


def _draw_fit(
    ax: "Axes", result: xr.Dataset, damping: Damping, band: bool, colour: Any
) -> "Artist":
    """Draw the fitted f(i; ρ), with its band if wanted."""
    used = result.isel(generation=result.std_x.notnull())
    i, f = used.generation.values, used.correlation.values
    ends = np.array([[result.ci_low.item()], [result.ci_high.item()]])
    low, high = damped(ends, i, damping, i.max(initial=1))
    at = i.astype(np.float64)
    if len(i) == 1:  # A curve through one point would not show.
        at, f, low, high = at + np.array([-0.3, 0.3]), *np.repeat([f, low, high], 2, axis=1)
    if band:
        ax.fill_between(at, low, high, color=colour, alpha=0.15, lw=0, gid="band")
    return ax.plot(at, f, c=colour, lw=1.5, zorder=4, gid="fit")[0]


def _frame(ax: "Axes", results: list[xr.Dataset], noun: str) -> None:
    """Set up the axes, with the number of increments under each generation if they fit."""
    i = np.concatenate([result.generation.values for result in results])
    margin = max(0.6, np.ptp(i) / 50)
    ax.set(xlim=(i.min() - margin, i.max() + margin), xlabel="generation")
    common.frame_correlations(ax)
    ax.xaxis.set_major_locator(common.whole_ticks())
    if len(results) == 1 and np.ptp(i) < _MOST_COUNTS:
        counts = results[0].n_generation.values
        ticks = [f"{g}\n({_short(n)})" for g, n in zip(i, counts, strict=True)]
        ax.set_xticks(i, ticks, size="small" if np.ptp(i) < 12 else "x-small")
        ax.set_xlabel(f"generation ({noun})")


def _short(n: int) -> str:
    return str(n) if n < 1000 else f"{n / 1e3:.0f}k" if n < 1e6 else f"{n / 1e6:.1f}M"
