"""`report`: from a dataset to answers that can be published, by one fixed recipe."""

import os
import textwrap
from collections.abc import Hashable
from functools import cached_property
from itertools import groupby
from numbers import Integral
from pathlib import Path

import pandas as pd
import xarray as xr

from .._increments.options import Given, provenance
from .._increments.selection import choose_pair
from .._messages import Phrase, language
from .._model.arguments import with_arrays_named
from . import answers, page
from .methods import methods, references
from .recipe import Recipe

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
    """Answer five questions about x and y, with the analysis that suits the kind of data.

    | row | question | series | one value per cell | tips |
    | --- | --- | --- | --- | --- |
    | `angle` | Do they change together? | `test` | `test` | `test` |
    | `rho` | How strongly? | noise and reversion | reversion | noise or reversion |
    | `slope` | Is y higher where x is? | `regress` on `cycles` | `regress` | `regress` |
    | `memory_x`, `memory_y` | How much is inherited? | `relatives` on `cycles` | `relatives` | λ |

    Parameters
    ----------
    x, y, by
        As for `delta_theta`.
    given
        What x and y merely share, beyond the trends that the recipe takes out. A variable is also
        a further predictor beside the slope.
    seed
        Of the angle's test. The same input gives the same report.

    Returns
    -------
    It prints as text, and shows as a page in a notebook. Its caveats take the place of warnings.

    Notes
    -----
    The report computes nothing of its own: each number is that of a public statistic, and the
    column `call` of its table repeats it. The recipe is this project's, and rests on its
    simulations. The damping is constant. Series count only inside cells, less the trends with age,
    phase and frame, and dated tips less the trend with their date. A trend that would cost a third
    of the increments is taken out only if `check` finds it, as are unequal gaps in time and
    reconstructed ancestors. On tips, reversion replaces noise if that is less likely or cannot
    tell ρ, but never where species have several individuals.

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
    """
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise ValueError(f"seed must be a whole number from 0 up, not {language().value(seed)}.")
    named, (x, y), options = with_arrays_named(ds, [x, y], {"given": given, "by": by})
    (x, y), (given, by) = choose_pair(named, x, y), options.values()
    arrays = [str(name) for name in named.variables if name not in ds.variables]
    found = Report(Recipe.of(named, x, y, given, by), int(seed), arrays)
    found.table.attrs = provenance("report", x=x, y=y, given=given, by=by, seed=seed)
    return found


class Report:
    """What `report` gives.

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

    def __init__(self, recipe: Recipe, seed: int, arrays: list[str]) -> None:
        outcomes, self._recipe = recipe.outcomes(seed), recipe
        self._read = answers.what_was_read(recipe)
        self._answers = list(answers.answers(recipe, outcomes))
        self._notes = list(answers.notes(recipe, self._answers, outcomes["angle"]))
        if arrays:
            self._notes.append(
                f"The arrays that were given are called {answers.joined(arrays)} here. To repeat "
                "the calls, first assign them to the dataset under those names."
            )
        self._paragraph = methods(recipe, outcomes, self._answers)
        self._more = str(Phrase("its table", "its table", "the page that --output writes"))
        self.caveats = answers.caveats(recipe, outcomes)
        if any(
            own.options and any(str(own) in text for text in self.caveats)
            for outcome in outcomes.values()
            for own in outcome.warnings
        ):
            self._notes.append(
                f"An option that a caveat names goes in that row's call, in {self._more}."
            )
        self.methods = "\n\n".join([self._paragraph, *references(self._paragraph)])
        whole = pd.DataFrame(self._answers).set_index("row")
        self.table = whole[["question", "estimate", "ci_low", "ci_high", "pvalue", "call"]].copy()
        if recipe.by is not None:
            self.table.insert(0, recipe.by, whole["group"].to_numpy(), allow_duplicates=True)

    def __repr__(self) -> str:
        lines = [_wrapped(f"{self._read} In brackets are 95% intervals."), ""]
        for _, same in groupby(self._answers, lambda own: own.row):
            first, *others = each = list(same)
            if first.group is None:
                lines.append(_wrapped(f"{first.question} {first.verdict}", "", "    "))
                lines += [_wrapped(first.figures, "    ", "    ")] * bool(first.figures)
                continue
            more = len(others) + 1 - MOST_PRINTED
            lines.append(
                first.question + f" ({more:,} more groups are in {self._more})" * (more > 0)
            )
            for own in each[:MOST_PRINTED]:
                lines.append(
                    _wrapped(f"{own.group}: {own.figures or own.verdict}", "    ", " " * 8)
                )
        lines += ["", *map(_wrapped, self._notes)] * bool(self._notes)
        if self.caveats:
            lines += ["", "Caveats", *(_wrapped(text, "- ", "  ") for text in self.caveats)]
        return "\n".join(lines)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str | None:
        """Write the page, with its figures, methods and calls, as one file with nothing to fetch.

        Without a path, give its text.
        """
        text = page.document(self._recipe, self._fragment)
        if path is None:
            return text
        Path(path).expanduser().write_text(text, "utf-8", "backslashreplace")
        return None

    def _repr_html_(self) -> str:
        return self._fragment

    @cached_property
    def _fragment(self) -> str:
        parts = self._read, self._answers, self._notes, self.caveats, self._paragraph
        return page.fragment(self._recipe, *parts)


def _wrapped(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(
        text, WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )
