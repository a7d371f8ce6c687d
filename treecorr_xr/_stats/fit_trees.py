"""`fit_trees`: one ρ from a sample of trees for the same species."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing, warn
from .._increments.options import IncrementKeywords
from .._increments.selection import choose_pair, label_variable, number_labels
from .._messages import Call, Message, Option, Phrase
from .._model.topology import child_counts, parent_positions
from .._typing import Floats
from .checks import warn_of_faults
from .correlation.likelihood import Damping
from .correlation.model import Errors, Interval, Sharing
from .fit import fit

_PER_TREE = ("rho", "ci_low", "ci_high", "pvalue")
_COUNTS = ("n_used", "n_dropped")
_OF_NOISE = ("noise_rho", "noise_share_x", "noise_share_y")
_MEDIANS = (*_OF_NOISE, "half_life_x", "half_life_y", "inheritance")


def fit_trees(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    over: Hashable = "lineage",
    damping: Damping = "exponential",
    noise: bool = False,
    errors: Errors = None,
    reverting: bool = False,
    confidence: float = 0.95,
    interval: Interval = "robust",
    normalize: Sharing = "auto",
    **options: Unpack[IncrementKeywords],
) -> xr.Dataset:
    """Sum up a sample of trees in one ρ, whose interval includes the doubt about the tree.

    Each tree is fitted alone, and counts as equally likely, as in a posterior or bootstrap sample.
    The result is the mixture of what the fits say about ρ, so more trees do not narrow it. A single
    result warns of whatever `check` finds in the tree whose ρ is the most typical.

    Parameters
    ----------
    over
        The coordinate that tells the trees apart. The readers of tree files make it `lineage`.
    x, y, damping, noise, errors, reverting, confidence, interval, normalize, **options
        As for `fit`.

    Returns
    -------
    Dataset
        `rho`, its interval from `ci_low` to `ci_high`, the two-sided `pvalue` against ρ = 0,
        `n_trees` that gave a fit, and `tree_share`: the share of the doubt about ρ that is doubt
        about the tree. `n_used`, `n_dropped` and the estimates of noise and reversion are medians
        over the trees.

    Notes
    -----
    Each fit is read as a distribution of Fisher's z = atanh ρ that has the fit's estimate, interval
    and p-value. The result is the median and the quantiles of their mixture, in which each tree has
    the same weight. Averaging over a sample of trees is standard; this way of doing it is this
    project's own, and rests on its simulations.

    References
    ----------
    Felsenstein, J. (1985). Phylogenies and the comparative method. American Naturalist 125, 1-15.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> tree = tc.simulate(0.8, seed=1)
    >>> result = tc.concat([tree] * 3).treecorr.fit_trees()
    >>> int(result.n_trees), round(float(result.tree_share), 6)
    (3, 0.0)
    """
    if "by" in options:
        raise TypeError("A sample of trees has no groups. Make the other species' values missing.")
    if over not in ds.variables:
        raise TreeDataError(
            f"There is no {Phrase('coordinate', r='column')} {over!r} that tells the trees apart. "
            f"{Phrase('Read', r='Give a multiPhylo or')} a file of several trees, or name yours "
            f"with {Option('over')}. For one tree use {Call('fit')}."
        )
    _check_species(ds, over)
    x, y = choose_pair(ds, x, y)
    model: dict[str, Any] = {"damping": damping, "noise": noise, "errors": errors}
    model |= {"reverting": reverting, "normalize": normalize, **options}
    fits = fit(ds, x, y, by=over, confidence=confidence, interval=interval, **model).compute()
    fitted = fits["rho"].notnull()
    if not fitted.any():
        raise TreeDataError(f"No tree gave a fit. Use {Call('fit')} on one of them to see why.")
    if failed := int((fitted.any([over]) & ~fitted).any(set(fitted.dims) - {over}).sum()):
        text = "{n:,} of {total:,} trees gave no fit, and are left out."
        warn(Message("unfitted", text, n=failed, total=fits.sizes[over]))
    like = fits["rho"].drop_vars(_COUNTS).isel({over: 0}, drop=True)
    rho, low, high, pvalue = (fits[k].transpose(over, *like.dims).values for k in _PER_TREE)
    found = mix(rho, low, high, pvalue, confidence)
    result = xr.Dataset({k: (like.dims, v) for k, v in found.items()}, like.coords, fits.attrs)
    result.attrs |= {"statistic": "fit_trees", "over": result.attrs.pop("by")}
    result["n_trees"] = fitted.variable.sum([over])
    for name in (name for name in _MEDIANS if name in fits):
        result[name] = fits[name].reset_coords(drop=True).median([over])
    for name in _COUNTS:
        result.coords[name] = fits.variables[name].median([over]).astype(np.int64)
    if not like.dims:
        typical = fits[over].values[np.nanargmin(abs(rho - found["rho"]))]
        tree = ds.isel(node=label_variable(ds, over).values == typical)
        warn_of_faults(tree, x, y, f"Tree {listing([typical])}, a typical one", model)
    return result


def _check_species(ds: xr.Dataset, over: Hashable) -> None:
    """Warn if the trees are not alternatives for the same tips."""
    if "name" not in ds.variables:
        return
    tree, name = (
        number_labels(label_variable(ds, key, "over").values)[0] for key in (over, "name")
    )
    tips = (child_counts(parent_positions(ds)) == 0) & (tree >= 0) & (name >= 0)
    pairs = pd.DataFrame({"tree": tree[tips], "name": name[tips]}).drop_duplicates()
    if pairs["tree"].nunique() > 1 and pairs["name"].duplicated(keep=False).mean() < 0.5:
        text = (
            "Most tips are in one tree only, so these are not alternative trees for the same "
            "species, and the interval is far too wide. Use {fit}, which pools lineages."
        )
        warn(Message("species", text, fit=Call("fit")))


_EDGE = 1 - 1e-12
_HALVINGS = 60


def mix(
    rho: Floats, low: Floats, high: Floats, pvalue: Floats, confidence: float
) -> dict[str, Floats]:
    """Mix equally likely fits along the first axis. A fit whose `rho` is NaN is left out.

    Each fit becomes a distribution of Fisher's z. Its normal score is a broken line through all
    that the fit states: the estimate, the ends of the interval, and the p-value at 0. So equal fits
    give themselves back, and the mixture's p-value agrees with its interval. Unlike a mean and a
    variance, the mixture's quantiles are not carried off by one fit that lies at -1 or 1.
    """
    from scipy.special import ndtr, ndtri

    fitted = ~np.isnan(rho)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.where(fitted, values, 0).sum(0) / fitted.sum(0))

    # A fit without an interval rules nothing out.
    ends = (rho, np.nan_to_num(low, nan=-1), np.nan_to_num(high, nan=1))
    z, below, above = (np.arctanh(np.clip(own, -_EDGE, _EDGE)) for own in ends)
    tail = (1 - confidence) / 2
    reach = -ndtri(tail)
    at_zero = np.sign(z) * ndtri(np.maximum(np.nan_to_num(pvalue, nan=1), 1e-300) / 2)
    knots = np.sort(np.broadcast_arrays(below, z, above, 0.0), 0)
    scores = np.sort(np.broadcast_arrays(-reach, 0.0, reach, at_zero), 0)
    rises, widths = np.diff(scores, axis=0), np.maximum(np.diff(knots, axis=0), 1e-12)
    # Beyond its last knots, a fit is as sure as its interval says.
    left, right = (reach / np.maximum(abs(end - z), 1e-12) for end in (below, above))

    def score(at: Floats) -> Floats:
        between = (rises * np.clip((at - knots[:-1]) / widths, 0, 1)).sum(0)
        beyond = left * np.minimum(at - knots[0], 0) + right * np.maximum(at - knots[-1], 0)
        return np.asarray(scores[0] + between + beyond)

    def quantile(share: float) -> Floats:
        at, step = np.zeros(z.shape[1:]), np.arctanh(_EDGE)
        for _ in range(_HALVINGS):
            step /= 2
            at = at + step * np.sign(share - mean(ndtr(score(at))))
        return np.asarray(np.tanh(at).round(10))

    with np.errstate(invalid="ignore"):  # Where no fit is left, all is NaN.
        spread = mean((z - mean(z)) ** 2)
        return {
            "rho": quantile(0.5),
            "ci_low": quantile(tail),
            "ci_high": quantile(1 - tail),
            "pvalue": 2 * np.minimum(mean(ndtr(at_zero)), mean(ndtr(-at_zero))),
            "tree_share": spread / (spread + mean((left**-2 + right**-2) / 2)),
        }
