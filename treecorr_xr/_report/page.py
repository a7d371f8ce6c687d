"""A report as one HTML page with nothing to fetch. All that comes from the data is escaped."""

import base64
import io
import textwrap
import warnings
from collections.abc import Callable, Iterable, Iterator
from html import escape
from typing import Any

import numpy as np
import xarray as xr

from .._errors import TreeCorrWarning, TreeDataError
from .._increments.selection import groups_in
from .._model.topology import depths_and_roots, parent_positions
from .._plot.common import MOST_CATEGORIES
from .._progress import progress
from .answers import Answer
from .methods import references
from .recipe import Recipe

MOST_DRAWN = 1000
"""Further trees are drawn only while the picture holds fewer nodes than this."""

_STYLE = """
.treecorr { max-width: 62rem; margin: 0 auto; padding: 1rem; color: #1a1a1a; background: #fff;
  font: 16px/1.5 system-ui, sans-serif; overflow-wrap: anywhere; }
.treecorr h1 { font-size: 1.5em; margin: 0 0 .5em; }
.treecorr h2 { font-size: 1.15em; margin: 1.5em 0 .4em; break-after: avoid; }
.treecorr dl { display: grid; grid-template-columns: minmax(0, 1fr) minmax(0, 2.4fr); }
.treecorr dt, .treecorr dd { margin: 0; padding: .45em 1.2em .45em 0; border-top: 1px solid #ccc;
  float: none; width: auto; text-align: left; }
.treecorr dt { font-weight: 600; }
.treecorr dd p { margin: 0; }
.treecorr ul.caveats { background: #fff6e0; border-left: 4px solid #c80;
  padding: .6em .8em .6em 1.8em; }
.treecorr .figures { display: grid; grid-template-columns: 1fr 1fr; gap: 1em; }
.treecorr figure { margin: 0; break-inside: avoid; }
.treecorr img { width: 100%; height: auto; }
.treecorr figcaption, .treecorr .references { font-size: .85em; color: #444; }
.treecorr pre { white-space: pre-wrap; background: #f4f4f4; padding: .6em; font-size: .8em;
  break-inside: avoid; }
@media screen and (max-width: 40rem) {
  .treecorr dl, .treecorr .figures { grid-template-columns: minmax(0, 1fr); }
  .treecorr dd { border: 0; padding-top: 0; }
}
@media print { .treecorr { font-size: 10.5pt; padding: 0; } }
"""


def document(recipe: Recipe, body: str) -> str:
    """Make a whole page of a fragment."""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<link rel="icon" href="data:,">\n<title>{_title(recipe)}</title>\n</head>\n'
        f"<body>\n{body}\n</body>\n</html>\n"
    )


def fragment(
    recipe: Recipe, read: str, found: list[Answer], notes: list[str], caveats: list[str], how: str
) -> str:
    """Give the part of the page that a notebook can show among other things."""
    rows: dict[str, list[Answer]] = {}
    for own in found:
        rows.setdefault(own.row, []).append(own)
    parts = [f"<h1>{_title(recipe)}</h1>", _each("p", [read]), "<dl>"]
    for answers in rows.values():
        parts.append(f"<dt>{escape(answers[0].question)}</dt><dd>")
        for own in answers:
            group = "" if own.group is None else f"{escape(str(own.group))}: "
            parts.append(f"<p>{group}<b>{escape(own.verdict)}</b><br>{escape(own.figures)}</p>")
        parts.append("</dd>")
    parts += ["</dl>", _each("p", ["In brackets are 95% intervals.", *notes])]
    if caveats:
        parts.append(f'<h2>Caveats</h2><ul class="caveats">{_each("li", caveats)}</ul>')
    calls = "\n".join(f"# {row}\n{answers[0].call}" for row, answers in rows.items())
    parts += [
        f'<h2>Figures</h2><div class="figures">{"".join(_figures(recipe))}</div>',
        f"<h2>Methods</h2>{_each('p', [how])}",
        f'<ul class="references">{_each("li", references(how))}</ul>',
        f"<h2>To repeat each number</h2><pre>{escape(calls)}</pre>",
    ]
    # Jupyter reads the two other classes as: here a dollar sign is no formula.
    classes = "treecorr tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}"><style>{_STYLE}</style>\n' + "\n".join(parts) + "\n</div>"


def _title(recipe: Recipe) -> str:
    return escape(f"{recipe.x} and {recipe.y} along the tree")


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _figures(recipe: Recipe) -> Iterator[str]:
    from matplotlib.figure import Figure

    with progress("drawing", None), warnings.catch_warnings():
        warnings.simplefilter("ignore", TreeCorrWarning)  # They stand among the caveats.
        for caption, draw in _plots(recipe).items():
            figure, png = Figure(figsize=(5.4, 4.2), layout="constrained"), io.BytesIO()
            try:
                draw(ax := figure.add_subplot())
            except TreeDataError:  # Its row says why.
                continue
            # matplotlib's own wrapping would read a name as mathtext.
            ax.title.set(text=textwrap.fill(ax.get_title(), 56), fontsize="medium")
            figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
            source = f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
            yield (
                f'<figure><img src="{source}" alt="{escape(caption)}">'
                f"<figcaption>{escape(caption)}</figcaption></figure>"
            )


def _plots(recipe: Recipe) -> dict[str, Callable[[Any], object]]:
    """Give each figure's caption, and what draws it."""
    ds, x, y, by, steps = recipe.ds, recipe.x, recipe.y, recipe.by, recipe.steps
    on_tips, series = recipe.kind == "tips", recipe.kind == "series"
    drawn, which = _first_trees(ds)
    if by is not None and len(groups_in(ds, by).labels) > MOST_CATEGORIES:
        by, which = None, f"All figures pool the groups. {which}"
    means = ", as the means of whole cells" * series
    line = f"{y} against {x}{means}, with the slope and its 95% band."
    line += " A large clade weighs less than its size, so the line may miss the points." * on_tips
    rest = {name: own for name, own in steps.items() if name == "increments"}

    def slope(ax: Any) -> None:
        cells = ds.treecorr.cycles() if series else ds
        cells.treecorr.plot.regression(y, [x, *recipe.covariates], by=by, ax=ax, **rest)

    plots: dict[str, Callable[[Any], object]] = {
        f"{which}, with {f'{x} and {y}' if on_tips else x} in colour.": lambda ax: (
            drawn.treecorr.plot.tree([x, y] if on_tips else x, ax=ax)
        ),
        "The increments and their wedge. A narrower wedge is a stronger correlation.": lambda ax: (
            ds.treecorr.plot.angle(x, y, sign="auto", by=by, ax=ax, **steps)
        ),
        line: slope,
    }
    if not on_tips:
        own = {name: steps[name] for name in ("division", "given") if name in steps}
        what = "changes over five frames" if series else "values"
        plots[f"The correlation of the {what}, with {y} taken later or earlier."] = lambda ax: (
            ds.treecorr.plot.correlogram(x, y, span=5 if series else None, by=by, ax=ax, **own)
        )
    return plots


def _first_trees(ds: xr.Dataset) -> tuple[xr.Dataset, str]:
    root = depths_and_roots(parent_positions(ds))[1]
    roots, sizes = np.unique(root, return_counts=True)
    largest = np.argsort(-sizes, kind="stable")
    shown = largest[: max(int((sizes[largest].cumsum() <= MOST_DRAWN).sum()), 1)]
    if len(shown) == len(roots):
        return ds, "The tree" + "s" * (len(roots) > 1)
    which = f"The largest {len(shown):,} of {len(roots):,} trees"
    return ds.isel(node=np.isin(root, roots[shown])), which
