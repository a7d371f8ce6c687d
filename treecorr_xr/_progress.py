"""What someone who waits gets to see: a progress bar, or a note. A pipe gets neither."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

DELAY = 2.0
"""Work that ends within this many seconds shows nothing."""


def watched() -> bool:
    """Tell whether someone sees the standard error: on a terminal, or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def note(text: str) -> None:
    """Say in a line of its own why there is a wait."""
    if watched():
        from tqdm import tqdm

        tqdm.write(text, file=sys.stderr)


@contextmanager
def progress(what: str, total: int | None, unit: str = "") -> Iterator[Callable[[int], object]]:
    """Give a function that counts work as done. The bar is gone when the work ends."""
    if not watched():
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=what, total=total, unit=unit, delay=DELAY, leave=False) as bar:
        yield bar.update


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
