"""The decorators that turn a function into a kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def _compile(function: F, **options: Any) -> F:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Neither the installation nor the home folder can hold the cache.
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile on first use, cache on disk and release the GIL."""
    return _compile(function)


def summing_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered, which lets them use vector instructions."""
    return _compile(function, fastmath={"reassoc", "nsz"})
