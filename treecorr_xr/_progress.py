"""What someone who waits gets to see: a progress bar, or a note. A pipe gets neither."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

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
