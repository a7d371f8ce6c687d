"""Draw a regression: the points, and each line with its band."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError
from .._increments.selection import groups_in
from .._model.arguments import with_arrays_named
from .._stats.regression import regress
from .._stats.regression.design import Variable, design_of
from .._typing import Floats
from . import common
from .common import LITERAL, Axes, Colormap


def regression(
    ds: xr.Dataset,
    /,
    y: Variable,
    x: Variable | Sequence[Variable | tuple[Variable, ...]],
    *,
    ax: Axes | None = None,
    residuals: bool = False,
    legend: bool = True,
    cmap: str | Colormap | None = None,
    by: Hashable | None = None,
    **options: Any,
) -> Axes:
    """Draw y against the first numeric predictor, with the line and its band; return the Axes.

    Each level of the factors, and each label of `by`, has a colour and a line. Further numeric
    predictors are held at their means, and the points are adjusted to those; but a function
    of the first, such as its square, bends the line. With factors alone, each level has its fitted
    mean and interval. A two-valued response has the curve of its probability, and its points stay
    at 0 and 1. On tips the line need not pass through the middle of the points, since a large clade
    counts for less than its size.

    Parameters
    ----------
    y, x, by, **options
        As in `regress`.
    residuals
        Draw the residuals against the fitted values instead.
    ax, legend, cmap
        As in `plot.relatives`.
    """
    from scipy.special import expit

    ds, _, named = with_arrays_named(ds, [], {"by": by})
    by, (design, selection) = named["by"], design_of(ds, y, x, options.get("intercept", True))
    common.check_single(selection.ds, *selection.names)
    response, *labels = design.labels
    if not labels:
        raise TreeDataError("There is no predictor to draw the response against. Name one.")
    result = regress(ds, y, x, by=by, **options).compute()
    fits, used = common.groups(result, by), np.isfinite(result["residual"].values)
    table = pd.DataFrame(np.array([v.values[used] for v in selection.values], float).T)
    table.columns, logistic = design.labels, design.level_one is not None

    # Predictors beside the first number are factors, functions of that number, or held constant.
    along, *others = sorted(labels, key=lambda label: label in design.levels)
    levels, factors = design.levels.get(along), [k for k in others if k in design.levels]
    tied = [k for k in others if k not in factors and _is_curve(table[k], table[along])]
    held = {k: table[k].mean() for k in others if k not in factors + tied}
    keys = [
        pd.Categorical(np.take(design.levels[k], table[k].astype(int)), design.levels[k])
        for k in factors
    ]
    if by is not None:
        groups = groups_in(ds, by)
        keys.append(pd.Categorical(groups.labels[np.repeat(*groups.runs[0])[used]]))
    parts = dict(list(table.groupby(keys, observed=True))) if keys else {(): table}
    title = ", ".join(factors + [str(by)] * (by is not None))
    common.check_groups(title, len(parts))

    def matrix(rows: pd.DataFrame) -> Floats:
        return design.matrix(rows.assign(**held)[labels].to_numpy().T)

    ax = common.axes(ax, (7.4 if keys else 5.4, 4.2))
    style: dict[str, Any] = {"lw": 0, "rasterized": len(table) >= common.RASTER_FROM}
    style["s"] = np.clip(250 / len(table) ** 0.5, 3, 22)
    style["alpha"] = 0.6 if len(table) < 2000 else 0.25
    entries, heights = {}, []
    for key, rows, colour, shift in common.styled(parts, cmap):
        fit, text = fits["" if by is None else str(key[-1])], ", ".join(map(str, key))
        at, height = (result[name].values[used][rows.index] for name in ("fitted", "residual"))
        if not residuals:
            at, grid = rows[along].to_numpy(), rows.drop_duplicates(along).sort_values(along)
            height = rows[response] if logistic else height + _estimate(fit, matrix(rows))[1]
            if not levels and not tied:
                grid = grid.iloc[[0] * 50].assign(**{along: np.linspace(at.min(), at.max(), 50)})
            place, line = grid[along].to_numpy(), _estimate(fit, matrix(grid))
            low, mean, high = expit(line) if logistic else line
            dark: Any = np.append(0.7 * colour[:3], 1)
            if levels:
                shift, room = 2 * shift, 0.2 / len(parts)
                at = at + shift + np.random.default_rng(0).uniform(-room, room, len(at))
                ax.vlines(place + shift, low, high, [dark], zorder=3, gid="band")
                ax.plot(place + shift, mean, "_", c=dark, ms=16, mew=2, gid="fit")
            elif np.ptp(place):
                ax.fill_between(place, low, high, color=colour, alpha=0.15, lw=0, gid="band")
                ax.plot(place, mean, c=dark, lw=1.6, gid="fit")
                rise = np.diff(matrix(grid)[[0, -1]], axis=0) / np.ptp(place)
                slope = _worded("log odds" if logistic else "slope", *_estimate(fit, rise).ravel())
                text += ("\n" * bool(text) + slope) * (not tied)
            heights.append(mean)
        heights.append(height)
        ax.scatter(at, height, color=colour, gid="points", **style)
        entries[common.sample(colour)] = text

    least, most = np.quantile(np.concatenate(heights), [0, 1])
    # The band of a small group must not flatten all the rest.
    ax.set_ylim(*np.clip(ax.get_ylim(), 1.5 * least - most / 2, 1.5 * most - least / 2))
    across, up = (common.label(ds, k) if k in ds.variables else k for k in (along, response))
    up = f"probability that {up} is {design.level_one}" if logistic else up
    if residuals:
        ax.axhline(0, c="0.5", lw=0.8)
        across, up = f"fitted {up}", "residual"
    elif levels:
        ax.set_xticks(range(len(levels)), levels, **LITERAL)
        ax.tick_params("x", rotation=90 * (len(levels) * max(map(len, levels)) > 45))
        ax.set_xlim(-0.6, len(levels) - 0.4)
    ax.set_xlabel(across, **LITERAL)
    ax.set_ylabel(up + f", at the mean {', '.join(held)}" * bool(held and not residuals), **LITERAL)
    heading = ["" if keys else text, f"{len(table):,} {result.attrs['data']}"]
    if by is None and result.attrs["model"] == "lambda":
        heading.append(f"λ = {result['pagel_lambda'].item():.2f}")
    ax.set_title(", ".join(filter(None, heading)), **LITERAL)
    if legend and keys:
        common.legend(ax, entries, title)
    return ax


def _is_curve(values: "pd.Series[float]", along: "pd.Series[float]") -> bool:
    """Tell whether a predictor is a smooth function of the predictor `along`, like its square."""
    curve = values.groupby(along).first()
    rises = np.diff(curve)
    turns = np.count_nonzero(np.diff(np.sign(rises[rises != 0])))
    smooth = np.count_nonzero(rises) >= 11 and turns <= 2
    return bool(smooth and np.allclose(curve[along], values))


def _worded(name: str, low: float, slope: float, high: float) -> str:
    """Format an estimate as "slope 1.23 (1.05 to 1.41)", with the digits that suit its interval."""
    width = high - low
    form = f"z,.{max(1 - int(np.floor(np.log10(width))), 0)}f" if 1e-5 < width < 1e7 else ".4g"
    return f"{name} {slope:{form}} ({low:{form}} to {high:{form}})"


def _estimate(fit: xr.Dataset, matrix: Floats) -> Floats:
    """Give `matrix` (row, term) times the coefficients, as (3, row): low end, value, high end."""
    from scipy.special import stdtrit

    value = matrix @ np.nan_to_num(fit["coefficient"].values)  # A group may lack a level.
    variance = (matrix @ np.nan_to_num(fit["covariance"].values) * matrix).sum(1)
    terms = matrix.any(0) & fit["coefficient"].notnull().values
    df = fit["df"].values[terms].min(initial=np.inf)
    half = stdtrit(df, (1 + fit.attrs["confidence"]) / 2) * np.sqrt(variance)
    return np.array([value - half, value, value + half])
