"""R values as bytes. `treecorrxr/R/wire.R` is the other end.

Both rpy2 and reticulate pass raw vectors unharmed, which cannot be said of their conversions of
NA, factors, arrays and vectors of length one. So everything crosses as one raw vector.

A value is three little-endian int32 (its kind, its length, its number of attributes), then its
elements, then its attributes' names as text, then their values. Text is one byte per element
that marks NA, an int32 count of bytes, and the elements in UTF-8, each ended by a zero byte.
"""

import io
import struct
from typing import Any

import numpy as np

from treecorr_xr import TreeDataError
from treecorr_xr._io.r.values import RValue

KINDS = ("NULL", "logical", "integer", "double", "character", "raw", "list", "other")
_DTYPES = {"logical": "<i4", "integer": "<i4", "double": "<f8", "raw": "u1"}
_HEADER = struct.Struct("<3i")


def decode(content: bytes | bytearray) -> RValue:
    """Turn the bytes of one R value into an `RValue`."""
    return _read(io.BytesIO(content))


def _read(stream: io.BytesIO) -> RValue:
    """Read one value from the stream, with its elements and attributes."""
    code, n, n_attrs = _HEADER.unpack(stream.read(_HEADER.size))
    value = RValue(kind := KINDS[code])
    if kind in _DTYPES:
        value.values = np.empty(n, _DTYPES[kind])
        stream.readinto(value.values)
    elif kind == "character":
        value.values = np.array(_read_text(stream, n), object)
    else:
        value.values = [_read(stream) for _ in range(n)]
    value.attrs = {str(name): _read(stream) for name in _read_text(stream, n_attrs)}
    return value


def _read_text(stream: io.BytesIO, n: int) -> list[str | None]:
    missing, size = stream.read(n), int.from_bytes(stream.read(4), "little")
    texts = stream.read(size).decode().split("\0")[:-1]
    return [None if absent else text for absent, text in zip(missing, texts, strict=True)]


def encode(value: RValue) -> bytearray:
    """Turn an `RValue` into bytes."""
    _write(content := bytearray(), value)
    return content


def _write(content: bytearray, value: RValue) -> None:
    """Append one value to `content`, with its elements and attributes."""
    content += _HEADER.pack(KINDS.index(value.kind), len(value), len(value.attrs))
    if value.kind in _DTYPES:
        content += np.asarray(value.values, _DTYPES[value.kind]).tobytes()
    elif value.kind == "character":
        content += _text(value.values)
    else:
        for element in value.values:
            _write(content, element)
    content += _text(value.attrs) if value.attrs else bytes(4)
    for attr in value.attrs.values():
        _write(content, attr)


def _text(values: Any) -> bytes:
    """Encode strings, with None for NA, in the layout for text that the module describes."""
    joined = "".join([f"{text or ''}\0" for text in values])
    if joined.count("\0") != len(values):
        raise TreeDataError("R cannot hold text with a zero byte. Remove it from the labels.")
    content = joined.encode(errors="backslashreplace")
    return bytes([text is None for text in values]) + struct.pack("<i", len(content)) + content
