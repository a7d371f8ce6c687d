"""The simulation study of the paper's §5."""

import itertools
import zlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._errors import check_choice
from .._increments.options import provenance
from .._messages import Option
from .._simulate import Seed, generator, marginals, simulate
from .._simulate.checks import count, numbers
from .._stats.correlation.likelihood import PATTERNS
from .._typing import Floats
from . import _trials
from ._tables import published

RHO = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
ETA = (0.05, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85)
_LOWEST, _HIGHEST = [[1.0], [5.0]], [[2.0], [10.0]]
"""The limits of the factor and of the shift that are drawn for the increments of each tree."""


def run(
    marginal: str | Iterable[str] | Mapping[str, Any] = "gaussian",
    *,
    parameters: str | Iterable[str] = ("same", "different"),
    normalized: bool | Iterable[bool] = (True, False),
    damping: str | Iterable[str] = "exponential",
    rho: ArrayLike = RHO,
    eta: ArrayLike = ETA,
    trials: int = 1000,
    repeats: int = 10,
    generations: int = 7,
    bins: int = 10,
    statistic: Literal["delta_theta", "pearson", "fit"] = "delta_theta",
    seed: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> xr.Dataset:
    """Measure how often Δθ tells a tree with ρ + η from one with ρ.

    Each of the first six arguments is one value or several, and becomes a dim of the result.

    Parameters
    ----------
    marginal
        Names that `simulate` knows, or "all". A dict gives your own: a label for each frozen
        distribution of scipy.stats, or for a pair of them, whose second is that of the tree with
        ρ + η under "different" parameters.
    parameters
        "same" or "different": whether the two trees of a trial share their other parameters.
        These are drawn for each trial: the marginal's increments are multiplied by a factor
        from 1 to 2, and shifted by 5 to 10. As in the paper's §2, x and y have the same ones.
    normalized
        Whether Step 2 of the algorithm is done. It matters to Δθ alone.
    damping
        "exponential", "linear" or "constant".
    rho, eta
        The grid. Cells with ρ + η ≥ 1 are NaN.
    trials, repeats
        Pairs of trees per proportion, and proportions per cell. The paper has 1000 and 100.
    generations, bins
        As in `simulate`.
    statistic
        "delta_theta", or a rival: "pearson" (pooled r) or "fit" (maximum-likelihood ρ).
    seed
        With the same seed and sizes, a cell comes out the same whatever else is asked for.
    progress
        Show a progress bar. By default it shows in a terminal.
    **options
        For the statistic, such as `centres="equation"`.

    Returns
    -------
    `proportion` and `proportion_std`, the mean and standard deviation over the repeats of the
    share of trials that were ordered correctly; and `published`, NaN where the paper has none.
    Cells share the trees of a ρ that they have in common, so their errors are correlated.

    Examples
    --------
    >>> cell = run(parameters="same", normalized=True, rho=0.5, eta=0.25, seed=1)
    >>> round(cell.proportion.item(), 1), cell.published.item()
    (0.9, 0.86)
    """
    check_choice("statistic", statistic, _trials.STATISTICS)
    if "by" in options:
        raise ValueError(f"Each trial of the study is one tree, so {Option('by')} does not apply.")
    if "normalize" in options and statistic == "delta_theta":
        raise ValueError(f"The study sets normalize itself. Give {Option('normalized')} instead.")
    laws = _marginals(marginal)
    coords: dict[str, Any] = {
        "damping": _trials.several("damping", damping, PATTERNS),
        "marginal": list(laws),
        "parameters": _trials.several("parameters", parameters, ("same", "different")),
        "normalized": [bool(n) for n in _trials.several("normalized", normalized, (True, False))],
        "rho": np.unique(numbers("rho", rho, -1, 1).round(12)) + 0.0,
        "eta": np.unique(numbers("eta", eta, 0, 2).round(12)),
    }
    trials, repeats = count("trials", trials), count("repeats", repeats)
    shape = {"generations": count("generations", generations, 3), "bins": count("bins", bins, 2)}
    larger = np.round(coords["rho"][:, None] + coords["eta"], 12)
    cells = np.argwhere(larger < 1)
    if not len(cells):
        raise ValueError("No cell has rho + eta below 1.")
    needed = np.unique(coords["rho"][cells[:, 0]]), np.unique(larger[larger < 1])
    entropy = int(generator(seed).integers(2**63))

    found = np.full([2, *map(len, coords.values())], np.nan)
    tables = list(itertools.product(*(enumerate(coords[dim]) for dim in list(coords)[:3])))
    n = trials * repeats
    with _trials.running(len(tables) * sum(map(len, needed)) * n, progress) as advance:
        for (d, pattern), (m, label), (p, setting) in tables:
            variants = [options | _options_for(statistic, pattern, k) for k in coords["normalized"]]
            scores = {}
            for second, rhos in enumerate(needed):
                which = second if setting == "different" else 0
                model = shape | {"damping": pattern, "marginal": laws[label][which]}
                table = entropy, pattern, label, setting
                drawn = _stream(*table, which).uniform(_LOWEST, _HIGHEST, (2, n))
                for r in rhos.tolist():
                    rng = _stream(*table, second, r)
                    scores[second, r] = _scores(r, model, drawn, statistic, variants, rng, advance)
            for i, j in cells:
                pair = scores[0, coords["rho"][i]], scores[1, larger[i, j]]
                for k, wins in enumerate(_trials.second_is_stronger(statistic, *pair)):
                    found[:, d, m, p, k, i, j] = _trials.shares(wins, repeats)

    labels = {d: np.array(v, object if isinstance(v[0], str) else None) for d, v in coords.items()}
    settings = {"trials": trials, "repeats": repeats, "seed": _trials.recorded(seed)}
    variables = {"proportion": (list(coords), found[0]), "proportion_std": (list(coords), found[1])}
    result = xr.Dataset(variables, labels, provenance(statistic, **settings, **shape, **options))
    comparable = statistic == "delta_theta" and generations == 7
    paper = published().expand_dims(damping=["exponential"]).reindex_like(result)
    return result.assign(published=(list(coords), np.where(comparable, paper.values, np.nan)))


def _options_for(statistic: str, damping: str, normalized: bool) -> dict[str, Any]:
    """Give the options that a table of the study sets for the statistic."""
    if statistic == "delta_theta":
        return {"normalize": "generation" if normalized else None}
    return {"damping": damping} if statistic == "fit" else {}


def _scores(
    rho: float,
    model: dict[str, Any],
    drawn: Floats,
    statistic: str,
    variants: list[dict[str, Any]],
    rng: np.random.Generator,
    advance: Callable[[int], object],
) -> Floats:
    """Simulate trees with correlation `rho`, and give the statistic as (variant, tree).

    `drawn` (2, tree) holds the factor and the shift of each tree's increments. Each variant is a
    set of options for the statistic.
    """
    scores = np.empty((len(variants), drawn.shape[1]))
    for part in _trials.batches(scores.shape[1], 2 ** model["generations"]):
        ds = simulate(rho, replicates=part.stop - part.start, seed=rng, **model)
        factor, shift = drawn[:, part]
        for name in "xy":
            ds[name].values *= factor
            ds[name].values += ds.node_generation.values[:, None] * shift
        for k, options in enumerate(variants):
            scores[k, part] = _trials.estimate(ds, statistic, "x", "y", **options)
        advance(part.stop - part.start)
    return scores


def _stream(entropy: int, *labels: object) -> np.random.Generator:
    """Start the random stream of one cell, which does not depend on the other cells."""
    return np.random.default_rng([entropy, *(zlib.crc32(str(label).encode()) for label in labels)])


def _marginals(marginal: Any) -> dict[str, tuple[Any, Any]]:
    """Give each label its pair of distributions, one for each tree of a trial."""
    if not isinstance(marginal, Mapping):
        names = _trials.several("marginal", marginal, ("all", *marginals.MARGINALS))
        marginal = {name: name for name in (marginals.MARGINALS if "all" in names else names)}
    laws = {str(k): v if isinstance(v, tuple | list) else (v, v) for k, v in marginal.items()}
    if not laws or any(len(pair) != 2 for pair in laws.values()):
        raise ValueError("marginal as a dict needs a distribution, or a pair, for each label.")
    for law in itertools.chain(*laws.values()):
        marginals.resolve(law)
    return {label: (first, second) for label, (first, second) in laws.items()}
