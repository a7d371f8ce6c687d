"""Pair two lineages whose nodes have the same names."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, check_choice, listing
from .._messages import Option, Phrase
from .._typing import Array, Ints
from .align import Sampler, Timing, by_age, by_fraction, common_clock
from .construct import pad_series, tree_coords
from .notes import notes_of
from .renumbering import marked
from .schema import FIELDS, TREE_DIMS, in_time_order, tree_shaped
from .topology import parent_positions

ALIGNMENTS = ("age", "fraction")


@numbers.Number.register  # xarray saves only some types of attribute, and no dict.
class Counts(dict[str, int]):
    """A dict of counts, which netCDF saves as an array of its values."""

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return np.array(list(self.values()))


def pair(
    a: xr.Dataset, b: xr.Dataset, suffixes: Sequence[str] = ("_a", "_b"), *, align: str = "age"
) -> xr.Dataset:
    """Join two lineages by the names of their nodes, as for two genes measured in two embryos.

    The result has the nodes and links that both have, and every variable of each, with a suffix.
    What is left out is counted in `attrs["pairing"]`. Where names repeat,
    nodes are matched by lineage and name.

    Parameters
    ----------
    suffixes
        What to add to the names of the variables of `a` and of `b`.
    align
        How to match series of unequal length. "age" matches the time since the node's first
        observation, and the shorter series is missing after its end. "fraction" stretches both to
        one length, and samples the longer one at the times of the shorter.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> a = tc.from_parents([-1], {"gene": [[1.0, 2.0]]}, name=["AB"])
    >>> b = tc.from_parents([-1], {"gene": [[5.0, 6.0, 9.0]]}, name=["AB"])
    >>> tc.pair(a, b).gene_a.values, tc.pair(a, b, align="fraction").gene_b.values
    (array([[ 1.,  2., nan]]), array([[5., 9.]]))
    """
    check_choice("align", align, ALIGNMENTS)
    if isinstance(suffixes, str) or len(suffixes) != 2 or suffixes[0] == suffixes[1]:
        raise ValueError(f"suffixes needs two different texts, not {suffixes!r}.")
    a, b = tree_shaped(a), tree_shaped(b)
    keys = _keys(a, b)
    in_b = np.where(keys[0] == "", -1, _find(keys[1], keys[0]))
    rows = np.flatnonzero(in_b >= 0)
    if not rows.size:
        raise TreeDataError(
            f"The datasets share no node name. The first has {listing(keys[0], 3)}, and the second "
            f"{listing(keys[1], 3)}. Give matching nodes the same `name`."
        )
    parts = [in_time_order(a).isel(node=rows), in_time_order(b).isel(node=in_b[rows])]
    above = [parent_positions(part) for part in parts]
    parent = np.where(above[0] == above[1], above[0], -1)
    stated = [part.variables["node_generation"].values for part in parts]
    generation = np.maximum(*stated).astype(np.int64)
    counts, notes = _unmatched(
        keys, (rows, in_b[rows]), above[0] != above[1], stated[0] != stated[1]
    )

    coords = tree_coords(np.arange(len(rows)), parent, generation)
    counted = [np.isin(g, p.variables["generation"]) for g, p in zip(stated, parts, strict=True)]
    coords["generation"] = np.unique(generation[counted[0] & counted[1]])
    coords["name"] = parts[0].variables["name"]
    samplers: Sequence[Sampler | None] = (None, None)
    if all("time" in part.dims for part in parts):
        samplers = _aligned(parts, parent, align, coords)
    for part in parts:
        if "time" in part.dims and "time" not in coords:  # Only this one holds series.
            coords |= {k: part.variables[k] for k in ("time", "n_obs", "clock") if k in part.coords}
    data = _variables(parts, suffixes, samplers, coords)
    return marked(xr.Dataset(data, coords, {"pairing": counts, **notes_of([a, b], *notes)}))


def _keys(a: xr.Dataset, b: xr.Dataset) -> list[Array]:
    """Give each dataset's keys for matching nodes, with "" for a node that has no name.

    A key is the node's name, or "lineage: name" if names repeat.
    """
    if "name" not in a.variables or "name" not in b.variables:
        how = Phrase("ds.assign_coords(name=('node', names))", "cells$name <- names", "a column")
        raise TreeDataError(
            f"Nodes are paired by name, but a dataset has no `name`. Add one with {how}."
        )
    keys = [_text(ds, "name") for ds in (a, b)]
    if any(len(_repeated(names)) for names in keys) and all(
        "lineage" in ds.variables for ds in (a, b)
    ):
        full = [
            np.where(names == "", "", _text(ds, "lineage") + ": " + names)
            for names, ds in zip(keys, (a, b), strict=True)
        ]
        if not any(len(_repeated(names)) for names in full) and set(full[0]) & set(full[1]) - {""}:
            return full
    for names, which in zip(keys, ("first", "second"), strict=True):
        if len(repeated := _repeated(names)):
            raise TreeDataError(
                f"The names {listing(repeated)} repeat in the {which} dataset, so their nodes "
                "cannot be matched. Pair one lineage at a time, or give the lineages of both "
                "datasets the same labels."
            )
    return keys


def _text(ds: xr.Dataset, name: str) -> Array:
    return np.fromiter(map(str, ds.variables[name].values), object)


def _repeated(keys: Array) -> Array:
    """List the names that appear more than once."""
    return np.asarray(pd.unique(keys[pd.Index(keys).duplicated() & (keys != "")]))


def _find(keys: Array, wanted: Array) -> Ints:
    """Give the position of each wanted name among the keys, or -1."""
    named = np.append(np.flatnonzero(keys != ""), -1)
    found = pd.Index(keys[named[:-1]], dtype=object).get_indexer(pd.Index(wanted))
    return np.asarray(named[found])


def _unmatched(
    keys: list[Array], kept: Sequence[Ints], cut: Array, moved: Array
) -> tuple[Counts, list[str]]:
    """Give the counts of nodes on which the datasets disagree, and a note for each kind.

    `kept` holds the positions of the paired nodes in each dataset. Among those, `cut` marks the
    nodes whose parents differ, and `moved` those whose generations differ.
    """
    shared = keys[0][kept[0]]
    findings = {
        "only_a": (np.delete(keys[0], kept[0]), "Left out, as only the first dataset has them"),
        "only_b": (np.delete(keys[1], kept[1]), "Left out, as only the second dataset has them"),
        "other_parent": (shared[cut], "Made roots, as their parents differ"),
        "other_generation": (shared[moved], "Given the later of two different generations"),
    }
    counts = Counts({"paired": len(shared)} | {k: len(names) for k, (names, _) in findings.items()})
    return counts, [
        f"{what}: {listing(names, 3)}." for names, what in findings.values() if len(names)
    ]


def _aligned(
    parts: list[xr.Dataset], parent: Ints, align: str, coords: dict[str, Any]
) -> list[Sampler]:
    """Put `time`, `n_obs` and any common `clock` into `coords`. Give each dataset's `Sampler`."""
    clocks = [part.variables.get("clock") for part in parts]
    timed = [clock for clock in clocks if clock is not None and "time" in clock.dims]
    units = {"second" if c.dtype.kind in "mM" else c.attrs.get("units") for c in timed}
    clocked = len(timed) == 2
    if clocked and len(units - {None}) > 1 and align == "age":
        raise TreeDataError(
            f"The clocks have the units {listing(sorted(map(str, units)))}. Convert one, or align "
            f"with {Option('align', 'fraction')}."
        )
    first, second = (Timing.of(part, clocked) for part in parts)
    grid, samplers = (by_age if align == "age" else by_fraction)(first, second)
    lengths = grid.counts(len(parent))
    coords |= {"time": np.arange(lengths.max()), "n_obs": ("node", lengths)}
    if clocked and len(units - {None}) <= 1:
        clock = pad_series(common_clock(first, second, grid, parent), lengths)
        unit = next(iter(units - {None}), None)
        coords["clock"] = (("node", "time"), clock, {"units": unit} if unit else {})
    return samplers


def _variables(
    parts: list[xr.Dataset],
    suffixes: Sequence[str],
    samplers: Sequence[Sampler | None],
    coords: dict[str, Any],
) -> dict[str, xr.Variable]:
    """Give the data variables of both datasets, with suffixes, and add coordinates to `coords`.

    Series are sampled at the common times. A coordinate on which the two agree is added once,
    without a suffix.
    """
    data: dict[str, xr.Variable] = {}
    for k, (part, suffix, sampler) in enumerate(zip(parts, suffixes, samplers, strict=True)):
        other = parts[1 - k]
        apart = {dim: f"{dim}{suffix}" for dim in part.dims if _differs(dim, part, other)}
        for name, variable in part.variables.items():
            if name in FIELDS and name not in ("lineage", "branch_length"):
                continue
            is_coord, twin = name in part.coords, other.variables.get(name)
            agreed = twin is None or ("time" not in variable.dims and variable.equals(twin))
            plain = is_coord and (agreed or (name == "lineage" and k == 0))
            key = apart.get(name) or (str(name) if plain else f"{name}{suffix}")
            if plain and twin is not None and key in coords:
                continue
            if sampler is not None and "time" in variable.dims:
                if is_coord and variable.dtype.kind in "iu":
                    continue  # The ids of detections have no value between two of them.
                variable = _sampled(variable, sampler, coords["n_obs"][1])
            if key in data or key in coords or (key in FIELDS and key != name):
                raise TreeDataError(f"The name {key!r} would be used twice. Give other suffixes.")
            dims = [apart.get(dim, dim) for dim in variable.dims]
            (coords if is_coord else data)[key] = xr.Variable(dims, variable.data, variable.attrs)
    return data


def _differs(dim: Hashable, one: xr.Dataset, other: xr.Dataset) -> bool:
    """Tell whether a further dim, such as genes, has other labels in the other dataset."""
    if dim in TREE_DIMS or dim not in other.dims:
        return False
    return not one.get_index(dim).equals(other.get_index(dim))


def _sampled(variable: xr.Variable, sampler: Sampler, lengths: Ints) -> xr.Variable:
    """Take a variable's series at the common times."""
    variable = variable.to_base_variable().set_dims({"node": len(lengths), **variable.sizes})
    variable = variable.transpose("node", "time", ...)
    values = pad_series(sampler.take(variable.values), lengths)
    return xr.Variable(variable.dims, values, variable.attrs)
