"""Draw the points behind Δθ, and the wedge that it measures."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._increments.options import AngleKeywords, AngleOptions
from .._increments.selection import choose_pair, groups_in, select
from .._messages import Option
from .._stats.angle.delta_theta import Cloud, cloud
from .._typing import Floats, Ints
from ..theory import quantile_ellipse
from . import common
from .common import LITERAL, Axes, Colormap

_MOST_GENERATIONS = 12  # in a legend, and with an ellipse
_FEWEST_FOR_ELLIPSE = 5
_MOST_RINGS = 60
_EDGE = "#c2410c"
_NOUNS = {"difference": "increment", "ratio": "ratio", "raw": "value", "contrasts": "contrast"}


def angle(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    ax: Axes | None = None,
    ellipses: bool = True,
    side_points: bool = True,
    legend: bool = True,
    cmap: str | Colormap | None = None,
    by: Hashable | None = None,
    **options: Unpack[AngleKeywords],
) -> Axes:
    """Draw the normalised increments and the wedge whose width is Δθ, and return the Axes.

    Both axes have one scale, so the angle on the page is the angle measured. Points far from the
    rest lie beyond the frame, and a note counts them.

    Parameters
    ----------
    x, y
        Two variables. They may be left out if there are exactly two numeric ones.
    ax
        Where to draw. By default a new figure opens.
    ellipses
        Draw the 1 - α ellipse of each generation with five points or more; of 12 at most.
    side_points
        Mark the points that the edges of the windows pass through.
    legend
        Add the legend, and for over 12 generations a colour bar.
    cmap
        The colours of the generations, or of the groups.
    by
        A coordinate with up to 20 labels. Each label gets a colour, a wedge and one ellipse.
    **options
        Those of `delta_theta`, such as `division=False`.
    """
    names = choose_pair(ds, x, y)
    select(ds, names, AngleOptions.parse(options))
    common.check_single(ds, *names)
    if by is not None:
        common.check_groups(by, len(groups_in(ds, by).labels))
    if not (clouds := cloud(ds, *names, by=by, **options)):
        remedy = f"Leave out {Option('by')} to pool them."
        raise TreeDataError(f"No group of {by!r} has an angle. {remedy}")
    first = next(iter(clouds.values()))
    points = np.concatenate([np.column_stack([one.x, one.y]) for one in clouds.values()])
    if by is None:  # `kind` numbers each point's generation, or else its group.
        keys, kind = np.unique(first.generation, return_inverse=True)
        scale = _scale(keys, cmap)
        colours, words = scale.to_rgba(keys), [str(key) for key in keys]
    else:
        kind = np.repeat(np.arange(len(clouds)), [len(one.x) for one in clouds.values()])
        colours = common.palette(len(clouds), cmap)
        words = [f"{name}: {one.delta_theta:.1f}°" for name, one in clouds.items()]
    outlines = _outlines(points, kind, first.options.alpha, by is None) if ellipses else {}

    ax, marks = common.axes(ax, (6.8, 5.2), "compressed"), {}
    reach = _frame(ax, points, list(outlines.values()))
    size, many = np.clip(500 / len(points) ** 0.5 - 2, 1.5, 22), len(points) >= common.RASTER_FROM
    order = np.random.default_rng(0).permutation(len(points))  # No generation hides the others.
    style: Any = {"lw": 0, "alpha": 0.5 if many else 0.85, "rasterized": many, "gid": "points"}
    ax.scatter(
        points[order, 0], points[order, 1], s=size, c=colours[kind[order]], zorder=2, **style
    )
    sides = [
        _draw_wedge(ax, one, reach, _EDGE if by is None else colours[k], len(clouds) <= 3)
        for k, one in enumerate(clouds.values())
    ]
    if side_points:
        marks[_draw_sides(ax, np.concatenate(sides), size)] = "side points"
    width, alpha = (1.0, 1.0) if len(outlines) <= 4 else (0.6, 0.6)
    for k, outline in outlines.items():
        ax.plot(*outline.T, c=colours[k], lw=width, alpha=alpha, zorder=4, gid="ellipse")
    if outlines:
        marks[common.sample("0.5", lw=1)] = f"{100 * (1 - first.options.alpha):g}% ellipse"

    title = "generation" if by is None else f"{by}: Δθ"
    if legend and by is None and (len(keys) > _MOST_GENERATIONS or first.method == "contrasts"):
        if len(keys) > _MOST_GENERATIONS:
            ax.figure.colorbar(scale, ax=ax, ticks=common.whole_ticks(), label=title, **common.BAR)
        common.legend(ax, marks, loc="upper left")
    elif legend:
        common.legend(ax, dict(zip(map(common.sample, colours), words, strict=True)) | marks, title)
    _describe(ax, ds, list(clouds.values()), by)
    return ax


def _outlines(points: Floats, kind: Ints, alpha: float, thin: bool) -> dict[int, Floats]:
    """Give the 1 - α ellipse (point, 2) of each generation or group, by its number in `kind`.

    Those with too few points or no spread have none. With `thin`, at most 12 are chosen.
    """
    kinds = np.flatnonzero(np.bincount(kind) >= _FEWEST_FOR_ELLIPSE)
    if thin and len(kinds) > _MOST_GENERATIONS:
        kinds = kinds[np.linspace(0, len(kinds) - 1, _MOST_GENERATIONS).round().astype(int)]
    outlines = {}
    for k in kinds.tolist():
        members = points[kind == k]
        mean, std = members.mean(axis=0), members.std(axis=0)
        if (std > 0).all():
            r = np.clip(((members - mean) / std).prod(axis=1).mean(), -1, 1)
            ellipse = quantile_ellipse(r, mean=mean, std=std, alpha=alpha)
            outlines[k] = np.column_stack(ellipse.outline())
    return outlines


def _frame(ax: Axes, points: Floats, outlines: list[Floats]) -> float:
    """Set square limits around the origin and most points, and return a length that spans them."""
    core = np.concatenate([[[0, 0]], np.percentile(points, [1, 99], axis=0), *outlines])
    slack = 0.3 * np.ptp(core, axis=0).max()
    near = ((points >= core.min(axis=0) - slack) & (points <= core.max(axis=0) + slack)).all(axis=1)
    held = np.concatenate([core, points[near]])
    low, side = held.min(axis=0), float(np.ptp(held, axis=0).max())
    spare = side - np.ptp(held, axis=0)
    low = low - np.where(low < 0, spare / 2, 0) - 0.04 * side
    high = low + 1.08 * side
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    if beyond := int(((points < low) | (points > high)).any(axis=1).sum()):
        note = f"{beyond:,} point{'s' * (beyond > 1)} beyond the frame"
        ax.text(0.99, 0.01, note, transform=ax.transAxes, ha="right", size="x-small", c="0.35")
    return 2 * side


def _draw_sides(ax: Axes, sides: Floats, size: float) -> Any:
    """Ring the side points, or grey them if rings would crowd. Gives the legend's sample."""
    style: dict[str, Any] = {"ls": "", "marker": "o", "mec": "0.4", "mfc": "none", "mew": 0.6}
    width = np.sqrt(size) + 2.5
    if len(sides) > _MOST_RINGS:
        style, width = style | {"mfc": "0.72", "mew": 0}, np.sqrt(size)
    many = len(sides) >= common.RASTER_FROM
    ax.plot(*sides.T, ms=width, zorder=3, gid="side points", rasterized=many, **style)
    return common.sample(None, ms=max(width, 4), **style)


def _draw_wedge(ax: Axes, one: Cloud, reach: float, colour: Any, filled: bool) -> Floats:
    """Draw the two edges from the origin, and give the side points, as (point, 2).

    The edges are the means over the windows that the summary rests on, so that the width is Δθ.
    """
    from matplotlib.patches import Wedge

    polar = np.angle((one.x + 1j * one.y) * np.exp(-1j * np.radians(one.direction)), deg=True)
    order, m = np.argsort(polar), one.n_windows
    ends = np.array([order[:m], order[-m:]])  # the first and last point of each window
    ranked = np.argsort(polar[ends[1]] - polar[ends[0]])
    used = {"mean": ranked, "median": ranked[[(m - 1) // 2, m // 2]], "min": ranked[:1]}
    low, high = one.direction + polar[ends[:, used[one.options.summary]]].mean(axis=1)
    if filled:
        ax.add_artist(Wedge((0, 0), reach, low, high, fc=colour, alpha=0.08, lw=0))
        ax.add_artist(Wedge((0, 0), reach / 14, low, high, fc=colour, alpha=0.5, lw=0))
    edges = np.array([reach, 0, reach]) * np.exp(1j * np.radians([low, 0, high]))
    ax.plot(edges.real, edges.imag, c=colour, lw=1.6, zorder=5, gid="wedge")
    return np.column_stack([one.x, one.y]).take(np.unique(ends), axis=0)


def _scale(generations: Ints, cmap: str | Colormap | None) -> Any:
    """Give the colour scale of the generations."""
    from matplotlib import cm, colormaps, colors

    # The yellow end of viridis is too faint for small points on white.
    cmap = cmap or colors.ListedColormap(colormaps["viridis"](np.linspace(0, 0.85, 256)))
    return cm.ScalarMappable(colors.Normalize(generations[0] - 0.5, generations[-1] + 0.5), cmap)


def _describe(ax: Axes, ds: xr.Dataset, clouds: list[Cloud], by: Hashable | None) -> None:
    """Write the title and the labels of the axes."""
    first = clouds[0]
    noun = _NOUNS[first.method]
    what = noun if first.options.normalize is None else f"normalised {noun}"
    x, y = (common.label(ds, name, units=False) for name in first.names)
    signs = {one.sign for one in clouds}
    negated = "" if signs == {1} else ", negated" + " in some groups" * (len(signs) > 1)
    ax.set_xlabel(f"{x} ({what})", **LITERAL)
    ax.set_ylabel(f"{y} ({what}{negated})", **LITERAL)
    count = f"{sum(one.n_used for one in clouds):,} {noun}s"
    count += ", each as +c and -c" * (first.method == "contrasts")
    count += common.given(first.options.given)
    ax.set_title(f"Δθ = {first.delta_theta:.1f}° from {count}" if by is None else count, **LITERAL)
