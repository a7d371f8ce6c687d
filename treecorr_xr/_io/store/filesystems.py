"""Two small fsspec file systems: a folder that survives power cuts, and a view of a zarr store."""

import os
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from fsspec import AbstractFileSystem
from fsspec.asyn import get_loop, sync
from fsspec.implementations.local import LocalFileSystem

from ..outputs import replace

INTERNAL = "_treecorr"
"""The subgroup that holds everything in a store that is not the user's data."""


class DurableFolder(LocalFileSystem):  # type: ignore[misc]
    """A local folder in which each file is replaced atomically, and `flush` reaches the disk."""

    cachable = False

    def __init__(self, root: str) -> None:
        super().__init__()
        self._root = root
        self._unflushed: set[str] = set()

    def cat_file(self, path: str) -> bytes:
        return Path(path).read_bytes()  # fsspec's own takes twice as long.

    def pipe_file(self, path: str, value: bytes) -> None:
        """Write a file atomically, by writing a scratch file and renaming it."""
        scratch = f"{self._root}/{INTERNAL}/scratch"  # Only the holder of the lock writes.
        # A new chunk means nothing until the commit, so it can wait for `flush`.
        urgent = path.endswith("zarr.json") or os.path.exists(path)
        try:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(scratch, "wb") as file:
                file.write(value)
                if urgent:
                    file.flush()
                    os.fsync(file.fileno())
            replace(scratch, path)
        except OSError as error:
            with suppress(OSError):
                os.remove(scratch)
            self._remove_empty_parents(path)
            raise OSError(error.errno, error.strerror, path) from None
        if not urgent:
            self._unflushed.add(path)
        while len(path) > len(self._root) and os.name == "posix":
            self._unflushed.add(path := os.path.dirname(path))

    def flush(self) -> None:
        """Force the files and folders that were written since the last flush to the disk."""
        while self._unflushed:
            is_folder = os.path.isdir(path := self._unflushed.pop())
            # Some file systems cannot flush a folder.
            with suppress(OSError if is_folder else FileNotFoundError):
                descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
                try:
                    os.fsync(descriptor)
                finally:
                    os.close(descriptor)

    def rm_file(self, path: str) -> None:
        os.remove(path)
        self._remove_empty_parents(path)

    def _remove_empty_parents(self, path: str) -> None:
        """Remove the empty folders above a file, up to but not including the store's root."""
        with suppress(OSError):
            while len(path := os.path.dirname(path)) > len(self._root):
                os.rmdir(path)


class ZarrStoreFileSystem(AbstractFileSystem):  # type: ignore[misc]
    """Any zarr store, such as a `MemoryStore`, as a file system with a file for each key."""

    cachable = False

    def __init__(self, store: Any) -> None:
        from zarr.buffer import default_buffer_prototype
        from zarr.storage import StorePath

        super().__init__()
        sync(get_loop(), StorePath.open, store, "")  # A zip file must be opened first.
        self._store, self._prototype = store, default_buffer_prototype()

    def cat_file(self, path: str) -> bytes | None:
        found = sync(get_loop(), self._store.get, path, self._prototype)
        return None if found is None else bytes(found.to_bytes())

    def pipe_file(self, path: str, value: bytes) -> None:
        sync(get_loop(), self._store.set, path, self._prototype.buffer.from_bytes(value))

    def rm_file(self, path: str) -> None:
        sync(get_loop(), self._store.delete, path)

    def ls(self, path: str, detail: bool) -> Any:
        return sync(get_loop(), _collect, self._store.list_dir(path))

    def find(self, path: str) -> Any:
        return sync(get_loop(), _collect, self._store.list_prefix(f"{path}/"))


async def _collect(names: AsyncIterator[str]) -> list[str]:
    return [name async for name in names if name]
