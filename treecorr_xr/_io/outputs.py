"""Safeguards for writing files: portable names, inputs that must survive, and files in use."""

import errno
import os
import re
import time
import unicodedata
from collections.abc import Hashable, Iterable
from contextlib import suppress
from pathlib import Path

from .containers import is_zarr

_WAITS = [0.01 * 2**k for k in range(9)]
"""Seconds to wait before each new try. They add up to five."""

_DEVICE = r"(?:CON|CONIN\$|CONOUT\$|PRN|AUX|NUL|(?:COM|LPT)[0-9¹²³]) *(?:\.|\Z)"
_FORBIDDEN = re.compile(rf'[/\\<>:"|?*\x00-\x1f]|[. ]\Z|^\.|^_(?=_)|^(?={_DEVICE}).', re.I)
"""What Windows, zarr or any file system does not allow in the name of a folder."""


def replace(source: str, target: str) -> None:
    """Rename over `target`. Windows refuses while a reader or a virus scanner has either open."""
    for wait in _WAITS:
        with suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(wait)
    return os.replace(source, target)


def folded(name: str) -> str:
    """Normalise a name as file systems do that ignore letter case and the encoding of accents."""
    return unicodedata.normalize("NFD", name).upper().casefold()


def folder_names(names: Iterable[str], occupied: Iterable[str] = ()) -> dict[str, str]:
    """Map the names of a zarr group's arrays to folder names that every system allows.

    It is the name, with %XX for what a folder's name cannot hold, and % added until it differs from
    the earlier ones by more than case. No folder is another spelling of one that is `occupied`.
    """
    taken, spelling = {"zarr.json", "_treecorr"}, {folded(path): path for path in occupied}
    folders = {}
    for name in names:
        path = _FORBIDDEN.sub(lambda m: "%" + m[0].encode().hex("%").upper(), name) or "%"
        if len(path.encode()) > 240:
            path = path.encode()[:200].decode(errors="ignore") + "%"
        while (key := folded(path)) in taken or spelling.get(key, path) != path:
            path += "%"
        taken.add(key)
        folders[name] = path
    return folders


def identity(path: str | Path) -> Hashable:
    """Give a key that is equal for all paths to one file, through links or in another case."""
    path = os.path.expanduser(path)
    with suppress(OSError):
        if (found := os.stat(path)).st_ino:  # Some network drives number no file.
            return found.st_dev, found.st_ino
    return folded(os.path.realpath(path))


def check(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse an output path whose folder is missing, or that would overwrite an input or output.

    This is called before any work is done.
    """
    taken = {identity(path): path for path in inputs if path}
    for path in filter(None, outputs):
        real = Path(os.path.realpath(os.path.expanduser(path)))
        stores = [folder for folder in real.parents if real.exists() and is_zarr(folder)]
        for other in filter(None, map(taken.get, [identity(path), *map(identity, stores)])):
            same = "" if other == path else f", and {other} with it"
            raise ValueError(f"{path} would be overwritten{same}. Choose another name to write to.")
        if real.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), path)
        if not real.parent.is_dir():
            raise FileNotFoundError(errno.ENOENT, "No such folder", os.path.dirname(path))
        taken[identity(path)] = path
