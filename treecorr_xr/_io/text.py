"""Open files within the limits of size, unpack them, and decode them as text."""

import bz2
import codecs
import gzip
import io
import lzma
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

from .._errors import TreeDataError
from .._messages import Option
from .notes import note
from .refusals import if_damaged

FilePath = str | os.PathLike[str]

MAX_BYTES = 2**30
"""The largest file that is held in memory as text, after unpacking."""
MAX_CELLS = 10**8
"""The largest table, as rows times columns."""
MAX_PACKING = 200
"""Real tables and trees pack up to about 30 to 1. Beyond this ratio only small files are read."""
_SMALL = 2**26
_HEAD = 2**16

_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# With more candidates, a few accented letters are often taken for another script.
_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]


def location(path: FilePath) -> str:
    """Give a path as text, with `~` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Give the path of a file, not a {type(path).__name__}.")
    if re.match(r"[a-z][a-z0-9+]+://", str(path)) and not os.path.exists(path):
        raise TreeDataError(f"{path} is a URL. Only a zarr store can be at one: use a local file.")
    return os.path.expanduser(os.fspath(path))


def file_beside(path: FilePath, words: Iterable[tuple[str, str]]) -> str | None:
    """Find a file whose name is that of `path` with one word replaced, as in (old, new)."""
    folder, name = os.path.split(location(path))
    for old, new in words:
        start, found, end = name.rpartition(old)
        if found and os.path.isfile(beside := os.path.join(folder, start + new + end)):
            return beside
    return None


def check_size(path: FilePath, size: int, packed: int, limit: float = MAX_BYTES) -> None:
    """Refuse content of `size` bytes, which takes `packed` bytes on disk, if it is too large."""
    if size > limit:
        raise TreeDataError(
            f"{path} holds more than the limit of {limit / 2**20:,.0f} MiB. Split it by lineage, "
            "and collect the parts with `treecorr-xr convert`."
        )
    if size > max(_SMALL, MAX_PACKING * packed):
        raise TreeDataError(
            f"{path} unpacks to more than {MAX_PACKING} times its size, as real data does not. "
            "If you trust the file, unpack it first."
        )


def read_pieces(path: FilePath, limit: float = MAX_BYTES, size: int = 2**22) -> Iterator[bytes]:
    """Read a file piece by piece, and unpack gzip, bzip2 or xz. It stops at the limits of size."""
    with open(location(path), "rb") as raw, if_damaged(f"{path} is damaged"):
        packed, start, done = os.fstat(raw.fileno()).st_size, raw.peek(6), 0
        check_size(path, packed, packed, limit)
        stream = next((how(raw) for mark, how in _UNPACKERS.items() if start.startswith(mark)), raw)
        while piece := stream.read(size):
            done += len(piece)
            check_size(path, done, packed or done, limit)  # A pipe has no size.
            yield piece


def read_bytes(path: FilePath) -> bytes:
    """Read a whole file, unpacked."""
    content = io.BytesIO()
    content.writelines(read_pieces(path))
    return content.getvalue()


def read_start(path: FilePath) -> bytes:
    """Read the first bytes of a file, unpacked."""
    return next(read_pieces(path, math.inf, _HEAD), b"")


def read_text(path: FilePath, *, encoding: str | None = None) -> str:
    """Read a file as text, with "\\n" for every line end and with accents composed (NFC)."""
    return decode(read_bytes(path), path, encoding)


def read_head(path: FilePath) -> str:
    """Decode the start of any file as well as possible, to tell its format."""
    data = read_start(path)
    return _tidy(data.decode(encoding_of(data), "replace"))


def encoding_of(data: bytes) -> str:
    """Name the encoding of a text, or of its start.

    Valid UTF-8 is taken as such, since charset-normalizer can mistake its Greek letters.
    """
    if b"\0" not in data[:400]:
        with suppress(UnicodeError):
            codecs.getincrementaldecoder("utf-8")().decode(data)
            return "utf-8"
    from charset_normalizer import from_bytes
    from charset_normalizer.utils import any_specified_encoding

    declared = any_specified_encoding(data[:200])
    matches = from_bytes(data, cp_isolation=[*_ENCODINGS, declared or "cp1252"], threshold=1.0)
    ranked = sorted(matches, key=lambda m: (m.chaos, "cp1252" not in m.could_be_from_charset))
    return ranked[0].encoding if ranked else "cp1252"


def decode(data: bytes, path: FilePath, encoding: str | None = None) -> str:
    """Do what `read_text` does, for content that is already in memory."""
    codec = encoding or encoding_of(data)
    try:
        text = data.decode(codec)
    except LookupError:
        raise ValueError(f"The encoding {codec!r} is unknown. Try utf-8, cp1252 or gbk.") from None
    except UnicodeError:
        text = None
    if text is None or len(re.findall("[\0-\x08\x0e-\x19]", text[:_HEAD])) > 2:
        raise TreeDataError(
            f"{path} is not text in {encoding or 'a usual encoding'}, nor in a format that is "
            f"read. Export the data as CSV or Newick in UTF-8, or give {Option('encoding')}."
        )
    if encoding is None and not codec.startswith("utf"):
        note(f"The text is not Unicode, and was read as {codec}.")
    return _tidy(text)


def _tidy(text: str) -> str:
    """Drop a byte order mark and a final Ctrl-Z, unify the line ends, and compose accents."""
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z.
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)
