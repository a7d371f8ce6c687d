"""Compile kernels with numba. Importing this module loads it."""

import gc
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import event

from .._progress import note
from . import sources
from .cache import Cache

_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}


def entry(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Give the kernel for Python to call. It compiles, or loads, for each new type of argument."""
    compiled = numba.njit(function, nogil=True, **_OPTIONS, **options)
    if sources.LOADED is not None:
        # Perhaps neither the installation nor the home folder can hold a cache.
        with suppress(RuntimeError, OSError):
            compiled._cache = Cache(function)
    return compiled


def callee(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Give the kernel for other kernels to call, which is quicker to compile."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS, **options)


class _Compiling(event.Listener):  # type: ignore[misc]
    """Explain the first wait, and shorten each by holding off the garbage collector."""

    def __init__(self) -> None:
        self.explained = False
        self.collecting: list[bool] = []  # for each kernel that is being compiled

    def on_start(self, compiling: Any) -> None:
        if _is_ours(compiling):
            self.collecting.append(gc.isenabled())
            gc.disable()
            if not self.explained:
                self.explained = True
                note("Compiling for this machine, which takes some seconds. Later runs reuse it.")

    def on_end(self, compiling: Any) -> None:
        if _is_ours(compiling) and self.collecting.pop():
            gc.enable()


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith(f"{__package__}.")


event.register("numba:compile", _Compiling())
