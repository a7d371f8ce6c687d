"""Run kernels compiled, and check them against their interpreted selves."""

import collections
import contextlib
from types import SimpleNamespace

import numpy as np

from treecorr_xr._kernels import compiling, interpreting

UNSET = 0x5B  # Every byte of what an interpreted kernel has not written.


def _empty(shape, dtype=float):
    array = np.empty(shape, dtype)
    array.reshape(-1).view(np.uint8)[:] = UNSET
    return array


_STAND_INS = interpreting.STAND_INS | {"np": SimpleNamespace(**vars(np) | {"empty": _empty})}


def _marking(kernel):
    if "marking" not in vars(kernel):
        kernel.marking = kernel._copy(_marking, _STAND_INS)
    return kernel.marking


def _outcome(result, given):
    """All that a call has given or could have changed."""
    written = [v.copy() for v in given if isinstance(v, np.ndarray) and v.flags.writeable]
    streams = [str(v.bit_generator.state) for v in given if isinstance(v, np.random.Generator)]
    return [*interpreting.flat(result), *written, *streams]


def _compare(name, interpreted, compiled, tolerance):
    for ours, theirs in zip(interpreted, compiled, strict=True):
        message = f"{name} differs, interpreted (actual) and compiled (desired)"
        if isinstance(theirs, np.ndarray):
            assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape), message
            raw = np.ascontiguousarray(ours).reshape(-1).view(np.uint8)
            written = (raw.reshape(-1, ours.itemsize) != UNSET).any(1)
            ours, theirs = ours.ravel()[written], theirs.ravel()[written]
        if np.asarray(theirs).dtype.kind == "f":
            np.testing.assert_allclose(ours, theirs, tolerance, tolerance, err_msg=message)
        else:
            assert type(ours) is type(theirs), message
            np.testing.assert_array_equal(ours, theirs, err_msg=message)


@contextlib.contextmanager
def both_ways(steps, tolerance=0.0):
    """Compile every call, and compare each kernel's first calls, until they have taken `steps`.

    Gives how many calls of each kernel were compared.
    """
    spent, compared = collections.Counter(), collections.Counter()

    def checked(name, kernel, args, named):
        given = list(interpreting.flat((*args, *named.values())))
        spent[name] += steps // 20
        if any(isinstance(value, np.ndarray) and value.size > steps for value in given):
            return kernel.compiled(*args, **named)
        undo = interpreting.saved(given)
        try:
            result = interpreting.attempt(_marking(kernel), args, named, 60, steps)
        except interpreting.Unfit:
            return kernel.compiled(*args, **named)
        spent[name] += steps - interpreting._left.steps
        interpreted = _outcome(result, given)
        undo()
        result = kernel.compiled(*args, **named)
        _compare(name, interpreted, _outcome(result, given), tolerance)
        compared[name] += 1
        return result

    def call(kernel, *args, **named):
        name = f"{kernel.__module__.rpartition('.')[2]}.{kernel.__name__}"
        with compiling._interpreter:
            if spent[name] < steps:
                return checked(name, kernel, args, named)
        return kernel.compiled(*args, **named)

    before, compiling.Kernel.__call__ = compiling.Kernel.__call__, call
    try:
        yield compared
    finally:
        compiling.Kernel.__call__ = before
