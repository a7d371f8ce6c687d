"""`regress`: slopes on the tips of a phylogeny, or on one value per cell."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, check_choice, listing, warn
from ..._increments.contrasts import branch_lengths
from ..._increments.differences import check_copies
from ..._increments.options import check_share, provenance
from ..._increments.selection import further_coords, groups_in
from ..._messages import Message, Option
from ..._model.arguments import with_arrays_named
from ..._model.topology import child_counts, depths_and_roots, parent_positions
from ..._typing import Array, Ints
from ..checks.analysis import pair_of
from ..run import in_own_order
from . import faults
from .cells import ON_TIPS, leave_out_trees
from .design import Columns as Columns
from .design import Design, Variable, design_of
from .least_squares import DIMS, LeastSquares
from .tips import between_species, fit_tips, phylogeny_of, shift_of

MODELS = ("lambda", "brownian", "ou", "independent")
INTERVALS = ("robust", "classical")


def regress(
    ds: xr.Dataset,
    y: Variable,
    x: Variable | Sequence[Variable | tuple[Variable, ...]],
    *,
    model: Literal["lambda", "brownian", "ou", "independent"] = "lambda",
    interval: Literal["robust", "classical"] = "robust",
    confidence: float = 0.95,
    by: Variable | None = None,
    intercept: bool = True,
    increments: Literal["auto", "contrasts"] = "auto",
) -> xr.Dataset:
    """Regress y on x, with intervals that allow for kinship.

    If only tips have values, this is phylogenetic generalised least squares. With one value per
    cell, as from `cycles`, it is least squares with a jackknife over trees.

    Parameters
    ----------
    y
        The response. A further dim, of y or of a predictor, gives one fit for each label.
    x
        A name, a DataArray, or a list of them, which may be empty. A tuple in the list is an
        interaction: R's `a * b` is `["a", "b", ("a", "b")]`. Text is a factor, whose levels are
        set against the first in sorted order, or in that of a Categorical.
    model
        For the residuals on tips: Pagel's λ, Brownian motion, Ornstein-Uhlenbeck or independence.
    interval
        "classical" trusts that model, as `nlme::gls` does, and takes cells as independent.
    confidence
        The level of the intervals.
    by
        A coordinate with one label per node, for one fit to each.
    intercept
        False leaves the intercept out.
    increments
        "contrasts" rests on the tips even if inner nodes have values, as reconstructed ones do.

    Returns
    -------
    Along `term`: `coefficient`, `std_error`, `ci_low`, `ci_high`, `pvalue`, the `df` of its t, and
    `covariance`. Along `predictor`, a test of all its terms: `f_value`, `joint_df` and
    `joint_pvalue`. Along `node`: `fitted` and `residual`. Also `r_squared`, `sigma`,
    `df_residual`, `loglik`, `n_parameters` and `aic`. Tips add `pagel_lambda`, from
    `pagel_lambda_low` to `pagel_lambda_high`; "ou" adds `alpha` and `half_life`; cells `n_trees`.

    Notes
    -----
    The model is y = Xβ + e with e ~ N(0, σ²V). For Brownian motion, V holds the path that two tips
    share below the last common ancestor of all that are used [1]_. λ, from 0 to 1, multiplies its
    off-diagonal [2]_, and Ornstein-Uhlenbeck has V = exp(-α distance) [3]_. Both are fitted by
    maximum likelihood, and λ's interval is that of the profile likelihood. Contrasts turn this
    into ordinary least squares in linear time. All that is standard.

    The robust covariance on tips is HC3 [4]_ on the contrasts, which lets each have its own
    variance. On cells it is (G - 1) / G · Σ d d', where d is the shift in β without one of G trees;
    fewer than five trees are cut into clades. It is this project's own choice to raise both to
    the classical covariance wherever they fall below it, and to give the jackknife one degree of
    freedom less than the effective number of trees behind a term. Joint tests are Wald's, of each
    predictor after all that do not contain it (type II). Predictors count as free of error.

    References
    ----------
    .. [1] Grafen (1989). The phylogenetic regression. Phil. Trans. R. Soc. B 326, 119-157.
    .. [2] Freckleton, Harvey and Pagel (2002). Phylogenetic analysis and comparative data: a test
       and review of evidence. American Naturalist 160, 712-726.
    .. [3] Martins and Hansen (1997). Phylogenies and the comparative method: a general approach to
       incorporating phylogenetic information into the analysis of interspecific data. American
       Naturalist 149, 646-667.
    .. [4] MacKinnon and White (1985). Some heteroskedasticity-consistent covariance matrix
       estimators with improved finite sample properties. Journal of Econometrics 29, 305-325.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(0.5, 4, damping="constant", lineages=20, seed=0)
    >>> ds.treecorr.regress("y", "x").term.values.tolist()
    ['intercept', 'x']
    """
    check_choice("model", model, MODELS)
    check_choice("interval", interval, INTERVALS)
    check_choice("intercept", intercept, (True, False))
    check_choice("increments", increments, ("auto", "contrasts"))
    check_share("confidence", confidence)
    ds, _, named = with_arrays_named(ds, [], {"by": by})
    design, by = design_of(ds, y, x, intercept), named["by"]
    ds, batch = design.selection.ds, design.selection.batch
    fitter = _Fitter(design, model, interval == "robust", confidence, increments == "contrasts")
    terms = [term.label for term in design.terms]
    predictors = list(dict.fromkeys(term.predictor for term in design.terms if term.parts))
    inner = {"term": terms, "other_term": terms, "predictor": predictors}
    coords = further_coords(ds, set(batch)) | inner
    coords |= {name: ds.variables[name] for name in ("node", "name") if name in ds.variables}
    coords["term_predictor"] = ("term", [term.predictor for term in design.terms])
    outer = {dim: ds[dim].values for dim in batch}
    groups, group = None, np.zeros(ds.sizes["node"], np.int64)
    if by is not None:
        groups = groups_in(ds, by)
        group, coords[by] = np.repeat(*groups.runs[0]), groups.labels
        outer = {by: groups.labels} | outer
    dims = DIMS | dict.fromkeys((*fitter.figures, "n_used", "n_dropped"), ())
    if clash := [dim for dim in outer if dim in (*dims, *inner, "fitted", "residual")]:
        raise TreeDataError(f"The result needs the name {listing(clash)}. Rename yours first.")

    shape = tuple(map(len, outer.values()))
    out = {k: np.full((*shape, *(len(inner[d]) for d in own)), np.nan) for k, own in dims.items()}
    for at, found in zip(np.ndindex(shape), fitter.fit_all(group, outer), strict=True):
        for name, value in found.items():
            out[name][at] = value
    coords |= {k: (tuple(outer), out.pop(k).astype(np.int64)) for k in ("n_used", "n_dropped")}
    variables = {name: ((*outer, *dims[name]), values) for name, values in out.items()}
    for name, values in (
        ("fitted", fitter.fitted),
        ("residual", design.response.values - fitter.fitted),
    ):
        variables[name] = ((*batch, "node"), values.reshape(*batch.values(), ds.sizes["node"]))
    attrs = {"y": design.response.label, "x": ", ".join(predictors), "data": fitter.data}
    attrs |= provenance("regress", model=fitter.model, interval=interval, confidence=confidence)
    attrs |= provenance("regress", by=by, intercept=intercept, increments=increments)
    coords = {name: value for name, value in coords.items() if name not in variables}
    return in_own_order(xr.Dataset(variables, coords, attrs), ds, groups)


class _Fitter:
    """Tells tips from cells, and fits one set of rows after another."""

    def __init__(
        self, design: Design, model: str, robust: bool, confidence: float, tips: bool
    ) -> None:
        self.design, self.model, self.robust, self.confidence = design, model, robust, confidence
        forest, self.parent = design.forest, parent_positions(design.selection.ds)
        every = (design.response, *design.variables.values())
        self.complete = np.logical_and.reduce([np.isfinite(v.values) for v in every])
        self.counted = np.isin(forest.columns["node_generation"], forest.generations)
        self.cut = (self.parent < 0) & (forest.columns["parent"] >= 0) & (model != "independent")
        self.fitted = np.full(self.complete.shape, np.nan)
        inner, valued = child_counts(self.parent) > 0, self.complete.any(0)
        if tips or (inner.any() and 4 * valued[inner].mean() < valued[~inner].mean()):
            self.data, self.counted = "tips", self.counted & ~inner
            self.figures = ["pagel_lambda", "pagel_lambda_low", "pagel_lambda_high"]
            self.figures += ["alpha", "half_life"] * (model == "ou")
            if not tips and (stray := np.flatnonzero(valued & inner)).size:
                text = "Few inner nodes have values ({rows}), so the fit rests on the tips alone."
                warn(Message("inner_values", text, rows=forest.describe(stray)))
            if model != "independent":
                self.length = np.nan_to_num(branch_lengths(forest, self.parent)).clip(0)
        elif model in ("brownian", "ou") and valued.any():
            raise TreeDataError(
                f"{Option('model', model)} is for values on the tips of a tree, and on no inner "
                f"node. Leave it out for cells, or rest on the tips with {ON_TIPS}."
            )
        else:
            self.data, self.model, self.figures = "cells", "independent", ["n_trees"]
            if any(pair_of(design.selection.ds, v.label, v.label).estimated for v in every):
                text = (
                    "The values have HPD intervals, so the ancestors were reconstructed, and count "
                    "the tips twice. Rest on the tips with {remedy}."
                )
                warn(Message("ancestors", text, remedy=ON_TIPS))
        for message in faults.infinite_values(design, self.counted):
            warn(message)

    @cached_property
    def root(self) -> Ints:
        """The position of each node's root."""
        return depths_and_roots(self.parent)[1]

    def fit_all(self, group: Ints, labels: Mapping[Hashable, Array]) -> list[dict[str, Any]]:
        """Fit each group and batch element. Of many fits, those that fail are left empty."""
        if self.data == "tips":
            forest = self.design.forest
            check_copies(replace(forest, columns=forest.columns | {"group": group}), self.parent)
        results: list[dict[str, Any]] = []
        kinds: dict[str, dict[str, Message]] = {}
        for at in np.ndindex(*map(len, labels.values())):
            code, b = divmod(len(results), len(self.complete))
            counted, said = self.counted & (group == code), list[Message]()
            rows = np.flatnonzero(counted & self.complete[b])
            try:
                found = self._fit(b, rows, said, single=not labels)
            except TreeDataError as error:
                if not labels:
                    raise
                found = {"n_used": len(rows)}
                said = [Message("no_fit", "There is no fit. {why}", why=str(error))]
            results.append(found | {"n_dropped": np.count_nonzero(counted) - found["n_used"]})
            where = ", ".join(f"{dim}={labels[dim][k]}" for dim, k in zip(labels, at, strict=True))
            for message in said:
                if labels:
                    kinds.setdefault(message.kind, {})[where] = message
                else:
                    warn(message)
        for kind, places in kinds.items():
            (where, what), *others = places.items()
            more = f" (and likewise {len(others):,} more)" if others else ""
            warn(Message(kind, "For {where}: {what}", where=where + more, what=what))
        return results

    def _fit(self, b: int, rows: Ints, said: list[Message], single: bool) -> dict[str, Any]:
        """Fit some rows of one batch element, and add to what is to be `said`."""
        design, tree = self.design, None
        if self.model != "independent" and len(rows) > 1:
            tree, rows = phylogeny_of(self.parent, self.length, rows, self.model, design, said)
        values = {label: v.values[b, rows] for label, v in design.variables.items()}
        y = design.response.values[b, rows]
        columns = design.matrix(values, len(rows))
        # A group may lack a level.
        kept = np.asarray(columns.any(0) | (single or not columns.any()))
        terms = [term for term, keep in zip(design.terms, kept, strict=True) if keep]
        columns = np.column_stack([columns[:, kept], y])
        faults.check_rank(columns, terms, design.response.label)
        said += faults.single_members(columns, terms, design, rows)
        said += faults.extreme_values({design.response.label: y} | values, design, rows)
        if self.cut.any():
            said += faults.lost_ancestors(design, np.unique(self.root[rows]), self.cut)
        if tree is not None:
            fit, figures = fit_tips(tree, columns, self.model, self.confidence)
        else:
            fit, figures = LeastSquares(columns, len(rows)), {"pagel_lambda": 0.0}
        if self.data == "cells":
            root = self.root[rows]
            figures = {"n_trees": len(np.unique(root))}
            if self.robust:
                dated = "branch_length" in design.forest.columns
                said += leave_out_trees(fit, columns[:, :-1], terms, self.parent, rows, root, dated)
        elif self.robust:
            fit.use_hc3()
        if tree is not None:
            model = figures["pagel_lambda"], figures.get("alpha", 0.0) * tree.unit
            said += faults.blended(fit, between_species(fit, tree, columns[:, :-1], *model), terms)
            if self.robust:
                said += faults.one_branch(fit, shift_of(fit, tree, *model), terms, design, rows)
        self.fitted[b, rows] = columns[:, :-1] @ fit.coefficient
        return fit.summary(design.terms, kept, self.confidence) | figures
