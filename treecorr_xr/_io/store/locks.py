"""One writer at a time. A writer that dies does not keep the others out.

In a folder, the operating system holds the lock and frees it when its holder dies. A remote store
has no such lock, so a writer there keeps renewing a lease.
"""

import math
import os
import random
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

from ..._progress import progress
from .filesystems import INTERNAL
from .storage import Storage

PATIENCE = 600.0
"""Seconds that a writer waits for its turn."""
LEASE = 60.0
"""Seconds of silence after which the writer of a remote store counts as dead."""

_WRITERS = f"{INTERNAL}/writers"


@contextmanager
def exclusive(storage: Storage) -> Iterator[None]:
    """Wait until nobody else writes to the store, and keep others out until the block ends."""
    with ExitStack() as stack:
        with progress(f"waiting for another writer of {storage.label}", None):
            stack.enter_context(_file_lock(storage) if storage.folder else _lease(storage))
        yield


def _busy(storage: Storage) -> TimeoutError:
    return TimeoutError(
        f"{storage.label} is still busy with another writer after {PATIENCE:g} s. "
        "Nothing was written; try again when it has finished."
    )


@contextmanager
def _file_lock(storage: Storage) -> Iterator[None]:
    """Hold the lock of a local store. If nothing gets stored, remove the folders made for it."""
    folder, existed = os.path.join(storage.root, INTERNAL), os.path.exists(storage.root)
    path, unused = os.path.join(folder, "lock"), False
    try:
        with _acquire(storage, path):
            try:
                yield
            finally:
                with suppress(OSError):
                    if unused := os.listdir(folder) == ["lock"]:
                        os.remove(path)
                        unused = False
    finally:
        with suppress(OSError):
            if unused:  # Windows removes a file only once nobody has it open.
                os.remove(path)
            os.rmdir(folder)
            if not existed:
                os.rmdir(storage.root)


def _acquire(storage: Storage, path: str) -> AbstractContextManager[object]:
    """Wait for the lock on the file `path`, and give a context manager that releases it."""
    import locket  # type: ignore[import-untyped]

    # A lock on a file that was removed during the wait keeps nobody out, so it is taken anew.
    for _ in range(100):
        with ExitStack() as stack, suppress(FileNotFoundError):
            os.makedirs(os.path.dirname(path), exist_ok=True)
            awaited = stack.enter_context(open(path, "ab"))
            try:
                stack.enter_context(locket.lock_file(path, timeout=PATIENCE))
            except locket.LockError:
                raise _busy(storage) from None
            if os.path.samestat(os.fstat(awaited.fileno()), os.stat(path)):
                return stack.pop_all()
    raise FileNotFoundError(f"Cannot make the lock file {path}.")


@contextmanager
def _lease(storage: Storage) -> Iterator[None]:
    """Keep a file that says who is writing, and change it every few seconds as a sign of life."""
    key, done = f"{_WRITERS}/{secrets.token_hex(8)}", threading.Event()

    def renew() -> None:
        """Extend the lease at intervals until the write is done, unless it has lapsed."""
        while not done.wait(LEASE / 12):
            with suppress(OSError):  # The next try may work. If none does, the deadline passes.
                deadline = _announce(storage, key)
                if time.time() < storage.deadline:
                    storage.deadline = deadline

    renewer = threading.Thread(target=renew, daemon=True)
    storage.delete([key])  # A writer that may not delete could never withdraw, so find out first.
    try:
        storage.deadline = _wait_for_turn(storage, key)
        renewer.start()
        yield
    finally:
        done.set()
        if renewer.is_alive():
            renewer.join()
        storage.deadline = math.inf
        with suppress(OSError):  # A file that stays behind expires.
            storage.delete([key])


def _announce(storage: Storage, key: str) -> float:
    """Write new random bytes to this writer's file `key`, and give its lease's new deadline.

    Until that time no other writer can take this one for dead.
    """
    deadline = time.time() + LEASE / 2  # The wall clock also runs while a laptop sleeps.
    storage.write({key: secrets.token_hex(8).encode()})
    return deadline


def _wait_for_turn(storage: Storage, key: str) -> float:
    """Wait until this is the only writer of a remote store, and give its lease's deadline.

    A writer first writes its file `key` and then lists the others', so of two that do so at once,
    at least one sees the other. A file that has not changed for `LEASE` seconds is deleted.
    """
    start = time.monotonic()
    first_seen: dict[tuple[str, bytes | None], float] = {}
    while (waited := time.monotonic() - start) <= PATIENCE:
        if not (others := [other for other in storage.walk(_WRITERS) if other != key]):
            deadline = _announce(storage, key)
            if set(storage.walk(_WRITERS)) <= {key}:
                return deadline
            storage.delete([key])
        for other, sign in zip(others, storage.read_many(others), strict=True):
            if time.monotonic() - first_seen.setdefault((other, sign), time.monotonic()) > LEASE:
                storage.delete([other])
                if sign is not None and storage.read(other) == sign:
                    raise storage.failure("delete", PermissionError(f"{other} stays"))
        time.sleep(random.SystemRandom().uniform(0.2, 1) * min(0.05 + waited / 4, LEASE / 12))
    raise _busy(storage)
