"""Which public statistics a report calls, and with which options.

Choosing a model by tests misses weak faults, so each kind of data gets its wide model from the
start. The calls that a report shows are the very ones that it has run.
"""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from .._errors import TreeCorrWarning, TreeDataError, listing
from .._increments.differences import method_of
from .._increments.options import Given, IncrementOptions
from .._increments.selection import label_variable, select
from .._messages import Call
from .._model.topology import child_counts, parent_positions
from .._progress import progress

Kind = Literal["series", "cells", "tips"]

TRENDS = {"series": ("age", "phase", "clock"), "cells": (), "tips": ("date",)}
"""What x and y may merely share. Each is taken out, unless that costs too many increments."""

KEPT = 2 / 3
"""The share of the increments that taking out a trend must leave, if no check asks for it."""

MOST_CHECKED = 12
"""With more groups than this, none is checked on its own."""

_WITH_ERRORS = (
    "These data cannot tell measurement error from a return to a mean, so any such error is in ρ. "
    "It dilutes a correlation or, if both traits share it, makes one."
)


class Outcome(NamedTuple):
    """Some calls, one on the result of the other, and what came of them."""

    calls: tuple[Call, ...]
    result: xr.Dataset | None
    warnings: list[TreeCorrWarning]
    why_not: str = ""


def attempt(ds: xr.Dataset, *calls: Call) -> Outcome:
    """Run calls of the accessor's methods, and keep what they say."""
    result: xr.Dataset | None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TreeCorrWarning)
        try:
            for call in calls:
                ds = getattr(ds.treecorr, call.name)(*call.arguments, **call.keywords)
            result, why_not = ds.compute(), ""
        except TreeDataError as error:
            result, why_not = None, str(error)
    said = [own.message for own in caught if isinstance(own.message, TreeCorrWarning)]
    return Outcome(calls, result, said, why_not)


def _merit(outcome: Outcome) -> tuple[float, ...]:
    """Rank fits. Only noise uses the contrasts of individuals, and likelihoods need equal data."""
    if (fit := outcome.result) is None:
        return ()
    told = (fit.ci_high - fit.ci_low < 2).any()
    return tuple(float(own.sum()) for own in (fit.n_used, told, fit.loglik))


@dataclass
class Recipe:
    """The data of a report, and the options that all its rows share."""

    ds: xr.Dataset
    x: Hashable
    y: Hashable
    by: Hashable | None
    kind: Kind
    covariates: list[str]  # the variables among what the user gave
    steps: dict[str, Any] = field(default_factory=dict)  # how to make increments

    @classmethod
    def of(cls, ds: xr.Dataset, x: Hashable, y: Hashable, given: Given, by: Hashable) -> "Recipe":
        """Tell the kind of data, and settle how to make its increments."""
        selection = select(ds, (x, y), options := IncrementOptions(given=given))
        if selection.batch:
            raise TreeDataError(
                f"A report is of one pair. Select along {listing(selection.batch)}."
            )
        if x == y:
            raise TreeDataError(f"A report needs two variables, but x and y are both {x!r}.")
        if by is not None:
            label_variable(ds, by)
        kind: Kind = "tips" if method_of(selection) == "contrasts" else "cells"
        if selection.times is not None or "source_node" in ds.variables:
            kind = "series"
        own = [name for name in options.given if name in ds.variables]
        own = [name for name in own if name not in TRENDS["series"] or kind != "series"]
        recipe = cls(ds, x, y, by, kind, own, {"division": False} if kind == "series" else {})
        recipe.steps |= {"given": list(options.given)} if options.given else {}
        if kind == "cells":
            recipe.steps |= recipe._advice("increments")
            recipe.kind = "tips" if "increments" in recipe.steps else kind
        recipe._take_out_trends()
        timed = ["brownian"] * (recipe.kind == "series" or "branch_length" in ds.variables)
        if timed or recipe.kind == "cells":
            recipe.steps |= recipe._advice("given", *timed, reverting=recipe.kind == "cells")
        return recipe

    @property
    def given(self) -> list[str]:
        """All that is taken out of the increments."""
        return [*map(str, np.atleast_1d(self.steps.get("given", [])))]

    @property
    def per_cell(self) -> tuple[Call, ...]:
        """What gives each cell one value."""
        return (Call("cycles"),) if self.kind == "series" else ()

    def call(self, name: str, *arguments: object, **options: object) -> Call:
        """Give a call that is made for each group."""
        return Call(name, *arguments, **options, **{} if self.by is None else {"by": self.by})

    def outcomes(self, seed: int) -> dict[str, Outcome]:
        """Run the statistics of every row."""
        x, y, ds = self.x, self.y, self.ds
        on_tips = {k: v for k, v in self.steps.items() if k == "increments"}
        terms = [x, *self.covariates] if self.covariates else x
        rows = {
            "angle": [self.call("test", x, y, **self.steps, sign="auto", seed=seed)],
            "slope": [*self.per_cell, self.call("regress", y, terms, **on_tips)],
        }
        for row, name in (("memory_x", x), ("memory_y", y)):
            rows[row] = [*self.per_cell, self.call("relatives", name)]
            if self.kind == "tips":
                inner = ds[name].notnull().values[child_counts(parent_positions(ds)) > 0]
                own = {"increments": "contrasts"} if inner.any() else {}
                rows[row] = [self.call("regress", name, [], **own)]
        found = {}
        with progress("report", None):
            for row, calls in rows.items():
                found[row] = attempt(ds, *calls)
                if row == "angle":
                    found |= {row: self._pooled(found[row]), "rho": self._fitted()}
        return found

    def _pooled(self, angle: Outcome) -> Outcome:
        """Normalise the generations together if they are too small, as in a mother machine."""
        if angle.result is not None and all(w.kind != "small_generations" for w in angle.warnings):
            return angle
        (call,) = angle.calls
        pooled = attempt(
            self.ds, Call("test", *call.arguments, **call.keywords, normalize="pooled")
        )
        return angle if pooled.result is None else pooled

    def _fitted(self) -> Outcome:
        models: dict[Kind, list[dict[str, object]]] = {
            "series": [{"damping": "constant", "noise": True, "reverting": True}],
            "cells": [{"damping": "constant", "reverting": True}],
            "tips": [{"noise": True}, {"reverting": True}],
        }
        calls = (self.call("fit", self.x, self.y, **own, **self.steps) for own in models[self.kind])
        best, *others = sorted((attempt(self.ds, call) for call in calls), key=_merit, reverse=True)
        untold = any(own.kind == "undetermined" for other in others for own in other.warnings)
        if untold and best.result is not None and not best.result.attrs["noise"]:
            best.warnings.append(TreeCorrWarning(_WITH_ERRORS))
        return best

    def _advice(self, *options: str, reverting: bool = False) -> dict[str, Any]:
        """Give those of some options that the checks of a quick fit advise."""
        call = Call("fit", self.x, self.y, damping="constant", reverting=reverting, **self.steps)
        said = attempt(self.ds, call).warnings
        return {k: v for own in said for k, v in own.options.items() if k in options}

    def _take_out_trends(self) -> None:
        def count(given: list[str]) -> int:
            call = self.call("pearson", self.x, self.y, **self.steps | {"given": given})
            result = attempt(self.ds, call).result
            return 0 if result is None else int(result["n_used"].sum())

        every = count(self.given) if TRENDS[self.kind] else 0
        for name in TRENDS[self.kind]:
            own = name in self.ds.variables and name in ("phase", "date")  # It means another thing.
            if not own and name not in self.given and count([*self.given, name]) > KEPT * every:
                self.steps["given"] = [*self.given, name]
