"""Recognise the files that R saves, without starting R."""

import bz2
import lzma
import os
import re
import zlib

import xarray as xr

from .._errors import TreeDataError
from .tables.table import option
from .text import FilePath
from .trees.traits import Traits

# "R Internals", Serialization Formats: `save` writes a line such as RDX3 before what `saveRDS`
# writes, which is a letter for the format and then the format's version.
_START = re.compile(
    rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n(\d{6}\r?\n){2})"
)
_EXTENSIONS = ("", ".rds", ".rda", ".rdata")


def is_r_file(data: bytes) -> bool:
    """Tell from the start of a file whether `saveRDS` or `save` wrote it."""
    try:
        if data.startswith(b"\x1f\x8b"):
            data = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(data, 64)
        elif data.startswith(b"BZh"):
            data = bz2.BZ2Decompressor().decompress(data, 64)
        elif data.startswith(b"\xfd7zXZ"):
            data = lzma.LZMADecompressor(memlimit=2**27).decompress(data, 64)
    except (OSError, zlib.error, lzma.LZMAError):
        return False
    return _START.match(data) is not None


def refuse_disguised(path: FilePath) -> None:
    """Keep R from a file that whoever named it does not know to be R's."""
    if (extension := os.path.splitext(path)[1]).lower() not in _EXTENSIONS:
        raise TreeDataError(
            f"{path} is named {extension}, but was saved by R, and such a file can make R run "
            f"code. If you trust it, give {option('format', 'rds')}."
        )


def read_r_file(
    path: FilePath,
    traits: Traits | None = None,
    *,
    tree: str | None = None,
    label: str | None = None,
) -> xr.Dataset:
    """Read ape's trees through the bridge, under the option names of `read_tree`."""
    import r_bridge  # The bridge is built on this package, so it cannot be imported earlier.

    return r_bridge.read_rds(path, traits, tree=tree, label=label)
