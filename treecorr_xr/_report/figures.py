"""Draw the figures of the report's page."""

import base64
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._errors import TreeCorrWarning, TreeDataError
from .._increments.selection import groups_in
from .._model.chunking import first_trees
from .._model.topology import child_counts, depths_and_roots, parent_positions
from .._plot.common import MOST_CATEGORIES
from .._progress import progress
from .analysis import Analysis
from .answers import joined

MOST_TREES, MOST_TIPS = 6, 100
"""The picture of the trees takes another one only while it stays within both limits."""


def figures(analysis: Analysis) -> Iterator[tuple[str, str]]:
    """Give each figure's caption, and its PNG file in base 64."""
    from matplotlib.figure import Figure

    with progress("drawing", None), warnings.catch_warnings():
        warnings.simplefilter("ignore", TreeCorrWarning)  # They stand among the caveats.
        for caption, draw in _plots(analysis):
            figure, png = Figure(figsize=(5.4, 4.2), layout="constrained"), io.BytesIO()
            try:
                draw(ax=(ax := figure.add_subplot()))
            except TreeDataError:  # Its row says why.
                continue
            # matplotlib's own wrapping would read a name as mathtext.
            ax.title.set(text=textwrap.fill(ax.get_title(), 56), fontsize="medium")
            figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
            yield caption, base64.b64encode(png.getvalue()).decode()


def _plots(analysis: Analysis) -> Iterator[tuple[str, Callable[..., Any]]]:
    """Give each figure's caption, and the function that draws it."""
    x, y, by, outcomes = analysis.x, analysis.y, analysis.by, analysis.outcomes
    kept = slice(None) if analysis.on_tips else first_trees(analysis.ds, analysis.names)
    ds = analysis.ds.isel(node=kept).compute()
    remark = "" if ds.sizes == analysis.ds.sizes else f" Only {ds.sizes['node']:,} cells are drawn."
    if by is not None and len(groups_in(ds, by).labels) > MOST_CATEGORIES:
        by, remark = None, f"{remark} The groups are pooled."

    few, which = _readable_trees(ds)
    coloured = analysis.names if analysis.on_tips else analysis.names[:1]
    caption = f"{which}, with {joined([*map(str, coloured)])} in colour."
    yield caption, partial(few.treecorr.plot.tree, coloured if len(coloured) > 1 else x)
    if analysis.series and "angle" in outcomes:
        trends = ["age", "clock"] if "clock" in ds else ["age"]
        steps: dict[str, Any] = {"division": False, "given": [*trends, *analysis.given]}
        yield (
            f"The correlation of the changes over five frames inside cells, with {y} taken later "
            f"or earlier. A peak away from 0 suggests a delay.{remark}",
            partial(ds.treecorr.plot.correlogram, x, y, span=5, by=by, **steps),
        )
    elif "angle" in outcomes:
        steps = {"increments": "contrasts" if analysis.on_tips else "auto", **analysis.given_option}
        caption = "The steps as measured. A narrower wedge is a stronger correlation."
        if not analysis.on_tips:
            caption += " The test above also takes out trends and any return to a mean."
        yield (
            caption + remark,
            partial(ds.treecorr.plot.angle, x, y, sign="auto", by=by, **steps),
        )
    if analysis.cells.result is None:
        return
    plot = analysis.cells.result.isel(node=kept).compute().treecorr.plot
    if y is not None:
        caption = f"{y} against {x}, with the fit and its 95% band."
        if analysis.on_tips:
            caption += " A large clade weighs less than its size, so the fit may miss the points."
        yield caption + remark, partial(plot.regression, y, [x, *analysis.covariates], by=by)
    if analysis.on_tips:
        return
    for letter, name in zip("xy", analysis.names, strict=False):
        if memory := outcomes.get(f"memory_{letter}"):
            options = memory.calls[-1].keywords | {"by": by, "legend": by is not None}
            yield (
                f"How alike relatives are in {name}. Any crosses mark what inheritance from the "
                f"mother's value alone would give, and hollow points have no interval.{remark}",
                partial(plot.relatives, name, **options),
            )
    if y is None:
        yield f"{x} over time.{remark}", partial(plot.regression, x, analysis.time, by=by)


def _readable_trees(ds: xr.Dataset) -> tuple[xr.Dataset, str]:
    """Give a dataset of the few largest trees that fit a small picture, and a phrase for them."""
    parent = parent_positions(ds)
    roots, tree, sizes = np.unique(depths_and_roots(parent)[1], False, True, True)
    largest = np.argsort(-sizes, kind="stable")[:MOST_TREES]
    tips = np.bincount(tree, child_counts(parent) == 0)[largest].cumsum()
    shown = largest[: max(np.count_nonzero(tips <= MOST_TIPS), 1)]
    if len(shown) == len(roots):
        return ds, "The trees" if len(roots) > 1 else "The tree"
    which = f"{len(shown)} of the largest trees" if len(shown) > 1 else "One of the largest trees"
    return ds.isel(node=np.isin(tree, shown)), which
