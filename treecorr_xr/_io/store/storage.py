"""The files of a store. Folders, URLs and zarr stores are all reached through fsspec."""

import math
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import quote, unquote

import fsspec
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem

from ..._errors import without_credentials
from ..._messages import Phrase
from ..refusals import refuse_options
from .filesystems import INTERNAL, DurableFolder, ZarrStoreFileSystem

if TYPE_CHECKING:
    from zarr.abc.store import Store

Target: TypeAlias = "str | os.PathLike[str] | Store"

_S3_RIGHTS = {
    "list": "ListBucket",
    "read": "GetObject",
    "write": "PutObject",
    "delete": "DeleteObject",
}
_SECRET_OPTION = re.compile("key|secret|token|pass|auth|cred|cookie|connection", re.IGNORECASE)


@dataclass
class Storage:
    """Reads and writes the files of a store, by keys such as "x/c/0" below `root`.

    Writing one key is atomic. The object can be sent to a dask worker.
    """

    filesystem: Any = field(repr=False)
    root: str = field(repr=False)
    label: str  # what messages call it, without credentials
    writable: bool = True
    secrets: Sequence[str] = field(default=(), repr=False)  # hidden in other libraries' errors
    deadline: float = math.inf  # when a remote writer's lease ends

    @property
    def folder(self) -> str | None:
        """The path of the store, if it is a local folder."""
        return self.root if isinstance(self.filesystem, DurableFolder) else None

    def read(self, key: str) -> bytes | None:
        """Give the bytes of a key, or None if it is absent."""
        return self.read_many([key])[0]

    def read_many(self, keys: Sequence[str]) -> list[bytes | None]:
        return self._for_each("read", self.filesystem.cat_file, keys)

    def write(self, files: Mapping[str, bytes]) -> None:
        content = {self._path(key): data for key, data in files.items()}
        self._for_each("write", lambda p: self.filesystem.pipe_file(p, content[p]), list(files))

    def delete(self, keys: Sequence[str]) -> None:
        """Remove keys, whether they are present or not."""
        self._for_each("delete", self.filesystem.rm_file, keys)

    def children(self, prefix: str = "") -> list[str]:
        """Name the files and folders directly under a prefix."""
        paths = self._list(lambda path: self.filesystem.ls(path, detail=False), prefix)
        return [path.rstrip("/").rpartition("/")[2] for path in paths]

    def walk(self, prefix: str) -> list[str]:
        """Give every key under a prefix."""
        start = len(self._path(prefix))
        return [prefix + path[start:] for path in self._list(self.filesystem.find, prefix)]

    def flush(self) -> None:
        """Make what was written outlast a power cut."""
        if self.folder:
            self.filesystem.flush()

    def _path(self, key: str) -> str:
        key = quote(key) if self.root.startswith(("http://", "https://")) else key
        return "/".join(filter(None, [self.root, key]))

    def _list(self, function: Callable[[str], list[str]], prefix: str) -> list[str]:
        self.filesystem.invalidate_cache()  # A remembered listing would hide another writer.
        return self._for_each("list", function, [prefix])[0] or []

    def _for_each(
        self, action: str, function: Callable[[str], Any], keys: Sequence[str]
    ) -> list[Any]:
        """Call a function on each key's path. An absent key gives None, except in writing."""
        if action in ("write", "delete") and time.time() > self.deadline:
            raise TimeoutError(
                f"{self.label} was out of reach for too long, so another writer may have taken "
                "over, and this one has stopped."
            )
        absent = () if action == "write" else (FileNotFoundError, NotADirectoryError)

        def call(key: str) -> Any:
            with suppress(*absent):
                return function(self._path(key))

        if self.folder:
            return [call(key) for key in keys]
        try:
            # Leaving the pool waits for every call, so none outlives an error.
            with ThreadPoolExecutor(16 if type(self.filesystem).async_impl else 1) as pool:
                return list(pool.map(call, keys))
        except Exception as error:  # Each file system has its own errors, and few are OSError.
            failure = self.failure(action, error)
        raise failure  # Raised out here, it keeps no link to an error that may quote a password.

    def failure(self, action: str, error: Exception) -> OSError:
        """Turn a file system's error into one message, without credentials."""
        cause = str(error)
        for secret in sorted(self.secrets, key=len, reverse=True):
            cause = cause.replace(secret, "***")
        cause = without_credentials(" ".join(cause.split()).rstrip(".") or type(error).__name__)
        message = f"Cannot {action} files in {self.label}: {cause}."
        if isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403):
            return PermissionError(
                f"{message} Check the credentials, and that they have the right to {action} "
                f"(on S3, s3:{_S3_RIGHTS[action]})."
            )
        kind = FileNotFoundError if isinstance(error, FileNotFoundError) else OSError
        options = Phrase("the storage options", command="the settings in the environment")
        return kind(f"{message} Check the address, the connection and {options}.")

    def is_empty(self) -> bool:
        """Tell whether there is no file. Empty folders, as a full disk may leave, do not count."""
        if self.folder is None:
            return not self.children()
        return not os.path.isfile(self.folder) and not any(f for *_, f in os.walk(self.folder))

    def has_internal_files(self) -> bool:
        """Tell whether a writer has been here, whether or not it finished."""
        return INTERNAL in self.children()


def open_storage(target: Target, storage_options: Mapping[str, Any] | None = None) -> Storage:
    """Find the files that a path, a URL or a zarr store stands for."""
    if isinstance(target, os.PathLike):
        target = os.fspath(target)
    if isinstance(target, str) and "://" in target:
        return _from_url(target, storage_options or {})
    refuse_options({"storage_options": storage_options or None}, "without a URL")
    if target == "":
        raise ValueError("The path of the store is empty.")
    if isinstance(target, str):
        return _from_filesystem(LocalFileSystem(), target, target)
    if "zarr" not in sys.modules or not isinstance(target, sys.modules["zarr"].abc.store.Store):
        raise TypeError(f"A store is a path, a URL or a zarr store, not {type(target).__name__}.")
    return _from_zarr_store(target)


def _from_url(url: str, options: Mapping[str, Any]) -> Storage:
    """Open a URL with fsspec, and keep its credentials out of all messages."""
    # Unlike a URL inside a sentence, this one is known to be whole, so it may hold spaces.
    passwords = re.findall(r"://[^/:]*:(.+)@", url)
    label = without_credentials(url.replace(f"{passwords[0]}@", "@") if passwords else url)
    secrets = [*passwords, *map(unquote, passwords), *_secrets_among(options)]
    try:
        filesystem, root = fsspec.url_to_fs(url, **options)
    except ImportError:
        raise
    except Exception as error:  # An archive is opened at once.
        failure = Storage(None, "", label, secrets=secrets).failure("read", error)
    else:
        storage = _from_filesystem(filesystem, root, label)
        storage.secrets = secrets
        return storage
    raise failure


def _secrets_among(options: Mapping[str, Any]) -> Iterator[str]:
    """Yield the values of the storage options, nested ones too, whose names suggest a secret."""
    for name, value in options.items():
        if isinstance(value, Mapping):
            yield from _secrets_among(value)
        elif isinstance(value, str) and value and _SECRET_OPTION.search(str(name)):
            yield value


def _from_zarr_store(store: "Store") -> Storage:
    """Reach the files behind one of zarr's store objects."""
    from zarr.storage import FsspecStore, LocalStore, WrapperStore

    label = without_credentials(store)
    if type(store) is LocalStore:
        storage = open_storage(store.root)
    elif type(store) is FsspecStore:
        filesystem = getattr(store.fs, "sync_fs", None) or type(store.fs)(
            *store.fs.storage_args, **store.fs.storage_options | {"asynchronous": False}
        )
        storage = _from_filesystem(filesystem, store.path, label)
    else:
        # A wrapper may be a cache, or hide a folder whose lock other writers use.
        plain = store.supports_deletes and store.supports_listing
        writable = plain and not isinstance(store, WrapperStore)
        storage = Storage(ZarrStoreFileSystem(store), "", label, writable)
    storage.writable &= not store.read_only
    return storage


def _from_filesystem(filesystem: Any, root: str, label: str) -> Storage:
    """Give the `Storage` at `root` of a file system. Caches, archives and HTTP are read-only."""
    if isinstance(filesystem, LocalFileSystem):
        root = Path(os.path.realpath(os.path.expanduser(root))).as_posix()
        return Storage(DurableFolder(root), root, label)
    # An append that started from a cached version would undo the appends since.
    read_only = isinstance(filesystem, CachingFileSystem) or filesystem.protocol in ("zip", "tar")
    read_only = read_only or root.startswith(("http://", "https://"))
    return Storage(filesystem, root.rstrip("/"), label, not read_only)
