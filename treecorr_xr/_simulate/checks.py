"""Check the numbers that a simulation or a study is given."""

from typing import Any

import numpy as np

from .._typing import Array


def numbers(
    option: str, value: Any, low: float = -np.inf, high: float = np.inf, *, whole: bool = False
) -> Array:
    """Give an option as an array, and refuse all but finite numbers from `low` to `high`."""
    array = np.asarray(value)
    if array.dtype.kind in "iuf":
        fits = np.isfinite(array) & (array >= low) & (array <= high)
        if (fits & (array == np.floor(array)) & (array < 2.0**63) if whole else fits).all():
            return array.astype(np.int64 if whole else np.float64)
    end = f"to {high:g}" if high < np.inf else "up"
    wanted = f"from {low:g} {end}" if low > -np.inf else "a finite number"
    raise ValueError(f"{option} must be {'a whole number ' * whole}{wanted}, not {value!r}.")


def number(option: str, value: Any, *limits: float, whole: bool = False) -> Any:
    """Give an option as one finite number, and refuse one outside the `limits` (low, high)."""
    if np.ndim(value) != 0:
        raise ValueError(f"{option} must be one number, not {value!r}.")
    return numbers(option, value, *limits, whole=whole).item()


def count(option: str, value: Any, least: int = 1) -> int:
    """Give an option as an integer, and refuse all but one whole number from `least` up."""
    return int(number(option, value, least, whole=True))
