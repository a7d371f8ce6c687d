"""Draw the strongest pairs of a screen as a clustered heatmap."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._increments.options import Given
from .._stats.screen.screening import Null, Screen, check_threshold
from . import common
from .common import LITERAL, Axes

MOST_GENES = 40
_LONGEST = 30  # letters of a label


def screen(
    ds: xr.Dataset,
    var: Hashable | Sequence[Hashable] | None = None,
    dim: Hashable | None = None,
    *,
    ax: Axes | None = None,
    threshold: float = 0.05,
    against: Hashable | Iterable[Hashable] | None = None,
    part: Literal["total", "inherited"] = "total",
    null: Null = "auto",
    counts: bool | None = None,
    given: Given = None,
    division: bool | None = None,
    brownian: bool | None = None,
) -> Axes:
    """Draw r of the 40 genes in a screen's surest pairs, or of all if fewer; return the Axes.

    The genes are clustered by average linkage on 1 - r.

    Parameters
    ----------
    var, dim, against, part, null, counts, given, division, brownian
        As in `screen`.
    ax
        Where to draw. By default a new figure opens.
    threshold
        The pairs with q up to this get a dot.
    """
    check_threshold(threshold)
    options: dict[str, Any] = {"part": part, "null": null, "counts": counts, "given": given}
    job = Screen(ds, var, dim, against, division=division, brownian=brownian, **options)
    side = min(4 + len(job.labels) / 8, 8.5)
    ax = common.axes(ax, (side + 1, side))
    draw(ax, job, job.table(threshold), threshold)
    return ax


def draw(ax: Axes, job: Screen, pairs: pd.DataFrame, level: float) -> None:
    """Draw a screen, with a dot on those pairs of its table that have q ≤ `level`."""
    from scipy.cluster import hierarchy

    found = pairs[pairs["qvalue"] <= level].iloc[:, :2].to_numpy()
    few = len(job.labels) <= MOST_GENES
    r = job.among(job.labels if few else pd.unique(found.ravel())[:MOST_GENES])
    title = "The strongest pairs: " * (len(r) < len(job.labels))
    title += f"{job.attrs['part']} correlation{common.given(job.attrs.get('given'))}"
    if len(r) < 2:
        ax.set_title(title, **LITERAL)
        ax.text(0.5, 0.5, "No pair is under the threshold.", ha="center")
        ax.set_axis_off()
        return
    distance = 1 - np.nan_to_num(r.to_numpy())[np.triu_indices(len(r), 1)]
    links = hierarchy.linkage(distance, "average", optimal_ordering=True)
    above = ax.inset_axes((0, 1.005, 1, 0.12))
    clusters = hierarchy.dendrogram(links, no_plot=True)
    above.plot(np.transpose(clusters["icoord"]), np.transpose(clusters["dcoord"]), c="0.3", lw=0.8)
    above.set(xlim=(0, 10 * len(r)), ylim=(0, None))  # SciPy puts the leaves at 5, 15 and so on.
    above.set_axis_off()
    ax.set_title(title, y=1.13, **LITERAL)
    ax.spines[:].set_visible(False)

    order = np.array(clusters["leaves"])
    r = r.take(order).take(order, axis=1)
    shown = np.where(np.eye(len(r), dtype=bool), np.nan, r.to_numpy())
    most = np.nanmax(np.abs(shown), initial=0.01)
    ax.set_facecolor("0.85")  # It shows where r is missing, and on the diagonal.
    image = ax.imshow(shown, "RdBu_r", vmin=-most, vmax=most, aspect="auto")
    ax.figure.colorbar(image, ax=ax, shrink=0.5, label=f"r (a dot marks q ≤ {level:g})")
    places = r.index.get_indexer(pd.Index(found.ravel())).reshape(-1, 2)
    x, y = places[(places >= 0).all(1)].T
    ax.scatter([*x, *y], [*y, *x], 12, "white", edgecolors="black", linewidths=0.5)
    labels = [name if len(name) <= _LONGEST else name[: _LONGEST - 1] + "…" for name in map(str, r)]
    ax.set_xticks(range(len(r)), labels, rotation=90, fontsize=8, **LITERAL)
    ax.set_yticks(range(len(r)), labels, fontsize=8, **LITERAL)
