"""`regress`: slopes and log odds, on the tips of a phylogeny or on one value per cell."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, check_choice, warn
from ..._increments.choices import is_tree_sample, kind_of
from ..._increments.cut_cells import LEFT_OUT_SENTENCE
from ..._increments.options import check_share, provenance
from ..._increments.selection import Forest, label_variable
from ..._messages import Option
from ..._model.arguments import with_arrays_named
from ..._model.topology import child_counts, locate
from ..._model.two_valued import level_codes
from ..._typing import Floats
from ..cell_trees import for_each_group, result_dataset
from ..dask import Blocks, computed
from ..run import check_free
from .design import Columns as Columns
from .design import Design, Settings, Variable, design_of
from .fitting import fit_group
from .least_squares import Fit

MODELS = ("lambda", "brownian", "ou", "independent")
INTERVALS = ("robust", "classical")

MOST_STREAMED = 20
"""Each element of the further dims takes its own passes. For more, each group is read whole."""

SAMPLE = 50_000
"""On a store, this many nodes in random whole trees tell tips from cells."""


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
    cell, as from `cycles`, it is least squares with a jackknife over trees. A response with two
    values gets logistic regression, and the coefficients are log odds.

    Parameters
    ----------
    y
        The response: numbers, or two values such as 0 and 1, booleans or text. Of two values, the
        second in sorted order, or in that of a Categorical, counts as 1. A further dim, of y or of
        a predictor, gives one fit for each label.
    x
        A name, a DataArray, or a list of them, which may be empty. A tuple in the list is an
        interaction: R's `a * b` is `["a", "b", ("a", "b")]`. Text is a factor, whose levels are
        set against the first in sorted order, or in that of a Categorical. Levels without a
        complete row do not count, and `attrs["reference"]` names the first one that does.
    model
        For the residuals on tips: Pagel's λ, Brownian motion, Ornstein-Uhlenbeck or independence.
        For a two-valued response, "lambda" and "brownian" both fit a Brownian effect.
    interval
        "classical" trusts that model, as `nlme::gls` and `ape::binaryPGLMM` do, and takes cells as
        independent.
    confidence
        The level of the intervals.
    by
        A coordinate with one label per node, for one fit to each.
    intercept
        False leaves the intercept out.
    increments
        "contrasts" rests on the tips even if the inner nodes have measured values.

    Returns
    -------
    Along `term`: `coefficient`, `std_error`, `ci_low`, `ci_high`, `pvalue`, the `df` of its t, and
    `covariance`. Along `predictor`, a test of all its terms: `f_value`, `joint_df` and
    `joint_pvalue`. Along `node`: `fitted` and `residual`. Also `r_squared`, `sigma`,
    `df_residual`, `loglik`, `n_parameters` and `aic`. Tips add `pagel_lambda`, from
    `pagel_lambda_low` to `pagel_lambda_high`; "ou" adds `alpha` and `half_life`; cells `n_trees`.
    A sample of trees adds `n_trees` and `tree_share`, the part of each variance that is doubt about
    the tree. `attrs["description"]` says what was done. For cells on a store the result is lazy.

    With a two-valued response, `attrs["level"]` is the value that counts as 1, `fitted` is its
    probability, and there is no `r_squared`, `sigma` or λ. Tips have no likelihood then. They add
    the `phylogenetic_variance` of the log odds, and `few_changes`, which is 1 for a predictor if
    nearly all of its evidence rests on one or two changes on the tree.

    Notes
    -----
    The model is y = Xβ + e with e ~ N(0, σ²V). For Brownian motion, V holds the path that two tips
    share below the last common ancestor of all that are used [1]_. λ, from 0 to 1, multiplies its
    off-diagonal [2]_, and Ornstein-Uhlenbeck has V = exp(-α distance) [3]_. Both are fitted by
    maximum likelihood, and λ's interval is that of the profile likelihood. Contrasts turn this
    into ordinary least squares in linear time. A two-valued response on tips gets a logistic mixed
    model, fitted by penalised quasi-likelihood [5]_. All that is standard.

    The robust covariance on tips is HC3 [4]_ on the contrasts, which lets each have its own
    variance. It is raised to that of leaving out each polytomy as a whole. On cells it is
    (G - 1) / G · Σ d d', where d is the shift in β without one of G trees; fewer than five trees
    are cut into clades. It is this project's own choice to raise both to the classical covariance
    wherever they fall below it, and to give the jackknife one degree of freedom less than the
    effective number of trees behind a term. So is the score test on contrasts that guards the
    p-values of a two-valued response on tips. Joint tests are Wald's, of each predictor after all
    that do not contain it (type II). Predictors count as free of error.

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
    .. [5] Ives and Garland (2014). Phylogenetic regression for binary dependent variables. In
       Garamszegi (ed.), Modern Phylogenetic Comparative Methods and Their Application in
       Evolutionary Biology, 231-261. Springer.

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
    (design, selection), by = design_of(ds, y, x, intercept, increments), named["by"]
    blocks = Blocks(selection, by)
    some = computed(blocks.sample(SAMPLE)) if blocks.lazy else blocks.forest
    names = [name for name in (*design.labels, *selection.names) if name in selection.ds.variables]
    on_tips = kind_of(selection.ds, names, _with_complete_y(some), increments) != "cells"
    if on_tips and blocks.lazy:
        blocks = Blocks(replace(selection, values=[v.compute() for v in selection.values]), by)
    notes = [LEFT_OUT_SENTENCE] * design.whole_cells
    binomial = design.level_one is not None
    if model == "ou" and binomial:
        raise TreeDataError(
            f"{Option('model', model)} does not apply to a response with two values."
        )
    if model in ("brownian", "ou") and not on_tips:
        raise TreeDataError(
            f"{Option('model', model)} is for measurements on the tips of a tree, and on no inner "
            f"node. Leave it out, or rest on the tips with {Option('increments', 'contrasts')}."
        )
    parent = locate(blocks.forest.ids, blocks.forest.columns["parent"]) if on_tips else None
    settings = Settings(
        response=design.labels[0],
        data="tips" if on_tips else "cells",
        model="brownian" if on_tips and binomial and model == "lambda" else model,
        robust=interval == "robust",
        confidence=confidence,
        binomial=binomial,
        tree_sample=parent is not None and is_tree_sample(blocks.forest, parent),
        single=by is None and not selection.batch,
    )

    terms, dims = [term.label for term in design.terms], _dims(settings)
    predictors = list(dict.fromkeys(term.predictor for term in design.terms if term.parts))
    inner = {"term": terms, "other_term": terms, "predictor": predictors}
    check_free(["fitted", "residual"], [by, *selection.batch])
    compute = partial(_fit_all, blocks, design, settings, inner, notes)
    result = result_dataset(blocks, compute, dims, inner)
    fitted = _fitted(result, blocks, design, settings)
    if parent is not None:
        fitted = fitted.where(xr.Variable("node", child_counts(parent) == 0))
    result = result.assign(fitted=fitted, residual=blocks.selection.values[0] - fitted)
    coords = {k: selection.ds.variables[k] for k in ("node", "name") if k in selection.ds.variables}
    coords["term_predictor"] = xr.Variable("term", [term.predictor for term in design.terms])
    attrs = {"y": design.labels[0], "x": ", ".join(predictors), "data": settings.data}
    attrs |= provenance("regress", family="binomial" if binomial else "gaussian", by=by)
    attrs |= provenance("regress", level=design.level_one, interval=interval, confidence=confidence)
    attrs |= provenance("regress", intercept=intercept, increments=increments)
    first = [f"{label}[{levels[0]}]" for label, levels in design.levels.items()]
    left_out = [label for label in first if all(label != term.label for term in design.terms)]
    attrs |= provenance("regress", reference=left_out)
    attrs["model"] = settings.model if on_tips else "independent"
    attrs["description"] = " ".join([_description(design, settings), *notes])
    return result.assign_coords(coords).assign_attrs(attrs)


def _with_complete_y(forest: Forest) -> Forest:
    """Keep only the response, in the rows that have every variable."""
    complete = np.logical_and.reduce([np.isfinite(values) for values in forest.values])
    return replace(forest, values=[np.where(complete, forest.values[0], np.nan)])


def _dims(settings: Settings) -> dict[str, tuple[str, ...]]:
    """Map the name of each variable of the result to its last dims, such as ("term",)."""
    by_term = ["coefficient", "std_error", "ci_low", "ci_high", "pvalue", "df"]
    by_predictor = ["f_value", "joint_df", "joint_pvalue"]
    figures = [] if settings.binomial else ["r_squared", "sigma"]
    figures += ["df_residual", "loglik", "n_parameters", "aic", "n_used", "n_dropped"]
    if settings.data == "tips" and not settings.binomial:
        figures += ["pagel_lambda", "pagel_lambda_low", "pagel_lambda_high"]
        figures += ["alpha", "half_life"] * (settings.model == "ou")
    elif settings.data == "tips":
        figures += ["phylogenetic_variance"]
        by_predictor += ["few_changes"]
    by_term += ["tree_share"] * settings.tree_sample
    figures += ["n_trees"] * (settings.tree_sample or settings.data == "cells")
    dims: dict[str, tuple[str, ...]] = dict.fromkeys(by_term, ("term",))
    dims |= {"covariance": ("term", "other_term")} | dict.fromkeys(by_predictor, ("predictor",))
    return dims | dict.fromkeys(figures, ())


def _fit_all(
    blocks: Blocks,
    design: Design,
    settings: Settings,
    inner: dict[str, list[str]],
    notes: list[str],
) -> list[Fit]:
    """Fit each group and element of the further dims. Add what a single fit has to say to `notes`.

    A term that a group lacks is NaN, and so is a whole fit that failed.
    """
    n_batch, dims = math.prod(blocks.selection.batch.values()), _dims(settings)
    whole = settings.data == "tips" or n_batch > MOST_STREAMED
    groups = for_each_group(blocks, partial(fit_group, design, settings, n_batch), whole)
    fits: list[Fit] = [fit for group in groups for fit in group]
    for fit in fits:
        terms = fit.get("terms", [])
        at = {"term": [term in terms for term in design.terms]}
        at["predictor"] = [any(t.predictor == p for t in terms) for p in inner["predictor"]]
        for name, last in dims.items():
            full = np.full([len(inner[dim]) for dim in last], np.nan)
            present = (np.flatnonzero(at[dim.removeprefix("other_")]) for dim in last)
            full[np.ix_(*present)], fit[name] = fit.get(name, np.nan), full
        notes += fit.get("notes", []) * settings.single
    for key, start in ("failure", "There is no fit. "), ("warning", ""):
        if places := [k for k, fit in enumerate(fits) if key in fit]:
            more = f" (and likewise {len(places) - 1:,} more)" * (len(places) > 1)
            where = "" if settings.single else f"For {_place(blocks, places[0])}{more}: "
            warn(where + start + fits[places[0]][key])
    return fits


def _place(blocks: Blocks, position: int) -> str:
    """Name the fit at a flat position by its labels, as in "well=A1, gene=Sox2"."""
    labels = {} if blocks.groups is None else {blocks.groups.dim: blocks.groups.labels}
    labels |= {dim: blocks.selection.ds[dim].values for dim in blocks.selection.batch}
    index = np.unravel_index(position, [len(values) for values in labels.values()])
    return ", ".join(f"{dim}={labels[dim][k]}" for dim, k in zip(labels, index, strict=True))


def _fitted(result: xr.Dataset, blocks: Blocks, design: Design, settings: Settings) -> xr.Variable:
    """Give the fitted value of each complete row, lazily on a store."""
    from scipy.special import expit

    def predict(coefficient: Floats, group: Floats, generation: Floats, *values: Floats) -> Floats:
        """Give each row's prediction from its group's coefficients, or NaN if it is not used."""
        coefficient = coefficient.reshape(*values[0].shape[:-1], *coefficient.shape[-2:])
        chosen = coefficient[..., np.nan_to_num(group).astype(np.int64), :]
        matrix = design.matrix(np.array(values, np.float64)[1:])
        eta = np.where(matrix == 0, 0, matrix * chosen).sum(-1)  # A group may lack a level.
        used = np.isfinite(values[0] + group) & np.isin(generation, generations)
        return np.where(used, expit(eta) if settings.binomial else eta, np.nan)

    selection, groups, generations = blocks.selection, blocks.groups, blocks.selection.generations
    generation = selection.columns["node_generation"].to_base_variable()
    coefficient, dim, group = result["coefficient"].variable, "_group", 0 * generation
    if groups is None:
        coefficient = coefficient.set_dims((dim, *coefficient.dims))
    else:
        coefficient = xr.Variable((dim, *coefficient.dims[1:]), coefficient.data)
        group = level_codes(
            label_variable(selection.ds, groups.dim), result.indexes[groups.dim].tolist()
        )
    fitted: xr.Variable = xr.apply_ufunc(
        predict,
        *(coefficient, group, generation, *selection.values),
        input_core_dims=[[dim, "term"]] + [[]] * (2 + len(selection.values)),
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs=False,
    )
    return fitted


def _description(design: Design, settings: Settings) -> str:
    """Say in a sentence or two what was done."""
    method = "Logistic regression" if settings.binomial else "Least squares"
    if settings.data == "cells":
        text = f"{method} on cells" + ", with a jackknife over trees or clades" * settings.robust
    elif settings.model == "independent":
        text = f"{method} on the tips, taken as independent"
    elif settings.binomial:
        text = "Logistic regression on the tips, with an effect of the phylogeny"
        text += " and p-values that one shared event cannot carry" * settings.robust
    else:
        model = {"lambda": "Pagel's λ", "brownian": "Brownian motion", "ou": "Ornstein-Uhlenbeck"}
        text = f"Phylogenetic generalised least squares on the tips, with {model[settings.model]}"
    text += ", fitted to each tree of the sample and mixed" * settings.tree_sample
    odds = f" The coefficients are log odds that {design.labels[0]!r} is {design.level_one!r}."
    return f"{text}.{odds * settings.binomial}"
