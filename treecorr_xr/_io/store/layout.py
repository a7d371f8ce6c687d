"""Format 1: the state of a store, and how it is written down in the root's `zarr.json`.

docs/stores.md specifies the format. The fields of `ArraySpec` and `State` are part of it.
"""

import functools
import json
import math
import operator
import re
import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import google_crc32c
import numpy as np

from ..._errors import TreeDataError, listing
from ..._messages import Call, Phrase
from ..._model.schema import blank
from ..._typing import Array
from .filesystems import INTERNAL
from .storage import Storage

FORMAT = 1
FORMAT_KEY = "treecorr_xr_format"
METADATA = "zarr.json"

KEY_STYLES: dict[str, Any] = {
    "c/": {"name": "default", "separator": "/"},
    "": {"name": "v2", "separator": "."},
    "c.": {"name": "default", "separator": "."},
}
"""zarr's ways to name chunks. They let a new array be written beside the one that it replaces."""
CHUNK_NAME = re.compile(r"c|(c/|c\.|)(\d+(?:[./]\d+)*)")

WITH_XARRAY = Phrase("xr.open_zarr", r="Python's xarray", command="Python's xarray")
OVERWRITE = Call("to_zarr", overwrite=True)

# xarray would decode the values by these attributes, which are only the user's notes here.
_DECODED = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", "_Encoding"}
_DECODED |= {"coordinates", "dtype", "calendar", "bounds"}

Seals = dict[str, list[int]]
"""The checksums of the chunks that must exist, by key."""


@dataclass(frozen=True)
class ArraySpec:
    """The description of one stored array: its folder, shape, chunks, type and attributes."""

    path: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: str  # NumPy's little-endian code; "|O" or "<U..." for text
    style: str  # one of KEY_STYLES
    coord: bool
    attrs: dict[str, Any]

    @property
    def is_text(self) -> bool:
        return np.dtype(self.dtype).kind in "OU"

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    def key(self, index: tuple[int, ...] | None = None) -> str:
        """Name the chunk with this index. By default the first, which may be the only one."""
        index = (0,) * len(self.dims) if index is None else index
        if not index:
            return f"{self.path}/{'c' if self.style else '0'}"
        return f"{self.path}/{self.style}" + (self.style[1:] or ".").join(map(str, index))

    def along_node(self, rows: slice | Array) -> tuple[slice | Array, ...]:
        """Give the index that selects these rows along the dim `node`."""
        return (*[slice(None)] * self.dims.index("node"), rows)


@dataclass(frozen=True)
class State:
    """One version of a collection. A block is the `block` nodes of one chunk along `node`."""

    block: int = 1
    attrs: dict[str, Any] = field(default_factory=dict)
    collection: str = field(default_factory=lambda: secrets.token_hex(8))
    version: str = ""
    nodes: int = 0
    first_id: int | None = 0  # None unless the ids count up by one
    next_id: int = 0
    next_source: int = 0
    plain_time: bool = True  # `time` is 0..T-1 and no `n_obs` exceeds T
    uncounted: list[int] = field(default_factory=list)  # of the nodes, but not in `generation`
    arrays: dict[str, ArraySpec] = field(default_factory=dict)
    seals: Seals = field(default_factory=dict)  # of a last, partial block and arrays without `node`
    segments: list[tuple[str, int, int]] = field(default_factory=list)  # name, entries, page bits
    # Not stored: the folders of arrays that another program has since added, removed or resized.
    foreign: tuple[str, ...] = ()

    @property
    def folder(self) -> str:
        """The folder of this collection's seals and index of labels."""
        return f"{INTERNAL}/{self.collection}"

    @property
    def per_node(self) -> dict[str, ArraySpec]:
        """The arrays that have the dim `node`, by name."""
        return {name: spec for name, spec in self.arrays.items() if "node" in spec.dims}

    @property
    def by_path(self) -> dict[str, ArraySpec]:
        """All arrays, by their folder."""
        return {spec.path: spec for spec in self.arrays.values()}


def fill_values(shape: tuple[int, ...], dtype: str) -> Array:
    """Give what pads a chunk: 0 for integers, and a missing value for other types."""
    parsed = np.dtype(dtype)
    return np.zeros(shape, dtype) if parsed.kind in "biu" else blank(shape, parsed)


def block_size(shapes: list[Mapping[Any, int]]) -> int:
    """Choose the nodes per chunk: few enough that rewriting the last chunk is cheap."""
    # Later series may be much longer than the first.
    widest = max(
        values_per_node({**s, "time": max(s["time"], 64)} if "time" in s else s) for s in shapes
    )
    return min(max(power_of_two_below(2**18 // widest), 2**8), 2**16)


def chunk_shape(sizes: Mapping[Any, int], block: int) -> tuple[int, ...]:
    """Choose the chunks of a per-node array: at most 2**19 values."""
    chunks, room = {"node": block}, 2**19 // block
    for dim in sorted(sizes.keys() - {"node"}, key=lambda d: (d != "time", sizes[d], d)):
        chunks[dim] = min(max(sizes[dim], 16 if dim == "time" else 1), room)
        room //= chunks[dim]
    return tuple(chunks[dim] for dim in sizes)


def values_per_node(sizes: Mapping[Any, int]) -> int:
    """Give the product of an array's sizes without `node`, and at least 1."""
    return max(math.prod(size for dim, size in sizes.items() if dim != "node"), 1)


def power_of_two_below(n: int) -> int:
    """Give the greatest power of two that is at most n, and at least 1."""
    return 1 << max(n.bit_length() - 1, 0)


@functools.lru_cache(256)
def _zarr_metadata(dtype: str, chunks: tuple[int, ...], style: str) -> Any:
    """Let zarr write the metadata of an array. Its shape and attributes are filled in later."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    files: dict[str, Any] = {}
    zarr.create_array(
        files,
        shape=chunks,
        chunks=chunks,
        dtype=str if np.dtype(dtype).kind in "OU" else dtype,
        fill_value=fill_values((), dtype)[()],
        compressors=[BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"), Crc32cCodec()],
        chunk_key_encoding=KEY_STYLES[style],
        zarr_format=3,
    )
    return json.loads(files[METADATA].to_bytes())


def _array_metadata(spec: ArraySpec) -> Any:
    """Give an array's `zarr.json` as a dict, without attributes that xarray would decode by."""
    hidden = _DECODED | ({"units"} if "since" in str(spec.attrs.get("units")) else set())
    attrs = _finite({key: value for key, value in spec.attrs.items() if key not in hidden}, [])
    described = {"shape": spec.shape, "dimension_names": spec.dims, "attributes": attrs}
    return _zarr_metadata(spec.dtype, spec.chunks, spec.style) | described


def _group_metadata(attributes: dict[str, Any]) -> dict[str, Any]:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def crc(data: bytes) -> int:
    return int(google_crc32c.value(data))


def _checksum(record: dict[str, Any]) -> int:
    return crc(json.dumps(record, sort_keys=True).encode())


def _finite(value: Any, places: list[list[Any]], at: tuple[Any, ...] = ()) -> Any:
    """Spell NaN and infinities as text, since JSON has none, and add their paths to `places`."""
    if isinstance(value, dict):
        return {key: _finite(item, places, (*at, key)) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item, places, (*at, k)) for k, item in enumerate(value)]
    if isinstance(value, float) and not math.isfinite(value):
        places.append(list(at))
        return json.dumps(value)
    return value


def metadata_files(state: State) -> dict[str, bytes]:
    """Give every `zarr.json`. The root's holds a copy of all others, so writing it commits."""
    places: list[list[Any]] = []
    record = _finite({k: v for k, v in asdict(state).items() if k != "foreign"}, places)
    internal = {"state": record, "checksum": _checksum(record), "not_finite": places}
    members = {path: _array_metadata(spec) for path, spec in state.by_path.items()}
    members[INTERNAL] = _group_metadata(internal)
    coords = [
        spec.path
        for name, spec in state.arrays.items()
        if spec.coord and name not in spec.dims and len(spec.path.split()) == 1
    ]
    root = _group_metadata(record["attrs"] | {"coordinates": " ".join(coords), FORMAT_KEY: FORMAT})
    copies = {"kind": "inline", "must_understand": False, "metadata": members}
    root["consolidated_metadata"] = copies
    files = {f"{path}/{METADATA}": member for path, member in members.items()} | {METADATA: root}
    return {key: json.dumps(content).encode() for key, content in files.items()}


def _parse_metadata(data: bytes | None) -> dict[str, Any] | None:
    """Parse the bytes of a `zarr.json`, or give None if they are absent or not zarr's metadata."""
    with suppress(ValueError):
        if isinstance(found := json.loads(data or b""), dict) and "node_type" in found:
            return {**found, "attributes": found.get("attributes") or {}}
    return None


def damaged(storage: Storage, what: str) -> TreeDataError:
    """Give the error for a damaged store. `what` says which part is wrong."""
    return TreeDataError(
        f"{storage.label} is damaged: {what}. Restore it from a copy, or delete it and write anew."
    )


def changed_by_other(storage: Storage, state: State) -> TreeDataError:
    """Give the error for a store whose arrays another program has changed."""
    return TreeDataError(
        f"Another program has added, removed or resized {listing(state.foreign)} in "
        f"{storage.label}, of which {Call('to_zarr')} wrote the first {state.nodes:,} nodes. Read "
        f"it with {WITH_XARRAY}, check the values, and store them with {OVERWRITE}."
    )


def _members(storage: Storage, root: dict[str, Any]) -> dict[str, Any]:
    """Give the metadata of the root's arrays and groups, by folder.

    They come from the root's consolidated copy, or else from each folder's own file.
    """
    with suppress(KeyError, TypeError):
        return dict(root["consolidated_metadata"]["metadata"])
    names = sorted({INTERNAL, *storage.children()} - {METADATA})
    found = map(_parse_metadata, storage.read_many([f"{name}/{METADATA}" for name in names]))
    return {name: member for name, member in zip(names, found, strict=True) if member}


def read_state(storage: Storage) -> State | None:
    """Give the committed state, or None if there is no collection.

    xarray's `to_zarr(mode="a")` replaces the root's attributes, but leaves the state as it was.
    """
    root = _parse_metadata(storage.read(METADATA))
    if root is None or FORMAT_KEY not in root["attributes"]:
        if storage.read(f"{INTERNAL}/{METADATA}") is None:  # Nothing was ever committed.
            return None
        # A first writer may have committed between the two looks.
        if (root := _parse_metadata(storage.read(METADATA))) is None:
            raise damaged(storage, f"its {METADATA} is lost or unreadable")
    if (number := root["attributes"].get(FORMAT_KEY, FORMAT)) != FORMAT:
        raise TreeDataError(
            f"{storage.label} is in store format {number}, but this treecorr-xr knows only "
            f"format {FORMAT}. Upgrade treecorr-xr."
        )
    members = _members(storage, root)
    if INTERNAL not in members and not storage.has_internal_files():
        return None  # xarray copied the data, and the attribute of the format along with them.
    internal = members.pop(INTERNAL, {}).get("attributes", {})
    record = internal.get("state")
    if not isinstance(record, dict) or internal.get("checksum") != _checksum(record):
        raise damaged(storage, f"the state in its {METADATA} fails its checksum")
    try:
        for *outer, last in internal.get("not_finite", ()):
            holder: Any = functools.reduce(operator.getitem, outer, record)
            holder[last] = float(holder[last])
    except (LookupError, TypeError, ValueError):
        raise damaged(storage, f"the state in its {METADATA} has lost attributes") from None
    arrays = {
        name: ArraySpec(**spec | {key: tuple(spec[key]) for key in ("dims", "shape", "chunks")})
        for name, spec in record["arrays"].items()
    }
    ours = {spec.path: list(spec.shape) for spec in arrays.values()}
    listed = {path: m["shape"] for path, m in members.items() if "shape" in m and "/" not in path}
    foreign = sorted(path for path in ours | listed if ours.get(path) != listed.get(path))
    return replace(State(**record), arrays=arrays, foreign=tuple(foreign))
