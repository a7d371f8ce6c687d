"""The decorators that compile a function with numba, and a note that explains the first wait."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from ._progress import note
from ._typing import Array

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy"}


def fused_kernel(function: F) -> F:
    """Like `kernel`, but a product and a sum may be one instruction, with one rounding."""
    return cast(F, numba.njit(function, fastmath={"contract"}, **_OPTIONS))


def kernel(function: F) -> F:
    """Compile a function on its first call, and keep the machine code on disk."""
    return cast(F, numba.njit(function, **_OPTIONS))


def summing_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered, which lets them use vector instructions."""
    return cast(F, numba.njit(function, fastmath={"reassoc", "nsz"}, **_OPTIONS))


def inline_kernel(function: F) -> F:
    """Like `kernel`, but the function is written out in its callers, which compiles quicker."""
    return cast(F, numba.njit(function, inline="always", **_OPTIONS))


def read_only(array: Array, dtype: type = np.int64) -> Array:
    """Give a contiguous, read-only view, so that a kernel compiles for one kind of array only."""
    view: Array = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view


class _FirstWait(event.Listener):  # type: ignore[misc]
    """Say once why the first result after installing is slow."""

    explained = False

    def on_start(self, compiling: Any) -> None:
        """Show the note when numba first compiles a function of this package."""
        module = compiling.data["dispatcher"].py_func.__module__
        if not self.explained and str(module).startswith("treecorr_xr."):
            self.explained = True
            note("Compiling for this machine, which takes some seconds. Later runs reuse it.")

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _FirstWait())
