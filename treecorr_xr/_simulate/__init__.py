"""Draw datasets from the models of the paper, and as a microscope would record them."""

from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import check_choice, listing
from .._messages import Option, Phrase
from .._model import topology
from .._model.renumbering import marked
from .._stats.correlation.likelihood import Damping, damped
from .._typing import Floats
from . import marginals, observing, shape
from .checks import count, number, numbers
from .walk import Steps

Seed = int | np.random.Generator | np.random.SeedSequence | None


def simulate(
    rho: ArrayLike,
    generations: int = 7,
    *,
    seed: Seed = None,
    damping: Damping = "exponential",
    branching: ArrayLike = 2,
    like: xr.Dataset | None = None,
    n_obs: ArrayLike | None = None,
    mean: Any = None,
    std: Any = None,
    marginal: Any = "gaussian",
    bins: int = 10,
    replicates: int | None = None,
    lineages: int | None = None,
    increments: Literal["difference", "ratio", "raw"] = "difference",
    brownian: bool = False,
    tips_only: bool = False,
    noise: Any = 0,
    noise_rho: float = 0,
    age_trend: Any = None,
    frames: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Simulate `x` and `y` along a tree, with increments that correlate at f(i; ρ).

    Parameters
    ----------
    rho
        From -1 to 1. With `lineages`, it may be one value per lineage.
    generations
        The number of levels, the root's included: 7 gives 127 nodes.
    seed
        An integer or a NumPy generator, to repeat a draw.
    damping
        How the correlation fades with the generation i: "exponential" (ρⁱ), "linear", "constant",
        or a function `f(i, rho)` of arrays.
    branching
        Children per node: a number, a list with one number for each level but the last, or a
        tuple `(low, high)` to draw from, both ends included.
    like
        A dataset whose nodes, labels and series lengths to use, in place of `generations` and
        `branching`.
    n_obs
        Gives each node a series (the paper's SPGM): a length, a tuple `(low, high)` to draw
        from, or one length per node.
    mean, std
        Of the increments: a number, a list with one value for each generation that has
        increments, a DataArray along `generation`, or a tuple of two such, for x and for y.
        By default those of the marginal, so 0 and 1 for the Gaussian.
    marginal
        "gaussian", "gamma" (shape 10), "f" (10 and 20 degrees of freedom), "student_t" (100),
        "poisson" (mean 5), or a frozen distribution of scipy.stats; f(i; ρ) is then the correlation
        of the Gaussian copula. "equal_width" and "equal_frequency" replace each tree's Gaussian
        increments by the number of their bin. A tuple gives one for x and one for y.
    bins
        The number of bins for those two.
    replicates
        That many independent draws on the same nodes, along a dim `replicate`.
    lineages
        That many independent trees in one dataset, numbered by the coordinate `lineage`.
    increments
        How the values hold the increments: as "difference"s from 0 at the root, as "ratio"s from
        1 at the root, or "raw", where each value is an increment.
    brownian
        Make `mean` and the variance rates per unit of `like`'s `clock` or `branch_length`.
    tips_only
        Leave NaN at every node that has children, as in a phylogeny of living species.
    noise
        The deviation of Gaussian noise that is added to each value and not inherited. A tuple
        gives one for x and one for y. With "ratio"s, noise and trend are added to the logarithm.
    noise_rho
        The correlation between the noise of x and that of y in one observation.
    age_trend
        A course that every node's series follows besides its walk, and that starts anew in its
        children: a function of an array of ages (0, 1, ...), or a height h for the quick rise
        h·(1 - exp(-age/3)). A tuple gives one for x and one for y.
    frames
        `(first, last)`: keep what a movie of these frames would show, both ends included. A root
        is born in frame 0, and the frames become the `clock`; if `like` has a clock, that counts.
        A node whose parent is not seen becomes a root, and keeps its id and generation.

    Notes
    -----
    One seed gives the same walk whatever `noise`, `age_trend` and `frames` are.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> tc.simulate(0.8, seed=1).x.shape
    (127,)
    >>> tc.simulate(0.8, 4, n_obs=(5, 9), lineages=10, replicates=3, seed=1).x.sizes
    Frozen({'node': 150, 'time': 9, 'replicate': 3})
    """
    check_choice("increments", increments, ("difference", "ratio", "raw"))
    check_choice("brownian", brownian, (False, True))
    check_choice("tips_only", tips_only, (False, True))
    bins = count("bins", bins, 2)
    lineages = None if lineages is None else count("lineages", lineages)
    width = 1 if replicates is None else count("replicates", replicates)
    if (rhos := numbers("rho", rho, -1, 1)).shape not in ((), (lineages,)):
        raise ValueError(f"rho must be one number, or one per lineage with {Option('lineages')}.")
    kinds = _for_x_and_y("marginal", marginal)
    laws = [marginals.resolve(kind) for kind in kinds]
    noises = [number("noise", size, 0) for size in _for_x_and_y("noise", noise)]
    noise_rho = number("noise_rho", noise_rho, -1, 1)
    if noise_rho and not all(noises):
        raise ValueError(f"noise_rho needs noise in both x and y. Give {Option('noise')} too.")
    rng = generator(seed)

    if like is None:
        ds = shape.grow_trees(generations, branching, lineages, int(n_obs is not None), rng)
    elif generations != 7 or not np.array_equal(branching, 2):
        raise ValueError(f"{Option('like')} fixes the tree. Leave out generations and branching.")
    else:
        ds = shape.nodes_like(like, lineages)
    if n_obs is not None:
        ds = shape.with_series(ds, n_obs, rng)

    steps = Steps(ds, increments)
    last = steps.generations.max(initial=1)
    if rhos.ndim:
        f = damped(rhos[steps.spread(ds.lineage.values)], steps.generation, damping, last)
    else:
        f = steps.lookup(damped(rhos, steps.generations, damping, last))
    means, stds = [*_by_generation("mean", mean, steps)], [*_by_generation("std", std, steps)]
    duration = steps.durations()[:, None] if brownian else None
    courses = _for_x_and_y("age_trend", age_trend)
    trends = [None if course is None else observing.trend(ds, course) for course in courses]

    scores = _correlated(rng, (len(f), width), f[:, None])
    if any(noises):
        errors = _correlated(rng, (*(ds.sizes[dim] for dim in steps.dims), width), noise_rho)
    dims = (*steps.dims, "replicate")
    for k, name in enumerate("xy"):
        draws = laws[k].draw(scores[k], means[k], stds[k], duration)
        if kinds[k] in marginals.BINNED:
            tree = steps.spread(topology.depths_and_roots(steps.parent)[1])
            draws = marginals.binned(draws, tree, kinds[k], bins)
        values = steps.values(draws)
        for extra in (trends[k], noises[k] * errors[k] if noises[k] else None):
            if extra is not None:
                values = values * np.exp(extra) if increments == "ratio" else values + extra
        if tips_only:
            values[topology.child_counts(steps.parent) > 0] = np.nan
        ds[name] = (dims[:-1], values[..., 0]) if replicates is None else (dims, values)
    if frames is not None:
        ds = observing.filmed(ds, frames)
    return marked(ds if replicates is None else ds.assign_coords(replicate=np.arange(width)))


def generator(seed: Seed) -> np.random.Generator:
    """Start a random generator, with a clear error for a seed that NumPy refuses."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        other = Phrase(" or a NumPy generator", r="", command="")
        raise ValueError(f"seed must be a whole number from 0 up{other}, not {seed!r}.") from None


def _correlated(rng: np.random.Generator, size: tuple[int, ...], rho: Floats | float) -> Floats:
    """Draw two arrays of standard normals that correlate at `rho`."""
    scores = rng.standard_normal((2, *size))
    scores[1] *= np.sqrt(1 - rho * rho)
    scores[1] += rho * scores[0]
    return scores


def _for_x_and_y(option: str, value: Any, n_generations: int = 0) -> list[Any]:
    """Give an option's value for x and for y. One value serves for both."""
    if isinstance(value, Mapping):
        if set(value) != {"x", "y"}:
            raise ValueError(
                f"{option} as a {Phrase('dict', r='list')} needs the keys 'x' and 'y'."
            )
        return [value["x"], value["y"]]
    if not isinstance(value, xr.DataArray) and shape.is_pair(value, n_generations):
        return list(value)
    return [value, value]


def _by_generation(option: str, given: Any, steps: Steps) -> Iterator[Floats | None]:
    """Yield the option `mean` or `std` for x and then for y, or None where it is not given.

    Each broadcasts against (increment, replicate).
    """
    table = steps.generations
    for value in _for_x_and_y(option, given, len(table)):
        if isinstance(value, xr.DataArray) and value.dims == ("generation",):
            value = value.reindex(generation=table)
        array = np.asarray(0 if value is None else value)
        if array.dtype.kind not in "iuf" or array.shape not in ((), table.shape):
            raise ValueError(
                f"{option} needs a number, or {len(table)} numbers for the generations "
                f"{listing(table, 8)}, or a tuple of two such for x and y."
            )
        if (bad := ~np.isfinite(array) | (array < 0 if option == "std" else False)).any():
            rule = "finite and not negative" if option == "std" else "finite"
            where = f" in the generations {listing(table[bad])}" if array.ndim else ""
            raise ValueError(f"{option} must be {rule}, but is {listing(array[bad])}{where}.")
        yield None if value is None else steps.lookup(array)[:, None] if array.ndim else array
