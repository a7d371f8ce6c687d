"""Encode arrays as chunks, and read them back. Each chunk is checked against its seal.

A seal is the record of a chunk's checksum, kept apart from the chunk. A block is a fixed number of
consecutive nodes, and each per-node array has its own chunks for each block.

The codecs are zarr's, called through numcodecs. Going through a zarr array would turn a lost chunk
into fill values, and takes five times as long or more.
"""

import itertools
import json
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from ..._errors import TreeDataError
from ..._typing import Array, Ints
from . import layout, text_kernels
from .layout import ArraySpec, State, crc, fill_values
from .storage import Storage

Region = Mapping[str, range]
"""Whole chunks along further dims. A dim that is left out is taken whole."""
Sealed = tuple[str, bytes, list[int]]
"""A chunk's key, its bytes and its seal."""

_INTACT = 0x48674BC7  # the CRC-32C of any bytes followed by their own CRC-32C


def with_checksum(data: bytes) -> bytes:
    """Give the bytes followed by their CRC-32C."""
    return data + crc(data).to_bytes(4, "little")


def read_checked(storage: Storage, state: State, keys: list[str]) -> list[memoryview]:
    """Read files that end with their checksum, and give their bytes without it."""
    files = zip(keys, storage.read_many(keys), strict=True)
    return [_checked(storage, state, key, data) for key, data in files]


def _checked(storage: Storage, state: State, key: str, data: bytes | None) -> memoryview:
    """Give a file's bytes without their checksum, and refuse a missing or damaged file."""
    if data is None:
        raise _read_error(storage, state, f"{key} is missing")
    if len(data) < 4 or crc(data) != _INTACT:
        raise _read_error(storage, state, f"{key} fails its checksum")
    return memoryview(data)[:-4]


def _read_error(storage: Storage, state: State, what: str) -> TreeDataError:
    """Give the error for an unreadable file: the store was replaced, changed or damaged."""
    now = layout.read_state(storage)
    if now is None or now.collection != state.collection:
        return TreeDataError(f"{storage.label} was replaced or removed meanwhile. Open it again.")
    return layout.changed_by_other(storage, now) if now.foreign else layout.damaged(storage, what)


def _stored_checksum(data: bytes) -> int:
    return int.from_bytes(data[-4:], "little")


def _serialise(values: Array) -> bytes:
    """Give an array's uncompressed bytes, with text as variable-length UTF-8."""
    from numcodecs import VLenUTF8

    if values.dtype.kind != "O":
        return values.tobytes()
    return bytes(VLenUTF8().encode(np.array(values.ravel())))


def _encode(spec: ArraySpec, values: Array) -> bytes:
    """Give the bytes of a chunk's file: its compressed values and their checksum."""
    from numcodecs import Blosc

    # Blosc takes the width of its shuffle from the type of the array.
    width = 1 if spec.is_text else values.dtype.itemsize
    items = np.frombuffer(_serialise(values), "c16" if width == 16 else f"u{width}")
    return with_checksum(bytes(Blosc("lz4", 5, Blosc.SHUFFLE).encode(items)))


def _decode(spec: ArraySpec, data: memoryview) -> Array:
    """Decode a chunk. A run of equal text, such as a lineage's label, becomes one object."""
    from numcodecs import Blosc, VLenUTF8

    raw = Blosc().decode(data)
    if not spec.is_text:
        return np.frombuffer(raw, spec.dtype).reshape(spec.chunks)
    heads, lengths = text_kernels.runs(np.frombuffer(raw, np.uint8), int(np.prod(spec.chunks)))
    return np.asarray(VLenUTF8().decode(heads).repeat(lengths).reshape(spec.chunks))


def _padded(spec: ArraySpec, values: Array) -> Array:
    """Pad values to the full shape of a chunk with fill values, in the stored type."""
    if values.shape == spec.chunks:
        return np.asarray(values, object if spec.is_text else spec.dtype)
    chunk = fill_values(spec.chunks, spec.dtype)
    chunk[tuple(map(slice, values.shape))] = values
    return chunk


def _chunks_of_block(
    spec: ArraySpec, block: int, region: Region
) -> Iterator[tuple[str, tuple[slice, ...], bool]]:
    """Yield (key, slices into the region, whether it may be absent) for each chunk of a block.

    Only chunks after the first along `time` may be absent, if they hold nothing but padding.
    """
    axes = [
        [(block, slice(None))]
        if dim == "node"
        else [
            (at // step, slice(k * step, (k + 1) * step))
            for k, at in enumerate(region[dim][::step])
        ]
        for dim, step in zip(spec.dims, spec.chunks, strict=True)
    ]
    for cell in itertools.product(*axes):
        index, part = zip(*cell, strict=True)
        yield spec.key(index), part, "time" in spec.dims and index[spec.dims.index("time")] > 0


def encode_block(spec: ArraySpec, block: int, values: Array) -> Iterator[Sealed]:
    """Yield (key, bytes, seal) for each chunk of one array's values in one block.

    Chunks after the first along `time` are left out if they hold only padding.
    """
    region = dict(zip(spec.dims, map(range, values.shape), strict=True))
    region["time"] = region.get("time") or range(1)  # The first chunk along time is always there.
    rows = len(region["node"])
    padding = None
    for key, part, optional in _chunks_of_block(spec, block, region):
        data = _encode(spec, chunk := _padded(spec, values[part]))
        if optional:
            padding = padding or _encode(spec, fill_values(spec.chunks, spec.dtype))
        if not optional or data != padding:
            seal = [_stored_checksum(data)]
            if rows < spec.chunks[spec.dims.index("node")]:
                # An append changes this file, but not these rows.
                seal.append(crc(_serialise(chunk[spec.along_node(slice(rows))])))
            yield key, data, seal


def _split_by_block(rows: range | Ints, size: int) -> Iterator[tuple[int, slice | Ints, slice]]:
    """Split ascending positions of nodes by blocks of `size` nodes.

    Yields the block's number, the positions inside that block, and the slice of `rows` that they
    are.
    """
    at = 0
    while at < len(rows):
        block, first = divmod(int(rows[at]), size)
        stop = bisect_left(rows, (block + 1) * size, at)
        among, run = slice(at, stop), slice(first, first + stop - at)
        yield block, run if isinstance(rows, range) else rows[among] - block * size, among
        at = stop


def read_rows(
    storage: Storage,
    state: State,
    spec: ArraySpec,
    rows: range | Ints,
    region: Region | None = None,
) -> Array:
    """Read the nodes at ascending positions, touching only their chunks."""
    region = {**{dim: range(size) for dim, size in spec.sizes.items()}, **(region or {})}
    shape = tuple(len(rows if dim == "node" else region[dim]) for dim in spec.dims)
    out = np.empty(shape, object if spec.is_text else spec.dtype)
    pieces = list(_split_by_block(rows, state.block))
    full = [f"{state.folder}/seals/{k}" for k, *_ in pieces if k < state.nodes // state.block]
    block_seals = [json.loads(bytes(data)) for data in read_checked(storage, state, full)]
    wanted = []
    for (block, inside, among), seals in zip(pieces, [*block_seals, state.seals], strict=False):
        for key, part, optional in _chunks_of_block(spec, block, region):
            target = out[spec.along_node(among)][part]
            if key in seals:
                wanted.append((key, seals[key], inside, target))
            elif optional:
                target[...] = fill_values((), spec.dtype)
            else:
                raise _read_error(storage, state, f"{key} has no seal")
    for start in range(0, len(wanted), 16):
        batch = wanted[start : start + 16]
        contents = storage.read_many([key for key, *_ in batch])
        for (key, seal, inside, target), data in zip(batch, contents, strict=True):
            chunk = _verified_chunk(storage, state, spec, key, seal, data)
            target[...] = chunk[spec.along_node(inside)][tuple(map(slice, target.shape))]
    return out


def _verified_chunk(
    storage: Storage, state: State, spec: ArraySpec, key: str, seal: list[int], data: bytes | None
) -> Array:
    """Decode a chunk, if it holds the values that its seal stands for."""
    # Other zarr writers drop a chunk of fill values, and compress the same values to other bytes.
    if data is None:
        data = _encode(spec, fill_values(spec.chunks, spec.dtype))
        data = data if _stored_checksum(data) == seal[0] else None
    body = _checked(storage, state, key, data)
    if data is not None and _stored_checksum(data) == seal[0]:
        return _decode(spec, body)
    with suppress(ValueError, IndexError, RuntimeError):  # It is a chunk of some other array.
        chunk = _decode(spec, body)
        if len(seal) > 1:
            rows = chunk[spec.along_node(slice(state.nodes % state.block))]
            if crc(_serialise(rows)) == seal[1]:
                return chunk
        elif _stored_checksum(_encode(spec, chunk)) == seal[0]:
            return chunk
    raise _read_error(storage, state, f"{key} is not the chunk that was written there")


def encode_whole(spec: ArraySpec, values: Array) -> tuple[bytes, list[int]]:
    """Give the only chunk of an array without `node`, and its seal."""
    data = _encode(spec, _padded(spec, values))
    return data, [_stored_checksum(data)]


def read_whole(storage: Storage, state: State, spec: ArraySpec) -> Array:
    """Read an array without `node`."""
    key = spec.key()
    chunk = _verified_chunk(storage, state, spec, key, state.seals[key], storage.read(key))
    return np.array(chunk[tuple(map(slice, spec.shape))], spec.dtype)
