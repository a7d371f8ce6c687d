"""`ds.treecorr`: each method is a function on datasets, with the dataset filled in."""

import functools
from collections.abc import Callable
from typing import Concatenate, ParamSpec, TypeVar, cast

import pandas as pd
import xarray as xr

from . import _plot
from ._errors import check_keywords
from ._increments.differences import increments
from ._io import store, tables, trackers, trees
from ._model import navigation, schema, transforms
from ._model.arguments import with_arrays_named
from ._model.cycles import cycles
from ._model.generations import SELECTED
from ._progress import progress
from ._report import report
from ._stats.angle.delta_theta import delta_theta
from ._stats.angle.pairwise import pairwise
from ._stats.angle.test import test
from ._stats.check import check
from ._stats.compare import compare_groups
from ._stats.correlogram import correlogram
from ._stats.fit import fit
from ._stats.fit_trees import fit_trees
from ._stats.pearson import pearson
from ._stats.regression import regress
from ._stats.relatives import relatives
from ._stats.run import result_table
from ._stats.screen import screen

P = ParamSpec("P")
R = TypeVar("R")


class _Holder:
    """The base of the accessors, which holds the dataset that their methods work on."""

    def __init__(self, ds: xr.Dataset) -> None:
        self._ds = ds


def _method(
    function: Callable[Concatenate[xr.Dataset, P], R],
    *,
    passes_on: bool = False,
    arrays: bool = False,
) -> Callable[Concatenate[_Holder, P], R]:
    """Turn a function whose first argument is a dataset into a method of an accessor.

    Parameters
    ----------
    passes_on
        The function returns or writes the dataset, so a scalar `generation` stays scalar.
    arrays
        The function takes DataArrays itself. Otherwise each is added to the dataset as a variable,
        and the function gets its name.
    """

    @functools.wraps(function)
    def method(self: _Holder, /, *args: P.args, **kwargs: P.kwargs) -> R:
        check_keywords(function, kwargs.keys() - {"by", "normalize"})  # They have better messages.
        ds = schema.tree_shaped(self._ds, keep_scalar=passes_on)
        ds, names, keywords = (ds, args, kwargs) if arrays else with_arrays_named(ds, args, kwargs)
        with progress(function.__name__, None):
            result = function(ds, *names, **keywords)
        if SELECTED in self._ds.coords and isinstance(result, xr.Dataset) and "parent" in result:
            return cast(R, result.assign_coords({SELECTED: self._ds.variables[SELECTED]}))
        return result

    return method


class PlotAccessor(_Holder):
    """Plots of a tree-shaped dataset, in matplotlib."""

    angle = _method(_plot.angle)
    tree = _method(_plot.tree)
    generations = _method(_plot.generations)
    relatives = _method(_plot.relatives)
    regression = _method(_plot.regression, arrays=True)
    correlogram = _method(_plot.correlogram)
    screen = _method(_plot.screen)


@xr.register_dataset_accessor("treecorr")
class TreeCorrAccessor(_Holder):
    """Statistics, transforms and writers of a tree-shaped dataset."""

    delta_theta = _method(delta_theta)
    report = _method(report, arrays=True)
    test = _method(test)
    fit = _method(fit)
    fit_trees = _method(fit_trees)
    compare_groups = _method(compare_groups)
    check = _method(check)
    pearson = _method(pearson)
    relatives = _method(relatives)
    correlogram = _method(correlogram)
    regress = _method(regress, arrays=True)
    pairwise = _method(pairwise)
    screen = _method(screen)

    increments = _method(increments)
    cycles = _method(cycles)
    flatten = _method(transforms.flatten, passes_on=True)
    collapse = _method(transforms.collapse, passes_on=True)
    subtree = _method(navigation.subtree, passes_on=True, arrays=True)
    tips = _method(navigation.tips, passes_on=True, arrays=True)
    prune = _method(navigation.prune, passes_on=True, arrays=True)
    ancestors = _method(navigation.ancestors, passes_on=True, arrays=True)
    common_ancestor = _method(navigation.common_ancestor, passes_on=True, arrays=True)
    select_lineages = _method(navigation.select_lineages, passes_on=True, arrays=True)
    validate = _method(schema.validate, passes_on=True)

    to_ete3 = _method(trees.to_ete3)
    to_newick = _method(trees.to_newick)
    to_treedata = _method(trees.to_treedata)
    to_geff = _method(trackers.to_geff)
    to_zarr = _method(store.to_zarr, passes_on=True)

    def to_table(self) -> pd.DataFrame:
        """Give one row per node, or per observation. `tc.from_table` gives the dataset back.

        A variable with further dims takes one column for each of their labels, as "level[gene1]".
        Attributes and dims travel in the table's `attrs`, which a CSV file does not keep.

        The result of a statistic gives one row per group, or per value of its main estimate.

        >>> import treecorr_xr as tc
        >>> fits = tc.simulate(0.5, lineages=3, seed=1).treecorr.fit(by="lineage")
        >>> fits.treecorr.to_table().columns[:4].tolist()
        ['lineage', 'rho', 'ci_low', 'ci_high']
        """
        if "statistic" in self._ds.attrs and "parent" not in self._ds.variables:
            return result_table(self._ds)
        return tables.to_table(schema.tree_shaped(self._ds))

    @property
    def plot(self) -> PlotAccessor:
        """Plots of the tree and of each statistic."""
        return PlotAccessor(self._ds)
