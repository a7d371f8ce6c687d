"""What can be known of a file before its format is."""

import os
import stat
from collections.abc import Mapping
from functools import cached_property
from typing import Any

from .._errors import TreeDataError
from .._messages import Option
from .tables.loading import peek
from .text import FilePath, location, read_head, read_start

_TOPOLOGY = ("parent", "paths", "detections", "generation", "source", "chain")


class Probe:
    """A file or folder, of which each part is read once, when a format first asks for it.

    Parts that do not apply are empty, so a format need not ask what kind of thing this is.
    """

    def __init__(self, path: FilePath, options: Mapping[str, Any]) -> None:
        self.path, self.options = path, options
        self.place = location(path)
        mode = os.stat(self.place).st_mode
        self.is_folder = stat.S_ISDIR(mode)
        if not self.is_folder and not stat.S_ISREG(mode):
            raise TreeDataError(
                f"{path} can be read only once, so its format cannot be told beforehand. Save it "
                f"to a file, or give {Option('format')}."
            )

    @cached_property
    def start(self) -> bytes:
        """The first bytes, unpacked."""
        return b"" if self.is_folder else read_start(self.path)

    @cached_property
    def head(self) -> str:
        """The first text, unpacked and decoded."""
        if self.is_folder:
            return ""
        if not (head := read_head(self.path)):
            raise TreeDataError(f"{self.path} is empty. Export the data again.")
        return head

    @property
    def may_be_tracks(self) -> bool:
        """Whether this can be a tracker's table. It cannot if options describe its topology."""
        return not self.is_folder and not any(self.options.get(name) for name in _TOPOLOGY)

    @cached_property
    def rows(self) -> list[list[str]]:
        """The first rows of what may be a tracker's table. What `to_table` wrote is none."""
        if not self.may_be_tracks:
            return []
        rows = [*peek(self.path, self.options.get("sep"), self.options.get("sheet")).values()]
        return [] if rows and {"node", "parent", "node_generation"} <= set(rows[0]) else rows
