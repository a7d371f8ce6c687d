"""Open a store as a lazy dataset."""

import errno
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Call, Option, Phrase
from ..._model.renumbering import marked
from ..._progress import follow_dask
from ..._typing import Ints
from ..notes import note, records_notes
from . import labels, layout
from .chunks import read_rows, read_whole
from .layout import WITH_XARRAY, ArraySpec, State, changed_by_other, read_state
from .storage import Storage, Target, open_storage


def is_store(path: Any) -> bool:
    """Tell whether `open_zarr` is the reader for a path, be the store damaged or newer."""
    try:
        storage = open_storage(path)
        return storage.has_internal_files() or read_state(storage) is not None
    except TreeDataError:
        return True
    except (OSError, ValueError, TypeError, ImportError):
        return False


@records_notes
def open_zarr(
    path: Target,
    *,
    lineages: Iterable[Any] | str | int | None = None,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Open a store that `ds.treecorr.to_zarr` wrote. The arrays along `node` are lazy (dask).

    The dataset shows the store as it is now, whatever is appended later. A lost or damaged chunk
    raises `TreeDataError` when it is read.

    Parameters
    ----------
    path
        A local path, an fsspec URL or a zarr store.
    lineages
        Open only the lineages with these labels, in stored order. Only their chunks are read.
    storage_options
        Options for the file system of a URL.

    Examples
    --------
    >>> import treecorr_xr as tc, zarr
    >>> store = zarr.storage.MemoryStore()
    >>> for label in ["wild type", "mutant"]:
    ...     tree = tc.from_parents([-1, 0, 0], {"x": [1.0, 2.0, 3.0]}, lineage=label)
    ...     tree.treecorr.to_zarr(store, append=True)
    >>> tc.open_zarr(store, lineages=["mutant"]).parent.values
    array([-1,  3,  3])
    """
    storage = open_storage(path, storage_options)
    if lineages is not None:
        single = isinstance(lineages, str) or not np.iterable(lineages)
        given: Any = [lineages] if single else lineages
        lineages = [labels.text_of(_as_scalar(label)) for label in given]
    state = _committed(storage)
    if state.foreign:
        note(f"The arrays {listing(state.foreign)}, which another program added, were left out.")
    while True:
        try:
            rows = _find_lineages(storage, state, lineages)
            return as_dataset(storage, state, rows, fixed_variables(storage, state))
        except TreeDataError:
            # A writer that commits meanwhile clears away small files of the version before.
            if (now := _committed(storage)).version == state.version:
                raise
            state = now


def _as_scalar(label: Any) -> Any:
    """Turn a label that is a pandas Timestamp or a scalar DataArray into a NumPy scalar."""
    if isinstance(label, pd.Timestamp):
        return label.to_datetime64()
    return label.values[()] if isinstance(label, xr.DataArray) else label


def _committed(storage: Storage) -> State:
    """Give the present version, or explain why there is none to open."""
    if (state := read_state(storage)) is not None:
        if not state.by_path.keys().isdisjoint(state.foreign):
            raise changed_by_other(storage, state)
        return state
    if storage.has_internal_files():
        raise TreeDataError(
            f"{storage.label} holds no collection: its first writer has not finished. "
            "If that writer was stopped, write again."
        )
    if not storage.is_empty():
        reading = Phrase(str(Call("read")), command="another --format")
        raise TreeDataError(
            f"{storage.label} is not a store that {Call('to_zarr')} wrote. Open other zarr data "
            f"with {WITH_XARRAY}, and GEFF or other files with {reading}."
        )
    raise FileNotFoundError(errno.ENOENT, "There is no store", storage.label)


def _find_lineages(storage: Storage, state: State, texts: Iterable[str] | None) -> range | Ints:
    """Give the positions of the nodes of these lineages, or of all."""
    if texts is None:
        return range(state.nodes)
    rows, seen = labels.positions(storage, state, set(texts))
    if absent := [text for text in dict.fromkeys(texts) if text not in seen]:
        raise TreeDataError(
            f"{storage.label} has no lineage {listing(absent)}. Open it without "
            f"{Option('lineages')} to see its labels."
        )
    if len(rows) and rows[-1] - rows[0] == len(rows) - 1:
        return range(rows[0], rows[-1] + 1)
    return rows


def fixed_variables(storage: Storage, state: State) -> dict[str, xr.Variable]:
    """Read the arrays without `node`."""
    return {
        name: xr.Variable(spec.dims, read_whole(storage, state, spec), spec.attrs)
        for name, spec in state.arrays.items()
        if "node" not in spec.dims
    }


def as_dataset(
    storage: Storage, state: State, rows: range | Ints, fixed: Mapping[str, xr.Variable]
) -> xr.Dataset:
    """Give the stored nodes at the positions `rows` as a lazy dataset.

    `fixed` holds the arrays without `node`. Only the ids are read, and only if they do not count up
    by one.
    """
    from dask.base import tokenize

    # A dask chunk has whole blocks, and about two million values.
    widest = max(layout.values_per_node(spec.sizes) for spec in state.per_node.values())
    size = max(min(layout.power_of_two_below(2**21 // widest), 2**20), state.block)
    size -= size % state.block
    parts = [rows[start : start + size] for start in range(0, max(len(rows), 1), size)]
    where = rows if isinstance(rows, np.ndarray) else (rows.start, rows.stop)
    token = tokenize(storage.folder or storage.label, state.collection, state.version, where)
    variables = {
        name: _lazy_variable(storage, state, spec, parts, token)
        if "node" in spec.dims
        else fixed[name]
        for name, spec in state.arrays.items()
        if name != "node"
    }
    coords = {name: v for name, v in variables.items() if state.arrays[name].coord}
    data = {name: v for name, v in variables.items() if name not in coords}
    ds = xr.Dataset(data, _node_ids(storage, state, rows), state.attrs)
    return marked(ds.assign_coords(coords))


def _node_ids(storage: Storage, state: State, rows: range | Ints) -> xr.Coordinates:
    """Give the indexed coordinate `node` for the stored nodes at the positions `rows`."""
    spec = state.arrays["node"]
    ids: pd.Index[Any]
    if state.first_id is None:
        ids = pd.Index(read_rows(storage, state, spec, rows))
    elif isinstance(rows, range):
        ids = pd.RangeIndex(rows.start + state.first_id, rows.stop + state.first_id)
    else:
        ids = pd.Index(rows + state.first_id)
    index = xr.indexes.PandasIndex(ids, "node", coord_dtype=np.dtype(spec.dtype))
    coords = xr.Coordinates.from_xindex(index)
    coords.variables["node"].attrs = dict(spec.attrs)
    return coords


def _lazy_variable(
    storage: Storage, state: State, spec: ArraySpec, parts: list[range | Ints], token: str
) -> xr.Variable:
    """Give a stored array as a dask variable, with a chunk for each of the `parts` of the nodes."""
    import dask.array as da
    from dask.base import tokenize

    follow_dask()
    # Every task carries these, so they hold no more than the task needs.
    seals = {key: seal for key, seal in state.seals.items() if key.startswith(f"{spec.path}/")}
    slim = replace(state, arrays={}, attrs={}, seals=seals, segments=[], uncounted=[])
    read = partial(read_rows, storage, slim, replace(spec, attrs={}))
    wide = layout.values_per_node(spec.sizes) * state.block > 2**21
    axes: list[list[Any]] = [
        parts
        if dim == "node"
        else [range(size)[at : at + step] for at in range(0, size, step)]
        if wide and dim != "time" and size
        else [range(size)]
        for dim, size, step in zip(spec.dims, spec.shape, spec.chunks, strict=True)
    ]
    name = f"treecorr_open_zarr-{tokenize(token, spec.path)}"
    graph = {}
    for index in itertools.product(*(range(len(axis)) for axis in axes)):
        region = {dim: axis[k] for dim, axis, k in zip(spec.dims, axes, index, strict=True)}
        graph[name, *index] = (partial(read, region.pop("node"), region),)
    chunks = tuple(tuple(map(len, axis)) for axis in axes)
    meta = np.empty((0,) * len(axes), spec.dtype)
    return xr.Variable(spec.dims, da.Array(graph, name, chunks, meta=meta), spec.attrs)
