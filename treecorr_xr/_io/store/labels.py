"""The index that finds a lineage's nodes without reading the other lineages.

An entry is (hash of a label's text, first position, last position + 1). Entries are kept sorted in
a few segments that never change, each under half the size of the one before. A segment is split
into pages by the top bits of the hash.
"""

import secrets
from collections.abc import Iterable
from dataclasses import replace
from hashlib import blake2b

import numpy as np
import pandas as pd

from ..._typing import Array, Ints
from .chunks import read_checked, read_rows, with_checksum
from .layout import State
from .storage import Storage

_PAGE_ENTRIES = 2**13
NO_ENTRIES: Array = np.empty((0, 3), "<u8")


def text_of(label: object) -> str:
    """Give the form in which labels are compared: 3, 3.0 and "3" are the same label."""
    if isinstance(label, float | np.floating):
        return str(int(label)) if float(label).is_integer() else repr(float(label))
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return str(int(label) if isinstance(label, bool | np.bool_) else label)


def factorize(labels: Array) -> tuple[Ints, Ints, list[str]]:
    """Split labels into runs of equal ones.

    Returns the position at which each run starts, each run's code, and the text of each code.
    """
    starts = np.flatnonzero(np.concatenate([[len(labels) > 0], labels[1:] != labels[:-1]]))
    if labels.dtype.kind == "O":  # pandas would take a NUL character for the end of the text.
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(label, len(seen)) for label in labels[starts]], np.int64)
        return starts, codes, list(seen)
    codes, distinct = pd.factorize(labels[starts], use_na_sentinel=False)
    return starts, codes, [text_of(label) for label in distinct]


def hashes(texts: Iterable[str]) -> Array:
    """Give the 64-bit BLAKE2b hash of each text."""
    digests = (blake2b(t.encode(errors="surrogatepass"), digest_size=8).digest() for t in texts)
    return np.frombuffer(b"".join(digests), "<u8")


def entries_of(labels: Array, first: int) -> Array:
    """Give the index's entries for the lineage labels of nodes that start at position `first`."""
    starts, codes, texts = factorize(labels)
    bounds = (np.append(starts, len(labels)) + first).astype("<u8")
    return merged([np.column_stack([hashes(texts)[codes], bounds[:-1], bounds[1:]])])


def merged(parts: list[Array]) -> Array:
    """Join arrays of entries, sorted by hash. Those of one hash become one that spans them all."""
    entries = np.concatenate([NO_ENTRIES, *parts])
    if not len(entries):
        return entries
    keys, starts, stops = entries[np.argsort(entries[:, 0])].T
    at = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
    spans = np.minimum.reduceat(starts, at), np.maximum.reduceat(stops, at)
    return np.column_stack([keys[at], *spans])


def _pages_of(keys: Array, bits: int) -> Ints:
    """Give the page of each hash, which is its top `bits` bits."""
    return (keys >> np.uint64(32)).astype(np.int64) >> (32 - bits)


def _read_pages(storage: Storage, state: State, name: str, pages: Iterable[int]) -> Array:
    """Read the entries on some pages of the segment `name`."""
    keys = [f"{state.folder}/labels/{name}.{page}" for page in pages]
    found = [np.frombuffer(data, "<u8") for data in read_checked(storage, state, keys)]
    return np.concatenate([NO_ENTRIES.ravel(), *found]).reshape(-1, 3)


def read_segments(storage: Storage, state: State, segments: list[tuple[str, int, int]]) -> Array:
    """Give all the entries of these segments."""
    return merged([_read_pages(storage, state, name, range(2**bits)) for name, _, bits in segments])


def add(storage: Storage, state: State, entries: Array) -> State:
    """Write sorted entries as a new segment, and give the state that lists it.

    The last segments are merged into it for as long as they are at most twice its size.
    """
    if not len(entries):
        return state
    segments = list(state.segments)
    while segments and segments[-1][1] <= 2 * len(entries):
        entries = merged([entries, read_segments(storage, state, [segments.pop()])])
    name, bits = secrets.token_hex(8), (len(entries) // _PAGE_ENTRIES).bit_length()
    cuts = np.searchsorted(_pages_of(entries[:, 0], bits), np.arange(1, 2**bits))
    pages = [with_checksum(page.astype("<u8").tobytes()) for page in np.split(entries, cuts)]
    storage.write({f"{state.folder}/labels/{name}.{k}": page for k, page in enumerate(pages)})
    return replace(state, segments=[*segments, (name, len(entries), bits)])


def look_up(storage: Storage, state: State, keys: Array) -> Array:
    """Give the stored entries that have one of these hashes."""
    found = [NO_ENTRIES]
    for name, _, bits in state.segments:
        entries = _read_pages(storage, state, name, np.unique(_pages_of(keys, bits)).tolist())
        if len(entries):
            at = np.searchsorted(entries[:, 0], keys).clip(max=len(entries) - 1)
            found.append(entries[at[entries[at, 0] == keys]])
    return np.concatenate(found)


def positions(storage: Storage, state: State, texts: set[str]) -> tuple[Ints, set[str]]:
    """Give the positions of the nodes with these lineage labels, and the labels that were found."""
    spans = look_up(storage, state, hashes(texts))[:, 1:].astype(np.int64)
    firsts, lasts = spans[:, 0] // state.block, (spans[:, 1] - 1) // state.block
    ranges = set(zip(firsts.tolist(), lasts.tolist(), strict=True))
    found, seen = [np.empty(0, np.int64)], set()
    for block in sorted({block for first, last in ranges for block in range(first, last + 1)}):
        rows = range(block * state.block, min((block + 1) * state.block, state.nodes))
        starts, codes, here = factorize(read_rows(storage, state, state.arrays["lineage"], rows))
        wanted = np.array([text in texts for text in here])[codes]
        found.append(np.flatnonzero(wanted.repeat(np.diff(starts, append=len(rows)))) + rows.start)
        seen |= texts.intersection(here)
    return np.concatenate(found), seen
