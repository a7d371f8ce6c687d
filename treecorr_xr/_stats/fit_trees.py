"""`fit_trees`: one ρ from a sample of trees for the same species."""

from collections.abc import Hashable
from typing import Unpack

import pandas as pd
import xarray as xr

from .._errors import TreeDataError
from .._increments.selection import label_variable, number_labels
from .._messages import Call, Option, Phrase
from .._model.topology import child_counts, parent_positions
from .correlation.mixture import mixed
from .correlation.model import Choice, FitKeywords, Model
from .correlation.results import fitted


def fit_trees(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    over: Hashable = "lineage",
    model: Choice = "auto",
    **options: Unpack[FitKeywords],
) -> xr.Dataset:
    """Sum up a sample of trees in one ρ, whose interval includes the doubt about the tree.

    Each tree is fitted alone, and counts as equally likely, as in a posterior or bootstrap sample.
    The result is the mixture of what the fits say about ρ, so more trees do not narrow it.
    `fit` does the same where it sees that the trees have the same values on their tips.

    Parameters
    ----------
    over
        The coordinate that tells the trees apart. The readers of tree files make it `lineage`.
    x, y, model, damping, noise, errors, reverting, confidence, interval, normalize, **options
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
    fits = fitted(ds, x, y, over, chosen := Model(model, **options)).compute()
    if fits["rho"].isnull().all():
        raise TreeDataError(f"No tree gave a fit. Use {Call('fit')} on one of them to see why.")
    result = mixed(fits, over, chosen.confidence)
    result.attrs |= {"statistic": "fit_trees", "over": result.attrs.pop("by")}
    return result


def _check_species(ds: xr.Dataset, over: Hashable) -> None:
    """Refuse trees that are not alternatives for the same tips."""
    if "name" not in ds.variables:
        return
    tree, name = (
        number_labels(label_variable(ds, key, "over").values)[0] for key in (over, "name")
    )
    tips = (child_counts(parent_positions(ds)) == 0) & (tree >= 0) & (name >= 0)
    pairs = pd.DataFrame({"tree": tree[tips], "name": name[tips]}).drop_duplicates()
    if pairs["tree"].nunique() > 1 and pairs["name"].duplicated(keep=False).mean() < 0.5:
        raise TreeDataError(
            "Most tips are in one tree only, so these are not alternative trees for the same "
            f"species. Use {Call('fit')}, which pools lineages."
        )
