"""Draw the strongest pairs of a screen as a clustered heatmap."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._typing import Array
from .common import LITERAL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_GENES = 40
_LONGEST_LABEL = 30


def strongest(pairs: pd.DataFrame) -> Array:
    """Name the genes of the first rows of a screen's table, as many as can be shown."""
    return np.asarray(pd.unique(pairs.iloc[:, :2].to_numpy().ravel())[:MOST_GENES])


def draw(figure: "Figure", r: pd.DataFrame, pairs: pd.DataFrame, level: float, title: str) -> None:
    """Draw the matrix `r`, with like genes side by side and a dot on the pairs with q ≤ `level`."""
    from matplotlib import colormaps
    from scipy.cluster import hierarchy

    if len(r) < 2:
        figure.suptitle(title, **LITERAL)
        figure.text(0.5, 0.5, "No pair is under the threshold.", ha="center")
        return
    distance = 1 - np.nan_to_num(r.to_numpy())[np.triu_indices(len(r), 1)]
    links = hierarchy.linkage(distance, "average", optimal_ordering=True)
    above, ax = figure.subplots(2, height_ratios=(1, 8))
    clusters = hierarchy.dendrogram(links, no_plot=True)
    for across, up in zip(clusters["icoord"], clusters["dcoord"], strict=True):
        above.plot((np.array(across) - 5) / 10, up, c="0.3", lw=0.8)  # Leaves are at 5, 15, ...
    above.set_xlim(-0.5, len(r) - 0.5)
    above.set_axis_off()
    above.set_title(title, **LITERAL)

    order = np.array(clusters["leaves"])
    r = r.take(order).take(order, axis=1)
    shown = np.where(np.eye(len(r), dtype=bool), np.nan, r.to_numpy())
    most = np.nanmax(np.abs(shown), initial=0.01)
    colours = colormaps["RdBu_r"].with_extremes(bad="0.85")
    image = ax.imshow(shown, colours, vmin=-most, vmax=most, aspect="auto")
    figure.colorbar(image, ax=ax, shrink=0.5, label=f"r (a dot marks q ≤ {level:g})")
    x, y = (r.index.get_indexer(pd.Index(pairs.iloc[:, k])) for k in range(2))
    marked = (x >= 0) & (y >= 0) & (pairs["qvalue"] <= level).to_numpy()
    x, y = x[marked], y[marked]
    ax.scatter([*x, *y], [*y, *x], 12, "white", edgecolors="black", linewidths=0.5)
    labels = [
        text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
        for text in map(str, r.index)
    ]
    ax.set_xticks(range(len(r)), labels, rotation=90, fontsize=8, **LITERAL)
    ax.set_yticks(range(len(r)), labels, fontsize=8, **LITERAL)
