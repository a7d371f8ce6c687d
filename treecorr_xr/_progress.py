"""Progress bars and notes for someone who waits. A pipe gets neither."""

import functools
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from tqdm import tqdm

DELAY = 2.0
"""Work that ends within this many seconds shows nothing."""

TICK = 0.5
"""Seconds between two redrawings of a bar whose work has not advanced."""

_bars: dict[int, Any] = {}  # The open bars by id, the innermost last.


def watched() -> bool:
    """Tell whether someone sees the standard error: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def note(text: str) -> None:
    """Write a line to the standard error, but only on a terminal or in a notebook."""
    if watched():
        say(text)


def say(text: str) -> None:
    """Write a line to the standard error. A bar makes room, and returns with its next tick."""
    for bar in list(_bars.values()):
        bar.clear()
    print(text, file=sys.stderr, flush=True)


@contextmanager
def progress(
    what: str, total: int | None, unit: str = "", *, show: bool = True
) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts work as done. The bar disappears when the work ends.

    All bars share one line. Without a total and a unit only the time shows, and it gives way to
    any bar inside. Work inside a bar that has a total shows no bar of its own.
    """
    if not (show and watched()) or any(bar.total for bar in list(_bars.values())):
        yield lambda count: None
        return

    def tick() -> None:
        """Keep the time running during one long step."""
        while not finished.wait(TICK):
            if list(_bars)[-1:] == [id(bar)]:
                bar.update(0)

    layout = None if total or unit else "{desc} [{elapsed}]"
    style: dict[str, Any] = {"leave": False, "position": 0, "miniters": 0, "smoothing": 0}
    # The time that a bar around this one has waited counts too.
    delay = min([DELAY, *(DELAY - bar.format_dict["elapsed"] for bar in list(_bars.values()))])
    finished, ticker = threading.Event(), threading.Thread(target=tick, daemon=True)
    with tqdm(desc=what, total=total, unit=unit, bar_format=layout, delay=delay, **style) as bar:
        _bars[id(bar)] = bar
        ticker.start()
        try:
            yield bar.update
        finally:
            del _bars[id(bar)]
            finished.set()
            ticker.join()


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
