"""What someone who waits gets to see: a progress bar, or a note. A pipe gets neither."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

DELAY = 2.0
"""Work that ends within this many seconds shows nothing."""

TICK = 0.5
"""Seconds between two redrawings of a bar whose work has not advanced."""

_bars: list[Any] = []  # Only the last is drawn.
_drawing = threading.RLock()


def watched() -> bool:
    """Tell whether someone sees the standard error: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def note(text: str) -> None:
    """Say in a line of its own why there is a wait."""
    if watched():
        say(text)


def say(text: str) -> None:
    """Write a line to the standard error, in place of any bar, which comes back below it."""
    with _drawing:
        _wipe()
        print(text, file=sys.stderr, flush=True)


def _wipe() -> None:
    if _bars and _bars[-1].last_print_t >= _bars[-1].start_t + _bars[-1].delay:  # It was drawn.
        _bars[-1].clear()


@contextmanager
def progress(what: str, total: int | None, unit: str = "") -> Iterator[Callable[[int], object]]:
    """Give a function that counts work as done. The bar is gone when the work ends.

    There is one bar at a time: work inside counted work shows none. Without a total and a unit,
    only the time shows, and gives way to any bar inside.
    """
    if not watched() or (_bars and _bars[-1].total):
        yield lambda count: None
        return
    from tqdm import tqdm

    def advance(count: int) -> None:
        with _drawing:
            if _bars[-1:] and _bars[-1] is bar:
                bar.update(count)
            else:
                bar.n += count

    def tick() -> None:
        while not done.wait(TICK):
            advance(0)

    layout = None if total or unit else "{desc} [{elapsed}]"
    style: dict[str, Any] = {"leave": False, "position": 0, "miniters": 0, "smoothing": 0}
    done = threading.Event()
    with _drawing:
        _wipe()
        bar = tqdm(desc=what, total=total, unit=unit, bar_format=layout, delay=DELAY, **style)
        _bars.append(bar)
    try:
        threading.Thread(target=tick, daemon=True).start()
        yield advance
    finally:
        done.set()
        with _drawing:
            _bars[:] = [other for other in _bars if other is not bar]  # tqdm's == compares places.
            bar.close()


@functools.cache
def follow_dask() -> None:
    """From now on, show the progress of dask's local schedulers on graphs with tasks of ours.

    A lazy result is computed by its user, long after our call has returned, so no `with` of ours
    can surround that. A cluster has its own dashboard.
    """
    from dask.callbacks import Callback

    bars: dict[int, tuple[ExitStack, Callable[[int], object]]] = {}  # by the scheduler's state

    def start(graph: Any, state: dict[str, Any]) -> None:
        keys = [*state["ready"], *state["waiting"]]
        if watched() and any("treecorr" in str(key) for key in keys):
            stack = ExitStack()
            bars[id(state)] = stack, stack.enter_context(progress("computing", len(keys), " tasks"))

    def advance(key: Any, result: Any, graph: Any, state: Any, worker: Any) -> None:
        if id(state) in bars:
            bars[id(state)][1](1)

    def finish(graph: Any, state: Any, failed: bool) -> None:
        if id(state) in bars:
            bars.pop(id(state))[0].close()

    if watched():
        Callback(start_state=start, posttask=advance, finish=finish).register()
