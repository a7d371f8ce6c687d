"""What `by=` means: a code per node, and a label per code."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, nearest, warn
from ..._model.schema import series_lengths
from ..._typing import Array, Ints

Runs = tuple[Array, Ints]
"""A value for each stretch of nodes, and the stretches' lengths."""


@dataclass(frozen=True)
class Groups:
    """The groups, in the order of their labels."""

    dim: Hashable
    labels: Array
    runs: list[Runs]  # of codes, for each chunk of nodes; -1 where the label is missing


def label_variable(ds: xr.Dataset, by: Hashable, option: str = "by=") -> xr.Variable:
    """Give the label of each node."""
    if not isinstance(by, Hashable):
        raise TypeError("by= takes the name of one coordinate. Add yours with ds.assign_coords.")
    name = "node_generation" if by == "generation" else by
    if name not in ds.variables:
        choices = [key for key in ds.coords if ds.variables[key].dims == ("node",)]
        raise TreeDataError(f"There is no coordinate {by!r} to group by. {nearest(by, choices)}")
    variable = plain(ds.variables[name])
    if set(variable.dims) == {"node", "time"}:
        return _constant_label(ds, by, variable.transpose("node", "time").values, option)
    if variable.dims != ("node",):
        raise TreeDataError(
            f"{option} needs one label per node, but {by!r} has dims {variable.dims}."
        )
    return variable


def plain(labels: xr.Variable) -> xr.Variable:
    """Give labels without an index, and in a NumPy type if they have one of pandas'."""
    if isinstance(labels.dtype, np.dtype):
        return labels.to_base_variable()
    return xr.Variable(labels.dims, np.asarray(labels.data))


def _constant_label(ds: xr.Dataset, by: Hashable, values: Array, option: str) -> xr.Variable:
    present = (np.arange(values.shape[1]) < series_lengths(ds)[:, None]) & pd.notna(values)
    if values.dtype.kind == "O":
        present &= values != ""
    label = values[np.arange(len(values)), present.argmax(1)]
    varies = (present & (values != label[:, None])).any(1)
    if varies.any():
        raise TreeDataError(
            f"{option} needs one label per node, but {by!r} changes within the nodes "
            f"{listing(ds.get_index('node')[varies])}. Pick a time, as in ds[{by!r}].isel(time=0)."
        )
    return xr.Variable("node", label)


def runs_of(labels: Array) -> Runs:
    """Shorten labels to one per stretch of equal ones."""
    # The same object is the same label, and addresses compare far faster than text.
    keys = np.frombuffer(labels.tobytes(), np.intp) if labels.dtype.kind == "O" else labels
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(labels)])
    return labels[starts], np.diff(starts, append=len(labels))


def number_labels(labels: Array) -> tuple[Ints, Array]:
    """Number the labels in sorted order. A missing or empty one gets -1."""
    if labels.dtype.kind in "OUT":
        labels = labels.astype(object)
        labels[pd.isna(labels)] = None  # pandas' NA cannot be compared.
        labels[labels == ""] = None
    codes, distinct = pd.factorize(labels, sort=True)
    if distinct.dtype.kind == "f":
        _warn_of_rounding(np.asarray(distinct))
    return codes, np.asarray(distinct)


def _warn_of_rounding(labels: Array) -> None:
    """Warn of sorted numbers that are one label but for rounding. Large whole ids are not."""
    close = np.isclose(labels[1:], labels[:-1], 64 * np.finfo(labels.dtype).eps, 0)
    whole = labels == np.round(labels)
    if (at := np.flatnonzero(close & ~(whole[1:] & whole[:-1]))).size:
        low, high = labels[at[0] : at[0] + 2].tolist()
        warn(
            f"The labels {low!r} and {high!r} differ only by rounding, as means over time do, but "
            "are separate groups. Round them first."
        )


def groups_of(by: Hashable, chunks: list[Runs]) -> Groups:
    """Give the groups of labels that come in chunks."""
    codes, labels = number_labels(np.concatenate([labels for labels, _ in chunks]))
    pieces = np.split(codes, np.cumsum([len(lengths) for _, lengths in chunks])[:-1])
    runs = [(piece, lengths) for piece, (_, lengths) in zip(pieces, chunks, strict=True)]
    return Groups(by, labels, runs)


def groups_in(ds: xr.Dataset, by: Hashable) -> Groups:
    """Give the groups of a dataset, with all nodes in one chunk."""
    return groups_of(by, [runs_of(label_variable(ds, by).values)])


def own_order(ds: xr.Dataset, by: Hashable, labels: Array) -> Ints:
    """Give the order to show sorted labels in: that of an ordered Categorical, or else theirs."""
    kind = ds.variables[by].dtype if by in ds.variables else None
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return np.argsort(kind.categories.get_indexer(pd.Index(labels)))
    return np.arange(len(labels))
