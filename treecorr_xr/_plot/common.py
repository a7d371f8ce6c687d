"""What the plots share: the axes, and labels that show users' text as it is."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._errors import TreeDataError, listing
from .._increments.options import Given
from .._messages import Option, Phrase
from .._typing import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
    from matplotlib.colors import Colormap as Colormap
else:  # matplotlib loads only when a plot is drawn.
    Axes = Colormap = Any

LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Text properties under which `$`, `_` and `\\` are ordinary characters."""

RASTER_FROM = 5000
"""From this many marks on, PDF and SVG files hold them as an image, which keeps them small."""

BAR: dict[str, Any] = {"shrink": 0.6, "aspect": 25, "pad": 0.02}
"""The size and place of a colour bar."""

MOST_CATEGORIES = 20
"""More colours than this cannot be told apart."""


def axes(ax: Axes | None, size: tuple[float, float], layout: str = "constrained") -> Axes:
    """Use the given axes, or open a figure of `size` inches."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout=layout)[1]
    elif not hasattr(ax, "spines"):
        raise ValueError(f"ax must be one matplotlib Axes, not a {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def label(ds: xr.Dataset, name: Hashable, units: bool = True) -> str:
    """Give a variable's axis label: its long name if it has one, and its units in brackets."""
    attrs = ds.variables[name].attrs
    text = str(attrs.get("long_name") or ("generation" if name == "node_generation" else name))
    return f"{text} [{attrs['units']}]" if units and attrs.get("units") else text


def given(names: Given) -> str:
    """Give the end of a title that names the covariates, as ", given age", or "" without any."""
    return f", given {names if isinstance(names, str) else ', '.join(names)}" if names else ""


def legend(ax: Axes, entries: Mapping[Any, str], title: object = None, **more: Any) -> None:
    """Add a legend of artists and their texts, by default beside the axes.

    The texts go in afterwards, as matplotlib hides those that start with _.
    """
    place = more or {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    style: Any = {"frameon": False, "fontsize": "small", "title_fontsize": "small"} | place
    box = ax.legend(list(entries), ["-"] * len(entries), title=title, **style)
    box.get_title().set(**LITERAL)
    for text, words in zip(box.get_texts(), entries.values(), strict=True):
        text.set(text=words, **LITERAL)


def sample(colour: Any, **style: Any) -> Any:
    """Make an artist of this colour to stand in a legend, by default a dot."""
    from matplotlib.lines import Line2D

    return Line2D([], [], color=colour, **style or {"ls": "", "marker": "o", "ms": 5, "mew": 0})


def check_single(ds: xr.Dataset, *names: Hashable) -> None:
    """Refuse variables with further dims: a plot shows one dataset."""
    dims = dict.fromkeys(dim for name in names for dim in ds.variables[name].dims)
    if further := [dim for dim in dims if dim not in ("node", "time")]:
        remedy = Phrase(
            f"Select it first, as in ds.isel({further[0]}=0).",
            r="Choose one column of the matrix first.",
            command="Name a variable that has one value.",
        )
        raise TreeDataError(f"A plot shows one value of {listing(further)} at a time. {remedy}")


def check_groups(by: Hashable, n: int) -> None:
    """Refuse more groups than there are colours for."""
    if n > MOST_CATEGORIES:
        raise TreeDataError(
            f"A plot has room for {MOST_CATEGORIES} groups, but {by!r} has {n:,}. "
            f"Select some of them, or leave out {Option('by')} to pool them."
        )


def groups(result: xr.Dataset, by: Hashable | None) -> dict[str, xr.Dataset]:
    """Split a result along `by` into a dict keyed by label. Without `by`, the one key is ""."""
    if by is None:
        return {"": result}
    check_groups(by, result.sizes[by])
    return {str(label): result.isel({by: k}) for k, label in enumerate(result[by].values)}


def styled(parts: Mapping[Any, Any], cmap: str | Colormap | None) -> Iterator[tuple[Any, ...]]:
    """Give each part as (key, part, colour, shift), where the shift moves it sideways in a plot."""
    n = len(parts)
    shifts = (np.arange(n) - (n - 1) / 2) * min(0.15, 0.7 / max(n, 1))
    return zip(parts, parts.values(), palette(n, cmap), shifts, strict=True)


def palette(n: int, cmap: str | Colormap | None) -> Floats:
    """Give a colour (RGBA) for each of `n` categories."""
    from matplotlib import colormaps

    source = colormaps.get_cmap(cmap or ("tab10" if n <= 10 else "tab20"))
    picks = np.arange(n) % source.N if source.N <= MOST_CATEGORIES else np.linspace(0, 1, n)
    return np.asarray(source(picks))


def whole_ticks() -> Any:
    """Give a locator that puts ticks on whole numbers only."""
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)
