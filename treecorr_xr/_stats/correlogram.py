"""`correlogram`: memory, rates, delay and time scale, with no model."""

from collections.abc import Hashable, Iterable
from functools import partial
from numbers import Integral

import numpy as np
import xarray as xr

from .._compiling import kernel, read_only
from .._errors import TreeDataError, check_choice
from .._gaussian.jackknife import clades, is_lasting
from .._increments.contrasts import only_tips_have_values
from .._increments.cut_cells import LEFT_OUT_SENTENCE, without_cut_cells
from .._increments.differences import apply_options, observations
from .._increments.options import Given, IncrementOptions, check_share, provenance
from .._increments.selection import Forest, Selection, select
from .._messages import Call, Option, language
from .._model.topology import locate, roots
from .._typing import Floats, Ints
from .cell_trees import Trees
from .dask import Blocks
from .pairs import Clusters, correlate_pairs
from .residuals import Observations, residuals

LEAST_LAGS, MOST_LAGS = 5, 50
"""By default the lags reach as far as a cell lives, but within these."""


def correlogram(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    lags: int | Iterable[int] | None = None,
    span: int | Iterable[int] | None = None,
    division: bool = True,
    given: Given = None,
    confidence: float = 0.95,
    by: Hashable | None = None,
) -> xr.Dataset:
    """Correlate x at one observation with y some observations later, along lines of descent.

    | call | answers |
    | --- | --- |
    | `correlogram(x)` | how long x remembers |
    | `correlogram(x, y, span=5)` | whether the rates go together, and with what delay |
    | `correlogram(x, y, lags=0, span=[1, 2, 4, 8])` | whether that depends on the time scale |

    Parameters
    ----------
    x, y
        Series, or variables with one value per cell. Without y, x is correlated with itself.
    lags
        One lag or several, such as `range(11)`, in frames or, with one value per cell, in
        generations. At a positive lag y is the later. By default, about a cell's life either way.
    span
        Correlate the changes over this many observations, in place of the values. Several spans
        add a dim `span`.
    division
        False keeps each pair, and each change, inside one cell.
    given
        What x and y merely share, as for `delta_theta`. It is taken out of the values, or with
        `span` out of the changes.
    confidence
        The level of the intervals.
    by
        A coordinate with one label per cell. A pair belongs to the label of its later observation.
        Selecting generations follows the same rule.

    Returns
    -------
    `r`, its interval from `ci_low` to `ci_high`, and the number of pairs `n`, along `lag`. On a
    store the result is lazy.

    Notes
    -----
    With a(t) the observation `lag` steps above t in the tree, r is Pearson's correlation of
    x(a(t)) and y(t) over all t. So each pair counts once, however many tips descend from it. This
    is the standard auto- or cross-correlation; over spans at lag 0 it is close to the codispersion
    coefficient. The intervals are those of `relatives`: a cluster jackknife of Fisher's z over
    trees, or over clades where there are fewer than five.

    A peak away from lag 0 does not prove which variable leads: unequal memories skew the curve too.
    The values of two unrelated random walks can correlate strongly; their changes do not.

    References
    ----------
    Box, G. E. P. and Jenkins, G. M. (1976). *Time Series Analysis: Forecasting and Control.*
    Holden-Day.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(0.7, 6, n_obs=20, damping="constant", seed=1)
    >>> late = ds.y.shift(time=2)
    >>> int(ds.treecorr.correlogram("x", late, span=1, division=False).r.idxmax())
    2
    """
    check_share("confidence", confidence)
    check_choice("division", division, (True, False))
    spans = [0] if span is None else _whole_numbers("span", span, 1)
    options = IncrementOptions(increments="difference", division=division, given=given)
    names = (x,) if y is None else (x, y)
    ds, whole = without_cut_cells(ds, names)
    selection = select(ds, names, options, kinship=bool(options.given))
    life, longest = _life_and_longest_line(selection)
    if lags is None:
        reach = int(np.clip(round(life), LEAST_LAGS, MOST_LAGS))
        reach = min(reach, max(longest - 1 - min(spans), 0))
        lags = range(0 if y is None else -reach, reach + 1)
    lags = _whole_numbers("lags", lags, None)

    pair_sums = partial(_pair_sums, options, spans, lags, life)
    inner = {"span": spans, "lag": lags}
    result = correlate_pairs(Blocks(selection, by), pair_sums, inner, confidence)
    if by is None and not selection.batch and not selection.lazy and result["r"].isnull().all():
        raise TreeDataError(
            "No lag has three pairs whose values vary. The longest line of descent has at most "
            f"{longest:,} observations; check the variables, and use smaller {Option('lags')} or "
            f"{Option('span')}."
        )
    if not np.iterable(span):
        result = result.isel(span=0, drop=True)
    settings = {"span": spans if np.iterable(span) else span, "division": division, "by": by}
    settings |= {"given": options.given, "confidence": confidence}
    settings["description"] = LEFT_OUT_SENTENCE if whole else None
    attrs = provenance("correlogram", x=x, y=y, lags=lags, **settings)
    return result.assign_attrs(attrs, unit="observations" if life > 1 else "generations")


def _whole_numbers(name: str, given: int | Iterable[int], least: int | None) -> list[int]:
    """Check an option of whole numbers, none under `least`, and list them without repeats."""
    values = np.ravel(list(given) if isinstance(given, Iterable) else given).tolist()
    whole = [v for v in values if isinstance(v, Integral | float) and v % 1 == 0 and v is not True]
    if not values or whole != values or (least is not None and min(values) < least):
        bound = "" if least is None else f" from {least} up"
        raise ValueError(f"{name} takes whole numbers{bound}, not {language().value(given)}.")
    return list(dict.fromkeys(map(int, values)))


def _life_and_longest_line(selection: Selection) -> tuple[float, int]:
    """Give a cell's mean number of observations, and a bound on those of a line of descent."""
    columns, generation = selection.columns, selection.columns["node_generation"]
    if not generation.size:
        return 1.0, 0
    life, most = 1.0, 1
    if selection.times is not None:
        lengths = columns["n_obs"].clip(max=len(selection.times))
        life, most = float(lengths.mean()), int(lengths.max())
    elif "source_time" in columns:
        age = columns["source_time"]
        life, most = age.size / int((age == age.min()).sum()), int(age.max()) + 1
    n_cells = int(generation.max()) - int(generation.min()) + 1
    return life, most * (n_cells if selection.options.division else 1)


def _pair_sums(
    options: IncrementOptions, spans: list[int], lags: list[int], life: float, trees: Trees
) -> Trees:
    """Turn each piece into `Clusters`, with sums of the shape (cluster, batch, span, lag, 6).

    A span of 0 pairs the values themselves, and any other their changes over that many steps.
    `life` is a cell's mean number of observations.
    """
    series = residuals(trees.map(partial(_observations, options, spans, trees.at_hand)), options)
    return series.map(partial(_sums_by_cluster, options, lags, life, trees.at_hand))


def _observations(
    options: IncrementOptions, spans: list[int], all_trees: bool, forest: Forest
) -> Observations:
    """Give the values, or their changes over each span, with the links between observations."""
    parent = locate(forest.ids, forest.columns["parent"])
    if all_trees and only_tips_have_values(forest, parent):
        raise TreeDataError(
            "Only tips have values, so no observation follows another. For the memory of a "
            f"trait, take Pagel's λ from {Call('regress')}."
        )
    values, linked, node, _ = observations(forest, parent)
    node = np.arange(len(parent)) if node is None else node
    series = np.repeat([values], len(spans), 0)
    previous = _previous(options, forest, linked, node)
    starts = [_above(previous, span) if span else None for span in spans]
    for changes, start in zip(series, starts, strict=True):
        changes -= 0 if start is None else np.where(start < 0, np.nan, changes[..., start])
    return Observations(forest, series, starts, linked, node)


def _previous(options: IncrementOptions, forest: Forest, linked: Ints, node: Ints) -> Ints:
    """Give the position of each observation's predecessor, or -1 if that step does not count."""
    later = None if forest.times is None else 1 * (np.diff(node, prepend=-1) == 0)
    return apply_options(forest, linked, later, "difference", options.division).clip(-1)


def _sums_by_cluster(
    options: IncrementOptions, lags: list[int], life: float, all_trees: bool, found: Observations
) -> Clusters:
    """Give the six sums of the pairs at each span and lag, for each tree or clade.

    Trees are cut into clades only if this piece holds `all_trees` of its group.
    """
    series, counted, linked = found.values, found.counted, found.previous.clip(-1)
    previous = _previous(options, found.forest, linked, found.node)
    top = root = roots(linked)
    if all_trees:
        valued, ancestor = np.isfinite(series[:, -1]).any((0, 1)), _above(linked, round(2 * life))
        lasting = any(all(is_lasting(v, linked, ancestor) for v in pair) for pair in series)
        top = clades(linked, valued & counted, lasting)
    is_top = top == np.arange(len(top))
    cluster = np.where(counted, np.cumsum(is_top)[top] - 1, -1)

    sums = np.zeros((len(series), len(lags), is_top.sum(), series.shape[2], 6))
    earlier, reached = np.arange(len(previous)), 0
    for k in np.argsort(np.abs(lags)):
        if steps := abs(lags[k]) - reached:
            earlier, reached = _above(previous, steps, earlier), abs(lags[k])
        for pair, out in zip(series, sums[:, k], strict=True):
            first, second = (pair[0], pair[-1]) if lags[k] >= 0 else (pair[-1], pair[0])
            _add_pairs(read_only(first, float), read_only(second, float), earlier, cluster, out)
    return Clusters(sums.transpose(2, 3, 0, 1, 4), root[is_top], found.starts[0] is None)


def _above(previous: Ints, steps: int, start: Ints | None = None) -> Ints:
    """Give the position of the observation `steps` steps before each of `start`, or -1.

    `previous` holds each observation's predecessor. By default `start` is all observations.
    """
    found, jump = np.arange(len(previous)) if start is None else start, np.append(previous, -1)
    while steps:
        found = jump[found] if steps & 1 else found
        steps >>= 1
        jump = jump[jump] if steps else jump
    return found.astype(np.int64, copy=False)


@kernel
def _add_pairs(first: Floats, second: Floats, earlier: Ints, cluster: Ints, out: Floats) -> None:
    """Add the pairs x = `first[:, earlier[t]]`, y = `second[:, t]` to the sums of their clusters.

    `out` (cluster, batch, 6) holds the sums of 1, x, y, x², y² and xy.
    """
    for b in range(len(first)):
        for t in range(len(earlier)):
            x, y, c = first[b, earlier[t]], second[b, t], cluster[t]
            if earlier[t] >= 0 and c >= 0 and not np.isnan(x + y):
                for j, term in enumerate((1.0, x, y, x * x, y * y, x * y)):
                    out[c, b, j] += term
