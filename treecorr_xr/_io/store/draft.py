"""The next version of a store, written where readers of the present version do not look."""

import json
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._model import schema
from ..._model.topology import first_of_range, locate
from ..._progress import progress
from ..._typing import Array
from ..outputs import folder_names
from . import chunks, commits, conforming, labels
from .layout import KEY_STYLES, ArraySpec, Seals, State, block_size, chunk_shape
from .preparing import SOURCES, Survey, batches
from .reading import as_dataset, fixed_variables
from .storage import Storage

Batch = dict[str, Array]
"""The values of each per-node array for a stretch of nodes."""

_MAX_WAITING_LABELS = 2**16


class Draft:
    """Takes datasets one by one, then commits them at once. The caller holds the lock.

    The last, partial block and the newest labels wait in memory, so that many small datasets cost
    no more writing than one large one. `_write_waiting` must run before the draft is read.
    """

    def __init__(self, storage: Storage, committed: State, *, append: bool) -> None:
        self._storage, self._committed = storage, committed
        self._state = committed if append else State()
        self._fixed = fixed_variables(storage, self._state)  # the arrays without `node`
        self._waiting_nodes: list[Batch] = []
        self._waiting_labels = labels.NO_ENTRIES
        self.started = False

    def add(self, ds: xr.Dataset, survey: Survey, *, renumber: bool) -> None:
        """Add a prepared dataset. It is checked against the collection before any is written."""
        if self._state.arrays:
            ds = self._fit_in(ds, survey)
        else:
            self._create(ds, dict.fromkeys(("node", "parent") if renumber else (), np.int64))
        before, ids = self._state, ds.get_index("node")
        self._write_nodes(ds, survey if renumber else None)
        entries = survey.entries + np.array([0, before.nodes, before.nodes], "<u8")
        self._waiting_labels = np.concatenate([self._waiting_labels, entries])
        if len(self._waiting_labels) > _MAX_WAITING_LABELS:
            self._write_waiting()
        if renumber:
            next_id = before.next_id + len(ids) + len(survey.absent_mothers)
            in_step = before.first_id == before.next_id - before.nodes
            first_id = before.first_id if in_step else None
        else:
            # No later node may take the id of a parent that was selected away.
            next_id = max(survey.largest["node"], survey.largest["parent"]) + 1
            first_id = first_of_range(ids)
        plain_time = "time" not in ds.dims or (
            ds.get_index("time").equals(pd.RangeIndex(ds.sizes["time"]))
            and survey.largest["n_obs"] <= ds.sizes["time"]
        )
        uncounted = survey.generations.difference(self._fixed["generation"].values.flat)
        self._state = replace(
            self._state,
            first_id=first_id,
            next_id=next_id,
            next_source=before.next_source + max(survey.largest[name] for name in SOURCES) + 1,
            plain_time=bool(plain_time or renumber),
            uncounted=sorted({*before.uncounted, *uncounted}),
        )

    def commit(self) -> State:
        """Write the arrays without `node`, then make the draft the store's present version."""
        self._write_waiting()
        arrays, seals, files = dict(self._state.arrays), dict(self._state.seals), {}
        for name, variable in self._fixed.items():
            seals.pop(arrays[name].key(), None)
            spec = replace(
                arrays[name],
                dims=tuple(map(str, variable.dims)),
                shape=variable.shape,
                chunks=tuple(max(size, 1) for size in variable.shape),
                dtype=variable.dtype.str,
            )
            data, seal = chunks.encode_whole(spec, variable.values)
            old = self._committed.by_path.get(spec.path)
            if old != spec or self._storage.read(spec.key()) != data:
                taken = old.style if old else spec.path in self._committed.foreign
                spec = replace(spec, style="" if taken else "c/")
                files[spec.key()] = data
                if old and "node" not in old.dims:  # The version before it was kept for readers.
                    keys = commits.chunk_keys(self._storage, old.path)
                    self._storage.delete([key for key in keys if key != old.key()])
            arrays[name], seals[spec.key()] = spec, seal
        self._storage.write(files)
        state = replace(self._state, arrays=arrays, seals=seals, version=secrets.token_hex(8))
        commits.commit(self._storage, state)
        return state

    def _start(self) -> None:
        """Announce the write with `commits.begin`, once."""
        if not self.started:
            self.started = True
            commits.begin(self._storage, self._committed, self._state)

    def _create(self, ds: xr.Dataset, types: Mapping[str, Any]) -> None:
        """Start an empty collection for a dataset's variables, some with other `types`."""
        variables = {str(name): variable for name, variable in ds.variables.items()}
        block = block_size([v.sizes for v in variables.values() if "node" in v.dims])
        # A rewrite keeps the order and the folders.
        if not (paths := {name: spec.path for name, spec in self._state.arrays.items()}):
            # Where case is ignored, "area" would be written into the "Area" that it replaces.
            occupied = [*self._committed.by_path, *self._committed.foreign]
            reserved_first = sorted(variables, key=lambda name: name not in schema.FIELDS)
            folders = folder_names(reserved_first, occupied)
            paths = {name: folders[name] for name in variables}
        arrays = {}
        for name, path in paths.items():
            variable = variables[name]
            arrays[name] = ArraySpec(
                path,
                tuple(map(str, variable.dims)),
                tuple(0 if dim == "node" else size for dim, size in variable.sizes.items()),
                chunk_shape(variable.sizes, block) if "node" in variable.dims else variable.shape,
                np.dtype(types.get(name, variable.dtype)).str,
                self._free_style(path),
                name in ds.coords,
                dict(variable.attrs),
            )
        fixed = [name for name, variable in variables.items() if "node" not in variable.dims]
        self._fixed = {name: variables[name].to_base_variable() for name in fixed}
        self._state = State(block, dict(ds.attrs), arrays=arrays)
        self._start()

    def _free_style(self, path: str) -> str:
        """Choose a way to name chunks that no array in this folder uses."""
        used = [s.by_path[path].style for s in (self._committed, self._state) if path in s.by_path]
        if path in self._committed.foreign and path not in self._committed.by_path:
            used.append("c/")  # zarr's default
        return next(style for style in KEY_STYLES if style not in used)

    def _fit_in(self, ds: xr.Dataset, survey: Survey) -> xr.Dataset:
        """Check a dataset against the collection, and order its dims and labels as stored.

        If the stored arrays need wider types or renumbered times, they are rewritten first.
        """
        fixed, hashes = self._fixed, survey.entries[:, 0]
        if np.isin(hashes, self._waiting_labels[:, 0]).any():
            self._write_waiting()
        try:
            if not self._state.plain_time:
                stored = conforming.with_plain_time(self._stored())
                fixed = {name: stored.variables[name].to_base_variable() for name in fixed}
            ds = conforming.aligned(ds, self._state, fixed)
            fixed = conforming.joined_fixed(ds, survey, self._state, fixed)
            if len(hits := labels.look_up(self._storage, self._state, hashes)):
                self._write_waiting()
                conforming.check_labels(self._storage, self._state, ds, hits[:, 0])
            self._check_padding(ds)
            types = conforming.needed_types(ds, self._state)
        except TreeDataError as error:
            raise TreeDataError(f"Cannot append to {self._storage.label}. {error}") from None
        arrays = self._state.arrays
        if not self._state.plain_time or any(t != arrays[name].dtype for name, t in types.items()):
            self._rewrite(types)
        self._fixed = fixed
        self._start()
        return ds

    def _check_padding(self, ds: xr.Dataset) -> None:
        """Refuse series so uneven that the store would open as mostly padding, as `concat` does.

        This reads every length, so it is done only when the series grow or the nodes double.
        """
        state = self._state
        series = [spec for spec in state.per_node.values() if "time" in spec.dims]
        if not series:
            return
        nodes, stored_times = state.nodes + ds.sizes["node"], series[0].sizes["time"]
        longest = max(stored_times, ds.sizes["time"])
        grows = longest > stored_times or nodes.bit_length() > state.nodes.bit_length()
        if grows and nodes * longest * len(series) * 8 > schema.MAX_PADDING_BYTES:
            stored = self._stored()["n_obs"].sum().compute(scheduler="synchronous")
            schema.check_padding(nodes, longest, int(stored) + int(ds["n_obs"].sum()), len(series))

    def _stored(self) -> xr.Dataset:
        """Open the draft as a lazy dataset."""
        self._write_waiting()
        state = replace(self._state, version=secrets.token_hex(8))
        return as_dataset(self._storage, state, range(state.nodes), self._fixed)

    def _rewrite(self, types: Mapping[str, Any]) -> None:
        """Copy the collection into arrays of other types, with its times numbered from 0."""
        import dask

        stored = self._stored()
        old = self._state
        stored = stored if old.plain_time else conforming.with_plain_time(stored)
        self._create(stored, types)
        # The draft's chunks may be out of the reach of a cluster's workers.
        with dask.config.set(scheduler="synchronous"):
            self._write_nodes(stored, None)
        self._waiting_labels = labels.read_segments(self._storage, old, old.segments)
        kept = ("first_id", "next_id", "next_source", "uncounted")
        self._state = replace(self._state, **{name: getattr(old, name) for name in kept})
        if old.collection != self._committed.collection:  # No reader has seen it.
            for spec in old.per_node.values():
                keys = self._storage.walk(spec.path)
                self._storage.delete([key for key in keys if commits.chunk_index(spec, key)])

    def _batches(self, ds: xr.Dataset, renumber: Survey | None) -> Iterator[Batch]:
        """Yield the dataset's per-node arrays in batches, converted to the stored types.

        If `renumber` is the dataset's survey, the nodes get the next free ids. With None they keep
        theirs.
        """
        state, ids = self._state, ds.get_index("node")
        for start, batch in batches(ds, [name for name in state.per_node if name != "node"]):
            stop = start + len(batch["parent"])
            if renumber is None:
                batch["node"] = ids[start:stop].to_numpy()
            else:
                # Sisters whose mother is absent share an id that no node has, and so stay sisters.
                parent = locate(ids, batch["parent"])
                if len(renumber.absent_mothers):
                    absent = locate(pd.Index(renumber.absent_mothers), batch["parent"])
                    parent = np.where(absent < 0, parent, absent + len(ids))
                batch["node"] = np.arange(start, stop) + state.next_id
                batch["parent"] = np.where(parent < 0, -1, parent + state.next_id)
                for name in batch.keys() & SOURCES:
                    source = batch[name].astype(np.int64)
                    batch[name] = np.where(source < 0, source, source + state.next_source)
            yield {n: conforming.converted(n, v, state.arrays[n].dtype) for n, v in batch.items()}

    def _write_nodes(self, ds: xr.Dataset, renumber: Survey | None) -> None:
        """Put nodes after the stored ones. The last stored block is written again with them."""
        state, specs, size = self._state, self._state.per_node, self._state.block
        block, held = divmod(state.nodes, size)
        if held and not self._waiting_nodes:
            rest = range(block * size, state.nodes)
            last = {n: chunks.read_rows(self._storage, state, s, rest) for n, s in specs.items()}
            self._waiting_nodes.append(last)
        with progress("writing", ds.sizes["node"], " nodes") as advance:
            for batch in self._batches(ds, renumber):
                at, count = 0, len(batch["node"])
                while at < count:
                    rows = slice(at, min(at + size - held, count))
                    part = {n: v[specs[n].along_node(rows)] for n, v in batch.items()}
                    at, held = rows.stop, held + rows.stop - at
                    if held < size:  # What waits must not keep its dataset, or change with it.
                        self._waiting_nodes.append({n: v.copy() for n, v in part.items()})
                        continue
                    self._waiting_nodes.append(part)
                    seals = chunks.with_checksum(json.dumps(self._write_block(block)).encode())
                    self._storage.write({f"{state.folder}/seals/{block}": seals})
                    block, held = block + 1, 0
                advance(count)
        paths = {spec.path for spec in specs.values()}
        seals_kept = {k: v for k, v in state.seals.items() if k.partition("/")[0] not in paths}
        least = {"node": block * size + held, "time": ds.sizes.get("time", 0)}
        arrays = state.arrays | {
            name: replace(spec, shape=tuple(max(n, least.get(d, 0)) for d, n in spec.sizes.items()))
            for name, spec in specs.items()
        }
        self._state = replace(state, nodes=least["node"], arrays=arrays, seals=seals_kept)

    def _write_waiting(self) -> None:
        """Write the nodes and the labels that wait in memory."""
        state = self._state
        if self._waiting_nodes:
            seals = self._write_block(state.nodes // state.block)
            state = replace(state, seals=state.seals | seals)
        self._state = labels.add(self._storage, state, labels.merged([self._waiting_labels]))
        self._waiting_labels = labels.NO_ENTRIES

    def _write_block(self, block: int) -> Seals:
        """Write the waiting nodes as this block of every per-node array, and give the seals."""
        files: dict[str, bytes] = {}
        seals: Seals = {}
        for name, spec in self._state.per_node.items():
            values = _concatenate(spec, [part[name] for part in self._waiting_nodes])
            for key, data, seal in chunks.encode_block(spec, block, values):
                files[key], seals[key] = data, seal
        self._storage.write(files)
        self._waiting_nodes = []
        return seals


def _concatenate(spec: ArraySpec, parts: list[Array]) -> Array:
    """Join arrays along `node`, padding the shorter series."""
    if "time" in spec.dims:
        axis = spec.dims.index("time")
        longest = max(part.shape[axis] for part in parts)
        for k, part in enumerate(parts):
            if lacking := longest - part.shape[axis]:
                shape = (*part.shape[:axis], lacking, *part.shape[axis + 1 :])
                parts[k] = np.concatenate([part, schema.blank(shape, part.dtype)], axis)
    return np.concatenate(parts, spec.dims.index("node")) if parts[1:] else parts[0]
