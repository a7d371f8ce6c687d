"""The warnings of a single `fit`, for results that are put together from fits by group."""

import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from ..._errors import TreeCorrWarning, warn
from .check import check


def warn_of_faults(
    ds: xr.Dataset, x: Hashable, y: Hashable, subject: str, options: Mapping[str, Any]
) -> None:
    """Warn of what `check` finds in one part of the data. `subject` says which part that is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TreeCorrWarning)  # The fits have given these already.
        checks = check(ds, x, y, **options).drop(index="sign")
    for evidence, remedy in checks.loc[checks["found"], ["evidence", "remedy"]].to_numpy():
        warn(f"{subject}: {evidence} {remedy}")
