"""Record what a reader did with its input, for `info` and the report to show."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import ParamSpec

import xarray as xr

from .._model.notes import notes_of

MAX_NOTES = 20

_P = ParamSpec("_P")
_notes: ContextVar[list[str]] = ContextVar("notes")


def note(sentence: str) -> None:
    """Record a step of the reader that is running. Outside a reader this does nothing."""
    _notes.get([]).append(sentence)


@contextmanager
def collecting() -> Iterator[list[str]]:
    """Collect the notes made inside the block, apart from those made outside it."""
    token = _notes.set(notes := list[str]())
    try:
        yield notes
    finally:
        _notes.reset(token)


def records_notes(reader: Callable[_P, xr.Dataset]) -> Callable[_P, xr.Dataset]:
    """Make a reader add its notes to the attributes of its dataset."""

    @functools.wraps(reader)
    def read(*args: _P.args, **kwargs: _P.kwargs) -> xr.Dataset:
        """Run the reader, and record up to `MAX_NOTES` of its distinct notes."""
        with collecting() as notes:
            ds = reader(*args, **kwargs)
        notes = list(dict.fromkeys(notes))
        if len(notes) > MAX_NOTES:
            notes[MAX_NOTES:] = [f"There are {len(notes) - MAX_NOTES:,} more such notes."]
        ds.attrs.update(notes_of([ds], *notes))
        return ds

    return read
