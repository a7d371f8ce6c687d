"""Draw correlations with their intervals: by generation, between relatives, and by lag."""

from collections.abc import Hashable, Iterable
from statistics import NormalDist
from typing import Any, Unpack

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._increments.differences import method_of
from .._increments.options import Given, IncrementKeywords, IncrementOptions, check_share
from .._increments.selection import choose_pair, select
from .._messages import Option
from .._stats.correlation.likelihood import Damping, damped
from .._stats.correlogram import correlogram as lagged
from .._stats.fit import fit
from .._stats.pearson import pearson
from .._stats.relatives import relatives as of_relatives
from .._typing import Floats
from . import common
from .common import LITERAL, Axes, Colormap

_MOST_COUNTS = 16
_MOST_BARS = 150
_MOST_BANDS = 4


def generations(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    ax: Axes | None = None,
    damping: Damping | None = "exponential",
    confidence: float = 0.95,
    legend: bool = True,
    cmap: str | Colormap | None = None,
    by: Hashable | None = None,
    **options: Unpack[IncrementKeywords],
) -> Axes:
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
    contrasts = method_of(select(ds, names, parsed)) == "contrasts"
    labels = _labels(ds, *names)
    result = pearson(ds, *names, by=by, **options)
    common.groups(result, by)  # Too many groups are refused before the work is done.
    if damping is not None:
        model: dict[str, Any] = {"model": "paper", "damping": damping, "confidence": confidence}
        result = result.assign(fit(ds, *names, by=by, **model, **options).data_vars.variables)
        damping = "constant" if contrasts else damping  # Contrasts have no generations.
    groups = {
        label: part.isel(generation=part.n_generation > 0)
        for label, part in common.groups(result.compute(), by).items()
        if part.r.notnull()
    }
    if not groups:
        remedy = f"Leave out {Option('by')} to pool them."
        raise TreeDataError(f"No group of {by!r} has a correlation. {remedy}")

    ax, entries = common.axes(ax, (6.6 if by is None else 7.6, 4.2)), {}
    for label, group, colour, shift in common.styled(groups, cmap):
        r, n = group.r_generation.values, group.n_generation.values
        with np.errstate(divide="ignore"):
            half = NormalDist().inv_cdf((1 + confidence) / 2) / np.sqrt(
                np.where(n > 3, n - 3, np.nan)
            )
            ends = np.tanh(np.arctanh(r) + np.array([-half, half]))
        bars = len(groups) <= _MOST_BANDS and len(r) <= _MOST_BARS
        dots = _draw_points(ax, group.generation.values + shift, r, ends, colour, bars)
        pooled = f"pooled r = {group.r.item():.2f}"
        if by is None:
            entries[dots] = f"r, {100 * confidence:g}% interval" if bars else "r"
            entries[ax.axhline(group.r.item(), c="0.3", ls=":", lw=1.2)] = pooled
        if damping is not None:
            curve = _draw_fit(
                ax, group, damping, len(groups) <= _MOST_BANDS, "C3" if by is None else colour
            )
            low, rho, high = (group[key].item() for key in ("ci_low", "rho", "ci_high"))
            form = ".2f" if high - low > 0.02 else ".3f"
            what = label or (damping if isinstance(damping, str) else "damping")
            entries[curve] = f"{what}: raw ρ = {rho:{form}} ({low:{form}} to {high:{form}})"
        elif by is not None:
            entries[dots] = f"{label}: {pooled}"

    _generation_axis(ax, list(groups.values()), "contrasts" if contrasts else "increments")
    _finish(ax, " and ".join(labels), parsed.given)
    if legend:
        inside = {"loc": "best", "frameon": True, "edgecolor": "0.85"}
        common.legend(ax, entries, by, **inside if by is None else {})
    return ax


def _draw_points(ax: Axes, at: Floats, r: Floats, ends: Floats, colour: Any, bars: bool) -> Any:
    """Draw correlations `r` at the positions `at`, and return the artist for the legend.

    `ends` (2, point) holds the intervals, which are drawn if `bars`. A point without one is hollow.
    """
    few = np.isnan(ends[0])
    if bars:
        ax.vlines(at[~few], ends[0, ~few], ends[1, ~few], [colour], lw=1, gid="bars")
    style: dict[str, Any] = {"c": colour, "ms": 2 if len(at) > _MOST_BARS else 5, "zorder": 3}
    style["rasterized"] = len(at) >= common.RASTER_FROM
    ax.plot(at[few], r[few], "o", mfc="white", gid="few", **style)
    return ax.plot(at[~few], r[~few], "o", gid="points", **style)[0]


def _draw_fit(ax: Axes, result: xr.Dataset, damping: Damping, band: bool, colour: Any) -> Any:
    """Draw the fitted f(i; ρ), with its interval if `band`, and return the curve's artist."""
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


def _generation_axis(ax: Axes, results: list[xr.Dataset], noun: str) -> None:
    """Set up the horizontal axis, with the number of increments under each generation."""
    i = np.concatenate([result.generation.values for result in results])
    margin = max(0.6, np.ptp(i) / 50)
    ax.set(xlim=(i.min() - margin, i.max() + margin), xlabel="generation")
    ax.xaxis.set_major_locator(common.whole_ticks())
    if len(results) == 1 and np.ptp(i) < _MOST_COUNTS:
        counts = results[0].n_generation.values
        ticks = [f"{g}\n({_short(n)})" for g, n in zip(i, counts, strict=True)]
        ax.set_xticks(i, ticks, size="small" if np.ptp(i) < 12 else "x-small")
        ax.set_xlabel(f"generation ({noun})")


def _short(n: int) -> str:
    return str(n) if n < 1000 else f"{n / 1e3:.0f}k" if n < 1e6 else f"{n / 1e6:.1f}M"


def relatives(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    ax: Axes | None = None,
    given: Given = None,
    confidence: float = 0.95,
    legend: bool = True,
    cmap: str | Colormap | None = None,
    by: Hashable | None = None,
) -> Axes:
    """Draw the correlation of each kind of relatives with its interval; return the Axes.

    For one variable, crosses mark what cousins and grandmothers would show if a cell inherited
    from her mother's value alone: r(mother)² × r(sisters), and r(mother)². A point is hollow if
    there are too few pairs for an interval.

    Parameters
    ----------
    x, y, given, confidence
        As in `relatives`.
    ax
        Where to draw. By default a new figure opens.
    legend
        Add the legend.
    cmap
        The colours of the groups.
    by
        A coordinate with up to 20 labels. Each label gets its own points.
    """
    names = _labels(ds, x, y)
    result = of_relatives(ds, x, y, given=given, confidence=confidence, by=by).compute()
    groups = common.groups(result, by)

    ax, entries = common.axes(ax, (7.6, 4.2)), {}
    for label, group, colour, shift in common.styled(groups, cmap):
        at, r, ends = np.arange(4) + shift, group.r.values, np.array([group.ci_low, group.ci_high])
        dots = _draw_points(ax, at, r, ends, colour, bars=True)
        entries[dots] = label or f"r, {100 * confidence:g}% interval"
        if len(names) == 1:
            expected = np.where(np.isnan(r[2:]), np.nan, r[0] ** 2 * np.array([r[1], 1]))
            crosses = ax.plot(at[2:], expected, "x", c="0.2", ms=5, zorder=3, gid="expected")[0]
    if len(names) == 1 and groups:
        entries[crosses] = "if passed on by the\nmother's value alone"

    counts = result.n.sum([] if by is None else [by]).values
    kinds = [kind.replace("-", ",\n") for kind in result.relation.values]
    ax.set_xticks(range(4), [f"{kind}\n({n:,})" for kind, n in zip(kinds, counts, strict=True)])
    ax.set(xlim=(-0.5, 3.5), xlabel="relatives (pairs)")
    _finish(ax, " (elder) and ".join(names), result.attrs.get("given"))
    if legend:
        common.legend(ax, entries, by)
    return ax


def correlogram(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    ax: Axes | None = None,
    lags: int | Iterable[int] | None = None,
    span: int | Iterable[int] | None = None,
    division: bool = True,
    given: Given = None,
    confidence: float = 0.95,
    legend: bool = True,
    cmap: str | Colormap | None = None,
    by: Hashable | None = None,
) -> Axes:
    """Draw r against the lag, with its interval as a band, and return the Axes.

    Each span, and each label of `by`, has a curve. Several spans at one lag give one curve, against
    the span.

    Parameters
    ----------
    x, y, lags, span, division, given, confidence, by
        As in `correlogram`.
    ax, legend, cmap
        As in `plot.relatives`.
    """
    names = _labels(ds, x, y)
    options: dict[str, Any] = {"division": division, "given": given, "confidence": confidence}
    result = lagged(ds, x, y, lags=lags, span=span, by=by, **options).compute()
    along = "span" if "span" in result.dims and result.sizes["lag"] == 1 else "lag"
    curves = common.groups(result.sortby(along), by)
    if along == "lag" and "span" in result.dims:
        curves = {
            f"{label}, span {k}".removeprefix(", "): group.sel(span=k)
            for label, group in curves.items()
            for k in result["span"].values
        }
        common.check_groups("span", len(curves))

    ax, entries = common.axes(ax, (6.0 if len(curves) == 1 else 7.2, 4.0)), {}
    for label, group, colour, _ in common.styled(curves, cmap):
        at, r, low, high = (group[key].values.ravel() for key in (along, "r", "ci_low", "ci_high"))
        if len(at) == 1:
            ax.vlines(at, low, high, [colour], gid="band")
        elif len(curves) <= _MOST_BANDS:
            ax.fill_between(at, low, high, color=colour, alpha=0.18, lw=0, gid="band")
        line = ax.plot(at, r, "o-", c=colour, lw=1.3, ms=4 if len(at) < 30 else 2, gid="points")
        entries[line[0]] = label

    unit, what = result.attrs["unit"], " and ".join(names)
    if along == "span":
        ax.set_xscale("log")
        ax.set_xticks(at, list(map(str, at)))
        ax.minorticks_off()
        ax.set_xlabel(f"span [{unit}], at lag {result['lag'].item()}")
    else:
        ax.xaxis.set_major_locator(common.whole_ticks())
        later = f"; above 0, {names[1]} is later" if len(names) == 2 else ""
        ax.set_xlabel(f"lag [{unit}]{later}", **LITERAL)
        if at.min() < 0 < at.max():
            ax.axvline(0, c="0.8", lw=0.8, zorder=0)
    if span is not None:
        what += ": changes" + ("" if "span" in result.dims else f" over {span}")
    _finish(ax, what, result.attrs.get("given"), top=min(max(ax.get_ylim()[1], 0.25), 1.05))
    ax.set_ylabel(f"correlation, {100 * confidence:g}% interval")
    if legend and len(curves) > 1:
        common.legend(ax, entries, by)
    return ax


def _labels(ds: xr.Dataset, x: Hashable, y: Hashable | None) -> list[str]:
    """Give the labels of x and of any different y, and refuse variables with further dims."""
    names = [name for name in dict.fromkeys([x, y]) if name in ds.variables]
    common.check_single(ds, *names)
    return [common.label(ds, name, units=False) for name in names]


def _finish(ax: Axes, title: str, given: Given, top: float = 1.05) -> None:
    """Write the title, draw the line at 0, and let the vertical axis run from below 0 to `top`."""
    ax.axhline(0, c="0.8", lw=0.8, zorder=0)
    ax.set(ylim=(max(min(ax.get_ylim()[0], -0.05), -1.05), top), ylabel="correlation")
    ax.set_title(title + common.given(given), **LITERAL)
