"""Draw the correlations between relatives, and along lines of descent."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._increments.options import Given
from .._stats.correlogram import correlogram as lagged
from .._stats.relatives import relatives as correlations
from . import common
from .common import LITERAL

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap


def relatives(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    ax: "Axes | None" = None,
    given: Given = None,
    confidence: float = 0.95,
    legend: bool = True,
    cmap: "str | Colormap | None" = None,
    by: Hashable | None = None,
) -> "Axes":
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
        A coordinate with up to 20 labels. Each label gets its group points.
    """
    names = _names(ds, x, y)
    result = correlations(ds, x, y, given=given, confidence=confidence, by=by).compute()
    groups = common.groups(result, by)

    ax = common.axes(ax, (7.6, 4.2))
    entries: list[tuple[Artist, str]] = []
    colours = common.palette(len(groups), cmap)
    for k, (label, group) in enumerate(groups.items()):
        at = np.arange(4) + common.dodge(k, len(groups))
        ax.vlines(at, group.ci_low, group.ci_high, [colours[k]], lw=1.2, gid="bars")
        dots = ax.plot(at, group.r, "o", c=colours[k], gid="points")[0]
        unsure = group.ci_low.isnull().values
        ax.plot(at[unsure], group.r[unsure], "o", c=colours[k], mfc="white", gid="few")
        entries.append((dots, label or f"r, {100 * confidence:g}% interval"))
        if len(names) == 1:
            mother, sisters = group.r.values[:2]
            expected = np.where(group.r[2:].notnull(), mother**2 * np.array([sisters, 1]), np.nan)
            crosses = ax.plot(at[2:], expected, "x", c="0.2", ms=5, gid="expected")[0]
    if len(names) == 1 and groups:
        entries.append((crosses, "if passed on by the\nmother's value alone"))

    counts = result.n.sum([] if by is None else [by]).values
    kinds = [kind.replace("-", ",\n") for kind in result.relation.values]
    ax.set_xticks(range(4), [f"{kind}\n({n:,})" for kind, n in zip(kinds, counts, strict=True)])
    ax.set(xlim=(-0.5, 3.5), xlabel="relatives (pairs)")
    common.frame_correlations(ax)
    ax.set_title(" (elder) and ".join(names) + common.given(result.attrs.get("given")), **LITERAL)
    if legend:
        title = "" if by is None else str(by)
        common.legend(ax, entries, title, **common.BESIDE)
    return ax


def correlogram(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    ax: "Axes | None" = None,
    lags: int | Iterable[int] | None = None,
    span: int | Iterable[int] | None = None,
    division: bool = True,
    given: Given = None,
    confidence: float = 0.95,
    legend: bool = True,
    cmap: "str | Colormap | None" = None,
    by: Hashable | None = None,
) -> "Axes":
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
    names = _names(ds, x, y)
    result = lagged(
        ds, x, y, lags=lags, span=span, division=division, given=given, confidence=confidence, by=by
    ).compute()
    along = "span" if "span" in result.dims and result.sizes["lag"] == 1 else "lag"
    curves = common.groups(result.sortby(along), by)
    if along == "lag" and "span" in result.dims:
        curves = {
            f"{label}, span {k}".removeprefix(", "): group.sel(span=k)
            for label, group in curves.items()
            for k in result["span"].values
        }
        common.check_groups("span", len(curves))

    ax = common.axes(ax, (6.0 if len(curves) == 1 else 7.2, 4.0))
    entries: list[tuple[Artist, str]] = []
    for (label, group), colour in zip(
        curves.items(), common.palette(len(curves), cmap), strict=True
    ):
        at, r, low, high = (group[key].values.ravel() for key in (along, "r", "ci_low", "ci_high"))
        if len(at) == 1:
            ax.vlines(at, low, high, [colour], gid="band")
        elif len(curves) <= 4:
            ax.fill_between(at, low, high, color=colour, alpha=0.18, lw=0, gid="band")
        line = ax.plot(at, r, "o-", c=colour, lw=1.3, ms=4 if len(at) < 30 else 2, gid="points")
        entries.append((line[0], label))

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
    common.frame_correlations(ax, min(max(ax.get_ylim()[1], 0.25), 1.05))
    ax.set_ylabel(f"correlation, {100 * confidence:g}% interval")
    if span is not None:
        what += ": changes" + ("" if "span" in result.dims else f" over {span}")
    ax.set_title(what + common.given(result.attrs.get("given")), **LITERAL)
    if legend and len(curves) > 1:
        common.legend(ax, entries, "" if by is None else str(by), **common.BESIDE)
    return ax


def _names(ds: xr.Dataset, x: Hashable, y: Hashable | None) -> list[str]:
    """Check one variable or two, and word them."""
    names = [x] if y is None or y == x else [x, y]
    common.check_single(ds, *(name for name in names if name in ds.variables))
    return [common.label(ds, name, units=False) for name in names if name in ds.variables]
