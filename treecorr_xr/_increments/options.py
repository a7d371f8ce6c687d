"""The options that the statistics share, checked once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Literal, Self, TypedDict

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._codes import NORMALIZE, SUMMARY, Settings
from .._errors import check_choice, check_keywords, listing
from .._messages import Option, Phrase, language
from .._typing import Floats, Ints
from .._version import __version__

Method = Literal["auto", "difference", "ratio", "raw", "contrasts"]
Normalize = Literal["generation", "pooled"] | None
Centres = Literal["tables", "equation", "adaptive"] | ArrayLike
Sign = Literal[1, -1, "auto"]
Summary = Literal["mean", "median", "min"]
Outside = Literal["keep", "drop"]
Given = str | Sequence[str] | None

METHODS = ("auto", "difference", "ratio", "raw", "contrasts")
CENTRES = ("tables", "equation", "adaptive")


class IncrementKeywords(TypedDict, total=False):
    """The keywords of `delta_theta` that say how to make increments."""

    increments: Method
    division: bool
    brownian: bool
    given: Given


class WedgeKeywords(IncrementKeywords, total=False):
    """All keywords of `delta_theta` but `normalize` and `by`."""

    alpha: float
    tau: float
    sigma: float
    centres: Centres
    sign: Sign
    summary: Summary
    outside: Outside


class AngleKeywords(WedgeKeywords, total=False):
    """All keywords of `delta_theta` but `by`."""

    normalize: Normalize


@dataclass(frozen=True)
class IncrementOptions:
    """How to make increments."""

    normalize: Normalize = "generation"
    increments: Method = "auto"
    division: bool = True
    brownian: bool = False
    given: Any = field(default=(), kw_only=True)  # A `Given`, which becomes a tuple of names.

    def __post_init__(self) -> None:
        object.__setattr__(self, "given", _names(self.given))
        check_choice("normalize", self.normalize, NORMALIZE)
        check_choice("increments", self.increments, METHODS)
        check_choice("division", self.division, (True, False))
        check_choice("brownian", self.brownian, (True, False))
        if self.brownian and self.increments == "raw":
            raise ValueError(
                f"Raw values are increments already, so {Option('brownian')} does not apply."
            )

    @classmethod
    def parse(cls, keywords: Any) -> Self:
        """Build from a caller's keywords, naming the nearest real one for a misspelt one."""
        check_keywords(cls, keywords)
        return cls(**keywords)

    @property
    def pooled(self) -> bool:
        """Whether all generations share one mean, deviation and drift."""
        return self.normalize != "generation"


@dataclass(frozen=True)
class AngleOptions(IncrementOptions):
    """How to make increments, place them and measure their angle."""

    alpha: float = 0.05
    tau: float = 0.1
    sigma: float = 1.0
    centres: Centres = "tables"
    sign: Sign = 1
    summary: Summary = "mean"
    outside: Outside = "keep"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_share("alpha", self.alpha)
        if not (isinstance(self.tau, Real) and 0 <= self.tau < math.inf):
            raise ValueError(f"tau must be a number from 0 up, not {self.tau!r}.")
        if not (isinstance(self.sigma, Real) and 0 < self.sigma < math.inf):
            raise ValueError(f"sigma must be a positive number, not {self.sigma!r}.")
        if isinstance(self.centres, str):
            check_choice("centres", self.centres, CENTRES)
        check_choice("sign", self.sign, (1, -1, "auto"))
        check_choice("summary", self.summary, SUMMARY)
        check_choice("outside", self.outside, ("keep", "drop"))

    @property
    def adaptive(self) -> bool:
        """Whether the centres follow from the fitted damping."""
        return isinstance(self.centres, str) and self.centres == "adaptive"

    @property
    def reach(self) -> float:
        """λσ², the squared half-width of a normalised generation's quantile ellipse."""
        return -2 * math.log(self.alpha) * self.sigma**2

    def settings(self, symmetric: bool) -> Settings:
        """Give the options as the kernels take them."""
        return Settings(
            float(self.alpha),
            float(self.sigma),
            NORMALIZE[self.normalize],
            0 if self.sign == "auto" else int(self.sign),
            SUMMARY[self.summary],
            self.outside == "drop",
            bool(symmetric),
        )

    def fixed_centres(self, generations: Ints) -> Floats:
        """Give μ* for each generation, unless it is adaptive."""
        if not isinstance(self.centres, str):
            return _given_centres(self.centres, generations)
        centres = self.reach + harmonic(generations) * self.tau
        return np.sqrt(centres) if self.centres == "equation" else centres


def provenance(statistic: str, **options: object) -> dict[str, Any]:
    """Give the attributes that say what made a result, as values that netCDF can hold.

    An option that is not set is left out, and True and False become 1 and 0.

    >>> provenance("fit", given=("age", "clock"), division=False, by=None)  # doctest: +ELLIPSIS
    {'statistic': 'fit', 'treecorr_version': '...', 'given': 'age, clock', 'division': 0}
    """
    attrs: dict[str, Any] = {"statistic": statistic, "treecorr_version": __version__}
    for name, value in options.items():
        if isinstance(value, xr.DataArray | np.ndarray | np.generic | range):
            value = np.asarray(value).tolist()
        if isinstance(value, list | tuple):
            numbers = all(isinstance(item, Real) for item in value)
            value = (list(value) if numbers else ", ".join(map(str, value))) or None
        if value is None and name != "normalize":
            continue
        if isinstance(value, int | float | list):
            attrs[name] = int(value) if isinstance(value, bool) else value
        else:
            attrs[name] = "custom" if callable(value) else str(value)
    return attrs


def _names(given: object) -> tuple[str, ...]:
    """Check the option `given`, and give it as a tuple of distinct names."""
    if given is None:
        return ()
    names = list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]
    if not all(isinstance(name, str) for name in names):
        hint = Phrase(" Add your own values to the dataset first, with ds.assign.", "", "")
        raise TypeError(
            f"{Option('given')} takes 'age', 'phase', 'clock', 'date', the name of a variable, or "
            f"a list of these.{hint}"
        )
    return tuple(dict.fromkeys(map(str, names)))


def check_share(option: str, value: object) -> None:
    """Raise `ValueError` unless the value lies strictly between 0 and 1."""
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{option} must lie between 0 and 1, not {language().value(value)}.")


_HARMONIC = np.concatenate([[0.0], np.cumsum(1 / np.arange(1, 1000))])


def harmonic(i: Ints) -> Floats:
    """Give 1 + 1/2 + ... + 1/i, and 0 for i = 0.

    >>> harmonic(np.array([0, 1, 2]))
    array([0. , 1. , 1.5])
    """
    large = np.maximum(i, len(_HARMONIC)).astype(np.float64)
    series = np.log(large) + np.euler_gamma + 1 / (2 * large) - 1 / (12 * large**2)
    return np.where(i < len(_HARMONIC), _HARMONIC.take(i, mode="clip"), series)


def _given_centres(given: Any, generations: Ints) -> Floats:
    """Check the user's centres, and give one for each generation."""
    if isinstance(given, xr.DataArray) and "generation" in given.indexes:
        has_root = 0 in given.indexes["generation"]
        given = given.reindex(generation=generations if has_root else generations[generations > 0])
    try:
        centres = np.asarray(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"centres must be one of {listing(CENTRES)}, or numbers.") from None
    if centres.ndim == 0:
        centres = np.full(len(generations), centres)
    elif centres.shape == (len(generations) - 1,) and generations[0] == 0:
        centres = np.concatenate([centres[:1], centres])  # As a rule the root has no increment.
    if centres.shape != generations.shape or not np.isfinite(centres).all():
        raise ValueError(
            f"centres needs one finite number for each of the {len(generations)} generations "
            f"({listing(generations)}); generation 0 may be left out."
        )
    return centres
