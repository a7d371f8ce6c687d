"""The steps around a write, all under the lock, and the clearing up after one that was cut short.

A writer notes the folders that it will touch, writes chunks, replaces the root's `zarr.json`,
tidies, and removes the note. Whoever finds a note removes what the root does not account for.
"""

import json
import re
from contextlib import suppress

from ..._errors import warn
from .backends import OWN, Place
from .chunks import whole_key
from .layout import CHUNK_NAME, ROOT, Spec, State, documents, read_state

_NOTE = f"{OWN}/pending"
_COLLECTION = re.compile(r"[0-9a-f]{16}")


def begin(place: Place, committed: State | None, draft: State) -> None:
    """Clear up after an earlier writer, and leave a note for the next."""
    paths = {spec.path for s in (committed, draft) if s for spec in s.arrays.values()}
    recover(place)
    if committed and committed.collection != draft.collection:
        _sweep(place, committed, paths)
    place.put(_NOTE, json.dumps(sorted(paths)).encode())
    place.flush()


def commit(place: Place, state: State) -> None:
    """Make a state the present one, in a single atomic write."""
    place.flush()
    try:
        place.put(ROOT, documents(state)[ROOT])
    except OSError as error:
        # The write may have arrived, and only its answer been lost.
        try:
            now = read_state(place)
        except OSError:
            raise OSError(
                f"{error} It failed in the last step, so the data may be stored. Look before you "
                f"write again: if they are, the store has {state.nodes:,} nodes."
            ) from None
        if now is None or now.version != state.version:
            raise


def finish(place: Place, before: State | None, state: State) -> None:
    """Tidy after a commit. A failure only warns, since a second try would store the data twice."""
    try:
        place.flush()
        # Only a replaced collection needs a look at every chunk.
        if before is not None and before.collection != state.collection:
            _sweep(place, state, set(before.foreign))
            recover(place)
        else:
            _tidy(place, state)
            place.delete_many([_NOTE])
    except (OSError, ValueError) as error:
        warn(
            f"The data are stored in {place.label}, so do not write them again. "
            f"Only tidying up failed, which the next write will do: {error}"
        )


def recover(place: Place) -> None:
    """If there is a note, remove whatever the committed state does not account for."""
    if (note := place.get(_NOTE)) is None:
        return
    state = read_state(place)
    paths = {spec.path for spec in state.arrays.values()} if state else set()
    with suppress(ValueError):  # A power cut may leave the note empty, before any chunk is written.
        paths |= {p for p in json.loads(note) if "/" not in p and "\\" not in p and p.strip(".")}
    _sweep(place, state, paths)
    _tidy(place, state)
    place.delete_many([_NOTE])


def discard(place: Place, draft: State) -> None:
    """Remove the per-node chunks of a collection that was never committed."""
    for spec in draft.per_node.values():
        keys = place.walk(spec.path)
        place.delete_many([key for key in keys if _index(spec, key) is not None])


def clear_beside(place: Place, spec: Spec) -> None:
    """Remove the earlier version of an array without `node`, which was kept for slow readers."""
    keys = [key for key in place.walk(spec.path) if key != whole_key(spec)]
    place.delete_many([key for key in keys if CHUNK_NAME.fullmatch(key[len(spec.path) + 1 :])])


def _index(spec: Spec, key: str) -> tuple[int, ...] | None:
    """Give the index of a chunk, if the key names one in this array's style."""
    index = tuple(map(int, re.findall(r"\d+", key[len(spec.path) :])))
    return index if len(index) == len(spec.dims) and spec.key(index) == key else None


def _belongs(state: State, spec: Spec, key: str) -> bool:
    if key in state.seals or key == f"{spec.path}/{ROOT}":
        return True
    if "node" not in spec.dims or (index := _index(spec, key)) is None:
        return False
    return index[spec.dims.index("node")] < state.nodes // state.block


def _sweep(place: Place, state: State | None, paths: set[str]) -> None:
    specs = {spec.path: spec for spec in state.arrays.values()} if state else {}
    # Another program's arrays may be what is being read, so they stay until they are replaced.
    for path in sorted(paths.difference(state.foreign if state else ())):
        place.delete_many(
            [
                key
                for key in place.walk(path)
                if ((name := key[len(path) + 1 :]) == ROOT or CHUNK_NAME.fullmatch(name))
                and not (state and path in specs and _belongs(state, specs[path], key))
            ]
        )
    if state:
        keys, whole = place.walk(f"{state.home}/seals"), state.nodes // state.block
        ends = [key.rpartition("/")[2] for key in keys]
        place.delete_many(
            [k for k, e in zip(keys, ends, strict=True) if e.isdigit() and int(e) >= whole]
        )


def _tidy(place: Place, state: State | None) -> None:
    for name in place.children(OWN):
        if _COLLECTION.fullmatch(name) and not (state and name == state.collection):
            place.delete_many(place.walk(f"{OWN}/{name}"))
    if state is None or state.foreign:
        return
    live = tuple(f"{state.home}/labels/{name}." for name, _, _ in state.segments)
    place.delete_many([k for k in place.walk(f"{state.home}/labels") if not k.startswith(live)])
    # These copies serve readers that ignore consolidated metadata.
    copies = {key: data for key, data in documents(state).items() if key != ROOT}
    present = dict(zip(copies, place.get_many(list(copies)), strict=True))
    place.put_many({key: data for key, data in copies.items() if data != present[key]})
