"""`report`: the usual questions about one or two variables, answered in words."""

import os
import textwrap
from collections.abc import Hashable
from functools import cached_property
from itertools import groupby
from numbers import Integral
from pathlib import Path

import pandas as pd
import xarray as xr

from .._errors import without_credentials
from .._increments.options import Given, provenance
from .._messages import Phrase, language
from . import answers, page, summary
from .analysis import Analysis

WIDTH = 100
MOST_PRINTED = 4
"""The text gives this many groups of each answer."""


def report(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    given: Given = None,
    by: Hashable | None = None,
    seed: int = 0,
) -> "Report":
    """Answer the usual questions about x and y, or about x alone, in words and figures.

    | row | question | answered by |
    | --- | --- | --- |
    | `angle` | Do they change together? | `test` |
    | `rho` | How strongly? | `fit` |
    | `rho_noise_free` | And without the noise? | `fit(noise=True)`, on cells and tips |
    | `slope` | Is y higher where x is? | `regress` |
    | `difference` | Does y differ between the levels of x? | `regress`, for three or more levels |
    | `memory_x`, `memory_y` | How much is inherited? | `relatives`, or Pagel's λ on tips |
    | `sisters_x`, `cousins_x`, ... | Are sisters and cousins alike? | `relatives` |
    | `trend` | Does x drift over time? | `regress`, for x alone on cells |

    Parameters
    ----------
    x, y
        The variables. Without y, the report says how much x is inherited. x may be a factor, and
        either may be a trait with two values. Both may be left out if the dataset has only one or
        two numeric variables.
    given
        Variables to allow for, as in `fit`. They are also further predictors beside the slope.
    by
        A coordinate with one label per node. Each label gets its own answers.
    seed
        Of the permutation test. The same input gives the same report.

    Returns
    -------
    Report
        It prints as text, and shows as a page in a notebook. Its caveats take the place of
        warnings.

    Notes
    -----
    Each number is that of a public statistic with its default model, and the column `call` of the
    table repeats it. The rows that need one value per cell take it from `cycles`. If a variable
    drifts over time, its relatives are compared without that drift. `rho_noise_free` appears only
    if the noise is clear and the interval is informative.

    References
    ----------
    Mao, S., Fan, X. and Hu, J. (2023). A geometric statistic for quantifying correlation between
    tree-shaped datasets. arXiv:2303.06377.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(0.7, 5, lineages=12, damping="constant", seed=1)
    >>> round(float(ds.treecorr.report("x", "y").table.estimate["rho"]), 1)
    0.7
    >>> ds.treecorr.report("x").table.index.tolist()
    ['memory_x', 'sisters_x', 'cousins_x', 'trend']
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0 up, not {language().value(seed)}.")
    return Report(Analysis(ds, x, y, given, by, int(seed)))


class Report:
    """The result of `report`.

    Attributes
    ----------
    table
        By row: the `question`, `estimate`, `ci_low`, `ci_high`, `pvalue` and the `call` that
        repeats them. With `by`, the first column holds the group. A row without an answer is NaN.
    caveats
        What still may mislead, as a list of texts.
    methods
        A paragraph for a paper, and below it the works that it cites.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._answers = analysis, answers.answers(analysis)
        self._introduction = summary.introduction(analysis)
        self._notes = summary.notes(analysis, self._answers)
        self._more = str(Phrase("its table", command="the page that --output writes"))
        self.caveats = summary.caveats(analysis)
        self.methods = "\n\n".join(summary.methods(analysis, self._answers))
        rows = pd.DataFrame(self._answers).set_index("row")
        self.table = rows[["question", "estimate", "ci_low", "ci_high", "pvalue", "call"]].copy()
        if (by := analysis.by) is not None:
            self.table.insert(0, by, rows["group"].to_numpy(), allow_duplicates=True)
        options = {"x": analysis.x, "y": analysis.y, "given": analysis.given, "by": by}
        self.table.attrs.update(provenance("report", **options, seed=analysis.seed).items())

    def __repr__(self) -> str:
        lines = [_wrapped(" ".join(self._introduction)), ""]
        for question, each in groupby(self._answers, lambda answer: answer.question):
            first, *_ = groups = list(each)
            if first.group is None:
                lines.append(_wrapped(f"{question} {first.verdict}", "", 4))
                lines += [_wrapped(first.figures, "    ", 4)] if first.figures else []
                continue
            lines.append(question)
            for answer in groups[:MOST_PRINTED]:
                text = f"{answer.group}: {answer.verdict} {answer.figures}"
                lines.append(_wrapped(text, "    ", 8))
            if len(groups) > MOST_PRINTED:
                lines.append(f"    {len(groups) - MOST_PRINTED:,} more groups are in {self._more}.")
        lines += ["", *map(_wrapped, self._notes)] if self._notes else []
        if self.caveats:
            lines += ["", "Caveats", *(_wrapped(text, "- ", 2) for text in self.caveats)]
        return "\n".join(lines)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the page, with its figures, methods and calls, as one file with nothing to fetch.

        Without a path, give its text.
        """
        text = page.document(self._analysis, self._fragment)
        if path is None:
            return text
        Path(path).expanduser().write_text(text, "utf-8", "backslashreplace")
        return None

    def _repr_html_(self) -> str:
        return self._fragment

    @cached_property
    def _fragment(self) -> str:
        """The report as a fragment of HTML, with its figures."""
        return page.fragment(
            self._analysis,
            introduction=self._introduction,
            answers=self._answers,
            notes=self._notes,
            caveats=self.caveats,
            methods=self.methods.split("\n\n"),
        )


def _wrapped(text: str, first: str = "", indent: int = 0) -> str:
    """Wrap a paragraph, with the prefix `first` on its first line and later lines indented."""
    return textwrap.fill(
        without_credentials(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
    )
