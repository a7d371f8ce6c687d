"""Run the public statistics behind a report. The calls that it shows are those that it ran."""

import warnings
from collections.abc import Hashable
from typing import Any, NamedTuple

import xarray as xr

from .._errors import TreeCorrWarning, TreeDataError, listing
from .._increments.choices import rests_on_tips
from .._increments.cut_cells import cut_cells_mislead
from .._increments.options import Given, IncrementOptions
from .._increments.selection import choose_pair, label_variable, numeric, select
from .._messages import Call
from .._model.arguments import with_arrays_named
from .._model.chunking import MOST_VALUES, first_trees
from .._model.lifetimes import with_birth_time
from .._model.schema import TREE_DIMS, numeric_variables
from .._model.two_valued import level_codes, levels_of, zero_and_one

LEVEL = 0.05
"""A p-value up to this counts as evidence."""

CLEAR_NOISE = 0.01
"""Noise is clear if its p-value is at most this."""


class Outcome(NamedTuple):
    """A chain of accessor calls, with its result and warnings or the reason for its refusal."""

    calls: tuple[Call, ...]
    result: Any  # None if the data were refused
    warnings: list[str]
    reason: str = ""  # the message of the refusal


class Analysis:
    """The variables of a report, and the outcome of each statistic.

    Attributes
    ----------
    levels
        The levels of each variable that is a factor or has two values.
    cells
        The outcome of the call that gives one value per cell or tip. It may hold no call.
    time
        The name of what says how late a cell was born.
    outcomes
        By the names "angle", "rho", "rho_noise_free", "slope", "memory_x", "trend_x" and so on.
    """

    def __init__(
        self, ds: xr.Dataset, x: Any, y: Any, given: Given, by: Hashable | None, seed: int
    ) -> None:
        """Check the request, choose the cells or tips to use, and run the statistics."""
        named, (x, y), options = with_arrays_named(ds, [x, y], {"given": given, "by": by})
        self.arrays = [str(name) for name in named.variables if name not in ds.variables]
        self.ds, self.by, self.seed = named, options["by"], seed
        self.given = list(IncrementOptions(given=options["given"]).given)
        self.names = _chosen(named, x, y)
        self.x, self.y = (*self.names, None)[:2]
        self.levels = {name: found for name in self.names if (found := _levels(named, name))}
        self._check()
        variables = [named.variables[name] for name in self.names]
        self.series = "source_node" in named or any("time" in v.dims for v in variables)
        known = {*named.variables, *["birth_time"] * (self.y is None)} - {"clock"}
        self.covariates = [name for name in self.given if name in known]

        self.data = Outcome((), named, [])
        head = named.isel(node=first_trees(named, self.names)).compute()
        coded = {name: level_codes(head.variables[name], self.levels[name]) for name in self.levels}
        self.on_tips = not self.series and rests_on_tips(head.assign(coded), self.names)
        if self.on_tips and self.y is None and self.levels:
            raise TreeDataError(
                f"{x!r} has two values, and Pagel's λ is not defined for such a trait. Name a "
                f"second variable, or see 'phylogenetic_variance' in {Call('regress', x, [])}."
            )
        self.cells, self.time = self.data, "node_generation"
        if not self.on_tips:
            self._choose_cells(head)
        self.steps = self.data if self.series else self.cells
        self.outcomes: dict[str, Outcome] = {}
        if self.y is not None:
            self._relate()
        for letter, name in zip("xy", self.names, strict=False):
            if len(self.levels.get(name, ())) <= 2:
                self._inheritance(letter, name)

    @property
    def given_option(self) -> dict[str, Any]:
        """The user's `given`, as a keyword."""
        return {"given": self.given} if self.given else {}

    def run(self, start: Outcome, name: str, *arguments: object, **options: object) -> Outcome:
        """Call the accessor's method `name` on the result of `start`, and give the new outcome.

        Warnings and a refusal are recorded, not raised. If `start` was refused, so is the new
        outcome.
        """
        if self.by is not None and name != "cycles":
            options["by"] = self.by
        calls = (*start.calls, Call(name, *arguments, **options))
        if start.result is None:
            return start._replace(calls=calls)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TreeCorrWarning)
            try:
                result, reason = getattr(start.result.treecorr, name)(*arguments, **options), ""
                if isinstance(result, xr.Dataset) and name != "cycles":
                    # What lies along the nodes would grow with a store.
                    result = result.drop_dims("node", errors="ignore").compute()
            except TreeDataError as error:
                result, reason = None, str(error)
        texts = [str(w.message) for w in caught if isinstance(w.message, TreeCorrWarning)]
        return Outcome(calls, result, [*start.warnings, *texts], reason)

    def _check(self) -> None:
        """Refuse a request that no statistic could answer, rather than say so in every row."""
        if self.x == self.y:
            raise TreeDataError(f"x and y are both {self.x!r}. For one variable, leave out y.")
        if len(levels := self.levels.get(response := self.names[-1], ())) > 2:
            raise TreeDataError(
                f"{response!r} has {len(levels)} levels. Such a factor can only be x, with a "
                "variable of numbers or of two values as y."
            )
        dims = {dim for name in self.names for dim in self.ds.variables[name].dims}
        if further := dims - TREE_DIMS:
            raise TreeDataError(f"A report is of one dataset. Select along {listing(further)}.")
        if numbers := [name for name in self.names if name not in self.levels]:
            given = [name for name in self.given if name != "birth_time" or self.y is not None]
            select(self.ds, numbers, IncrementOptions(given=given))
        if self.by is not None:
            label_variable(self.ds, self.by)

    def _choose_cells(self, head: xr.Dataset) -> None:
        """Take one value per cell from `cycles`, for series or where cut cells would mislead."""
        if self.series or "birth_time" in with_birth_time(head):
            self.time = "birth_time"
        if self.series or cut_cells_mislead(head, self.names):
            self.cells = self.run(self.data, "cycles")

    def _relate(self) -> None:
        """Run `fit`, `test` and `regress` on x and y, as far as they apply, into `outcomes`."""
        x, y, outcomes, given = self.x, self.y, self.outcomes, self.given_option
        has_steps = all(len(levels) == 2 and not self.series for levels in self.levels.values())
        if has_steps:
            fit = self.run(self.steps, "fit", x, y, **given)
            if not self.levels:  # The steps of a trait with two values fill no wedge.
                usable = self.steps if fit.result else fit._replace(calls=self.steps.calls)
                outcomes["angle"] = self.run(usable, "test", x, y, **given, seed=self.seed)
            outcomes["rho"] = fit
            if not self.levels and fit.result and self._may_be_noisy(fit.result):
                outcomes["rho_noise_free"] = self.run(self.steps, "fit", x, y, **given, noise=True)
        predictors = [x, *self.covariates] if self.covariates else x
        outcomes["slope"] = self.run(self.cells, "regress", y, predictors)

    def _may_be_noisy(self, fit: xr.Dataset) -> bool:
        """Tell whether a fit with noise is worth its time, which is long on many cells."""
        ds = self.steps.result
        if fit.attrs["model"] == "cells" and self.by is None and ds.sizes["node"] > MOST_VALUES:
            head = Outcome((), ds.isel(node=first_trees(ds, self.names)).compute(), [])
            fit = self.run(head, "fit", *self.names, **self.given_option, noise=True).result or fit
        clear = "noise_pvalue" not in fit or (fit["noise_pvalue"] <= CLEAR_NOISE).any()
        return bool(clear and fit.attrs["model"] in ("cells", "tips"))

    def _inheritance(self, letter: str, name: Hashable) -> None:
        """Measure one variable's inheritance and trend, into `outcomes`. `letter` is x or y."""
        given = list(self.covariates)
        if self.on_tips:
            if name not in self.levels:
                self.outcomes[f"memory_{letter}"] = self.run(self.cells, "regress", name, given)
            return
        trend = self.outcomes[f"trend_{letter}"] = self.run(self.cells, "regress", name, self.time)
        timeless = list(dict.fromkeys([*given, self.time.removeprefix("node_")]))
        outcome = self.run(self.cells, "relatives", name, given=timeless)
        if timeless != given and not (trend.result and _drifts(trend.result)):
            plain = self.run(self.cells, "relatives", name, **{"given": given} if given else {})
            outcome = outcome if _disagree(plain.result, outcome.result) else plain
        self.outcomes[f"memory_{letter}"] = outcome


def _chosen(ds: xr.Dataset, x: Hashable | None, y: Hashable | None) -> list[Hashable]:
    """Give the one or two variables of the report."""
    if x is None and y is None and len(numbers := numeric_variables(ds)) == 1:
        return numbers
    return [x] if x is not None and y is None else list(choose_pair(ds, x, y))


def _levels(ds: xr.Dataset, name: Hashable) -> list[Any]:
    """Give the levels of a factor or of a trait with two values, and none for other numbers."""
    variable = ds.variables.get(name)
    is_text = variable is not None and variable.dtype.kind in "OUT"
    if not is_text or "not_numeric" in ds.variables[name].attrs:
        variable = numeric(ds, name)  # This names what is wrong with it.
        return levels_of(variable) if zero_and_one(variable) else []
    if len(levels := levels_of(ds.variables[name])) < 2:
        raise TreeDataError(f"{name!r} does not vary.")
    return levels


def _drifts(trend: xr.Dataset) -> bool:
    """Tell whether a trend is clear and explains 1% of the variance, and so adds 0.01 to an r."""
    return bool(
        ((trend["pvalue"].isel(term=1) <= LEVEL) & (trend.get("r_squared", 1) >= 0.01)).any()
    )


def _disagree(plain: xr.Dataset | None, timeless: xr.Dataset | None) -> bool:
    """Tell whether relatives are clearly less alike once the trend over time is taken out.

    `plain` and `timeless` are results of `relatives`, with the trend left in and taken out.
    """
    if plain is None or timeless is None:
        return False
    return bool(((plain["r"] > timeless["ci_high"]) & (plain["r"] > timeless["r"] + 0.01)).any())
