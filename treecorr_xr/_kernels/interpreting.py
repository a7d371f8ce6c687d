"""Run a kernel in Python, with the result that its machine code would give, or not at all.

Where the two would part on some values, Python raises: on a division by zero, an overflow or an
index out of range. The attempt is then undone, and the compiled kernel answers.

They also part, silently, on some types. So in a kernel, widen a narrow integer before shifting it,
add no two Booleans, mix no signed with unsigned integers past 2⁵³, and make no float32.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

MOST_STEPS = 300_000
"""A call that takes more turns of its loops than this is not small."""


class Unfit(Exception):
    """The call needs the compiled kernel. Its arguments are as they were."""


_left = SimpleNamespace(steps=0, until=0.0)  # of the one attempt that runs


def attempt(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    named: dict[str, Any],
    seconds: float,
    steps: int = MOST_STEPS,
) -> Any:
    """Give the result, or raise `Unfit` as soon as the work proves large. One thread at a time."""
    given = list(flat((*args, *named.values())))
    arrays = [value for value in given if isinstance(value, np.ndarray)]
    largest = max((array.size for array in arrays), default=0)
    if largest > steps // 2 or any(map(_is_narrow_float, given)):
        raise Unfit
    undo = saved(given)
    _left.steps, _left.until = steps, time.perf_counter() + seconds
    try:
        with np.errstate(all="ignore", over="raise"):
            return _plain(function(*args, **named))
    except Exception as error:
        undo()
        raise Unfit from error


def flat(value: Any) -> Iterator[Any]:
    """Give the items of nested tuples."""
    if isinstance(value, tuple):
        for item in value:
            yield from flat(item)
    else:
        yield value


def saved(values: list[Any]) -> Callable[[], None]:
    """Give a function that puts arrays and random generators back as they are now."""
    arrays = [(v, v.copy()) for v in values if isinstance(v, np.ndarray) and v.flags.writeable]
    streams = [(v.bit_generator, v.bit_generator.state) for v in values if _is_random(v)]

    def undo() -> None:
        for array, before in arrays:
            array[...] = before
        for stream, state in streams:
            stream.state = state

    return undo


def _is_random(value: object) -> bool:
    return hasattr(value, "bit_generator")  # Naming the class would load numpy.random.


def _is_narrow_float(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic) and value.dtype.char in "ef"


def _plain(result: Any) -> Any:
    if type(result) is tuple:
        return tuple(map(_plain, result))
    return result.item() if isinstance(result, np.generic) else result


def _range(*bounds: int) -> Iterable[int]:
    turns = range(*bounds)
    _left.steps -= len(turns)
    if _left.steps < 0 or time.perf_counter() > _left.until:
        raise Unfit
    return turns if len(turns) < 8 else _sampled(turns)


def _sampled(turns: range) -> Iterator[int]:
    """Give up after the first turn of a loop, if the others would be too much at that rate."""
    before = _left.steps
    yield turns[0]
    if (before - _left.steps) * (len(turns) - 1) > _left.steps:
        raise Unfit
    yield from turns[1:]


def _lenient(name: str) -> Callable[[float], Any]:
    """Give NaN or infinity outside the domain, and a kind of number that may divide by zero."""
    exact, special = getattr(math, name), getattr(np, name)

    def function(value: float) -> Any:
        try:
            return np.float64(exact(value))  # NumPy's own may differ in the last digit.
        except ValueError:
            return special(value)

    return function


_BOUNDED = ("sqrt", "log", "log1p", "log2", "log10", "asin", "acos", "atanh")

STAND_INS = {
    "range": _range,
    "math": SimpleNamespace(**vars(math) | {name: _lenient(name) for name in _BOUNDED}),
}
"""What an interpreted kernel finds under these names."""
