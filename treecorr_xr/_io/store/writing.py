"""Write, extend or replace a store, all or nothing."""

import gc
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any

import xarray as xr

from ..._messages import Option
from . import commits
from .conforming import with_plain_time
from .draft import Draft
from .layout import METADATA, State, changed_by_other, read_state
from .locks import exclusive
from .preparing import prepared, survey
from .storage import Storage, Target, open_storage

_uncollected_bytes = 0


def to_zarr(
    ds: xr.Dataset,
    path: Target,
    append: bool = False,
    overwrite: bool = False,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Write a chunked, compressed zarr store for `tc.open_zarr`. Dask-backed data are streamed.

    However the writer ends, the store holds the old collection or the new one. Writers that start
    at the same time take turns. A failure after the new one is in storage is only a warning.

    Parameters
    ----------
    path
        A local path, an fsspec URL or a zarr store.
    append
        Add the nodes, with new ids, to the store, or start one if there is none. The variables
        must be the stored ones, and the lineage labels new.
    overwrite
        Replace the store at `path`. Nothing but such a store is ever replaced.
    storage_options
        Options for the file system of a URL.

    Examples
    --------
    >>> import treecorr_xr as tc, zarr
    >>> store = zarr.storage.MemoryStore()
    >>> tc.from_parents([-1, 0], {"x": [1.0, 2.0]}, lineage="a").treecorr.to_zarr(store)
    >>> more = tc.from_parents([-1, 0, 1], {"x": [3.0, 4.0, 5.0]}, lineage="b")
    >>> more.treecorr.to_zarr(store, append=True)
    >>> tc.open_zarr(store).parent.values
    array([-1,  0, -1,  2,  3])
    """
    _free_earlier_datasets(ds.nbytes)
    with write_all(path, append, overwrite, storage_options, renumber=append) as add:
        add(ds)


@contextmanager
def write_all(
    path: Target,
    append: bool = False,
    overwrite: bool = False,
    storage_options: Mapping[str, Any] | None = None,
    renumber: bool = True,
) -> Iterator[Callable[[xr.Dataset], None]]:
    """Give a function that adds a dataset. All are committed together when the block ends.

    Only a single dataset that starts a store may keep its ids, with `renumber=False`.
    """
    storage = open_storage(path, storage_options)
    _state_before_writing(storage, append, overwrite)
    with ExitStack() as stack:
        # The storage is not touched until there is something to store.
        draft = cache(lambda: stack.enter_context(_transaction(storage, append, overwrite)))

        def add(ds: xr.Dataset) -> None:
            surveyed = survey(ds := prepared(ds))
            draft().add(with_plain_time(ds) if renumber else ds, surveyed, renumber=renumber)

        yield add


def _free_earlier_datasets(n_bytes: int) -> None:
    """Collect garbage after every 256 MiB that were written.

    A dataset and its accessor refer to each other, so a loop of appends would otherwise hold all
    its datasets in memory until Python's next full collection.
    """
    global _uncollected_bytes
    if _uncollected_bytes > 2**28:
        _uncollected_bytes = 0
        gc.collect()
    _uncollected_bytes += n_bytes


def _state_before_writing(storage: Storage, append: bool, overwrite: bool) -> State:
    """Give the committed state, which is empty for a new store, or refuse to write like this."""
    if append and overwrite:
        raise ValueError("Choose append or overwrite, not both.")
    if not storage.writable:
        raise PermissionError(
            f"{storage.label} is read-only, is behind a cache or a wrapper, or cannot list and "
            "delete its keys. Write to a folder or a plain URL."
        )
    # A writer makes its internal folder before anything else, so look for that last.
    occupied = not storage.is_empty() and not storage.has_internal_files()
    has_root = storage.read(METADATA) is not None
    if (state := read_state(storage)) is None and (occupied or has_root):
        raise FileExistsError(
            f"{storage.label} exists and is not a treecorr-xr store, so it is left alone. "
            "Choose another path."
        )
    if state is not None and not (append or overwrite):
        raise FileExistsError(
            f"{storage.label} already holds a store. Use {Option('append', True)} to add to it or "
            f"{Option('overwrite', True)} to replace it."
        )
    if state is not None and state.foreign and append:
        raise changed_by_other(storage, state)
    return state or State()


@contextmanager
def _transaction(storage: Storage, append: bool, overwrite: bool) -> Iterator[Draft]:
    """Lock the store and yield a draft, which is committed unless the block raises an error."""
    with exclusive(storage):
        before = _state_before_writing(storage, append, overwrite)
        draft = Draft(storage, before, append=append)
        try:
            yield draft
            state = draft.commit()
        except BaseException as error:
            # Ctrl-C does not wait for a network. If this is left undone, the next writer does it.
            if draft.started and (storage.folder or isinstance(error, Exception)):
                with suppress(OSError, ValueError):
                    commits.recover(storage)
            raise
        commits.finish(storage, before, state)
