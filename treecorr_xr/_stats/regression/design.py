"""Build the model matrix from the names, arrays and tuples that `regress` is given."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain, product
from operator import and_
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, listing, nearest
from ..._increments.cut_cells import without_cut_cells
from ..._increments.options import IncrementOptions
from ..._increments.selection import Selection, label_variable, select
from ..._model.arguments import with_arrays_named
from ..._model.lifetimes import with_birth_time
from ..._model.two_valued import level_codes, levels_of, zero_and_one
from ..._typing import Floats
from ..cell_trees import check_not_text, check_single_values

Variable = Hashable | xr.DataArray


@dataclass(frozen=True, eq=False)
class Columns:
    """Columns of a model matrix that was built elsewhere, as in R, which make one predictor."""

    label: str
    variables: Mapping[str, Hashable]  # for the label of each term, a name in the dataset


class Term(NamedTuple):
    """A column: the product of its `parts`, each a variable's values or one level's indicator."""

    label: str
    predictor: str
    parts: dict[str, int | None]


class Settings(NamedTuple):
    """The options of a call, and what was found out about its data."""

    response: str
    data: str  # "tips" or "cells"
    model: str
    robust: bool
    confidence: float
    binomial: bool
    tree_sample: bool  # whether the trees are alternatives for the same species
    single: bool  # whether there is only one fit


@dataclass(frozen=True)
class Design:
    """How the values of a selection make the model matrix. A factor's values are level numbers."""

    labels: list[str]  # of the variables; the response comes first
    levels: dict[str, list[str]]  # of each factor
    terms: list[Term]
    level_one: str | None  # the value of a two-valued response that counts as 1
    whole_cells: bool  # whether the others are left out, since they would mislead

    def matrix(self, values: Floats) -> Floats:
        """Give the model matrix (..., term) for the predictors' values (variable, ...)."""
        out = np.ones((len(self.terms), *values.shape[1:]))
        for column, term in zip(out, self.terms, strict=True):
            for label, level in term.parts.items():
                part = values[self.labels.index(label) - 1]
                column *= part if level is None else np.where(np.isnan(part), np.nan, part == level)
        return np.moveaxis(out, 0, -1)


def design_of(
    ds: xr.Dataset, y: Variable, x: Any, intercept: bool = True, method: str = "auto"
) -> tuple[Design, Selection]:
    """Give the `Design` of a regression of y on the predictors x, and its variables' `Selection`.

    Factors are coded on the levels that complete rows have. `method` is the option `increments`.
    """
    predictors = list(x) if isinstance(x, list | tuple) else [x]
    given = [_variable(ds, v) for v in (y, *chain(*map(_members, predictors)))]
    first = [next(k for k, other in enumerate(given) if _same(one, other)) for one in given]
    if 0 in first[1:]:
        raise TreeDataError(f"The response {getattr(y, 'name', y)!r} cannot be a predictor too.")
    distinct = sorted(set(first))
    ds, _, named = with_arrays_named(ds, [], {"y": given[0], "x": [given[k] for k in distinct[1:]]})
    names = [named["y"], *named["x"]]
    stated = {n: t for p in predictors if isinstance(p, Columns) for t, n in p.variables.items()}
    labels: list[str] = []
    for k, name in zip(distinct, names, strict=True):
        label = stated.get(name) or _label(given[k], name)
        while label in (*labels, "intercept"):
            label += "′"
        labels.append(label)
    ds = with_birth_time(ds) if "birth_time" in names else ds
    ds, whole = without_cut_cells(ds, names, method)
    selection, levels, level_one = _selected(ds, dict(zip(labels, names, strict=True)), whole)

    members, terms = iter(first[1:]), [Term("intercept", "", {})] * intercept
    models = [[labels[distinct.index(next(members))] for _ in _members(p)] for p in predictors]
    present = [set(model) for model in models] + [set()] * intercept
    for predictor, model in zip(predictors, models, strict=True):
        if isinstance(predictor, Columns):
            terms += [Term(label, predictor.label, {label: None}) for label in model]
        else:
            terms += _coded(model, levels, present)
    if not terms:
        raise TreeDataError("The model has no term. Give a predictor, or keep the intercept.")
    return Design(labels, levels, terms, level_one, whole), selection


def _members(predictor: Any) -> list[Any]:
    """List the variables of one predictor: several for an interaction or `Columns`, or else one."""
    if isinstance(predictor, Columns):
        return list(predictor.variables.values())
    return list(predictor) if isinstance(predictor, tuple) and predictor else [predictor]


def _variable(ds: xr.Dataset, given: Any) -> Any:
    """Check one of the user's variables, and replace an array by its name if the dataset has it."""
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
    """Give a variable's label, without the ′ that was added to keep an array's name unique."""
    return str(name).rstrip("′") if isinstance(given, xr.DataArray) else str(name)


def _selected(
    ds: xr.Dataset, names: dict[str, Hashable], whole: bool
) -> tuple[Selection, dict[str, list[str]], str | None]:
    """Select the variables as numbers, with each factor as the codes of its levels.

    `names` maps labels to names in the dataset, with the response first. With `whole`, the response
    is kept only in whole cells. Returns the selection, each factor's levels by label, and the value
    of a two-valued response that counts as 1, or None.
    """
    for name in names.values():
        if name not in ds.variables:
            choices = [key for key in ds.variables if "node" in ds.variables[key].dims]
            raise TreeDataError(f"There is no variable {name!r}. {nearest(name, choices)}")
        if why := ds.variables[name].attrs.get("not_numeric"):
            raise TreeDataError(f"{name!r} does not hold numbers. {why}")
    check_single_values(ds, names.values())
    (response, *others), level_one = names.values(), None
    if ds.variables[response].dtype.kind not in "biuf" and (
        coded := zero_and_one(ds[response].variable)
    ):
        ds, level_one = ds.assign({response: coded[0]}), coded[1]
    check_not_text(ds, [response])
    factors = [k for k in others if k == "lineage" or ds.variables[k].dtype.kind not in "biufmM"]
    numbers = [name for name in names.values() if name not in factors]
    selection = select(ds, numbers, IncrementOptions())
    values = dict(zip(numbers, selection.values, strict=True))
    if level_one is None and (coded := zero_and_one(values[response])):
        values[response], level_one = coded
    if whole:  # `cycles` leaves text and coordinates as they are.
        values[response] = values[response].where(ds.variables["cycle_status"] == "whole")

    columns = {
        k: ds[k].variable if ds[k].ndim == 1 else label_variable(ds, k, "x") for k in factors
    }
    found = {name: levels_of(column) for name, column in columns.items()}
    codes = {name: level_codes(column, found[name]) for name, column in columns.items()}
    levels = {}
    if factors:
        complete = reduce(and_, (v.notnull() for v in (values | codes).values()))
        counted = selection.columns["node_generation"]
        counted = xr.DataArray(counted.to_base_variable()).isin(selection.generations).variable
        complete = complete.any(list(selection.batch)) & counted
    for label, name in names.items():
        if name in factors:
            kept = levels_of(codes[name].where(complete))
            levels[label] = [str(found[name][int(code)]) for code in kept]
            if len(kept) < 2:
                left = f"only the level {listing(levels[label])}" if kept else "no level"
                raise TreeDataError(f"{label!r} has {left} in the complete rows. Leave it out.")
            values[name] = level_codes(codes[name], kept).set_dims(values[response].sizes)
    lineage = {k: ds.variables[k] for k in ("lineage",) if k in ds.variables}
    ordered = [values[name] for name in names.values()]
    selection = replace(selection, values=ordered, columns=selection.columns | lineage)
    return selection, levels, level_one


def _coded(
    labels: Sequence[str], levels: Mapping[str, list[str]], present: list[set[str]]
) -> list[Term]:
    """Give the terms of one predictor, which is the product of the variables `labels`.

    As in R, a factor drops its first level if the predictor without that factor is in the model.
    `present` lists the model's predictors as sets of labels, with an empty set for the intercept.
    """
    predictor = ":".join(labels)
    if len(set(labels)) < len(labels):
        raise TreeDataError(f"{predictor!r} repeats a variable. Give its square as an array.")
    choices: list[Sequence[int | None]] = []
    for label in labels:
        rest = set(labels) - {label}
        choices.append(range(rest in present, len(levels[label])) if label in levels else [None])
        if label in levels and not rest:
            present.append(set())  # Without an intercept, the first factor's levels make one.
    terms = []
    for chosen in product(*choices):
        parts = dict(zip(labels, chosen, strict=True))
        names = [k if level is None else f"{k}[{levels[k][level]}]" for k, level in parts.items()]
        terms.append(Term(":".join(names), predictor, parts))
    return terms
