"""R values as bytes. `treecorrxr/R/wire.R` is the other end.

Both rpy2 and reticulate pass raw vectors unharmed, which cannot be said of their conversions of
NA, factors, arrays and vectors of length one. So everything crosses as one raw vector.

A value is three little-endian int32 (its kind, its length, its number of attributes), then its
elements, then its attributes' names as text, then their values. Text is one byte per element
that marks NA, an int32 count of bytes, and the elements in UTF-8, each ended by a zero byte.
"""

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from treecorr_xr import TreeDataError
from treecorr_xr._io.r.values import RValue
from treecorr_xr._typing import Array

KINDS = ("NULL", "logical", "integer", "double", "character", "raw", "list", "other")
_DTYPES = {"logical": "<i4", "integer": "<i4", "double": "<f8", "raw": "u1"}


def decode(content: bytes) -> RValue:
    """Read one value."""
    return _Reader(content).value()


class _Reader:
    def __init__(self, content: bytes) -> None:
        self._content, self._at = content, 0

    def _array(self, dtype: str, n: int) -> Array:
        array = np.frombuffer(self._content, dtype, n, self._at)
        self._at += array.nbytes
        return array.copy()

    def _text(self, n: int) -> Array:
        missing = self._array("?", n)
        content = self._array("u1", self._array("<i4", 1)[0]).tobytes()
        text = np.array(content.decode().split("\0")[:-1], object)
        text[missing] = None
        return text

    def value(self) -> RValue:
        code, n, n_attrs = self._array("<i4", 3).tolist()
        kind = KINDS[code]
        if kind in _DTYPES:
            value = RValue(kind, self._array(_DTYPES[kind], n))
        elif kind == "character":
            value = RValue(kind, self._text(n))
        else:
            value = RValue(kind, [self.value() for _ in range(n)])
        value.attrs = {name: self.value() for name in self._text(n_attrs)}
        return value


def encode(value: RValue) -> bytes:
    """Write one value."""
    return b"".join(_pieces(value))


def _pieces(value: RValue) -> Iterator[bytes]:
    yield struct.pack("<3i", KINDS.index(value.kind), len(value), len(value.attrs))
    if value.kind in _DTYPES:
        yield np.asarray(value.values, _DTYPES[value.kind]).tobytes()
    elif value.kind == "character":
        yield _text(value.values)
    else:
        for element in value.values:
            yield from _pieces(element)
    yield _text(list(value.attrs))
    for attr in value.attrs.values():
        yield from _pieces(attr)


def _text(values: Any) -> bytes:
    joined = "".join([f"{text or ''}\0" for text in values])
    if joined.count("\0") != len(values):
        raise TreeDataError("R cannot hold text with a zero byte. Remove it from the labels.")
    content = joined.encode(errors="backslashreplace")
    return bytes([text is None for text in values]) + struct.pack("<i", len(content)) + content
