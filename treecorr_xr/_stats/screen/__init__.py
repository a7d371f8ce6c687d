"""`screen`: which of many genes vary together, with false discoveries controlled."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Literal

import pandas as pd
import xarray as xr

from ..._increments.options import Given
from .screening import Null, Screen, check_threshold


def screen(
    ds: xr.Dataset,
    var: Hashable | Sequence[Hashable] | None = None,
    dim: Hashable | None = None,
    *,
    against: Hashable | Iterable[Hashable] | None = None,
    part: Literal["total", "inherited"] = "total",
    null: Null = "auto",
    counts: bool | None = None,
    threshold: float | None = None,
    given: Given = None,
    by: Hashable | None = None,
    division: bool | None = None,
    brownian: bool | None = None,
) -> xr.Dataset | pd.DataFrame:
    """Test every pair of many genes or traits, and control the false discovery rate.

    Each gene is modelled as a walk along the tree plus noise that is not inherited. Pairs are
    correlated in what is left once the resemblance of relatives is taken out.

    With no options, raw counts get their logarithms and lose the library size, the tests allow for
    misplaced tips, and series lose the steps across divisions and the trends that all genes share.
    `attrs["description"]` says what was done.

    Dask arrays are read chunk by chunk, and the result is not lazy. A group of more than 500,000
    observations is represented by a fixed random sample of whole trees of about that size.

    Parameters
    ----------
    var
        A variable with a further dim, or a list of variables without one. By default, the only
        variable that has a further dim, or else all numeric variables that are not in `given`.
        Text with two levels counts as 0 and 1, in sorted order.
    dim
        That dim. For a list it is the name of the new dim, by default "variable".
    against
        One or several labels along `dim`. Only their pairs with all genes are tested.
    part
        "total" asks whether two genes vary together at all. "inherited" asks whether their walks
        do, whatever ties their noise within a cell.
    null
        "auto" allows for misplaced tips with any number of genes, and is "empirical" with 50 or
        more. A pair must then stand out from the pairs of genes that are about as inherited, which
        also hides a broad real programme. "theoretical" takes the tree as true.
    counts
        True screens log(1 + value), and with 50 or more genes takes out each cell's library size.
        False takes the values as they are. By default the values decide.
    threshold
        If given, the result is a table of the pairs whose q-value is at most this, and no matrix
        is held.
    given
        What else the genes merely share, as for `delta_theta`. "library_size" stands for each
        cell's sum over the genes, unless a variable has that name.
    by
        A label of the nodes. Each group is screened on its own, as if the other nodes had no
        values, and has its own q-values.
    division, brownian
        As for `delta_theta`. By default series keep only the steps inside cells, and these are
        weighed by their time if the frames are unevenly spaced.

    Returns
    -------
    Dataset or DataFrame
        `r`, its two-sided `pvalue` and Benjamini and Hochberg's `qvalue`, along `<dim>_x` and
        `<dim>_y`. Along `dim`: the inherited `share` of each gene's variance, `share_pvalue`,
        `share_qvalue` and the coordinate `n_used`. A constant gene has NaN, and is no test.
        With `threshold`, a row for each pair, the surest first, with `share_x` and `share_y`.
        The attributes of either hold the options, `description`, `n_genes`, `n_tested`, whether
        `log1p` and `library_size` applied, and the widest `null_spread` if z was divided by one.

    Notes
    -----
    A gene has the covariance σ² (I + k C), where C is that of Brownian motion on the tree, scaled
    to a variance of 1 among the cells. k is fitted by REML, `share` is k / (1 + k), and its p-value
    is that of the likelihood ratio. `r` is the cosine of two genes' independent contrasts [1]_,
    each at its own k, after generalised least squares on `given`. Its t test takes the largest of
    the Gaussian variance and two sandwich variances, over contrasts and over cells. The q-values
    are those of [2]_. "inherited" regresses each gene on the best linear prediction of the other's
    walk, given that of its noise, and averages the two z.

    Misplaced tips carry the chance covariance of two genes' inherited parts into their noise. So z
    is divided by √(1 + κ² v), where v is the variance of that covariance and κ grows with the
    estimated share of such tips. The empirical null [3]_ then puts the genes in up to eight classes
    by `share`. It divides each z by the 90th percentile of ``|z|`` between its two classes over
    1.645, where that is above 1.

    The model, the contrasts and the q-values are standard. The variances of the test, "inherited",
    the allowance for misplaced tips and the classes of the null are this project's own, and rest on
    its simulations. None of it is in the paper of the angle. With 20 or more genes, the default
    takes most pairs as independent, or as tied in one direction if there are under 50.

    References
    ----------
    .. [1] Felsenstein, J. (1985). Phylogenies and the comparative method. The American Naturalist
       125, 1-15.
    .. [2] Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical
       and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57,
       289-300.
    .. [3] Efron, B. (2004). Large-scale simultaneous hypothesis testing: the choice of a null
       hypothesis. Journal of the American Statistical Association 99, 96-104.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(-0.9, 8, damping="constant", seed=1)
    >>> round(float(ds.treecorr.screen(["x", "y"]).r.loc["x", "y"]), 1)
    -0.9
    """
    if threshold is not None:
        check_threshold(threshold)
    options = {"part": part, "null": null, "counts": counts, "given": given, "by": by}
    options |= {"division": division, "brownian": brownian}
    job = Screen(ds, var, dim, against, threshold is None, **options)
    return job.dataset() if threshold is None else job.table(threshold)
