"""Chunks to arrays and back. Every chunk is checked against its seal when it is read.

zarr's own reader would turn a lost chunk into fill values, so it is not used here.
"""

import itertools
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ..._errors import TreeDataError
from ..._model.schema import blank
from ..._typing import Array, Ints
from . import text_kernels
from .backends import Place
from .layout import PLAIN_READING, REWRITING, Seals, Spec, State, crc, damaged, meddling, read_state

Region = dict[str, range]
"""Whole chunks along further dims. A dim that is left out is taken whole."""

_INTACT = 0x48674BC7  # the CRC-32C of any bytes followed by their own CRC-32C


def with_checksum(data: bytes) -> bytes:
    return data + crc(data).to_bytes(4, "little")


def checked(place: Place, state: State, key: str, data: bytes | None) -> memoryview:
    """Give the bytes of a file without the checksum that ends it, if they pass."""
    if data is None:
        raise _fault(place, state, f"{key} is missing")
    if len(data) < 4 or crc(data) != _INTACT:
        raise _fault(place, state, f"{key} fails its checksum")
    return memoryview(data)[:-4]


def _fault(place: Place, state: State, what: str) -> TreeDataError:
    now = read_state(place)
    if now is None or now.collection != state.collection:
        return TreeDataError(
            f"{place.label} was replaced or removed after it was opened. Open it again."
        )
    if now.foreign:
        return TreeDataError(
            f"{meddling(place, now)}, and {what}. Read it with {PLAIN_READING}, check the "
            f"values, and store them with {REWRITING}."
        )
    return damaged(place, what)


def _last_four(data: bytes) -> int:
    return int.from_bytes(data[-4:], "little")


def _held_as(spec: Spec) -> np.dtype[Any]:
    return np.dtype(object if spec.is_text else spec.dtype)


def _filled(spec: Spec, shape: tuple[int, ...]) -> Array:
    dtype = _held_as(spec)
    return np.zeros(shape, dtype) if dtype.kind in "biu" else blank(shape, dtype)


def _serialised(values: Array) -> bytes:
    if values.dtype.kind != "O":
        return values.tobytes()
    from numcodecs import VLenUTF8

    return bytes(VLenUTF8().encode(np.array(values.ravel())))


def _encode(spec: Spec, values: Array) -> bytes:
    from numcodecs import Blosc

    size = 1 if spec.is_text else values.dtype.itemsize
    raw = np.frombuffer(_serialised(values), np.uint8)
    # Blosc takes the width of its shuffle from the type of the array.
    items = raw.view({1: "u1", 2: "u2", 4: "u4", 8: "u8", 16: "c16"}[size])
    return with_checksum(bytes(Blosc("lz4", 5, Blosc.SHUFFLE).encode(items)))


def _decode(spec: Spec, data: memoryview, before: object = None) -> Array:
    """Decode a chunk. A run of equal text is one object: `before`, if it continues that."""
    from numcodecs import Blosc, VLenUTF8

    raw = Blosc().decode(data)
    if not spec.is_text:
        return np.frombuffer(raw, spec.dtype).reshape(spec.chunks)
    heads, lengths = text_kernels.runs(np.frombuffer(raw, np.uint8), int(np.prod(spec.chunks)))
    labels = VLenUTF8().decode(heads)
    if labels[0] == before:
        labels[0] = before
    return np.asarray(labels.repeat(lengths).reshape(spec.chunks))


def _padded(spec: Spec, values: Array) -> Array:
    if values.shape == spec.chunks:
        return np.asarray(values, _held_as(spec))
    chunk = _filled(spec, spec.chunks)
    chunk[tuple(map(slice, values.shape))] = values
    return chunk


def along_node(spec: Spec, rows: slice | Ints) -> tuple[slice | Ints, ...]:
    return (*[slice(None)] * spec.dims.index("node"), rows)


def _grid(
    spec: Spec, block: int, sizes: Mapping[str, int], region: Region
) -> Iterator[tuple[tuple[int, ...], tuple[slice, ...], bool]]:
    """Give each chunk of a block: its index, its part of the region, and if it may be absent."""
    axes = []
    for dim, step in zip(spec.dims, spec.chunks, strict=True):
        span = region.get(dim, range(sizes[dim]))
        axes.append(
            [(block, slice(None))]
            if dim == "node"
            else [
                (at // step, slice(at - span.start, at - span.start + step)) for at in span[::step]
            ]
        )
    for cell in itertools.product(*axes):
        index, part = zip(*cell, strict=True)
        yield index, part, "time" in spec.dims and index[spec.dims.index("time")] > 0


def encode_block(spec: Spec, block: int, values: Array) -> tuple[dict[str, bytes], Seals]:
    """Encode one array's nodes of one block. Chunks that hold only padding are left out."""
    sizes = dict(zip(spec.dims, values.shape, strict=True))
    rows = sizes["node"]
    if sizes.get("time") == 0:  # The first chunk along `time` is always there.
        sizes["time"] = 1
    files, seals, padding = {}, {}, None
    for index, part, optional in _grid(spec, block, sizes, {}):
        chunk = _padded(spec, values[part])
        data = _encode(spec, chunk)
        if optional and data == (padding := padding or _encode(spec, _filled(spec, spec.chunks))):
            continue
        key = spec.key(index)
        files[key], seals[key] = data, [_last_four(data)]
        if rows < spec.chunks[spec.dims.index("node")]:
            # An append changes this file, but not these rows.
            seals[key].append(crc(_serialised(chunk[along_node(spec, slice(rows))])))
    return files, seals


def seals_key(state: State, block: int) -> str:
    return f"{state.home}/seals/{block}"


def _seals(place: Place, state: State, blocks: list[int]) -> list[Seals]:
    keys = [seals_key(state, block) for block in blocks if block < state.nodes // state.block]
    files = zip(keys, place.get_many(keys), strict=True)
    whole = [json.loads(bytes(checked(place, state, key, data))) for key, data in files]
    return whole + [state.seals] * (len(blocks) - len(keys))


def _by_block(rows: range | Ints, size: int) -> Iterator[tuple[int, slice | Ints, slice]]:
    """Split ascending positions: the block, the rows inside it, and their place among `rows`."""
    at = 0
    while at < len(rows):
        block, first = divmod(int(rows[at]), size)
        if isinstance(rows, range):
            stop = min(at + size - first, len(rows))
            yield block, slice(first, first + stop - at), slice(at, stop)
        else:
            stop = int(np.searchsorted(rows, (block + 1) * size))
            yield block, rows[at:stop] - block * size, slice(at, stop)
        at = stop


def read_rows(
    place: Place, state: State, spec: Spec, rows: range | Ints, region: Region | None = None
) -> Array:
    """Read the nodes at ascending positions, touching only their chunks."""
    region = region or {}
    extent = {dim: range(size) for dim, size in spec.sizes.items()} | region
    shape = tuple(len(rows if dim == "node" else extent[dim]) for dim in spec.dims)
    out = np.empty(shape, _held_as(spec))
    pieces = list(_by_block(rows, state.block))
    wanted = []
    for (block, inside, among), seals in zip(
        pieces, _seals(place, state, [piece[0] for piece in pieces]), strict=True
    ):
        for index, part, optional in _grid(spec, block, spec.sizes, region):
            target, key = out[along_node(spec, among)][part], spec.key(index)
            if key in seals:
                wanted.append((key, seals[key], inside, target))
            elif optional:
                target[...] = _filled(spec, ())
            else:
                raise _fault(place, state, f"{key} has no seal")
    before = None
    for start in range(0, len(wanted), 16):
        batch = wanted[start : start + 16]
        for (key, seal, inside, target), data in zip(
            batch, place.get_many([item[0] for item in batch]), strict=True
        ):
            chunk = _unseal(place, state, spec, key, seal, data, before)
            target[...] = chunk[along_node(spec, inside)][tuple(map(slice, target.shape))]
            before = target[-1] if spec.is_text and target.ndim == 1 else None
    return out


def _unseal(
    place: Place,
    state: State,
    spec: Spec,
    key: str,
    seal: list[int],
    data: bytes | None,
    before: object = None,
) -> Array:
    # Other zarr writers drop a chunk of fill values, and compress the same values to other bytes.
    if data is None and _last_four(_encode(spec, chunk := _filled(spec, spec.chunks))) == seal[0]:
        return chunk
    body = checked(place, state, key, data)
    if data is not None and _last_four(data) == seal[0]:
        return _decode(spec, body, before)
    with suppress(ValueError, IndexError, RuntimeError):  # a chunk of some other array
        chunk = _decode(spec, body, before)
        if len(seal) > 1:
            rows = chunk[along_node(spec, slice(state.nodes % state.block))]
            if crc(_serialised(rows)) == seal[1]:
                return chunk
        elif _last_four(_encode(spec, chunk)) == seal[0]:
            return chunk
    raise _fault(place, state, f"{key} is not the chunk that was written there")


def whole_key(spec: Spec) -> str:
    """Name the only chunk of an array without `node`."""
    return spec.key((0,) * len(spec.dims))


def encode_whole(spec: Spec, values: Array) -> tuple[bytes, list[int]]:
    data = _encode(spec, _padded(spec, values))
    return data, [_last_four(data)]


def read_whole(place: Place, state: State, spec: Spec) -> Array:
    key = whole_key(spec)
    chunk = _unseal(place, state, spec, key, state.seals[key], place.get(key))
    return np.array(chunk[tuple(map(slice, spec.shape))], spec.dtype)
