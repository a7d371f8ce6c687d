"""The decorators that turn a function into a kernel."""

import functools
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import CodeType, FunctionType
from typing import Any, TypeVar, cast

from . import interpreting, sources  # noqa: F401  # `sources` must look before any upgrade.

F = TypeVar("F", bound=Callable[..., Any])

PATIENCE = 0.5
"""A kernel is compiled once it has been interpreted for this many seconds in one process."""

_interpreter = threading.RLock()


def kernel(function: F) -> F:
    """Interpret small work. Compile for the rest, cache on disk and release the GIL."""
    return cast(F, Kernel(function))


def summing_kernel(function: F) -> F:
    """Like `kernel`, but sums may be reordered, which lets them use vector instructions."""
    return cast(F, Kernel(function, fastmath={"reassoc", "nsz"}))


def joining_kernel(function: F) -> F:
    """Like `kernel`, for a few calls of other kernels. It is written out in its callers.

    Otherwise the compiler would optimise all that it calls once more for its sake.
    """
    return cast(F, Kernel(function, inline="always"))


def allocating_kernel(function: F) -> F:
    """Let kernels call a function that makes arrays, and Python run it as it is.

    NumPy asks the system for large pages, which are several times quicker to fill than numba's.
    """
    return cast(F, _Allocating(function))


@contextmanager
def at_once() -> Iterator[None]:
    """Compile for small work too, in all threads: to fill the cache, or to time the result."""
    global PATIENCE
    before, PATIENCE = PATIENCE, 0.0
    try:
        yield
    finally:
        PATIENCE = before


class Kernel:
    """One function, which runs in Python until its work is worth the wait for numba."""

    def __init__(self, function: Any, **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._function: FunctionType = function
        self._options = options
        self._waited = 0.0

    def __call__(self, *args: Any, **named: Any) -> Any:
        if self._waited < PATIENCE:
            # An attempt that is undone must not undo what another thread's call has written.
            with _interpreter:
                if self._waited < PATIENCE:
                    began, left = time.perf_counter(), PATIENCE - self._waited
                    try:
                        result = interpreting.attempt(self.interpreted, args, named, left)
                    except interpreting.Unfit:
                        self._waited = float("inf")
                    else:
                        self._waited += time.perf_counter() - began
                        return result
        return self.compiled(*args, **named)

    @functools.cached_property
    def interpreted(self) -> Callable[..., Any]:
        """The function for Python to run. Call it through `interpreting.attempt`."""
        return self._copy(lambda callee: callee.interpreted, interpreting.STAND_INS)

    @functools.cached_property
    def compiled(self) -> Any:
        """The machine code, for Python to call."""
        from . import machine_code

        return machine_code.entry(self._copy(lambda callee: callee._linked, {}), self._options)

    @functools.cached_property
    def _linked(self) -> Any:
        from . import machine_code

        return machine_code.callee(self._copy(lambda callee: callee._linked, {}), self._options)

    def _copy(self, form: Callable[["Kernel"], Any], stand_ins: dict[str, Any]) -> FunctionType:
        """Copy the function, so that it sees the kernels that it calls in the given form."""
        own = self._function
        seen = own.__globals__ | stand_ins
        for name in _names(own.__code__):
            if isinstance(seen.get(name), Kernel):
                seen[name] = form(seen[name])
        return FunctionType(own.__code__, seen, own.__name__, own.__defaults__, own.__closure__)

    def __reduce__(self) -> str:
        return self._function.__qualname__


class _Allocating(Kernel):
    def __call__(self, *args: Any, **named: Any) -> Any:
        return self._function(*args, **named)


def _names(code: CodeType) -> set[str]:
    inner = (_names(own) for own in code.co_consts if isinstance(own, CodeType))
    return set(code.co_names).union(*inner)
