"""The steps around a write, all under the lock, and the clearing up after one that was cut short.

A writer lists the folders that it will touch in the file `pending`, writes chunks, replaces the
root's `zarr.json`, tidies, and removes `pending`. Whoever finds that file removes what the root
does not account for. An empty `State()` stands for a store that holds nothing yet.
"""

import json
import re
from contextlib import suppress

from ..._errors import warn
from .filesystems import INTERNAL
from .layout import CHUNK_NAME, METADATA, ArraySpec, State, metadata_files, read_state
from .storage import Storage

_PENDING = f"{INTERNAL}/pending"


def begin(storage: Storage, committed: State, draft: State) -> None:
    """Start a write: clear up after any earlier one, and list the folders to touch in `pending`."""
    paths = {*committed.by_path, *draft.by_path}
    recover(storage)
    if committed.arrays and committed.collection != draft.collection:
        _remove_stray_chunks(storage, committed, paths)
    storage.write({_PENDING: json.dumps(sorted(paths)).encode()})
    storage.flush()


def commit(storage: Storage, state: State) -> None:
    """Make a state the present one, in a single atomic write."""
    storage.flush()
    try:
        storage.write({METADATA: metadata_files(state)[METADATA]})
    except OSError as error:
        # The write may have arrived, and only its answer been lost.
        try:
            now = read_state(storage)
        except OSError:
            raise OSError(
                f"{error} It failed in the last step, so the data may be stored. Look before you "
                f"write again: if they are, the store has {state.nodes:,} nodes."
            ) from None
        if now is None or now.version != state.version:
            raise


def finish(storage: Storage, before: State, state: State) -> None:
    """Tidy after a commit. A failure only warns, since a second try would store the data twice."""
    try:
        storage.flush()
        # Only a replaced collection needs a look at every chunk.
        if before.arrays and before.collection != state.collection:
            _remove_stray_chunks(storage, state, {*before.foreign, *before.by_path, *state.by_path})
        _tidy(storage, state)
    except (OSError, ValueError) as error:
        warn(
            f"The data are stored in {storage.label}, so do not write them again. "
            f"Only tidying up failed, which the next write will do: {error}"
        )


def recover(storage: Storage) -> None:
    """After a write that was cut short, remove what the committed state does not account for."""
    if (pending := storage.read(_PENDING)) is None:
        return
    state = read_state(storage) or State()
    paths = set(state.by_path)
    with suppress(ValueError):  # A power cut may leave the file empty, before any chunk is written.
        paths |= {p for p in json.loads(pending) if not {*"/\\"} & set(p) and p.strip(".")}
    _remove_stray_chunks(storage, state, paths)
    _tidy(storage, state)


def chunk_index(spec: ArraySpec, key: str) -> tuple[int, ...] | None:
    """Give the index of a chunk, if the key names one in this array's style."""
    index = tuple(map(int, re.findall(r"\d+", key[len(spec.path) :])))
    return index if len(index) == len(spec.dims) and spec.key(index) == key else None


def chunk_keys(storage: Storage, path: str) -> list[str]:
    """Give the keys of the chunks in an array's folder, in whatever style."""
    return [key for key in storage.walk(path) if CHUNK_NAME.fullmatch(key[len(path) + 1 :])]


def _remove_stray_chunks(storage: Storage, state: State, paths: set[str]) -> None:
    """Delete the chunks in the folders `paths`, and the seal files, that `state` does not use."""
    specs, full_blocks = state.by_path, state.nodes // state.block

    def is_in_use(spec: ArraySpec | None, key: str) -> bool:
        """Tell whether `state` refers to a chunk. `spec` is the array in its folder, if any."""
        if spec and "node" in spec.dims and (index := chunk_index(spec, key)):
            return index[spec.dims.index("node")] < full_blocks or key in state.seals
        return key in state.seals

    # Another program's arrays may be what is being read, so they stay until they are replaced.
    for path in sorted(paths.difference(state.foreign)):
        stray = [key for key in chunk_keys(storage, path) if not is_in_use(specs.get(path), key)]
        storage.delete(stray + [f"{path}/{METADATA}"] * (path not in specs))
    blocks = {key: key.rpartition("/")[2] for key in storage.walk(f"{state.folder}/seals")}
    storage.delete([key for key, k in blocks.items() if k.isdigit() and int(k) >= full_blocks])


def _tidy(storage: Storage, state: State) -> None:
    """Remove old collections and old segments of the index, and update each array's metadata."""
    for name in storage.children(INTERNAL):
        if re.fullmatch("[0-9a-f]{16}", name) and name != state.collection:
            storage.delete(storage.walk(f"{INTERNAL}/{name}"))
    if state.arrays and not state.foreign:
        live = tuple(f"{state.folder}/labels/{name}." for name, _, _ in state.segments)
        pages = storage.walk(f"{state.folder}/labels")
        storage.delete([key for key in pages if not key.startswith(live)])
        # These copies serve readers that ignore consolidated metadata.
        copies = {key: data for key, data in metadata_files(state).items() if key != METADATA}
        present = dict(zip(copies, storage.read_many(list(copies)), strict=True))
        storage.write({key: data for key, data in copies.items() if data != present[key]})
    storage.delete([_PENDING])
