"""The nodes of a simulated dataset: a dataset with coordinates and no variables."""

from typing import Any

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._messages import Option
from .._model import topology
from .._model.construct import tree_coords
from .._model.schema import FIELDS, TREE_DIMS, in_time_order, tree_shaped
from .._typing import Ints
from .checks import count, numbers

_MAX_NODES = 2**31


def is_pair(value: Any, n: int) -> bool:
    """Tell whether an option is a pair, such as (low, high), and not one value for each of `n`.

    Where n is 2, only a tuple is a pair.
    """
    listed = isinstance(value, tuple | list) or np.ndim(value) > 0
    return listed and len(value) == 2 and (n != 2 or isinstance(value, tuple))


def grow_trees(
    generations: int, branching: Any, lineages: int | None, first: int, rng: np.random.Generator
) -> xr.Dataset:
    """Give a dataset of trees without variables, grown by the options of `simulate`.

    `first` is the generation of a root.
    """
    levels = count("generations", generations) - 1
    children = numbers("branching", branching, 0, whole=True)
    at_random = is_pair(branching, levels)
    if at_random:
        low, high = _range("branching", children)
    elif children.shape not in ((), (levels,)):
        raise ValueError(
            f"branching needs a number, a (low, high) range, or {levels} numbers: one for each "
            "level but the last."
        )
    else:  # Refuse a tree that is too large before any of it is built.
        with np.errstate(over="ignore", invalid="ignore"):
            _check_size(np.nansum(np.cumprod(np.broadcast_to(children, levels), dtype=float)))
    level = np.arange((lineages or 1) if at_random else 1)
    parents, total = [np.full(len(level), -1)], len(level)
    for k in range(levels):
        if at_random:
            each = rng.integers(low, high + 1, len(level))
        else:
            each = np.broadcast_to(children[k] if children.ndim else children, len(level))
        _check_size(total + each.sum(dtype=float))
        parents.append(np.repeat(level, each))
        level = np.arange(total, total + len(parents[-1]))
        total += len(level)
    parent = np.concatenate(parents)
    generation = np.repeat(np.arange(levels + 1) + first, [len(p) for p in parents])
    if not (at_random and lineages):
        one = xr.Dataset(coords=tree_coords(np.arange(total), parent, generation))
        return _copies(one, lineages)
    _, root = topology.depths_and_roots(parent)
    order = np.argsort(root, kind="stable")
    moved = np.append(np.argsort(order), -1)  # The last entry maps a root's -1 to itself.
    coords = tree_coords(np.arange(total), moved[parent[order]], generation[order])
    return xr.Dataset(coords=coords | {"lineage": ("node", root[order])})


def nodes_like(like: xr.Dataset, lineages: int | None) -> xr.Dataset:
    """Give a dataset's nodes and labels without its measurements, once for each of `lineages`."""
    if not isinstance(like, xr.Dataset):
        raise ValueError(f"like must be a tree-shaped Dataset, not a {type(like).__name__}.")
    like = tree_shaped(like)
    like = in_time_order(like.set_coords([name for name in like.data_vars if name in FIELDS]))
    labels = [k for k, v in like.coords.items() if v.dims and set(v.dims) <= TREE_DIMS]
    kept = {k: like.variables[k] for k in like.coords if k in {*FIELDS, *labels} - {"x", "y"}}
    if not like.sizes["node"]:
        raise TreeDataError(f"The dataset given as {Option('like')} has no nodes.")
    return _copies(xr.Dataset(coords=kept).compute(), lineages)


def with_series(nodes: xr.Dataset, n_obs: Any, rng: np.random.Generator) -> xr.Dataset:
    """Give the nodes a new dim `time`, with the lengths of series that `n_obs` asks for."""
    n = nodes.sizes["node"]
    lengths = numbers("n_obs", n_obs, 1, whole=True)
    if is_pair(n_obs, n):
        low, high = _range("n_obs", lengths)
        lengths = rng.integers(low, high + 1, n)
    elif lengths.shape not in ((), (n,)):
        raise ValueError(
            f"n_obs needs a length, a (low, high) range, or {n} lengths: one per node."
        )
    nodes = nodes.drop_dims("time", errors="ignore").drop_vars(["time", "clock"], errors="ignore")
    return nodes.assign_coords(time=np.arange(lengths.max()), n_obs=("node", np.full(n, lengths)))


def _copies(one: xr.Dataset, lineages: int | None) -> xr.Dataset:
    """Repeat a tree once for each lineage."""
    if lineages is None:
        return one
    n = one.sizes["node"]
    _check_size(n * lineages)
    parent = topology.parent_positions(one)
    parents = parent + np.arange(0, n * lineages, n)[:, None]
    parents[:, parent < 0] = -1
    coords: dict[Any, Any] = {
        "node": np.arange(n * lineages),
        "parent": ("node", parents.ravel()),
        "lineage": ("node", np.repeat(np.arange(lineages), n)),
    }
    for name, variable in one.variables.items():
        if name not in coords and name not in ("source_node", "source_parent", "source_time"):
            times = [lineages if dim == "node" else 1 for dim in variable.dims]
            coords[name] = (variable.dims, np.tile(variable.values, times), variable.attrs)
    return xr.Dataset(coords=coords)


def _range(option: str, pair: Ints) -> tuple[int, int]:
    """Check that an option is a range `(low, high)`."""
    if pair.shape != (2,) or pair[0] > pair[1]:
        raise ValueError(f"{option} as a range is (low, high), not {pair.tolist()}.")
    return int(pair[0]), int(pair[1])


def _check_size(n: float) -> None:
    """Refuse a simulation of more than `_MAX_NODES` nodes."""
    if n > _MAX_NODES:
        raise ValueError(
            f"That would be over {_MAX_NODES:,} nodes. Ask for fewer generations or lineages, "
            "or simulate in parts and append them to a store."
        )
