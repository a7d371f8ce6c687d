"""The mimic data of the paper's §6: fit two datasets, simulate each on its own tree, compare."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal, Unpack

import numpy as np
import xarray as xr

from .._errors import TreeDataError, check_choice, listing, quiet
from .._increments.differences import increments, steps_of
from .._increments.options import AngleKeywords, AngleOptions, IncrementKeywords, provenance
from .._increments.selection import choose_pair, select
from .._model.schema import in_time_order
from .._simulate import Seed, generator, simulate
from .._simulate.checks import count
from .._simulate.shape import nodes_like
from .._stats.correlation.likelihood import Damping, damped
from .._stats.fit import fit as fit_rho
from .._typing import Floats
from . import _trials


def mimic(
    a: xr.Dataset,
    b: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    model: Literal["dspgm", "spgm"] = "dspgm",
    damping: Damping = "exponential",
    statistic: str | Iterable[str] = ("delta_theta", "pearson"),
    trials: int = 1000,
    repeats: int = 10,
    seed: Seed = None,
    progress: bool | None = None,
    **options: Unpack[AngleKeywords],
) -> xr.Dataset:
    """Measure how often data like `b` comes out more strongly correlated than data like `a`.

    Each dataset is fitted, and Gaussian increments with the fitted parameters are drawn wherever
    the real one has increments. The proportion is not a p-value: `compare` gives one.

    Parameters
    ----------
    x, y
        Two variables. They may be left out if there are exactly two numeric ones.
    model
        "dspgm" fits one mean and deviation for all generations, as the paper does. "spgm" fits
        them for each generation.
    damping
        As in `fit`.
    statistic
        One or several of "delta_theta", "pearson" (pooled r) and "fit" (maximum-likelihood ρ).
    trials, repeats
        Pairs of mimic datasets per proportion, and proportions. The paper has 1000 and 100.
    seed
        An integer or a NumPy generator, to repeat a run.
    progress
        Show a progress bar. By default it shows in a terminal.
    **options
        Those of `delta_theta`; the paper uses `increments="raw"`. With `sign=-1` the more
        negative correlation counts as the stronger, and with "auto" the larger in size.

    Returns
    -------
    Along `statistic`: `proportion` and `proportion_std`, the mean and standard deviation over the
    repeats of the share of trials in which `b` is the stronger. Along `dataset` ("a", "b"): the
    fitted `rho`. Along both: the `observed` value on the real data, and the `mimic_mean`.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> weak, strong = tc.simulate(0.2, seed=1), tc.simulate(0.95, seed=2)
    >>> mimic(weak, strong, repeats=1, seed=1).proportion.round(1).values
    array([1., 1.])
    """
    check_choice("model", model, ("dspgm", "spgm"))
    statistics = _trials.several("statistic", statistic, _trials.STATISTICS)
    trials, repeats = count("trials", trials), count("repeats", repeats)
    rng, sign = generator(seed), AngleOptions.parse(options).sign
    fitting = {"damping": damping, "normalize": "pooled" if model == "dspgm" else "generation"}
    shared = {k: v for k, v in options.items() if k in IncrementKeywords.__annotations__}
    shared.pop("normalize", None)
    settings: dict[str, Any] = {"delta_theta": options, "pearson": shared, "fit": shared | fitting}

    names = choose_pair(a, x, y)
    if names != choose_pair(b, x, y):
        raise TreeDataError("The two datasets do not have the same two variables. Name x and y.")
    observed, models = [], []
    for label, ds in (("a", a), ("b", b)):
        try:
            if batch := select(ds, names, AngleOptions.parse(options)).batch:
                raise TreeDataError(f"It has further dims. Select along {listing(batch)} first.")
            observed.append([_trials.estimate(ds, s, *names, **settings[s]) for s in statistics])
            with quiet():
                models.append(_fitted(ds, names, settings["fit"]))
        except TreeDataError as error:
            raise TreeDataError(f"Dataset {label}: {error}") from None

    scores = np.empty((2, len(statistics), trials * repeats))
    with _trials.running(2 * trials * repeats, progress) as advance:
        for (drawn, present, method), results in zip(models, scores, strict=True):
            read = {"increments": method, "division": True, "brownian": False}
            for part in _trials.batches(trials * repeats, present.size):
                ds = simulate(replicates=part.stop - part.start, seed=rng, **drawn)
                ds = ds.assign({name: ds[name].variable.where(present) for name in "xy"})
                for k, s in enumerate(statistics):
                    results[k, part] = _trials.estimate(ds, s, "x", "y", **settings[s] | read)
                advance(part.stop - part.start)

    shares = [
        _trials.shares(_trials.second_is_stronger(s, *_signed(s, scores[:, k], sign)), repeats)
        for k, s in enumerate(statistics)
    ]
    stated = {"x": names[0], "y": names[1], "damping": damping, "seed": _trials.recorded(seed)}
    both = ("dataset", "statistic")
    return xr.Dataset(
        {
            "proportion": ("statistic", [mean for mean, _ in shares]),
            "proportion_std": ("statistic", [std for _, std in shares]),
            "rho": ("dataset", [drawn["rho"] for drawn, _, _ in models]),
            "observed": (both, np.array(observed)),
            "mimic_mean": (both, scores.mean(axis=-1)),
        },
        {"statistic": np.array(statistics, object), "dataset": np.array(["a", "b"], object)},
        provenance("mimic", **stated, **options)
        | {"model": model, "trials": trials, "repeats": repeats},
    )


def _signed(statistic: str, scores: Floats, sign: int | str) -> Floats:
    """Turn correlations so that the larger is the stronger under `sign`. Angles do not change."""
    if statistic == "delta_theta" or sign == 1:
        return scores
    return np.abs(scores) if sign == "auto" else -scores


def _fitted(ds: xr.Dataset, names: Any, settings: dict[str, Any]) -> tuple[Any, xr.Variable, str]:
    """Fit the paper's model to a dataset, so that data like it can be simulated.

    Returns the keyword arguments for `simulate`; a mask of where the real data have values; and the
    option `increments` that suits the drawn values, which is "raw" or "contrasts".
    """
    fit = fit_rho(ds, *names, model="paper", **settings)
    options = AngleOptions.parse({k: v for k, v in settings.items() if k != "damping"})
    method: Any = steps_of(select(ds, names, options).load(), options).method
    ds = in_time_order(ds)
    x, y = (ds.variables[name].to_base_variable().compute() for name in names)
    nodes = nodes_like(ds, None).drop_dims([] if "time" in x.dims else "time", errors="ignore")
    pair, model = nodes.assign(x=x, y=y), dict[str, Any](rho=fit.rho.item())
    if method == "contrasts":  # Brownian motion, with the branch lengths as contrasts take them.
        length = (
            nodes.branch_length.values if "branch_length" in nodes else np.ones(x.sizes["node"])
        )
        nodes = nodes.drop_vars("clock", errors="ignore")
        nodes = nodes.assign_coords(branch_length=("node", np.maximum(length, 0)))
        model |= {"damping": "constant", "brownian": True}
    else:  # The increments themselves, which need not be added up and taken again.
        fitted, damping = fit.generation.values[fit.std_x.notnull()], settings["damping"]
        pair = increments(pair, method, division=options.division, brownian=options.brownian)
        pair, last = pair.where(pair.node_generation.isin(fitted)), fitted.max()
        # Generations without a fit are masked after the draw, so any number will do for them.
        each = fit.reindex(generation=np.unique(nodes.node_generation)).fillna(0)
        model |= {"mean": (each.mean_x, each.mean_y), "std": (each.std_x, each.std_y)}
        model["damping"] = lambda i, rho: damped(rho, np.minimum(i, last), damping, last)
        model["increments"] = method = "raw"
    return model | {"like": nodes}, (np.isfinite(pair.x) & np.isfinite(pair.y)).variable, method
