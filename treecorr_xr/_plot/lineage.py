"""Draw a forest, coloured by a variable."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, check_choice, nearest
from .._increments.selection import number_labels
from .._messages import Call, Option
from .._model import topology
from .._model.cleaning import without_codes
from .._model.schema import in_time_order, numeric_variables, observed_frames
from .._typing import Array, Bools, Floats, Ints
from . import common, layout
from .common import LITERAL, Axes, Colormap

if TYPE_CHECKING:
    from matplotlib.colors import Normalize

_GREY = "0.7"
_MOST_LABELS = 120
_MOST_STROKES = 50_000
_MOST_STRIPS = 8
_GRID = 600


def tree(
    ds: xr.Dataset,
    var: Hashable | Sequence[Hashable] | None = None,
    *,
    ax: Axes | None = None,
    along: Literal["auto", "clock", "branch_length", "observation", "generation"] = "auto",
    labels: Literal["auto", "tips", "all", "none"] = "auto",
    cmap: str | Colormap | None = None,
    norm: "str | Normalize | None" = None,
    vmin: float | None = None,
    vmax: float | None = None,
    robust: bool = False,
    colorbar: bool = True,
    linewidth: float | None = None,
) -> Axes:
    """Draw the trees from left to right, coloured by `var`, and return the Axes.

    Missing values and generations that were selected away are grey.

    Parameters
    ----------
    var
        A variable or coordinate along `node`: numbers, or text such as a condition. By default
        the only numeric variable; if there are several or none, the bare tree is drawn. Values
        on tips alone also get a strip beside the tips, and a list of up to 8 gives one for each.
    ax
        Where to draw. By default a new figure opens.
    along
        The horizontal axis. "auto" takes the first that the dataset has of "clock",
        "branch_length", "observation" (counted from the root, for series) and "generation". In a
        table with one row per cell, the times of birth and division serve as the clock.
    labels
        Which nodes show their `name`. "auto" names the tips if there is room.
    cmap, norm, vmin, vmax
        The colour scale, as in matplotlib; `norm="log"` suits sizes. By default it ends at most
        three interquartile ranges beyond the quartiles; `norm="linear"` spans all values.
    robust
        Let the scale run from the 2nd to the 98th percentile.
    colorbar
        Add the colour bar, or the legend for text.
    linewidth
        In points. By default it follows from the number of tips.
    """
    check_choice("labels", labels, ("auto", "tips", "all", "none"))
    if not ds.sizes["node"] or not ds.sizes.get("time", 1):
        raise TreeDataError("There is nothing to draw: the dataset has no observations.")
    ds = in_time_order(ds)
    if var is None and len(found := numeric_variables(ds)) == 1:
        var = found[0]
    if labels in ("tips", "all") and "name" not in ds.variables:
        raise TreeDataError(
            f"{Option('labels', labels)} needs the nodes' 'name', and it is absent."
        )
    parent = topology.parent_positions(ds)
    tip = topology.child_counts(parent) == 0
    observed = observed_frames(ds)
    listed = var if isinstance(var, list) else []
    if listed and ("time" in ds.dims or len(listed) > _MOST_STRIPS):
        raise TreeDataError(
            f"Strips show up to {_MOST_STRIPS} variables, with one value per tip. "
            f"For series, take {Call('cycles')} first."
        )
    strips = {name: _values(ds, name, observed) for name in listed}
    var = None if isinstance(var, list) else var
    values, categories = _values(ds, var, observed)
    row, n_tips = layout.rows(ds, parent)
    span = layout.spans(ds, parent, observed, along)

    n_rows = row.max() + 1
    chains = "lineage" in ds.variables and 1 < tip.sum() == (parent < 0).sum() < len(tip)
    room = "name" in ds.variables and tip.sum() <= _MOST_LABELS and not chains
    named = labels in ("tips", "all") or (labels == "auto" and room)
    ax = common.axes(ax, (7.0, float(np.clip(1 + n_rows * 0.1, 3, 13 if named else 5.5))))
    pitch = ax.bbox.height / ax.figure.dpi * 72 / n_rows
    width = float(np.clip(0.7 * pitch, 0.6, 5)) if linewidth is None else linewidth

    edges, shown = span.edges, np.isfinite(values)
    bare = ~(shown | ~observed).all(axis=1) | ~observed.any(axis=1)
    across = np.column_stack([edges[:, 0], row, edges[:, -1], row])[bare]
    forks = pd.Series(row).groupby(parent).agg(["min", "max"]).drop(-1)  # the children's rows
    x = edges[forks.index, -1]
    up = np.column_stack([x, forks["min"], x, forks["max"]])[forks["min"] < forks["max"]]
    _draw_skeleton(ax, np.vstack([across, up]), min(width, 0.9), _GREY if shown.any() else "0.2")

    scale = {"cmap": cmap, "norm": norm, "clim": (vmin, vmax), "robust": robust}
    if shown.any():
        # In a crowded tree, the branches that lead to many tips have room to be thicker.
        widths = np.clip(0.5 * pitch * n_tips, width, max(width, linewidth or 2))
        lines = _draw_values(ax, edges, row, values, widths)
        _colour(lines, values[shown], categories, scale, _GREY)
        # A dot shows the value where the branch is too short to: at a tip, or at no length.
        if "time" not in ds.dims and span.kind != "whole" and pitch > 2:
            dots = shown[:, 0] & (tip | (edges[:, 0] == edges[:, 1]))
            style = {"cmap": lines.get_cmap(), "norm": lines.norm, "zorder": 3, "lw": 0}
            ax.scatter(edges[dots, 1], row[dots], (1.4 * width) ** 2, values[dots, 0], **style)
        if colorbar:
            _key(ax, lines, common.label(ds, var), categories)
        if "time" not in ds.dims and not tip.all() and not shown[~tip].any():
            strips = {var: (values, categories)}

    _frame(ax, span, n_rows)
    for k, (name, (values, categories)) in enumerate(strips.items()):
        strip = _draw_strip(ax, row[tip], values[tip, 0], common.label(ds, name, units=False))
        _colour(strip, values[tip & np.isfinite(values[:, 0])], categories, scale, "none")
        if colorbar and listed:
            place = 1.03, 1 - (k + 0.9) / len(strips), 0.025, 0.8 / len(strips)
            _key(ax, strip, common.label(ds, name), categories, ax.inset_axes(place))
    if strips:
        edges[tip, -1] = ax.get_xlim()[1]
    _name_lineages(ax, ds, parent, row, pitch)
    if named and (labels != "auto" or pitch >= 4):
        size = float(np.clip(pitch * (0.55 if labels == "all" else 0.95), 4, 9))
        names, at = ds.name.values, np.where(tip, edges[:, -1], (edges[:, 0] + edges[:, -1]) / 2)
        nodes = np.flatnonzero((tip | (labels == "all")) & (names != ""))
        _write_names(ax, [(str(names[k]), (at[k], row[k]), tip[k]) for k in nodes], size, width)
    return ax


def _values(ds: xr.Dataset, var: Hashable | None, observed: Bools) -> tuple[Floats, Array | None]:
    """Give the numbers (node, time) to colour by and, for text, the categories that they code."""
    if var is None:
        return np.full(observed.shape, np.nan), None
    choices = [name for name, variable in ds.variables.items() if "node" in variable.dims]
    if var not in choices:
        raise TreeDataError(f"The nodes have no variable {var!r}. {nearest(var, choices)}")
    common.check_single(ds, var)
    variable = without_codes(ds.variables[var]).transpose("node", ...)
    values, categories = variable.values.reshape(len(observed), -1), None
    if values.dtype.kind not in "iuf" or var == "lineage":
        codes, categories = number_labels(values.ravel())
        values = np.where(codes < 0, np.nan, codes).reshape(values.shape)
    counted = np.isin(ds.node_generation.values, ds.generation.values)
    return np.where(observed & counted[:, None], values.astype(np.float64), np.nan), categories


def _draw_skeleton(ax: Axes, ends: Floats, width: float, colour: str) -> None:
    """Draw the uncoloured lines. Each row of `ends` holds x0, y0, x1 and y1."""
    from matplotlib.collections import LineCollection

    # A point of NaN parts each line from the next.
    points = np.pad(ends, [(0, 0), (0, 2)], constant_values=np.nan).reshape(-1, 2)
    # Many lines to a path are quick to draw, but too many overflow the renderer.
    paths = [points[start : start + 3000] for start in range(0, len(points), 3000)]
    lines = LineCollection(paths, linewidths=width, colors=colour, capstyle="projecting", zorder=1)
    lines.set_rasterized(len(ends) >= common.RASTER_FROM)
    ax.add_collection(lines, autolim=False)


def _draw_values(ax: Axes, edges: Floats, row: Floats, values: Floats, widths: Floats) -> Any:
    """Draw a stroke for each value (node, time), between two of its node's edges."""
    from matplotlib.collections import LineCollection

    node, time = np.nonzero(np.isfinite(values))
    x0, x1, y = edges[node, time], edges[node, time + 1], row[node]
    if len(node) > _MOST_STROKES:
        # Most would be covered. Each cell of a fine grid keeps one of those that start in it,
        # taken at random, and the long strokes all stay.
        left, step = edges.min(), np.ptp(edges) / _GRID or 1.0
        first, last = np.floor((x0 - left) / step), np.ceil((x1 - left) / step)
        level = (y / (row.max() + 1) * _GRID).astype(int)
        order = np.random.default_rng(0).permutation(len(node))
        grid = np.full((_GRID, _GRID + 1), -1)
        grid[level[order], first[order].astype(int)] = order
        kept = np.union1d(grid[grid >= 0], np.flatnonzero(last - first > _GRID / 10))
        node, time = node[kept], time[kept]
        y = y[kept] if row.max() < _GRID else (level[kept] + 0.5) / _GRID * (row.max() + 1)
        x0, x1 = left + step * first[kept], left + step * last[kept]
    strokes: Any = np.stack([x0, y, x1, y], axis=1).reshape(-1, 2, 2)
    lines = LineCollection(strokes, linewidths=widths[node].tolist(), capstyle="butt", zorder=2)
    lines.set(array=values[node, time], rasterized=len(node) >= common.RASTER_FROM)
    lines.set_antialiased(values.shape[1] == 1)  # Or the frames of a series would show seams.
    ax.add_collection(lines, autolim=False)
    return lines


def _draw_strip(ax: Axes, row: Floats, values: Floats, name: str) -> Any:
    """Draw the tips' values as a column of colours on the right, and return its artist."""
    low, left = ax.get_xlim()
    right, cells = left + (left - low) / 25, np.full((int(row.max()) + 1, 1), np.nan)
    cells[row.astype(int), 0] = values
    many = len(row) >= common.RASTER_FROM
    strip = ax.pcolormesh([left, right], np.arange(len(cells) + 1) - 0.5, cells, rasterized=many)
    style: dict[str, Any] = {"rotation": 90, "ha": "center", "va": "bottom", "size": "small"}
    ax.text((left + right) / 2, 1, name, transform=ax.get_xaxis_transform(), **style, **LITERAL)
    _widen(ax, right + (right - left) / 8)
    return strip


def _colour(marks: Any, values: Floats, categories: Array | None, scale: Any, missing: str) -> None:
    """Colour some marks by numbers or by categories. `scale` has the options of `tree`."""
    from matplotlib.colors import ListedColormap

    if categories is not None:
        n = max(len(categories), 1)
        marks.set(cmap=ListedColormap(common.palette(n, scale["cmap"])), clim=(-0.5, n - 0.5))
    elif values.size:
        marks.set(cmap=scale["cmap"], norm=scale["norm"])
        marks.set(cmap=marks.get_cmap().with_extremes(bad=missing), clim=scale["clim"])
        low, lower, upper, high = np.percentile(values, [2, 25, 75, 98])
        if scale["robust"]:
            values = np.array([low, high])
        elif scale["norm"] is None and upper > lower:  # A few values must not take all the colours.
            values = values.clip(4 * lower - 3 * upper, 4 * upper - 3 * lower)
        marks.norm.autoscale_None(values)


def _key(ax: Axes, marks: Any, title: str, categories: Array | None, cax: Any = None) -> None:
    """Add a colour bar, or a legend for `categories`, beside the axes or in `cax`."""
    if categories is None:
        values, (low, high) = marks.get_array(), marks.get_clim()
        below, above = values.min() < low, values.max() > high
        extend = ("neither", "min", "max", "both")[bool(below) + 2 * bool(above)]
        bar = ax.figure.colorbar(marks, cax, ax, extend=extend, **{} if cax else common.BAR)
        bar.set_label(title, **LITERAL)
        return
    if cax:
        cax.set_axis_off()
    if len(categories) <= common.MOST_CATEGORIES:
        colour = marks.get_cmap()
        entries = {common.sample(colour(k)): str(name) for k, name in enumerate(categories)}
        common.legend(
            cax or ax, entries, title, loc="center left", bbox_to_anchor=(-1 if cax else 1, 0.5)
        )


def _frame(ax: Axes, span: layout.Spans, n_rows: float) -> None:
    """Set the limits, the label and the ticks of the axes."""
    from matplotlib import dates

    low, high = span.edges.min(), span.edges.max()
    margin = (high - low) / 80 or 0.5
    ax.set_xlim(low - margin, high + margin)
    ax.set_ylim(n_rows - 0.2 + n_rows / 100, -0.8 - n_rows / 100)
    ax.set_xlabel(span.label, **LITERAL)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    if span.kind == "dates":
        locator = dates.AutoDateLocator()  # type: ignore[no-untyped-call]
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif span.kind == "whole":
        ax.xaxis.set_major_locator(common.whole_ticks())


def _name_lineages(ax: Axes, ds: xr.Dataset, parent: Ints, row: Floats, pitch: float) -> None:
    """Label up to 30 lineages on the vertical axis. `pitch` is the height of a row in points."""
    if "lineage" not in ds.variables:
        return
    root = parent < 0
    middle = pd.Series(row[root]).groupby(ds.lineage.values[root]).mean()
    if 1 < len(middle) <= 30:
        ticks: dict[float, str] = {}
        for name, at in middle.sort_values().items():
            if (at - max(ticks, default=-np.inf)) * pitch >= 7:  # Else it would cover the last.
                ticks[at] = str(name)
        ax.set_yticks(list(ticks), list(ticks.values()), size="small", **LITERAL)
        ax.tick_params(axis="y", length=0)
        ax.set_ylabel("lineage")


def _write_names(ax: Axes, names: list[tuple[str, Any, bool]], size: float, width: float) -> None:
    """Write each name at its point: after the branch if it is a tip's, and otherwise above it."""
    style: dict[str, Any] = {"textcoords": "offset points", "size": size, **LITERAL}
    low, right = ax.get_xlim()
    for name, point, is_tip in names:
        if is_tip:
            text = ax.annotate(name, point, (width + 1, 0), va="center_baseline", **style)
            pixels = text.get_window_extent().width + (width + 1) * ax.figure.dpi / 72
            right = max(right, low + (point[0] - low) / (1 - min(pixels / ax.bbox.width, 0.4)))
        else:
            ax.annotate(name, point, (0, width / 2), ha="center", va="bottom", **style)
    _widen(ax, right)


def _widen(ax: Axes, right: float) -> None:
    """Extend the horizontal axis to `right`, without ticks or a spine along the new part."""
    low, high = ax.spines["bottom"].get_bounds() or ax.get_xlim()
    ax.set_xticks([tick for tick in ax.get_xticks() if low <= tick <= high])
    ax.spines["bottom"].set_bounds(low, high)
    ax.set_xlim(low, right)
