"""What the checks look at, and what they give."""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from ..._increments.adjustment import adjusted
from ..._increments.covariates import design_of
from ..._increments.options import AngleOptions
from ..._increments.selection import Forest
from ..._increments.steps import Steps
from ..._messages import Message, Option
from ..._model.topology import depths_and_roots, roots
from ..._typing import Array, Bools, Floats, Ints
from ..correlation.likelihood import Likelihood, Profile
from ..correlation.model import Fit, Model, Plan
from ..correlation.robust import (
    LEAST_ALONE,
    DesignEffect,
    Residuals,
    families,
    unadjusted,
    written_out,
)
from ..correlation.state_space_fit import StateSpaceFit, state_space_fits

T = TypeVar("T")

LEAST = 10
"""Fewer increments than this show nothing."""

LEAST_IN_PART, MOST_PARTS = 2**16, 8
"""So many observations show any effect that matters, so more are checked in up to so many parts."""


class Finding:
    """What a check saw, and a remedy only if it found its fault: templates for a `Message`."""

    def __init__(self, evidence: str, remedy: str = "", /, **fields: object) -> None:
        self._templates, self.fields, self.found = (evidence, remedy), fields, bool(remedy)

    def advise(self, remedy: str, /, **fields: object) -> "Finding":
        """Add a sentence to the remedy."""
        evidence, first = self._templates
        return Finding(evidence, f"{first} {remedy}".lstrip(), **self.fields, **fields)

    def after(self, words: str) -> "Finding":
        """Put some words before the evidence."""
        return Finding(words + self._templates[0], self._templates[1], **self.fields)

    def texts(self) -> list[str]:
        """Give the evidence and the remedy."""
        return [template.format_map(self.fields) for template in self._templates]

    def message(self, check: str, subject: str = "") -> Message:
        """Give the warning. `subject` says which part of the data it is about."""
        template = "{subject}" + " ".join(self._templates)
        return Message(check, template, subject=subject, **self.fields)


class Pair(NamedTuple):
    """What the dataset says of x and y."""

    names: tuple[str, str]
    estimated: bool  # whether they come with posterior intervals
    shadowed: Collection[str] = ()  # the special names of `given=` that are the user's variables


class Chain(NamedTuple):
    """The increments inside cells, or all if there are no series, linked along lines of descent."""

    rows: Ints  # the observations at which they end
    values: Floats  # (variable, increment), standardised, and centred in each cohort
    before: Ints  # the position of the increment before, or -1
    cohort: Ints  # a code for its generation; those too small to stand alone share one


TOO_FEW = Finding("There are too few increments to tell.")


@dataclass(frozen=True)
class Case:
    """The steps of one result, with the fits that have been made of them."""

    steps: Steps
    options: AngleOptions
    model: Model
    pair: Pair
    plan: Plan  # the fit of a plain walk
    effect: DesignEffect
    fitted: StateSpaceFit | None  # the fit with noise or reversion
    pvalue: float  # of the fit that was asked for
    angle: bool  # whether an angle was asked for
    which: str = ""  # says which part of the data this is, unless it is all
    _known: dict[Hashable, Any] = field(default_factory=dict, init=False)

    @property
    def raw(self) -> Steps:
        """The steps before `given=` was taken out."""
        return unadjusted(self.steps)

    @property
    def forest(self) -> Forest:
        """The nodes behind the steps."""
        assert self.steps.forest is not None
        return self.steps.forest

    @property
    def names(self) -> dict[str, str]:
        """The variables, as the fields `x` and `y` of a finding."""
        return dict(zip("xy", self.pair.names, strict=True))

    @cached_property
    def _standardised(self) -> tuple[Ints, Floats]:
        likelihood = self.plan.likelihood
        if not (place := Residuals.of(likelihood, self.plan.profile.rho, (1, 1)).place).any():
            # No generation is large enough to stand alone.
            pooled = Likelihood(self.plan.moments, "constant", True)
            place = Residuals.of(pooled, np.zeros(1), (1, 1)).place
        own, generation = place[0, 0].T, self.steps.columns["generation"]
        values = written_out(self.steps, self.options.pooled)[:, 0]
        used = np.flatnonzero(~np.isnan(values[0]) & (own[2] > 0)[generation])
        values, generation = values[:, used], generation[used]
        for k, row in enumerate(values):
            row -= own[k, generation]
            row *= own[2 + k, generation]
        return used, values

    @property
    def used(self) -> Ints:
        """The observations at which the increments end."""
        return self._standardised[0]

    @property
    def values(self) -> Floats:
        """The increments (variable, increment), standardised as the fit does it."""
        return self._standardised[1]

    def column(self, name: str, rows: Ints | None = None) -> Array:
        """Give the "generation", "age", "family" or node ("at") of some increments, or of all."""
        whole = families(self.steps) if name == "family" else self.steps.columns[name]
        return whole[self.used if rows is None else rows]

    @cached_property
    def series(self) -> bool:
        """Whether some increments lie inside a cell."""
        return bool(self.column("age").any())

    @cached_property
    def chain(self) -> Chain:
        """The increments without those across divisions, which are often of another kind."""
        inner = self.column("age") > 0 if self.series else slice(None)
        rows = self.used[inner]
        position = np.full(len(self.steps.previous) + 1, -1)
        position[rows] = np.arange(len(rows))
        generation = self.column("generation", rows)
        cohort = (generation + 1) * (np.bincount(generation)[generation] >= LEAST_ALONE)
        before = position[np.maximum(self.raw.previous[rows], -1)]
        return Chain(rows, centred(self.values[:, inner], cohort), before, cohort)

    def rival(self, *, noise: bool, reverting: bool) -> StateSpaceFit | None:
        """Fit another model to these steps, with no interval. It is None if they are too few."""
        model = replace(self.model, noise=noise, reverting=reverting)
        if model == self.model and self.fitted is not None:
            return self.fitted
        return self.once(lambda _: self.fit_to(self.steps, model), (noise, reverting))

    def once(self, work: Callable[["Case"], T], key: Hashable = None) -> T:
        """Do some work that several checks share."""
        if (key := key or work) not in self._known:
            self._known[key] = work(self)
        return cast(T, self._known[key])

    def rho_with(self, values: Sequence[Floats], previous: Ints) -> tuple[float, float]:
        """Give the model's ρ as it is, and for other values or links of the observations."""
        steps = replace(self.raw, values=list(values), previous=previous)
        steps = adjusted(steps, self.options, quiet=True) if self.options.given else steps
        if self.fitted is not None:
            other = self.fit_to(steps, self.model)
            return self.fitted.rho, (other or self.fitted).rho
        model = replace(self.model, damping="constant")
        first, second = (
            Profile(model.likelihood(moments, self.options)).rho.item()
            for moments in (self.plan.moments, steps.moments(self.options.pooled))
        )
        return first, second

    def option_given(self, names: Sequence[str]) -> Option:
        """Give the option that takes more out."""
        given = [*self.options.given, *names]
        return Option("given", given[0] if len(given) == 1 else given)

    def steps_given(self, names: Sequence[str]) -> Steps:
        """Give the steps with more taken out."""
        options = replace(self.options, given=[*self.options.given, *names])
        design = design_of(self.forest, options, self.raw.previous)
        return adjusted(replace(self.raw, design=design), options, quiet=True)

    def rho_given(self, names: Sequence[str]) -> float:
        """Give ρ of the fit with noise or reversion, with more taken out."""
        assert self.fitted is not None
        return (self.fit_to(self.steps_given(names), self.model) or self.fitted).rho

    def part(self, nodes: Bools, number: int, count: int) -> "Case":
        """Fit the model anew to some nodes. The design effect and the p-value stay."""
        steps = self.raw.of_nodes(nodes)
        steps = adjusted(steps, self.options, quiet=True) if self.options.given else steps
        plan = Fit(self.options, self.model).plan(steps.moments(self.options.pooled))
        own = replace(self, steps=steps, plan=plan, which=f"In part {number} of {count}: ")
        return replace(own, fitted=own.fit_to(steps, self.model)) if self.model.state_space else own

    def fit_to(self, steps: Steps, model: Model) -> StateSpaceFit | None:
        """Fit a model to other steps, with no interval. It is None if they are too few."""
        return next(state_space_fits(steps, self.options, model, self.plan.likelihood.pooled))


def parts_of(case: Case) -> Iterator[Case]:
    """Give a case whole or, if it is large, in parts, since the checks take much memory."""
    count = min(len(case.steps.previous) // LEAST_IN_PART, MOST_PARTS)
    if count < 2 or case.steps.symmetric:
        return iter([case])
    parent = case.forest.columns["above"]
    depth = depths_and_roots(parent)[0]
    if (widths := np.bincount(depth)).max() < 8 * count:
        return iter([case])
    # The clades of the first level that has enough are dealt out. All get the trunk above them.
    level = np.argmax(widths >= 8 * count)
    share = np.cumsum(depth == level)[roots(np.where(depth > level, parent, -1))] % count
    whole = replace(case, fitted=None)
    return (whole.part((depth < level) | (share == k), k + 1, count) for k in range(count))


def correlation(values: Floats) -> float:
    """Give the correlation through the origin of values (variable, increment)."""
    size = np.sqrt((values[0] @ values[0]) * (values[1] @ values[1]))
    return float(values[0] @ values[1] / size) if size > 0 else 0.0


def implied_correlation(covariance: Floats) -> float:
    """Give the correlation in a 2 by 2 covariance matrix."""
    size = np.sqrt(covariance.diagonal().clip(0).prod())
    return float(np.clip(covariance[0, 1] / size, -1, 1)) if size > 0 else 0.0


def gap(first: float, second: float) -> float:
    """Give the distance of two correlations on Fisher's scale, where a standard error is 1/√n."""
    return float(np.ptp(np.arctanh(np.clip([first, second], -0.999, 0.999))))


def matters(first: float, second: float, n: int) -> bool:
    """Tell whether two correlations differ visibly, and by over half a standard error."""
    return abs(first - second) > 0.03 and gap(first, second) > 0.5 / np.sqrt(n)


def score(terms: Floats) -> float:
    """Give a sum in units of its standard error, if its terms are independent about 0."""
    size = float(np.sqrt(terms @ terms))
    return float(terms.sum()) / size if size > 0 else 0.0


def centred(values: Floats, code: Ints) -> Floats:
    """Take the mean of each code, none negative, out of values (variable, increment)."""
    out, counts = np.empty(values.shape), np.maximum(np.bincount(code), 1)
    for row, own in zip(out, values, strict=True):
        np.subtract(own, (np.bincount(code, own) / counts)[code], out=row)
    return out
