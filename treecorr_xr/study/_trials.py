"""What the two experiments share: scoring simulated trees and counting which of two wins."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray as xr
from tqdm import tqdm

from .._errors import check_choice, quiet
from .._typing import Bools, Floats

STATISTICS = ("delta_theta", "pearson", "fit")

_BATCH_VALUES = 2**19


def several(option: str, value: Any, choices: tuple[Any, ...]) -> list[Any]:
    """Give an option that takes one or several of the `choices` as a list without repeats."""
    values = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    for one in values or [value]:
        check_choice(option, one, choices)
    return list(dict.fromkeys(values))


def estimate(ds: xr.Dataset, statistic: str, x: Any, y: Any, **options: Any) -> Floats:
    """Give Δθ, the pooled r or the ρ of the paper's model."""
    model = {"model": "paper"} if statistic == "fit" else {}
    result = getattr(ds.treecorr, statistic)(x, y, **model | options)
    if statistic != "delta_theta":
        result = result["r" if statistic == "pearson" else "rho"]
    return np.asarray(result.values)


def second_is_stronger(statistic: str, first: Floats, second: Floats) -> Bools:
    """Mark the trials in which `second` shows the stronger correlation.

    That is the smaller angle, or the larger r or ρ. A tie or a missing value is not marked.
    """
    return first > second if statistic == "delta_theta" else first < second


def shares(wins: Bools, repeats: int) -> tuple[float, float]:
    """Give the mean share of wins over the repeats, and its standard deviation."""
    each = wins.reshape(repeats, -1).mean(axis=1)
    return float(each.mean()), float(each.std(ddof=1)) if repeats > 1 else np.nan


def batches(n_trees: int, values_per_tree: int) -> Iterator[slice]:
    """Yield slices of the trees, so that each batch takes a few megabytes."""
    size = max(_BATCH_VALUES // values_per_tree, 1)
    for start in range(0, n_trees, size):
        yield slice(start, min(start + size, n_trees))


@contextlib.contextmanager
def running(n_trees: int, progress: bool | None) -> Iterator[Callable[[int], object]]:
    """Show a progress bar, and no warnings. Gives the function that advances the bar."""
    hidden = None if progress is None else not progress
    bar = tqdm(total=n_trees, unit=" trees", unit_scale=True, disable=hidden, leave=False)
    with bar, quiet():
        yield bar.update


def recorded(seed: object) -> int | None:
    """Give a seed as a result records it. A generator is not recorded."""
    return int(seed) if isinstance(seed, int | np.integer) else None
