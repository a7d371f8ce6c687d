"""Which model `fit` uses: the user's options, and the automatic choice for all the others."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypedDict

from ..._codes import NORMALIZE
from ..._errors import check_choice
from ..._increments.choices import Kind
from ..._increments.options import Given, IncrementOptions, Method, Normalize, check_share
from ..._messages import Option
from .likelihood import Damping, damped

Choice = Literal["auto", "paper"]
Sharing = Literal["auto"] | Normalize
Interval = Literal["robust", "profile"]
Errors = tuple[Hashable, Hashable] | None


class StepKeywords(TypedDict, total=False):
    """The keywords of `fit` that say how to make the steps. None leaves one automatic."""

    increments: Method
    division: bool | None
    brownian: bool | None
    given: Given


class ModelKeywords(TypedDict, total=False):
    """The keywords of `fit` that change a part of the model, or its interval."""

    damping: Damping | None
    noise: bool | None
    errors: Errors
    reverting: bool | None
    confidence: float
    interval: Interval
    normalize: Sharing


class FitKeywords(ModelKeywords, StepKeywords):
    """The keywords of `fit`, but for `model` and `by`."""


@dataclass(frozen=True)
class OptionsWithErrors(IncrementOptions):
    """Options under which `select` reads the standard errors too."""

    errors: Errors = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Model:
    """The options of `fit`. None leaves a choice open, until `for_kind` makes it."""

    model: Choice = "auto"
    damping: Any = None  # a `Damping`
    noise: bool | None = None
    errors: Errors = None
    reverting: bool | None = None
    confidence: float = 0.95
    interval: Interval = "robust"
    normalize: Sharing = "auto"
    increments: Method = "auto"
    division: bool | None = None
    brownian: bool | None = None
    given: Any = None  # a `Given`, which becomes a tuple of names
    kind: Kind | None = None
    open_choices: tuple[str, ...] = ()  # those that the user left to the data

    def __post_init__(self) -> None:
        """Refuse invalid options, and make `given` a tuple of names."""
        check_choice("model", self.model, ("auto", "paper"))
        check_share("confidence", self.confidence)
        check_choice("normalize", self.normalize, ("auto", *NORMALIZE))
        check_choice("interval", self.interval, ("robust", "profile"))
        for name in ("noise", "reverting", "division", "brownian"):
            check_choice(name, getattr(self, name), (True, False, None))
        if self.damping is not None:
            damped(0.5, 1, self.damping, 1)
        errors = self.errors
        if errors is not None and not (isinstance(errors, tuple | list) and len(errors) == 2):
            raise ValueError(
                f"{Option('errors')} takes the names of two variables, the standard errors of x "
                "and of y. For one that is measured exactly, name a variable of zeros."
            )
        if self.increments in ("ratio", "raw") and (self.noise or self.reverting or errors):
            raise ValueError(
                "Noise and reversion are told from how the values themselves follow each other, so "
                f"{Option('increments', self.increments)} does not apply. For ratios, take "
                "logarithms."
            )
        object.__setattr__(self, "given", self.options.given)

    @property
    def options(self) -> OptionsWithErrors:
        """How to make the increments."""
        normalize = "generation" if self.normalize == "auto" else self.normalize
        steps = self.increments, self.division is not False, bool(self.brownian)
        return OptionsWithErrors(normalize, *steps, given=self.given, errors=self.errors)

    @property
    def plain(self) -> bool:
        """Whether the increments count as independent pairs, so that their moments are enough."""
        wide = self.noisy or self.reverting
        return self.increments in ("ratio", "raw") or (self.model == "paper" and not wide)

    @property
    def noisy(self) -> bool:
        """Whether the values are seen through noise, be its size known or not."""
        return bool(self.noise) or self.errors is not None

    @property
    def on_tips(self) -> bool:
        """Whether only the tips' values count."""
        return self.kind in ("tips", "individuals")

    @property
    def as_measured(self) -> bool:
        """Whether ρ is that of the tips' values, with what is not inherited left in."""
        return self.kind == "tips" and "noise" in self.open_choices

    @property
    def trends(self) -> list[str]:
        """The trends that are taken out without being asked for, where the data allow."""
        wanted = {"series": ["age", "phase", "clock"], "cells": []}.get(str(self.kind), ["date"])
        return [name for name in wanted if name not in self.given and self.model == "auto"]

    def for_kind(self, kind: Kind | None) -> "Model":
        """Give the model with each open choice made for this kind of data.

        Only `brownian` may stay open, since it depends on the times.
        """
        choices: dict[str, Any] = {"damping": "exponential", "division": True, "brownian": False}
        choices |= {"noise": False, "reverting": False}
        if self.model == "auto":
            choices |= {"damping": "constant", "division": kind != "series"}
        if self.model == "auto" and not self.plain:
            choices["noise"] = kind != "cells" and (kind != "series" or self.errors is None)
            choices |= {"reverting": kind in ("series", "cells"), "brownian": None}
        made = {name: value for name, value in choices.items() if getattr(self, name) is None}
        return replace(self, **made, kind=kind, open_choices=tuple(made) * (self.model == "auto"))

    def settings(self) -> dict[str, Any]:
        """Give the options that a result records in its attributes."""
        settings = {k: v for k, v in vars(self).items() if k not in ("kind", "open_choices")}
        return settings | {"model": self.kind if self.model == "auto" else "paper"}

    def description(self, trends: list[str], long_run: float, more: Sequence[str]) -> str:
        """Say what ρ is the correlation of. `long_run` is the share of results that needed it."""
        noisy = self.noisy
        what = "the true steps, with the noise taken out" if noisy else "the steps as measured"
        if self.as_measured or (self.on_tips and not noisy):
            known = "as measured" if self.errors is None else "less their known errors"
            what = f"the species' values {known}, allowing for the tree"
        elif self.on_tips:
            what = "the species' true values, with the noise taken out, allowing for the tree"
        elif self.plain:
            what = {"ratio": "the ratios of successive values", "raw": "the values as given"}.get(
                self.increments, "the increments as measured, or on tips of the contrasts"
            )
        elif self.kind == "cells" and self.reverting:
            how = "with the noise taken out" if noisy else "as measured"
            what = f"what is new in a cell, given her mother's values, {how}"
        if long_run == 1:
            what = "the changes in the long run, since one signal is delayed or smoothed"
        done = self.preparation(trends, divisions=long_run < 1)
        if self.reverting and self.kind != "cells" and long_run < 1:
            done.append("the values may return to a mean")
        if self.damping != "constant" and not self.on_tips:
            done.append("it fades with depth, and ρ is that of generation 1")
        if 0 < long_run < 1:
            done.append("where 'long_run' is true, it is that of the changes in the long run")
        return "; ".join([f"ρ is the correlation of {what}", *done, *more]) + "."

    def preparation(self, trends: list[str], *, divisions: bool = True) -> list[str]:
        """Say in clauses how the steps were made."""
        done = ["steps across divisions are left out"] * (divisions and not self.division)
        done += ["each step is weighed by its time"] * bool(self.brownian)
        done += ["each tree has its own mean"] * ("lineage" in trends)
        words = {
            "age": "age",
            "phase": "the share of life",
            "clock": "the frame",
            "date": "the date",
            "birth_time": "the time of birth",
        }
        names = [words[name] for name in trends if name in words] + [*map(repr, self.given)]
        if names:
            listed = " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
            done.append(f"trends with {listed} are taken out")
        return done
