"""Fit one group: choose the estimator for its data, and the clusters for its jackknife."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import TreeDataError, listing
from ..._gaussian.jackknife import CLADES, ENOUGH_TREES, clades, is_lasting
from ..._increments.contrasts import branch_lengths
from ..._increments.selection import Forest
from ..._messages import Option, Phrase
from ..._model.topology import child_counts, locate, roots
from ..._typing import Bools, Floats, Ints
from ..cell_trees import Trees, with_absent_mothers
from .design import Design, Settings, Term
from .least_squares import Fit, LeastSquares, check_rank, gaussian_loglik, triangle, wald_tests
from .logistic import binomial_loglik, fit_logistic, fit_logistic_on_tips, working_rows
from .phylogeny import ZERO, Phylogeny
from .tips import fit_tips


class Rows(NamedTuple):
    """The complete rows of some trees."""

    forest: Forest
    parent: Ints  # of the forest's nodes, and then of the mothers that are absent from it
    nodes: Ints  # the position of each row
    columns: Floats  # [X, y]
    n_counted: int  # the number of rows before the incomplete ones were left out


def fit_group(design: Design, settings: Settings, n_batch: int, trees: Trees) -> list[Fit]:
    """Fit each element of the further dims. Of many fits, one that fails has only a "failure"."""
    fits = []
    for b in range(n_batch):
        rows = trees.map(partial(_complete_rows, design, settings, b))
        try:
            fits.append(_fit(rows, design, settings))
        except TreeDataError as error:
            if settings.single:
                raise
            n, n_counted = rows.total(lambda block: (len(block.nodes), block.n_counted))
            fits.append({"failure": str(error), "n_used": n, "n_dropped": n_counted - n})
    return fits


def _complete_rows(design: Design, settings: Settings, b: int, forest: Forest) -> Rows:
    """Give the rows [X, y] of batch element b that have no missing value. Refuse infinite ones."""
    parent, counted = with_absent_mothers(forest), forest.columns["counted"]
    if settings.data == "tips":
        counted = counted & (child_counts(parent)[: len(counted)] == 0)
    values = np.array([variable[b] for variable in forest.values], np.float64)
    nodes = np.flatnonzero(counted & ~np.isnan(values).any(0))
    for label, row in zip(design.labels, values[:, nodes], strict=True):
        if (infinite := nodes[np.isinf(row)]).size:
            raise TreeDataError(
                f"{label!r} is infinite at {forest.describe(infinite)}, as the logarithm of 0 is. "
                "Leaving out the smallest values would bias the slopes. If those zeros are real, "
                "use a transform that keeps them, such as a square root. If not, make them missing."
            )
    columns = np.column_stack([design.matrix(values[1:, nodes]), values[0, nodes]])
    return Rows(forest, parent, nodes, columns, int(counted.sum()))


def _fit(rows: Trees, design: Design, settings: Settings) -> Fit:
    """Fit one regression and test its terms.

    Unless this is the only fit, terms that are 0 in every row are dropped first.
    """

    def summary(block: Rows) -> tuple[Floats, Ints]:
        return _with_ones(block.columns), np.array([len(block.nodes), block.n_counted])

    r, (n, n_counted) = rows.total(summary, lambda a, b: (triangle(a[0], b[0]), a[1] + b[1]))
    kept = r[:, 1:-1].any(0) | settings.single | (not n)  # A group may lack a level.
    terms = [term for term, keep in zip(design.terms, kept, strict=True) if keep]
    rows = rows.map(lambda block: block._replace(columns=block.columns[:, [*kept, True]]))
    r = triangle(r[:, [True, *kept, True]])
    check_rank(r, n, terms, settings)
    if settings.tree_sample:
        fit = _mixed(rows.parts[0], terms, settings)
        n_counted = round(n_counted / fit["n_trees"])
    else:
        fit = _estimate(rows, triangle(r[:, 1:]), n, terms, settings)
    fit |= wald_tests(fit, terms, settings.confidence)
    return fit | {"terms": terms, "n_dropped": n_counted - fit["n_used"]}


def _estimate(rows: Trees, r: Floats, n: int, terms: Sequence[Term], settings: Settings) -> Fit:
    """Fit n rows [X, y], whose `triangle` is r, as independent rows or on their phylogeny."""
    if settings.data == "cells" or settings.model == "independent":
        return _fit_independent(rows, r, n, terms, settings)
    if _are_pieces(rows.parts[0]):
        raise _pieces_error()
    return _fit_phylogeny(rows.parts[0], terms, settings)


def _mixed(rows: Rows, terms: Sequence[Term], settings: Settings) -> Fit:
    """Fit each tree of a sample, and give the mean and the covariance of the mixture of fits."""
    fits, root = [], roots(rows.parent)[: len(rows.forest.ids)]
    nodes_of = pd.Series(root).groupby(root).indices
    for top, among in pd.Series(rows.nodes).groupby(root[rows.nodes]).indices.items():
        forest, columns = rows.forest.take(np.asarray(nodes_of[top])), rows.columns[among]
        tips = np.searchsorted(nodes_of[top], rows.nodes[among])
        check_rank(_with_ones(columns), len(tips), terms, settings)
        tree = Trees([Rows(forest, with_absent_mothers(forest), tips, columns, 0)])
        fits.append(_estimate(tree, triangle(columns), len(tips), terms, settings))
    mixed = {k: np.mean([fit[k] for fit in fits], 0) for k in fits[0] if k != "notes"}
    spread = np.array([fit["coefficient"] for fit in fits]) - mixed["coefficient"]
    mixed["covariance"] += (between := spread.T @ spread / len(fits))
    share = between.diagonal() / mixed["covariance"].diagonal()
    return mixed | {"tree_share": share, "n_trees": len(fits), "n_used": round(mixed["n_used"])}


def _with_ones(columns: Floats) -> Floats:
    """Give the `triangle` of the columns with a column of ones before them, for `check_rank`."""
    return triangle(np.column_stack([np.ones(len(columns)), columns]))


def _fit_phylogeny(rows: Rows, terms: Sequence[Term], settings: Settings) -> Fit:
    """Fit one regression on the tips of a phylogeny."""
    forest, tips, columns = rows.forest, rows.nodes, rows.columns
    parent = locate(forest.ids, forest.columns["parent"])
    tree = Phylogeny(parent, branch_lengths(forest, parent), tips)
    if (at_root := tree.depth[: tree.n] < ZERO).all():
        independent = Option("model", "independent")
        raise TreeDataError(f"The tips' branches have no length. Use {independent}.")
    if settings.binomial:
        plain = fit_logistic(Trees([columns]), triangle(columns), len(tips), terms)
        return fit_logistic_on_tips(tree, columns, plain.coefficient, terms, settings.robust)
    if settings.model == "ou" or not at_root.any():
        return fit_tips(tree, tips, columns, terms, settings, forest.describe)
    rest = rows._replace(nodes=tips[~at_root], columns=columns[~at_root])
    check_rank(_with_ones(rest.columns), len(rest.nodes), terms, settings)
    fit = _fit_phylogeny(rest, terms, settings)
    fit["notes"].append(
        f"The tips {forest.describe(tips[at_root])} are left out, since at the root the model "
        "allows them no scatter."
    )
    return fit


def _fit_independent(
    rows: Trees, r: Floats, n: int, terms: Sequence[Term], settings: Settings
) -> Fit:
    """Fit the rows as if they were independent, and allow for their kinship in the covariance."""
    if settings.binomial:
        columns = rows.map(lambda block: block.columns)
        fit = fit_logistic(columns, r, n, terms)
        loglik = columns.total(partial(binomial_loglik, coefficient=fit.coefficient))
    else:
        fit = LeastSquares(r, n)
        loglik = gaussian_loglik(fit.squares, n)

    def weighted(block: Rows) -> Floats:
        return working_rows(block.columns, fit.coefficient) if settings.binomial else block.columns

    figures: Fit = {"pagel_lambda": 0.0, "n_trees": 1}
    if settings.data == "tips" and settings.robust:
        fit.use_hc3(weighted(rows.parts[0]))
    elif settings.data == "cells":
        cluster, untestable = None, np.zeros(len(terms), bool)
        if rows.at_hand and settings.robust:
            residual = fit.split(weighted(rows.parts[0]))[1]
            cluster, untestable = _clusters(rows.parts[0], residual, terms, settings)

        def sums(block: Rows) -> tuple[object, ...]:
            """Give a piece's number of trees, and its sums for the jackknife."""
            root = roots(block.parent)[block.nodes]
            chosen = root if cluster is None else cluster
            jackknife = fit.jackknife_sums(weighted(block), chosen) if settings.robust else ()
            return len(np.unique(root)), jackknife

        figures["n_trees"], jackknife = rows.total(sums)
        if settings.robust and (untestable := untestable | fit.use_jackknife(*jackknife)).any():
            fit.df[untestable] = np.nan
            labels = [term.label for term, lost in zip(terms, untestable, strict=True) if lost]
            figures["warning"] = (
                f"The terms {listing(labels)} have no interval or p-value: they rest on too few "
                "trees to tell how trees differ by chance. Pool more lineages."
            )
    return fit.estimates(terms, loglik, not settings.binomial) | figures


def _clusters(
    rows: Rows, residual: Floats, terms: Sequence[Term], settings: Settings
) -> tuple[Ints, Bools]:
    """Choose the jackknife's clusters. Returns each row's cluster, and the untestable terms.

    The clusters are lineages, trees or clades. A term is marked as untestable if it is constant
    within each tree and there are too few trees to leave out whole ones.
    """
    parent, nodes, matrix = rows.parent, rows.nodes, rows.columns[:, :-1]
    root, none = roots(parent)[nodes], np.zeros(len(terms), bool)
    _, first, tree = np.unique(root, return_index=True, return_inverse=True)
    if settings.model != "independent" and _are_pieces(rows):
        lineage = pd.factorize(rows.forest.columns.get("lineage", none[:0]))[0]
        dated = "branch_length" in rows.forest.columns
        if lineage.size and len(np.unique(lineage[nodes])) >= ENOUGH_TREES and not dated:
            return lineage[nodes] + 1, none
        if dated or len(first) > min(2 * CLADES, len(nodes) / 4):
            raise _pieces_error()
    valued = np.bincount(nodes, minlength=len(parent)) > 0
    if ((cluster := clades(parent, valued)[nodes]) == root).all():
        return root, none
    slopes = np.array([bool(term.parts) for term in terms])
    treatments = slopes & (matrix == matrix[first][tree]).all(0)  # They are constant in each tree.
    if len(first) >= ENOUGH_TREES and treatments.any():
        return root, none
    # Inherited residuals tie the clades together only for predictors that are inherited too.
    values = np.full((len(terms) + 1, len(parent)), np.nan)
    values[:, nodes] = np.vstack([residual, matrix.T])
    varying = values[1:][slopes & ~treatments]
    if is_lasting(values[:1], parent) and (not len(varying) or is_lasting(varying, parent)):
        cluster = clades(parent, valued, lasting=True)[nodes]
    return cluster, treatments


def _are_pieces(rows: Rows) -> bool:
    """Tell whether many trees are pieces of larger ones, whose ancestors were selected away."""
    tops, lineage = np.unique(roots(rows.parent)[rows.nodes]), rows.forest.columns.get("lineage")
    n_lineages = 1 if lineage is None else len(pd.unique(lineage[rows.nodes]))
    return len(tops[tops >= len(rows.forest.ids)]) > max(n_lineages, len(tops) / 4)


def _pieces_error() -> TreeDataError:
    """Give the error for data whose ancestors were selected away, as `_are_pieces` finds."""
    prune = Phrase("prune()", "ape::keep.tip()", "a program that prunes trees")
    return TreeDataError(
        "The data are pieces of a tree whose ancestors were selected away, so their kinship is "
        f"unknown. Keep those nodes, with missing values, or select with {prune}. If the pieces "
        f"are unrelated, say so with {Option('model', 'independent')}."
    )
