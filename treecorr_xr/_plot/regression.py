"""Draw a regression: the points, and each line with its band."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._increments.selection import groups_in
from .._model.arguments import with_arrays_named
from .._stats.regression import regress
from .._stats.regression.design import Values, Variable, design_of
from .._typing import Floats, Ints
from . import common
from .common import LITERAL

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap


def regression(
    ds: xr.Dataset,
    /,
    y: Variable,
    x: Variable | Sequence[Variable | tuple[Variable, ...]],
    *,
    ax: "Axes | None" = None,
    residuals: bool = False,
    legend: bool = True,
    cmap: "str | Colormap | None" = None,
    by: Hashable | None = None,
    **options: Any,
) -> "Axes":
    """Draw y against the first numeric predictor, with the line and its band; return the Axes.

    Each level of the factors, and each label of `by`, has a colour and a line. Further numeric
    predictors are held at their means, and the points are adjusted to those; but a function
    of the first, such as its square, bends the line. With factors alone, each level has its fitted
    mean and interval. On tips the line need not pass through the middle of the points, since a
    large clade counts for less than its size.

    Parameters
    ----------
    y, x, by, **options
        As in `regress`.
    residuals
        Draw the residuals against the fitted values instead.
    ax, legend, cmap
        As in `plot.relatives`.
    """
    ds, _, named = with_arrays_named(ds, [], {"by": by})
    by = named["by"]
    design = design_of(ds, y, x, options.get("intercept", True))
    common.check_single(design.selection.ds, *design.selection.names)
    if not design.variables:
        raise TreeDataError("There is no predictor to draw the response against. Name one.")
    result = regress(ds, y, x, by=by, **options)
    fits, used = common.groups(result, by), np.flatnonzero(np.isfinite(result["residual"].values))
    along, *others = sorted(design.variables.values(), key=lambda v: v.levels is not None)
    numbers = {v.label: v.values[0, used] for v in others if v.levels is None}
    known, first, place = np.unique(along.values[0, used], return_index=True, return_inverse=True)
    tied = {label: v[first] for label, v in numbers.items() if _is_curve(v, first, place)}
    held = {label: v.mean() for label, v in numbers.items() if label not in tied}
    factors = [v for v in others if v.levels is not None]
    if by is not None:
        groups = groups_in(ds, by)
        fits = {str(label): fits[str(label)] for label in groups.labels}
        factors.append(Values(str(by), np.repeat(*groups.runs[0])[None], list(fits)))
    codes = np.array([0 * used, *(v.values[0, used] for v in factors)], np.int64).T
    kinds, kind = np.unique(codes, axis=0, return_inverse=True)
    title = ", ".join(v.label for v in factors)
    common.check_groups(title, len(kinds))

    def matrix_at(at: Floats, fixed: dict[str, Any]) -> Floats:
        values = fixed | {label: v[np.searchsorted(known, at)] for label, v in tied.items()}
        return design.matrix({k: v + 0 * at for k, v in (values | {along.label: at}).items()})

    ax = common.axes(ax, (7.4 if factors else 5.4, 4.2))
    style: dict[str, Any] = {"lw": 0, "rasterized": len(used) >= common.RASTER_FROM}
    style |= {
        "s": np.clip(250 / len(used) ** 0.5, 3, 22),
        "alpha": 0.6 if len(used) < 2000 else 0.25,
    }
    entries: list[tuple[Artist, str]] = []
    heights = []
    for k, colour in enumerate(common.palette(len(kinds), cmap)):
        rows, own = used[kind.ravel() == k], list(zip(factors, kinds[k, 1:], strict=True))
        words = [(v.levels or [])[code] for v, code in own]
        fit, text = fits["" if by is None else words[-1]], ", ".join(words)
        at, height = result["fitted"].values[rows], result["residual"].values[rows]
        if not residuals:
            at, fixed = along.values[0, rows], held | {v.label: code for v, code in own}
            grid = np.unique(at) if along.levels or tied else np.linspace(at.min(), at.max(), 50)
            height = height + _estimate(fit, matrix_at(at, fixed))[1]
            matrix = matrix_at(grid, fixed)
            low, mean, high = _estimate(fit, matrix)
            dark: Any = np.append(0.7 * colour[:3], 1)
            if along.levels:
                shift, room = 2 * common.dodge(k, len(kinds)), 0.2 / len(kinds)
                at = at + shift + np.random.default_rng(0).uniform(-room, room, len(at))
                ax.vlines(grid + shift, low, high, [dark], zorder=3, gid="band")
                ax.plot(grid + shift, mean, "_", c=dark, ms=16, mew=2, gid="fit")
            elif np.ptp(grid):
                ax.fill_between(grid, low, high, color=colour, alpha=0.15, lw=0, gid="band")
                ax.plot(grid, mean, c=dark, lw=1.6, gid="fit")
                slope = _estimate(fit, (matrix[-1:] - matrix[:1]) / np.ptp(grid)).ravel()
                text += ("\n" * bool(text) + _worded(*slope)) * (not tied)
            heights.append(mean)
        heights.append(height)
        ax.scatter(at, height, color=colour, gid="points", **style)
        entries.append((common.dot(colour), text))

    least, most = np.quantile(np.concatenate(heights), [0, 1])
    # The band of a small group must not flatten all the rest.
    ax.set_ylim(*np.clip(ax.get_ylim(), 1.5 * least - most / 2, 1.5 * most - least / 2))
    across, up = (
        common.label(ds, v.label) if v.label in ds.variables else v.label
        for v in (along, design.response)
    )
    if residuals:
        ax.axhline(0, c="0.5", lw=0.8)
        across, up = f"fitted {up}", "residual"
    elif along.levels:
        ax.set_xticks(range(len(along.levels)), along.levels, **LITERAL)
        ax.tick_params("x", rotation=90 * (len(along.levels) * max(map(len, along.levels)) > 45))
        ax.set_xlim(-0.6, len(along.levels) - 0.4)
    ax.set_xlabel(across, **LITERAL)
    ax.set_ylabel(up + f", at the mean {', '.join(held)}" * bool(held and not residuals), **LITERAL)
    heading = [entries[0][1] * (not factors), f"{len(used):,} {result.attrs['data']}"]
    if by is None and result.attrs["model"] == "lambda":
        heading.append(f"λ = {result['pagel_lambda'].item():.2f}")
    ax.set_title(", ".join(filter(None, heading)), **LITERAL)
    if legend and factors:
        common.legend(ax, entries, title, **common.BESIDE)
    return ax


def _is_curve(values: Floats, first: Ints, place: Ints) -> bool:
    """Tell whether values are a function, with few turns, of those that `np.unique` has sorted."""
    rises = np.diff(values[first])
    turns = np.count_nonzero(np.diff(np.sign(rises[rises != 0])))
    smooth = np.count_nonzero(rises) >= 11 and turns <= 2
    return bool(smooth and np.allclose(values[first][place], values))


def _worded(low: float, slope: float, high: float) -> str:
    """Give the digits that the interval's width supports."""
    width = high - low
    form = f"z,.{max(1 - int(np.floor(np.log10(width))), 0)}f" if 1e-5 < width < 1e7 else ".4g"
    return f"slope {slope:{form}} ({low:{form}} to {high:{form}})"


def _estimate(fit: xr.Dataset, matrix: Floats) -> Floats:
    """Give the low end, the value and the high end of each row's sum of coefficients."""
    from scipy.special import stdtrit

    value = matrix @ np.nan_to_num(fit["coefficient"].values)  # A group may lack a level.
    variance = (matrix @ np.nan_to_num(fit["covariance"].values) * matrix).sum(1)
    df = np.nanmin(fit["df"].values[matrix.any(0)], initial=np.inf)
    half = stdtrit(df, (1 + fit.attrs["confidence"]) / 2) * np.sqrt(variance)
    return np.array([value - half, value, value + half])
