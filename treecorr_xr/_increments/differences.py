"""`increments`: from a forest to the differences or contrasts that every statistic takes."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from .._codes import LOST, NO_STEP, READY
from .._compiling import read_only
from .._errors import TreeDataError
from .._messages import Option, Phrase
from .._model.schema import in_time_order, numeric_variables
from .._model.series_faults import check_series
from .._model.topology import child_counts, locate, parent_positions
from .._typing import Array, Floats, Ints
from .adjustment import adjusted
from .choices import valued
from .contrasts import contrasts_of, only_tips_have_values
from .covariates import design_of
from .options import Given, IncrementOptions, Method, provenance
from .selection import Forest, Selection, further_coords, narrow, select, undecided
from .steps import Steps


def increments(
    ds: xr.Dataset,
    method: Method = "auto",
    *,
    division: bool = True,
    brownian: bool = False,
    given: Given = None,
) -> xr.Dataset:
    """Replace each numeric variable by its increments, in memory.

    An increment stands where it ends, with NaN where there is none, so `increments="raw"` on the
    result gives the same angle. The options are those of `delta_theta`; `method` is its
    `increments`. Each variable is treated on its own, and drift is taken per generation. With
    `given` the increments are residuals, but for those of the given variables themselves.

    Contrasts lie along a dim `contrast` instead. Its coordinate `at_node` is the id of the node
    where each is taken. A polytomy is split in the order of its tips' names, which changes its
    contrasts but not their sums of products. No statistic rests on that order.

    Notes
    -----
    An increment is an observation minus the one before it. The independent contrast of two sisters
    with the values a and b, and the variances v and w, is (a - b) / √(v + w).

    References
    ----------
    Felsenstein, J. (1985). Phylogenies and the comparative method. American Naturalist 125, 1-15.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> tc.from_parents([-1, 0, 0], {"x": [1.0, 3.0, 0.5]}).treecorr.increments().x.values
    array([ nan,  2. , -0.5])
    """
    options = IncrementOptions("generation", method, division, brownian, given=given)
    ds = in_time_order(ds)
    names = numeric_variables(ds)
    if not names:
        raise TreeDataError("The dataset has no numeric variable to take increments of.")
    if method == "auto":
        parent = parent_positions(ds)
        forests = (select(ds, [name], _for(name, options)).load() for name in names)
        tips = all(only_tips_have_values(forest, parent) for forest in forests)
        options = replace(options, increments="contrasts" if tips else "difference")
    attrs = provenance("increments", **vars(options))
    if options.increments == "contrasts":
        return _contrasts(ds, names, options).assign_attrs(attrs)
    found = {name: _increments(ds, name, _for(name, options)) for name in names}
    return ds.assign(found).assign_attrs(attrs)


def _increments(ds: xr.Dataset, name: Hashable, options: IncrementOptions) -> xr.Variable:
    """Give one variable's increments in its own shape, each at the observation that it ends in."""
    selection = select(ds, [name], options)
    forest = selection.load()
    steps = steps_of(forest, options)
    found, values = steps.increments(False, traced=True), np.full(steps.values[0].shape, np.nan)
    values[found.result, found.ends] = found.x
    if forest.times is not None:
        padded = np.full(forest.values[0].shape, np.nan)
        padded[:, forest.filled()] = values
        values = padded
    like, original = selection.values[0], ds.variables[name]
    same_units = options.increments != "ratio" and not options.brownian
    attrs = {key: value for key, value in original.attrs.items() if same_units or key != "units"}
    return xr.Variable(like.dims, values.reshape(like.shape), attrs).transpose(*original.dims, ...)


def _for(name: Hashable, options: IncrementOptions) -> IncrementOptions:
    """Give the options for one variable: without `given=` if it is itself named there."""
    return replace(options, given=()) if name in options.given else options


def _contrasts(ds: xr.Dataset, names: list[Hashable], options: IncrementOptions) -> xr.Dataset:
    """Give the independent contrasts of each variable, along a dim `contrast`."""
    data = {}
    for name in names:
        selection = select(ds, [name], _for(name, options))
        forest = selection.load()
        columns = {k: column for k, column in forest.columns.items() if not k.startswith("source_")}
        steps = steps_of(
            replace(forest, columns=columns), selection.options, kinship=True, resolved=True
        )
        holds = np.flatnonzero(steps.previous != NO_STEP)
        holds = holds[np.lexsort((steps.columns["cell"][holds], steps.columns["family"][holds]))]
        values = steps.values[0][:, holds].reshape(*selection.batch.values(), len(holds))
        data[name] = ((*selection.batch, "contrast"), values)
    coords = further_coords(ds, set(ds.dims) - {"node", "time", "generation"})
    nodes = locate(forest.ids, steps.columns["cell"][holds])
    coords["at_node"] = ("contrast", ds.variables["parent"].values[nodes])
    if "lineage" in ds.variables:
        coords["lineage"] = ("contrast", ds.variables["lineage"].values[nodes])
    return xr.Dataset(data, coords, ds.attrs)


def method_of(selection: Selection) -> str:
    """Say which increments the statistics take. The values are read only if that needs them."""
    if undecided(selection.options, selection.times):
        forest = selection.load()
        if only_tips_have_values(forest, locate(forest.ids, forest.columns["parent"])):
            return "contrasts"
    method = selection.options.increments
    return "difference" if method == "auto" else method


def steps_of(
    forest: Forest, options: IncrementOptions, *, kinship: bool = False, resolved: bool = False
) -> Steps:
    """Link each observation to the one before it, or take contrasts, and apply `given=`."""
    steps = unadjusted_steps(forest, options, kinship, resolved)
    return adjusted(steps, options) if options.given else steps


def unadjusted_steps(
    forest: Forest, options: IncrementOptions, kinship: bool, resolved: bool = False
) -> Steps:
    """Give the steps with the design of `given=`, which is not yet taken out."""
    parent = locate(forest.ids, forest.columns["parent"])
    method = options.increments
    if method == "auto":
        method = "contrasts" if only_tips_have_values(forest, parent) else "difference"
    floats = [v.dtype if v.dtype in (np.float16, np.float32) else float for v in forest.values]
    precision = [2 * float(np.finfo(kind).eps) for kind in floats]
    generations = forest.generations
    node: Ints | None
    polytomies = None
    if method == "contrasts":
        found = contrasts_of(forest, parent, options, resolved)
        forest, values, node, design = found.forest, found.values, found.holder, found.design
        polytomies, errors = found.polytomies, []
        previous = np.full(len(node), READY)
        columns = _kinship(forest, node, None) if kinship else {}
        if kinship and polytomies is not None:
            columns["family"] = np.asarray(forest.ids)[polytomies.family]
    else:
        values, previous, node, age = observations(forest, parent)
        columns = _kinship(forest, node, age) if kinship else {}
        design = design_of(forest, options, previous)
        forest = replace(forest, columns=forest.columns | {"above": parent})
        errors = [forest.observed(v).astype(np.float64) for v in forest.named("error").values()]
        if options.brownian:
            columns["elapsed"] = elapsed(forest, previous)
        previous = apply_options(forest, previous, age, method, options.division)

    slots = locate(pd.Index(generations), forest.columns["node_generation"])
    generation = _per_observation(slots, node)
    if generation.size and generation.min() < 0:
        previous = np.where(generation < 0, NO_STEP, previous)
    if method == "contrasts":  # All stand in generation 1, or in the first one that counts.
        slot = int(len(generations) > 1 and generations[0] == 0)
        generation = np.full(len(previous), slot)
    columns["generation"] = generation
    values = [read_only(v, np.float64) for v in values]
    offsets = np.array([0, len(previous)])
    if kinship:
        columns["at"] = narrow(np.arange(len(forest.ids))) if node is None else node
    steps = Steps(values, previous, offsets, columns, generations, method, precision, design)
    steps = replace(steps, forest=forest if kinship else None, errors=errors, polytomies=polytomies)
    if "group" in forest.columns:
        return steps.grouped(_per_observation(forest.columns["group"], node), forest.n_groups)
    return steps


def _per_observation(column: Array, node: Ints | None) -> Array:
    return column if node is None else column[node]


def observations(
    forest: Forest, parent: Ints
) -> tuple[list[Array], Ints, Ints | None, Ints | None]:
    """List a forest's observations along one axis, without the padding of series.

    Returns each variable's values (batch, observation), and for each observation the position of
    its predecessor (negative if none), the position of its node, and its frame within its cell. The
    last two are None if each node has one value.
    """
    if forest.times is None:
        return forest.values, parent, None, None
    mask = forest.filled()
    check_times(forest)
    node, age = forest.nodes_and_ages()
    lengths = mask.sum(1)
    last = np.where(lengths > 0, np.cumsum(lengths) - 1, LOST)
    previous = np.arange(-1, len(node) - 1)
    previous[age == 0] = np.where(parent < 0, NO_STEP, last[parent])[lengths > 0]
    return [values[:, mask] for values in forest.values], previous, node, age


def apply_options(
    forest: Forest, previous: Ints, age: Ints | None, method: str, division: bool
) -> Ints:
    """Give `previous` with the options `increments` and `division` applied.

    Raw values become `READY`, and without `division` the steps across a division become `NO_STEP`.
    """
    keep = None
    if not division:
        if age is not None:
            keep = age > 0
        elif (source := forest.columns.get("source_node")) is not None:
            keep = (previous >= 0) & (source == source[previous])
        else:
            raise TreeDataError(
                "With one value per node every increment spans a division, so leaving those out "
                "leaves nothing. Keep divisions, or use the series."
            )
    if method == "raw":
        previous = np.full(len(previous), READY)
    return previous if keep is None else np.where(keep, previous, NO_STEP)


def elapsed(forest: Forest, previous: Ints) -> Floats:
    """Give the time that each step takes, for observations in the forest's own order."""
    series = forest.times is not None
    if (clock := forest.columns.get("clock")) is not None:
        clock = clock[forest.filled()] if series else clock
        if clock.dtype.kind in "mM":
            taken = (clock - clock.take(previous, mode="clip")) / np.timedelta64(1, "s")
        else:
            clock = clock.astype(np.float64)
            taken = clock - clock.take(previous, mode="clip")
        return np.where(previous < 0, np.nan, taken)
    if not series and "branch_length" in forest.columns:
        return forest.columns["branch_length"].astype(np.float64)
    needs = "'clock'" if series else "'clock' or 'branch_length'"
    raise TreeDataError(
        f"Brownian increments need elapsed times, from a {Phrase('coordinate', 'column')} "
        f"{needs}. "
        "Add one, or read the table with its time column."
    )


def _kinship(forest: Forest, node: Ints | None, age: Ints | None) -> dict[str, Array]:
    """Give each observation's cell id, mother's id and frame, as "cell", "family" and "age"."""
    columns = forest.columns
    if age is None and {"source_node", "source_parent", "source_time"} <= columns.keys():
        sources = {"cell": "source_node", "family": "source_parent", "age": "source_time"}
        return {name: _per_observation(columns[source], node) for name, source in sources.items()}
    cell = _per_observation(narrow(np.asarray(forest.ids)), node)
    return {
        "cell": cell,
        "family": _per_observation(narrow(columns["parent"]), node),
        "age": np.zeros(len(cell), np.int32) if age is None else age,
    }


def check_tips(forest: Forest) -> None:
    """Refuse a phylogeny with values on its inner nodes alone."""
    if "branch_length" not in forest.columns:
        return
    has_values = valued(forest)
    inner = child_counts(locate(forest.ids, forest.columns["parent"])) > 0
    if inner.any() and (has_values == inner).all():
        raise TreeDataError(
            "No tip has a value, but every inner node has one, as ape's contrasts do. "
            "Give the tips' own values: contrasts are taken here. If these are measured "
            f"ancestors, use {Option('increments', 'difference')}."
        )


def check_times(forest: Forest) -> None:
    """Refuse series whose values no longer agree with `n_obs` and the times, by `check_series`."""
    assert forest.times is not None
    for values in forest.values:
        check_series(values, forest.times, forest.columns["n_obs"])
