"""`regress`, which finds slopes."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from .._errors import listing
from .._model.schema import numeric_variables
from . import inputs, output
from .flags import READING, Args, shared
from .subcommand import FILE, command

_MAIN = {
    "-y NAME": "The response. One with two values gets a logistic regression.",
    "-x NAME...": "The predictors. Text is a factor, and A:B is the interaction of A and B.",
    "--log [NAME...]": "Take the logarithm of these (default: y and all numeric predictors).",
    **shared("--cycles --by --plot --output --json"),
}
_MODEL = {
    "--model lambda|brownian|ou|independent": "How residuals evolve on tips (default: lambda).",
    "--interval robust|classical": "classical trusts that model (default: robust).",
    "--increments auto|contrasts": "contrasts uses only the tips, though inner nodes have values.",
}

_TERMS = ["coefficient", "std_error", "ci_low", "ci_high", "pvalue"]
_JOINT = ["f_value", "joint_df", "joint_pvalue"]


@command(FILE, sections={"Main options": _MAIN, "The model": _MODEL} | READING)
def regress(args: Args) -> None:
    """Find the slopes of y on one or more predictors, allowing for kinship.

    On tips this is phylogenetic generalised least squares. On one value per cell it is least
    squares with a jackknife over trees. A series needs --cycles.
    """
    ds = inputs.load(args)
    terms = [_factors(ds, name) for name in args.x or ()]
    used = list(dict.fromkeys([args.y, *(name for term in terms for name in term)]))
    if args.log:
        numbers = [name for name in used if name in numeric_variables(ds)]
        args.log = [inputs.spelling(ds, name) for name in args.log if name] or numbers
        if others := [name for name in args.log if name not in numbers]:
            raise ValueError(f"--log takes y or numeric predictors, not {listing(others)}.")
    ds = inputs.prepared(ds, used, args)
    x = [term if len(term) > 1 else term[0] for term in terms]
    options = args.typed(_MODEL, ["by"])
    result = ds.treecorr.regress(args.y, x, **options).compute()
    table = _table(result)
    sentences = _sentences(result, table, args.log) if result["coefficient"].ndim == 1 else None
    output.show(table, result.attrs, args, sentences)
    if args.plot:
        with output.figure(args.plot, 7, 5.5) as ax:
            ds.treecorr.plot.regression(args.y, x, ax=ax, **options)


def _factors(ds: xr.Dataset, term: str) -> tuple[str, ...]:
    """Split an interaction such as "size:diet" into the names of its variables."""
    if term in ds.variables:
        return (term,)
    names = tuple(inputs.spelling(ds, name) for name in term.split(":"))
    if any(name not in ds.variables and set(name) & set("*+~") for name in names):
        raise ValueError(f"{term!r} is a formula, but -x takes names, as in -x A B A:B.")
    return names


def _table(result: xr.Dataset) -> pd.DataFrame:
    """Return a row for each term, with its predictor's joint test and the figures of the fit."""
    groups = result["coefficient"].dims[:-1]
    figures = [name for name in result.data_vars if result[name].dims == groups]
    joint = result[_JOINT].reindex(predictor=result["term_predictor"].values)
    result = result.assign({name: ((*groups, "term"), joint[name].values) for name in _JOINT})
    return output.rows(result, [*_TERMS, "df", *_JOINT, *figures, "n_used", "n_dropped"])


def _sentences(result: xr.Dataset, table: pd.DataFrame, logged: list[str] | None) -> Iterator[str]:
    """Give the lines that the command prints for one regression."""
    attrs, fit = result.attrs, table.iloc[0].dropna()
    trees = f" in {fit.n_trees:.0f} tree{'s' * int(fit.n_trees != 1)}" if "n_trees" in fit else ""
    dropped = f" ({fit.n_dropped} dropped)" if fit.n_dropped else ""
    logs = f", with logarithms of {listing(logged, 20)}" if logged else ""
    predictors = attrs["x"] or "a constant"
    yield f"{attrs['y']} on {predictors}, from {fit.n_used} {attrs['data']}{trees}{dropped}{logs}"
    yield attrs.get("description", "")
    yield output.aligned(table[["term", *_TERMS]])
    for name, f_value, df, pvalue in output.rows(result, _JOINT).to_numpy():
        if df > 1:
            yield f"All {df:.0f} terms of {name}: F = {f_value:.4g}, p = {pvalue:.3g}"
    if "pagel_lambda_low" in fit:
        interval = f"{fit.pagel_lambda_low:.3f} to {fit.pagel_lambda_high:.3f}"
        yield f"Pagel's λ = {fit.pagel_lambda:.3f}, 95% interval {interval}"
    if "half_life" in fit:
        yield f"α = {fit.alpha:.3g}, a half-life of {fit.half_life:.3g} in branch lengths"
    if "r_squared" in fit and "aic" in fit:
        yield f"R² = {fit.r_squared:.3f}, AIC {fit.aic:.1f} ({attrs['model']} model)"
    yield f"The 95% intervals are {attrs['interval']}."
