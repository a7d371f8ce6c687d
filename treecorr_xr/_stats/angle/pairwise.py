"""`pairwise`: the matrix of angles between the elements of one variable, such as its genes."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ..._codes import NO_STEP
from ..._compiling import read_only
from ..._errors import TreeDataError, listing
from ..._increments.contrasts import only_tips_have_values
from ..._increments.differences import steps_of
from ..._increments.options import AngleKeywords, AngleOptions, provenance
from ..._increments.selection import (
    Forest,
    Selection,
    further_coords,
    groups_in,
    merge_batch,
    select,
    undecided,
)
from ..._increments.steps import Steps
from ..._messages import Phrase
from ..._model.topology import locate
from ..._progress import progress
from ..._threads import in_threads
from ..._typing import Array, Floats, Ints
from ..run import in_own_order
from ..statistic import map_arrays
from . import pair_kernels
from .delta_theta import Angle, AngleResults, tidy


def pairwise(
    ds: xr.Dataset,
    var: Hashable,
    dim: Hashable | None = None,
    *,
    by: Hashable | None = None,
    **options: Unpack[AngleKeywords],
) -> xr.DataArray:
    """Give the angle of every pair along a dim, on all processor cores.

    Each entry equals `delta_theta` of that pair, so a missing value is dropped only from the pairs
    that it belongs to. Elements with the same gaps are normalised once, which is several times as
    fast. On dask arrays the result is lazy, and each task holds two chunks of `dim` with all nodes.

    Parameters
    ----------
    var
        A variable with a further dim.
    dim
        That dim. It may be left out if there is only one.
    by, **options
        As for `delta_theta`.

    Returns
    -------
    The angles along `<dim>_x` and `<dim>_y`, with the coordinates `n_used` and `n_dropped`.

    Notes
    -----
    The statistic is that of `delta_theta`. It has no p-values: `screen` tests many pairs.

    References
    ----------
    Mao, S., Fan, X. and Hu, J. (2023). *A Geometric Statistic for Quantifying Correlation Between
    Tree-Shaped Datasets.* arXiv:2303.06377.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(0.9, replicates=3, seed=1).rename(replicate="gene")
    >>> ds.treecorr.pairwise("x", dim="gene").sizes
    Frozen({'gene_x': 3, 'gene_y': 3})
    """
    parsed = AngleOptions.parse(options)
    selection = select(ds, [var], parsed)
    dim = _choose_dim(selection, dim)
    for name in parsed.given:
        if name in ds.variables and (own := set(ds.variables[name].dims) & set(selection.batch)):
            raise TreeDataError(
                f"All pairs share what is given, but {name!r} varies along {listing(own)}. "
                "Select or sum along it first."
            )
    others = [d for d in selection.batch if d != dim]
    values = selection.values[0].transpose(*others, dim, ...)
    groups = None if by is None else groups_in(selection.ds, by)
    codes = None if groups is None else np.repeat(*groups.runs[0])
    n_groups = 1 if groups is None else len(groups.labels)

    if selection.lazy:
        found = matrices(selection, values, codes, n_groups, parsed)
    else:
        found = _in_memory(selection, values.values, codes, n_groups, parsed)

    shown = {name: array for name, array in vars(found).items() if name != "flags"}
    coords = further_coords(selection.ds, set(others))
    dims = [*others, f"{dim}_x", f"{dim}_y"]
    for name, coord in further_coords(selection.ds, {dim}).items():
        if coord.dims:
            coords |= {
                f"{name}_{side}": (f"{dim}_{side}", coord.data, coord.attrs) for side in "xy"
            }
    if groups is None:
        variables = {name: (dims, array[..., 0]) for name, array in shown.items()}
    else:
        coords[by] = groups.labels
        variables = {k: ([by, *dims], np.moveaxis(array, -1, 0)) for k, array in shown.items()}
    result = xr.Dataset(variables, {k: v for k, v in coords.items() if k not in variables})
    result = in_own_order(tidy(result.set_coords(["n_used", "n_dropped"]), parsed), ds, groups)
    return result["delta_theta"].assign_attrs(
        provenance("pairwise", variable=str(var), dim=dim, by=by, **vars(parsed))
    )


def _choose_dim(selection: Selection, dim: Hashable | None) -> Hashable:
    if dim is None and len(selection.batch) == 1:
        return next(iter(selection.batch))
    if dim in selection.batch:
        return dim
    name = selection.names[0]
    if not selection.batch:
        stack = Phrase(
            "Stack variables first, as in ds.assign(all=ds[['a', 'b', 'c']].to_dataarray('gene')).",
            r="Give several variables, or one that is a matrix.",
        )
        raise TreeDataError(f"{name!r} has no further dim to pair along. {stack}")
    raise TreeDataError(f"dim must be a further dim of {name!r}: {listing(selection.batch)}.")


def _in_memory(
    selection: Selection, values: Array, codes: Ints | None, n_groups: int, options: AngleOptions
) -> AngleResults:
    forest = replace(selection, values=[]).load(codes, n_groups)
    whole = replace(forest, values=[merge_batch(values, len(selection.batch))])
    options = with_method(options, options.increments == "auto" and tips_only(whole))
    results = between(forest, values, values, options, alone=True)
    Angle(options).review(results, single=False)
    return results


def matrices(
    selection: Selection,
    values: xr.Variable,
    codes: Ints | None,
    n_groups: int,
    options: AngleOptions,
) -> AngleResults:
    """Give lazy results (..., a, b, group) for values (..., element, node[, time])."""
    import dask.array as da

    from ..dask.graph import again, array_of, stage

    n_dims = len(selection.batch)
    whole = range(n_dims, values.ndim)
    data = values.data.rechunk(dict.fromkeys(whole, -1))
    columns = [da.asarray(column.data).rechunk(-1) for column in selection.columns.values()]
    empty = replace(selection.empty(), ids=selection.ds.get_index("node"), n_groups=n_groups)
    keys = [(column.name, *[0] * column.ndim) for column in columns]
    forest = stage("forest", [(partial(_forest, empty, codes), keys)], columns)

    def chunk(*index: int) -> tuple[Any, ...]:
        return (data.name, *index, *[0] * len(whole))

    tests = []
    if undecided(options, selection.times):
        blocks = np.ndindex(data.numblocks[:n_dims])
        tasks = [(partial(_on_tips, n_dims), *forest.keys, chunk(*at)) for at in blocks]
        tests.append(stage("tips", tasks, [forest, data]))
        (data,) = again([data], tests)
    method = stage(
        "method", [(partial(_method, options), [k for t in tests for k in t.keys])], tests
    )

    places = list(np.ndindex(*data.numblocks[:n_dims], data.numblocks[n_dims - 1]))
    half = is_symmetric(options)
    direct = [at for at in places if at[-2] <= at[-1] or not half]
    tasks = [
        (_block, *forest.keys, *method.keys, *dict.fromkeys([chunk(*at, i), chunk(*at, j)]))
        for *at, i, j in direct
    ]
    blocks_stage = stage("pairs", tasks, [forest, method, data])
    key_of = dict(zip(direct, blocks_stage.keys, strict=True))
    chunks = (*data.chunks[:n_dims], data.chunks[n_dims - 1], (n_groups,))
    results = {}
    for name, like in vars(unfilled((0,))).items():
        picks = {
            (*at, 0): (partial(_pick, name, False), key_of[at])
            if at in key_of
            else (partial(_pick, name, True), key_of[(*at[:-2], at[-1], at[-2])])
            for at in places
        }
        results[name] = array_of(picks, blocks_stage, chunks, like.dtype)
    return AngleResults(**results)


def _forest(empty: Forest, codes: Ints | None, columns: list[Array]) -> Forest:
    named = dict(zip(empty.columns, columns, strict=True))
    return replace(empty, columns=named if codes is None else named | {"group": codes})


def _on_tips(n_dims: int, forest: Forest, values: Array) -> bool:
    return tips_only(replace(forest, values=[merge_batch(values, n_dims)]))


def _method(options: AngleOptions, on_tips: list[bool]) -> AngleOptions:
    return with_method(options, bool(on_tips) and all(on_tips))


def _block(forest: Forest, options: AngleOptions, *chunks: Array) -> AngleResults:
    results = between(forest, chunks[0], chunks[-1], options)
    Angle(options).review(results, single=False)
    return results


def _pick(name: str, swapped: bool, results: AngleResults) -> Array:
    array: Array = getattr(results, name)
    return array.swapaxes(-2, -3) if swapped else array


_ROWS = 32
"""How many variables one job pairs with the others; they stay in the processor's cache."""

_VALUES = 2**20
"""How many values of the other variables a job takes, so that an interrupt need not wait."""

Job = Callable[[], None]


def unfilled(shape: tuple[int, ...]) -> AngleResults:
    """Make room for results."""
    counts = {name: np.empty(shape, np.int64) for name in ("n_used", "n_dropped", "sign")}
    return AngleResults(delta_theta=np.empty(shape), flags=np.empty(shape, np.int8), **counts)


def is_symmetric(options: AngleOptions) -> bool:
    """Tell whether x and y can be swapped. Negating y alone rules that out."""
    return options.sign == 1


@dataclass(frozen=True)
class _Alike:
    """Variables with the same gaps, so that any two of them are normalised as each is alone."""

    members: Ints
    scaled: Floats  # (member, increment)
    centre: Floats
    n_used: int
    n_dropped: int
    flags: int


class Pairs:
    """The results (a, b, group) for the two arrays of a forest, filled in by independent jobs.

    `mirrored` says that the two arrays are the same and the angle symmetric, so half is enough.
    """

    def __init__(self, forest: Forest, options: AngleOptions, mirrored: bool) -> None:
        self._forest, self._options, self._mirrored = forest, options, mirrored
        shape = (len(forest.values[0]), len(forest.values[1]), forest.n_groups)
        self._results = unfilled(shape)

    def jobs(self) -> list[tuple[int, Job]]:
        """Give short jobs, with the number of pairs in each. Threads may do them in any order."""
        n_a, n_b, n_groups = self._results.sign.shape
        left = np.triu(np.ones((n_a, n_b), bool)) if self._mirrored else np.ones((n_a, n_b), bool)
        shared = np.zeros((n_a, n_b), np.min_scalar_type(n_groups))
        jobs: list[tuple[int, Job]] = []
        for group, a, b in self._matches():
            shared[np.ix_(a.members, b.members)] += 1
            most = max(_VALUES // max(len(a.centre), 1), 1)
            for rows in _slices(0, len(a.members), _ROWS):
                for columns in _slices(rows.start * self._mirrored, len(b.members), most):
                    size = (rows.stop - rows.start) * (columns.stop - columns.start)
                    jobs.append((size, partial(self._among_alike, group, a, b, rows, columns)))
        left &= shared < n_groups
        # A pair that both kinds of job cover gets the same result from each.
        most = max(_VALUES // max(math.prod(self._forest.values[0].shape[1:]), 1), 1)
        for row in np.flatnonzero(left.any(1)).tolist():
            others = np.flatnonzero(left[row])
            for some in (others[own] for own in _slices(0, len(others), most)):
                jobs.append((len(some) * n_groups, partial(self._one_by_one, row, some)))
        return jobs

    def results(self) -> AngleResults:
        """Give the results, once every job is done."""
        if self._mirrored:
            below = np.tri(len(self._forest.values[0]), k=-1, dtype=bool)[..., None]
            map_arrays(lambda own: np.copyto(own, own.swapaxes(0, 1), where=below), self._results)
        return self._results

    def _matches(self) -> Iterator[tuple[int, _Alike, _Alike]]:
        forest, options = self._forest, self._options
        if options.normalize is None or options.adaptive or options.outside == "drop":
            return
        sides = forest.values[: 1 if self._mirrored else 2]
        steps = [steps_of(replace(forest, values=[values]), options) for values in sides]
        centres = Angle(options).centres_of(steps[0])[0, 0]
        if not (centres > 0).all():
            return
        for group in range(forest.n_groups):
            sets = [self._alike(*side, group, centres) for side in zip(steps, sides, strict=True)]
            for gaps in sets[0].keys() & sets[-1].keys():
                yield group, sets[0][gaps], sets[-1][gaps]

    def _alike(self, steps: Steps, raw: Array, group: int, centres: Floats) -> dict[bytes, _Alike]:
        start, stop = map(int, steps.offsets[group : group + 2])
        scaled, counts = np.full((len(raw), stop - start), np.nan), np.empty((len(raw), 2), int)
        settings, pooled = self._options.settings(steps.symmetric), self._options.pooled
        pair_kernels.standardise(
            steps.values[0], steps.links(), start, stop, centres, settings, pooled, scaled, counts
        )
        present = ~np.isnan(scaled)
        # A contrast also depends on which tips lie below it, and a residual on all the others.
        linked = steps.symmetric or steps.adjustment is not None
        gaps = np.hstack([present, np.isfinite(raw).reshape(len(raw), -1)]) if linked else present
        members = defaultdict(list)
        for variable, row in enumerate(np.packbits(gaps, axis=1)):
            members[row.tobytes()].append(variable)
        sets = {}
        for pattern, own in members.items():
            used = np.flatnonzero(present[own[0]])
            values = scaled[own][:, used]
            centre = centres[steps.columns["generation"][start + used]]
            if steps.symmetric:
                values, centre = np.hstack([values, -values]), np.tile(centre, 2)
            n, flags = counts[own[0]]
            n_used = len(used)
            if (polytomies := steps.polytomies) is not None:
                counted = steps.previous[start:stop] != NO_STEP
                n = round((1 - 1 / polytomies.size[start:stop][counted]).sum())
                n_used = round(polytomies.weight[own[0], start + used].sum())
            sets[pattern] = _Alike(
                np.array(own), read_only(values, float), centre, n_used, n - n_used, flags
            )
        return sets

    def _among_alike(self, group: int, a: _Alike, b: _Alike, rows: slice, columns: slice) -> None:
        own, others = a.members[rows], b.members[columns]
        first = (np.arange(rows.start, rows.stop) - columns.start) * self._mirrored
        theta, signs = np.empty((len(own), len(others))), np.empty((len(own), len(others)), int)
        settings = self._options.settings(False)
        pair_kernels.angles(
            a.scaled[rows], b.scaled[columns], a.centre, first, settings, theta, signs
        )
        at = (own[:, None], others, group)
        results = self._results
        results.delta_theta[at], results.sign[at], results.flags[at] = theta, signs, a.flags
        results.n_used[at], results.n_dropped[at] = a.n_used, a.n_dropped

    def _one_by_one(self, row: int, others: Ints) -> None:
        x, y = self._forest.values
        values = [np.broadcast_to(x[row], (len(others), *x.shape[1:])), y[others]]
        steps = steps_of(replace(self._forest, values=values), self._options)
        found = Angle(self._options).compute(steps)
        map_arrays(lambda whole, own: whole.__setitem__((row, others), own), self._results, found)


def _slices(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(k, min(k + size, stop)) for k in range(start, stop, size))


def tips_only(forest: Forest) -> bool:
    """Tell whether "auto" means contrasts for these values."""
    return only_tips_have_values(forest, locate(forest.ids, forest.columns["parent"]))


def with_method(options: AngleOptions, on_tips: bool) -> AngleOptions:
    """Settle "auto" once for all pairs."""
    if options.increments != "auto":
        return options
    return replace(options, increments="contrasts" if on_tips else "difference")


def between(
    forest: Forest, a: Array, b: Array, options: AngleOptions, *, alone: bool = False
) -> AngleResults:
    """Give results (..., a, b, group) for arrays (..., element, node[, time]) on a forest.

    `alone` says that this is not one of dask's tasks, so it takes all cores and shows its progress.
    """
    lead = a.shape[: -2 if forest.times is None else -3]
    parts = []
    for at in np.ndindex(lead):
        pairs = Pairs(
            replace(forest, values=[a[at], b[at]]), options, a is b and is_symmetric(options)
        )
        jobs = pairs.jobs()
        if alone:
            with progress("pairs", sum(size for size, _ in jobs)) as advance:
                for (size, _), _ in zip(jobs, in_threads(job for _, job in jobs), strict=True):
                    advance(size)
        else:
            for _, job in jobs:
                job()
        parts.append(pairs.results())
    if not lead:
        return parts[0]
    shape = (*lead, a.shape[len(lead)], b.shape[len(lead)], forest.n_groups)
    return map_arrays(
        lambda like, *own: np.array(own, like.dtype).reshape(shape), unfilled((0,)), *parts
    )
