"""The files that a command is asked to write."""

import errno
import os
from collections.abc import Iterable


def check(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, outputs that have no folder or would replace an input or another."""
    taken = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        if os.path.realpath(path) in taken:
            raise ValueError(f"{path} would be overwritten. Choose another name to write to.")
        if not os.path.isdir(folder := os.path.dirname(path) or "."):
            raise FileNotFoundError(errno.ENOENT, "No such folder", folder)
        taken.add(os.path.realpath(path))
