"""The plain arrays that a statistic needs from a dataset."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing, nearest
from .._messages import Option, Phrase
from .._model.cleaning import cleaned
from .._model.schema import in_time_order, is_lazy, numeric_variables, series_lengths, tree_shaped
from .._typing import Array, Bools, Floats, Ints
from .options import IncrementOptions

_REDUCE = Phrase("ds.mean('time')", r="node_means()", command="--cycles")
COORDINATE = Phrase("coordinate", r="column", command="column")

_LABELS = ("lineage", "generation", "node_generation", "node", "parent", "source_node")
"""Coordinates whose numbers are labels."""


@dataclass(frozen=True)
class Forest:
    """The nodes of some trees, loaded as NumPy arrays: their ids, coordinates and values."""

    ids: "pd.Index[Any]"
    columns: dict[str, Array]  # coordinates, node first; "group" holds codes, -1 for none
    values: list[Array]  # each (batch, node) or (batch, node, time)
    generations: Ints  # those that count, in order
    times: Ints | None  # None unless the values are series
    n_groups: int = 1

    def take(self, positions: Ints | slice) -> "Forest":
        """Give a forest of the nodes at these positions, with their ids unchanged.

        The ids go through `Index.take`, since indexing a range with an array would list them all.
        """
        return replace(
            self,
            ids=self.ids[positions] if isinstance(positions, slice) else self.ids.take(positions),
            columns={name: column[positions] for name, column in self.columns.items()},
            values=[values[:, positions] for values in self.values],
        )

    def filled(self) -> Bools:
        """Mark the cells of the (node, time) grid that hold observations."""
        assert self.times is not None
        return np.asarray(self.times < self.columns["n_obs"][:, None])

    def nodes_and_ages(self) -> tuple[Ints, Ints]:
        """Give the position of each observation's node, and its place in that node's series."""
        node, age = np.nonzero(self.filled())
        return narrow(node), narrow(age)

    def observed(self, values: Array) -> Array:
        """Turn values (batch, node[, time]) into (batch, observation), without the padding."""
        return values if self.times is None else values[:, self.filled()]

    def clock(self) -> Floats | None:
        """Give the time of each observation, with dates in seconds, if it is known."""
        if "clock" not in self.columns:
            return None
        clock = self.observed(self.columns["clock"][None])[0]
        if clock.dtype.kind in "mM":
            return np.asarray((clock - np.zeros((), clock.dtype)) / np.timedelta64(1, "s"))
        return np.asarray(clock, np.float64)

    def named(self, role: str) -> dict[str, Array]:
        """Give the user's variables that serve as a "label", a "number" or an "error".

        Each is (batch or 1, node[, time]). In `columns` they are "role:name", with the node first.
        """
        core, found = 1 if self.times is None else 2, {}
        for key, column in self.columns.items():
            if key.startswith(f"{role}:"):
                batch = np.moveaxis(column, range(core), range(-core, 0))
                merged = merge_batch(batch, column.ndim - core)
                found[key.partition(":")[2]] = merged[: len(self.values[0])]
        return found

    def labels(self, positions: Array) -> list[object]:
        """Give the names of some nodes, or the ids of those that have none."""
        ids = self.ids[positions].tolist()
        names = self.columns["name"][positions] if "name" in self.columns else ids
        return [name or number for name, number in zip(names, ids, strict=True)]

    def describe(self, positions: Array) -> str:
        """Name some nodes in a message."""
        return listing(self.labels(positions))


def narrow(numbers: Array) -> Ints:
    """Convert whole numbers to int32 to save memory, if the sum of any two fits in it."""
    small = max(-numbers.min(initial=0), numbers.max(initial=0)) < 2**30
    return numbers.astype(np.int32, copy=False) if small else numbers


@dataclass(frozen=True)
class Selection:
    """The variables of a dataset that one call works on. They may be lazy."""

    ds: xr.Dataset
    names: tuple[Hashable, ...]
    batch: dict[Hashable, int]  # the further dims
    values: list[xr.Variable]  # each (*batch, node) or (*batch, node, time)
    columns: dict[str, xr.Variable]
    generations: Ints
    times: Ints | None
    options: IncrementOptions

    def load(self, group: Ints | None = None, n_groups: int = 1) -> Forest:
        """Read the arrays into a `Forest`. `group` holds each node's group code, if any."""
        columns = {name: column.values for name, column in self.columns.items()}
        if group is not None:
            columns["group"] = group
        values = [merge_batch(v.values, len(self.batch)) for v in self.values]
        ids = self.ds.get_index("node")
        return Forest(ids, columns, values, self.generations, self.times, n_groups)

    def empty(self) -> Forest:
        """Give a forest like this one, with one batch element and no nodes. Nothing is read."""
        columns = {k: np.empty((0, *v.shape[1:]), v.dtype) for k, v in self.columns.items()}
        values = [np.empty((1, 0, *v.shape[len(self.batch) + 1 :]), v.dtype) for v in self.values]
        return Forest(pd.RangeIndex(0), columns, values, self.generations, self.times)

    @cached_property
    def lazy(self) -> bool:
        """Whether there are values in dask arrays."""
        return any(map(is_lazy, self.values)) and self.values[0].size > 0


def undecided(options: IncrementOptions, times: Ints | None) -> bool:
    """Tell whether `increments="auto"` needs the values to choose differences or contrasts."""
    return options.increments == "auto" and times is None


def merge_batch(values: Array, n_dims: int) -> Array:
    """Turn the first `n_dims` axes into one."""
    return values.reshape(int(np.prod(values.shape[:n_dims])), *values.shape[n_dims:])


def choose_pair(
    ds: xr.Dataset, x: Hashable | None, y: Hashable | None
) -> tuple[Hashable, Hashable]:
    """Give the names x and y. Any that is None is filled in if there are two numeric variables."""
    if x is not None and y is not None:
        return x, y
    names = numeric_variables(ds)
    if len(names) != 2:
        raise TreeDataError(
            f"Name both {Phrase('x and y', command='-x and -y')}: the dataset has the numeric "
            f"variables {listing(names, 30)}."
            if names
            else _no_values()
        )
    if x is None and y is None:
        return names[0], names[1]
    other = names[0] if names[1] in (x, y) else names[1]
    return (other, y) if x is None else (x, other)


def _no_values() -> str:
    """Give the message for a dataset that has no numeric variable."""
    return (
        f"The dataset has no numeric variable. Add a table of values: {Option('traits')} for a "
        f"tree file, or {Option('measurements')} for a track file."
    )


def select(
    ds: xr.Dataset, names: Sequence[Hashable], options: IncrementOptions, *, kinship: bool = False
) -> Selection:
    """Check the named variables, and line them up with the coordinates that the options need."""
    ds = cleaned(in_time_order(tree_shaped(ds)), [*names, *options.given])
    variables = [numeric(ds, name) for name in names]
    has_time = ["time" in v.dims for v in variables]
    if any(has_time) and not all(has_time):
        raise TreeDataError(
            f"{names[has_time.index(True)]!r} is a series, but {names[has_time.index(False)]!r} "
            f"has one value per node. Reduce the series first, for example with {_REDUCE}."
        )
    series = has_time[0]
    if series and options.increments == "contrasts":
        raise TreeDataError(f"Contrasts need one value per tip. Reduce with {_REDUCE} first.")
    core = ("node", "time") if series else ("node",)
    further = _further(ds, names, options, series)
    every = [*variables, *further.values()]
    batch = {d: n for v in every for d, n in v.sizes.items() if d not in core}
    sizes = batch | {dim: ds.sizes[dim] for dim in core}
    values = [v if v.dims == tuple(sizes) else v.set_dims(sizes) for v in variables]

    wanted = ["parent", "node_generation", "source_node", "source_parent", "source_time"]
    if series:
        wanted.append("n_obs")
    if kinship or options.brownian or (not series and options.increments in ("auto", "contrasts")):
        wanted += ["branch_length", "name"]
    if kinship and not series and (births := ds.variables.get("birth_time")) is not None:
        wanted += ["birth_time"] * (births.dims == ("node",) and births.dtype.kind in "iufmM")
    columns = {name: ds.variables[name] for name in wanted if name in ds.variables}
    timed = kinship or options.brownian or {"clock", "phase", "date"} & {*options.given}
    if timed and "clock" in ds.variables:
        clock = ds.variables["clock"]
        if set(clock.dims) == set(core):
            columns["clock"] = clock.transpose(*core)
    if "clock" in options.given and "clock" not in columns:
        raise TreeDataError(
            f"{Option('given', 'clock')} needs the time of every observation, in a {COORDINATE} "
            f"'clock' with the dims {core}. Add one, or read the table with its time column."
        )
    for key, variable in further.items():
        further_dims = batch if set(variable.dims) - set(core) else {}
        columns[key] = variable.set_dims({dim: sizes[dim] for dim in core} | further_dims)
        if further_dims:  # A chunk of nodes has its columns whole, so the values must be whole too.
            values = [v.chunk(dict.fromkeys(batch, -1)) if v.chunks else v for v in values]
    generations = np.array(sorted({*ds.variables["generation"].values.tolist()}), np.int64)
    times = np.asarray(ds.get_index("time"), np.int64) if series else None
    return Selection(ds, tuple(names), batch, values, columns, generations, times, options)


def _further(
    ds: xr.Dataset, names: Sequence[Hashable], options: IncrementOptions, series: bool
) -> dict[str, xr.Variable]:
    """Look up the variables that `given=` and `errors=` name, keyed as in `Forest.columns`."""
    found = {}
    for k, name in enumerate(getattr(options, "errors", None) or ()):
        found[f"error:{k}"] = _beside(name, numeric(ds, name), series)
    for name in options.given:
        given = Option("given", name)
        if name in names:
            raise TreeDataError(f"{given} would leave nothing of {name!r} to correlate.")
        if name == "clock" or (name in ("date", "lineage") and name not in ds.variables):
            continue
        if name in ("age", "phase") and name not in ds.variables:
            if not series and "source_time" not in ds.variables:
                raise TreeDataError(
                    f"{given} needs a series for each cell, but here each node has one value. "
                    f"Use the series, or give a numeric variable that holds the {name}."
                )
        elif name not in ds.variables or name == "time":
            on_nodes = [key for key in ds.variables if "node" in ds.variables[key].dims]
            hint = nearest(name, dict.fromkeys(["age", "phase", "clock", "date", *on_nodes]))
            raise TreeDataError(
                f"There is no variable {name!r} on the nodes for {Option('given')}. {hint}"
            )
        elif name in _LABELS or ds.variables[name].dtype.kind not in "biuf":
            found[f"label:{name}"] = _labels(ds, name, series)
        else:
            found[f"number:{name}"] = _beside(name, numeric(ds, name), series)
    return found


def _labels(ds: xr.Dataset, name: str, series: bool) -> xr.Variable:
    """Look up a variable of labels for `given=`: one per node, or in a series one per frame."""
    variable = ds.variables[name]
    if why := variable.attrs.get("not_numeric"):
        raise TreeDataError(f"{name!r} holds numbers, and text among them. {why}")
    if series and set(variable.dims) == {"node", "time"}:
        return plain(variable)
    return label_variable(ds, name, "given")


def _beside(name: Hashable, variable: xr.Variable, series: bool) -> xr.Variable:
    """Give a covariate or an error without its index. Refuse a series unless x and y are series."""
    if "time" in variable.dims and not series:
        raise TreeDataError(
            f"{name!r} is a series, but x and y have one value per node. Reduce it too, for "
            f"example with {_REDUCE}."
        )
    return variable.to_base_variable()


def numeric(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    """Look up a variable that holds numbers on nodes, or say why it does not."""
    if not isinstance(name, Hashable):
        raise TypeError(f"Give the name of a variable, not a {type(name).__name__}.")
    if name not in ds.variables:
        text = [key for key in ds.variables if "not_numeric" in ds.variables[key].attrs]
        choices = [*numeric_variables(ds), *text]
        hint = nearest(name, choices) if choices else _no_values()
        fault = "Name the variable" if name is None else f"There is no variable {name!r}"
        raise TreeDataError(f"{fault}. {hint}")
    variable = ds.variables[name]
    if variable.dtype.kind not in "biuf":
        why = variable.attrs.get("not_numeric")
        why = why or f"Choose from {listing(numeric_variables(ds), 20)}, or convert it."
        raise TreeDataError(f"{name!r} does not hold numbers. {why}")
    if "node" not in variable.dims:
        raise TreeDataError(f"{name!r} has no value per node: its dims are {variable.dims}.")
    if "generation" in variable.dims:
        remedy = Phrase(
            ", as after ds.where(ds.generation ...). Use ds.sel(generation=...), or put the "
            "condition on ds.node_generation",
            r=". Rename the dimnames of that matrix",
            command=". Rename it",
        )
        raise TreeDataError(f"{name!r} has a 'generation' dim{remedy}.")
    return variable


Runs = tuple[Array, Ints]
"""A value for each stretch of nodes, and the stretches' lengths."""


@dataclass(frozen=True)
class Groups:
    """The groups, in the order of their labels."""

    dim: Hashable
    labels: Array
    runs: list[Runs]  # of codes, for each chunk of nodes; -1 where the label is missing


def label_variable(ds: xr.Dataset, by: Hashable, option: str = "by") -> xr.Variable:
    """Look up the variable `by` as one label per node. `option` is named in error messages."""
    if not isinstance(by, Hashable):
        remedy = Phrase("Add yours with ds.assign_coords", r="For two, give interaction(a, b)")
        raise TypeError(f"{Option('by')} takes the name of one {COORDINATE}. {remedy}.")
    name = "node_generation" if by == "generation" else by
    if name not in ds.variables:
        choices = [key for key in ds.coords if ds.variables[key].dims == ("node",)]
        raise TreeDataError(f"There is no {COORDINATE} {by!r} to group by. {nearest(by, choices)}")
    variable = plain(ds.variables[name])
    if set(variable.dims) == {"node", "time"}:
        return _constant_label(ds, by, variable.transpose("node", "time").values, option)
    if variable.dims != ("node",):
        raise TreeDataError(
            f"{Option(option)} needs one label per node, but {by!r} has dims {variable.dims}."
        )
    return variable


def plain(labels: xr.Variable) -> xr.Variable:
    """Give labels without an index, and in a NumPy type if they have one of pandas'."""
    if isinstance(labels.dtype, np.dtype):
        return labels.to_base_variable()
    return xr.Variable(labels.dims, np.asarray(labels.data))


def _constant_label(ds: xr.Dataset, by: Hashable, values: Array, option: str) -> xr.Variable:
    """Reduce labels (node, time) to one per node, and refuse any that change within a node."""
    present = (np.arange(values.shape[1]) < series_lengths(ds)[:, None]) & pd.notna(values)
    if values.dtype.kind == "O":
        present &= values != ""
    label = values[np.arange(len(values)), present.argmax(1)]
    varies = (present & (values != label[:, None])).any(1)
    if varies.any():
        one = "Give each node one label"
        remedy = Phrase(f"Pick a time, as in ds[{by!r}].isel(time=0)", r=one, command=one)
        raise TreeDataError(
            f"{Option(option)} needs one label per node, but {by!r} changes within the nodes "
            f"{listing(ds.get_index('node')[varies])}. {remedy}."
        )
    return xr.Variable("node", label)


def runs_of(labels: Array) -> Runs:
    """Run-length encode labels: [a, a, b] gives the labels [a, b] and the lengths [2, 1]."""
    # The same object is the same label, and addresses compare far faster than text.
    keys = np.frombuffer(labels.tobytes(), np.intp) if labels.dtype.kind == "O" else labels
    starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]])[: len(labels)])
    return labels[starts], np.diff(starts, append=len(labels))


def number_labels(labels: Array) -> tuple[Ints, Array]:
    """Give each label's code, and the sorted distinct labels. A missing or empty label gets -1."""
    if labels.dtype.kind in "OUT":
        labels = labels.astype(object)
        labels[pd.isna(labels)] = None  # pandas' NA cannot be compared.
        labels[labels == ""] = None
    codes, distinct = pd.factorize(labels, sort=True)
    distinct = np.asarray(distinct)
    if distinct.dtype.kind == "f" and len(distinct):
        # Numbers that differ by rounding alone, as means over time do, are one label.
        close = np.isclose(distinct[1:], distinct[:-1], 64 * np.finfo(distinct.dtype).eps, 0)
        whole = distinct == np.round(distinct)  # Large ids differ by as little.
        new = np.append(True, ~close | (whole[1:] & whole[:-1]))
        codes, distinct = np.append(np.cumsum(new) - 1, -1)[codes], distinct[new]
    return codes, distinct


def groups_of(by: Hashable, chunks: list[Runs]) -> Groups:
    """Build the `Groups` of `by` from each chunk's labels, as `runs_of` encodes them."""
    codes, labels = number_labels(np.concatenate([labels for labels, _ in chunks]))
    pieces = np.split(codes, np.cumsum([len(lengths) for _, lengths in chunks])[:-1])
    runs = [(piece, lengths) for piece, (_, lengths) in zip(pieces, chunks, strict=True)]
    return Groups(by, labels, runs)


def groups_in(ds: xr.Dataset, by: Hashable) -> Groups:
    """Give the groups of a dataset, with all nodes in one chunk."""
    return groups_of(by, [runs_of(label_variable(ds, by).values)])


def own_order(ds: xr.Dataset, by: Hashable, labels: Array) -> Ints:
    """Give the indexer that puts sorted labels in the order to show them in.

    That is the order of the categories if `by` is an ordered Categorical, and else the sorted one.
    """
    kind = ds.variables[by].dtype if by in ds.variables else None
    if isinstance(kind, pd.CategoricalDtype) and kind.ordered:
        return np.argsort(kind.categories.get_indexer(pd.Index(labels)))
    return np.arange(len(labels))


def further_coords(ds: xr.Dataset, dims: set[Hashable]) -> dict[Hashable, Any]:
    """Give the coordinates that lie on the given dims alone."""
    return {
        name: ds.variables[name]
        for name in ds.coords
        if set(ds.variables[name].dims) <= dims and name not in ("generation", "time")
    }
