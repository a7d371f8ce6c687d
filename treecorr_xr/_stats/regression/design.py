"""From names, arrays and tuples to the model matrix."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, nearest, warn
from ..._increments.options import IncrementOptions
from ..._increments.selection import Forest, Selection, label_variable, number_labels, select
from ..._messages import Call, Message
from ..._model.arguments import with_arrays_named
from ..._typing import Floats

Variable = Hashable | xr.DataArray


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns of a model matrix that was built elsewhere, as in R, which make one predictor."""

    label: str
    variables: Mapping[str, Hashable]  # for the label of each term, a name in the dataset


class Values(NamedTuple):
    """A variable as (batch, node). A factor has the positions of its `levels`, or NaN."""

    label: str
    values: Floats
    levels: list[str] | None = None


class Term(NamedTuple):
    """A column: the product of its `parts`, each a variable's values or one level's indicator."""

    label: str
    predictor: str
    parts: dict[str, int | None]


@dataclass(frozen=True)
class Design:
    """The response, and what it is regressed on."""

    selection: Selection
    forest: Forest
    response: Values
    variables: dict[str, Values]
    terms: list[Term]

    def matrix(self, values: Mapping[str, Floats], n_rows: int = 1) -> Floats:
        """Give the model matrix (row, term) for some values of each variable."""
        out = np.ones((max(map(len, values.values()), default=n_rows), len(self.terms)))
        for column, term in zip(out.T, self.terms, strict=True):
            for label, level in term.parts.items():
                column *= values[label] if level is None else values[label] == level
        return out


def design_of(ds: xr.Dataset, y: Variable, x: Any, intercept: bool = True) -> Design:
    """Look up the variables, and code the factors on the levels that complete rows have."""
    predictors = list(x) if isinstance(x, list | tuple) else [x]
    given = [_variable(ds, v) for v in (y, *chain(*map(_members, predictors)))]
    first = [next(k for k, other in enumerate(given) if _same(one, other)) for one in given]
    if 0 in first[1:]:
        raise TreeDataError(f"The response {getattr(y, 'name', y)!r} cannot be a predictor too.")
    distinct = sorted(set(first))
    ds, _, named = with_arrays_named(ds, [], {"y": given[0], "x": [given[k] for k in distinct[1:]]})
    names = dict(zip(distinct, [named["y"], *named["x"]], strict=True))
    own = {n: t for p in predictors if isinstance(p, Columns) for t, n in p.variables.items()}
    labels: dict[int, str] = {}
    for k, name in names.items():
        labels[k] = own.get(name) or _label(given[k], name)
        while [*labels.values(), "intercept"].count(labels[k]) > 1:
            labels[k] += "′"

    factors = {k: name for k, name in names.items() if _is_factor(ds, name, labels[k])}
    if 0 in factors and len(number_labels(label_variable(ds, names[0]).values)[1]) == 2:
        raise two_values(labels[0])
    numbers = [k for k in names if k == 0 or k not in factors]
    selection = select(ds, [names[k] for k in numbers], IncrementOptions())
    forest = selection.load()
    floats = (np.asarray(v, np.float64) for v in forest.values)
    found = {k: Values(labels[k], v) for k, v in zip(numbers, floats, strict=True)}
    found |= _factors(ds, factors, labels, forest, selection)

    members, terms = iter(first[1:]), [Term("intercept", "", {})] * intercept
    models = [[found[next(members)] for _ in _members(predictor)] for predictor in predictors]
    present = [{v.label for v in model} for model in models] + [set()] * intercept
    for predictor, model in zip(predictors, models, strict=True):
        if isinstance(predictor, Columns):
            terms += [Term(v.label, predictor.label, {v.label: None}) for v in model]
        else:
            terms += _coded(model, present)
    if not terms:
        raise TreeDataError("The model has no term. Give a predictor, or keep the intercept.")
    variables = {values.label: values for k, values in found.items() if k}
    return Design(selection, forest, found[0], variables, terms)


def two_values(label: str) -> TreeDataError:
    """Refuse a binary response."""
    return TreeDataError(
        f"The response {label!r} has only two values. That calls for a logistic regression, "
        "which is not covered here; on a phylogeny, phyloglm in the R package phylolm fits one."
    )


def _members(predictor: Any) -> list[Any]:
    if isinstance(predictor, Columns):
        return list(predictor.variables.values())
    return list(predictor) if isinstance(predictor, tuple) and predictor else [predictor]


def _variable(ds: xr.Dataset, given: Any) -> Any:
    """Give a name, or an array that is not simply the dataset's variable."""
    if isinstance(given, xr.DataArray) and "node" in given.dims:
        return given.name if ds.variables.get(given.name) is given.variable else given
    if not np.isscalar(given):
        raise TypeError(
            f"A variable is a name or a DataArray along 'node', not this {type(given).__name__}. "
            "Predictors go in one list, with a tuple for each interaction."
        )
    return "node_generation" if given == "generation" else given


def _same(one: Any, other: Any) -> bool:
    if isinstance(one, xr.DataArray) and isinstance(other, xr.DataArray):
        return one is other or (one.name == other.name and one.equals(other))
    return type(one) is type(other) and bool(one == other)


def _label(given: Any, name: Hashable) -> str:
    """An array keeps its own name, though the dataset has a variable of that name."""
    return str(name).rstrip("′") if isinstance(given, xr.DataArray) else str(name)


def _is_factor(ds: xr.Dataset, name: Hashable, label: str) -> bool:
    if name not in ds.variables:
        choices = [key for key in ds.variables if "node" in ds.variables[key].dims]
        raise TreeDataError(f"There is no variable {name!r}. {nearest(name, choices)}")
    variable = ds.variables[name]
    if name == "lineage" or variable.dtype.kind not in "biufmM":
        return True
    if "time" in variable.dims or "source_node" in ds.variables:
        raise TreeDataError(
            f"{label!r} is a series, but a regression needs one value per cell. "
            f"Take that with {Call('cycles')} first."
        )
    return False


def _factors(
    ds: xr.Dataset,
    names: Mapping[int, Hashable],
    labels: Mapping[int, str],
    forest: Forest,
    selection: Selection,
) -> dict[int, Values]:
    coded = {}
    for k, name in names.items():
        variable = ds.variables[name]
        if why := variable.attrs.get("not_numeric"):
            text = "{term!r} counts as a factor, not as numbers. {why}"
            warn(Message("not_numeric", text, term=labels[k], why=why))
        if isinstance(variable.dtype, pd.CategoricalDtype):
            categories = pd.Categorical(variable.data)
            coded[k] = categories.codes.astype(np.int64), np.asarray(categories.categories)
        else:
            coded[k] = number_labels(label_variable(ds, name, "A factor").values)
    rows = np.logical_and.reduce([np.isfinite(values) for values in forest.values]).any(0)
    rows &= np.isin(forest.columns["node_generation"], selection.generations)
    for codes, _ in coded.values():
        rows &= codes >= 0
    found = {}
    for k, (codes, levels) in coded.items():
        kept = np.unique(codes[rows])
        if len(kept) < 2:
            left = f"only the level {listing(levels[kept])}" if len(kept) else "no level"
            raise TreeDataError(f"{labels[k]!r} has {left} in the complete rows. Leave it out.")
        values = np.where(np.isin(codes, kept), np.searchsorted(kept, codes), np.nan)
        values = np.broadcast_to(values, forest.values[0].shape)
        found[k] = Values(labels[k], values, [str(level) for level in levels[kept]])
    return found


def _coded(model: Sequence[Values], present: list[set[str]]) -> list[Term]:
    """Code a predictor as R does: a factor drops its first level if the rest is in the model."""
    labels = [v.label for v in model]
    if len(set(labels)) < len(labels):
        raise TreeDataError(
            f"{':'.join(labels)!r} repeats a variable. Give its square as an array."
        )
    choices: list[Sequence[int | None]] = []
    for v in model:
        rest = set(labels) - {v.label}
        choices.append([None] if v.levels is None else range(rest in present, len(v.levels)))
        if v.levels is not None and not rest:
            present.append(set())  # Without an intercept, the first factor's levels make one.
    terms = []
    for levels in product(*choices):
        names = [
            v.label if v.levels is None or level is None else f"{v.label}[{v.levels[level]}]"
            for v, level in zip(model, levels, strict=True)
        ]
        terms.append(
            Term(":".join(names), ":".join(labels), dict(zip(labels, levels, strict=True)))
        )
    return terms
