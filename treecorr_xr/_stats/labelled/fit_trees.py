"""`fit_trees`: one ρ from a sample of trees for the same species."""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, warn
from ..._model.topology import child_counts, parent_positions
from ..increments.forest import choose_pair
from ..increments.groups import label_variable, number_labels
from ..increments.options import IncrementKeywords
from ..inference.fit import Errors, Interval, Sharing
from ..inference.mixture import mix
from ..rho.damping import Damping
from .faults import warn_of_faults
from .fit import fit

_PER_TREE = ("rho", "ci_low", "ci_high", "pvalue")
_COUNTS = ("n_used", "n_dropped")
_OF_NOISE = ("noise_rho", "noise_share_x", "noise_share_y")


def fit_trees(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    over: Hashable = "lineage",
    damping: Damping = "exponential",
    noise: bool = False,
    errors: Errors = None,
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
    x, y, damping, noise, errors, confidence, interval, normalize, **options
        As for `fit`.

    Returns
    -------
    Dataset
        `rho`, its interval from `ci_low` to `ci_high`, the two-sided `pvalue` against ρ = 0,
        `n_trees` that gave a fit, and `tree_share`: the share of the doubt about ρ that is doubt
        about the tree. `n_used`, `n_dropped` and the results on noise are medians over the trees.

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
            f"There is no coordinate {over!r} that tells the trees apart. Read a file of several "
            "trees, or name yours with over=. For one tree use fit()."
        )
    _check_species(ds, over)
    x, y = choose_pair(ds, x, y)
    model: dict[str, Any] = {"damping": damping, "noise": noise, "errors": errors}
    model |= {"normalize": normalize, **options}
    fits = fit(ds, x, y, by=over, confidence=confidence, interval=interval, **model).compute()
    fitted = fits["rho"].notnull()
    if not fitted.any():
        raise TreeDataError("No tree gave a fit. Use fit() on one of them to see why.")
    if failed := int((fitted.any([over]) & ~fitted).any(set(fitted.dims) - {over}).sum()):
        warn(f"{failed:,} of {fits.sizes[over]:,} trees gave no fit, and are left out.")
    like = fits["rho"].drop_vars(_COUNTS).isel({over: 0}, drop=True)
    rho, low, high, pvalue = (fits[k].transpose(over, *like.dims).values for k in _PER_TREE)
    found = mix(rho, low, high, pvalue, confidence)
    result = xr.Dataset({k: (like.dims, v) for k, v in found.items()}, like.coords, fits.attrs)
    result["n_trees"] = fitted.variable.sum([over])
    for name in (name for name in _OF_NOISE if name in fits):
        result[name] = fits.variables[name].median([over])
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
        number_labels(label_variable(ds, key, "over=").values)[0] for key in (over, "name")
    )
    tips = (child_counts(parent_positions(ds)) == 0) & (tree >= 0) & (name >= 0)
    pairs = pd.DataFrame({"tree": tree[tips], "name": name[tips]}).drop_duplicates()
    if pairs["tree"].nunique() > 1 and pairs["name"].duplicated(keep=False).mean() < 0.5:
        warn(
            "Most tips are in one tree only, so these are not alternative trees for the same "
            "species, and the interval is far too wide. Use fit(), which pools lineages."
        )
