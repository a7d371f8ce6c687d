"""The library's functions that R has, and the options that each takes.

A new statistic or plot needs only its row here, and its function in the R package.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import treecorr_xr as tc
from treecorr_xr._accessor import PlotAccessor as Plots
from treecorr_xr._accessor import TreeCorrAccessor as Methods
from treecorr_xr._errors import ANY_KEYWORD, keywords_of
from treecorr_xr._io.formats import FORMATS, options_of


class Function(NamedTuple):
    """A function of the library, and its name in the R package."""

    python: Callable[..., Any]
    r_name: str


FUNCTIONS = {
    "fit": Function(Methods.fit, "fit_correlation"),
    "test": Function(Methods.test, "delta_theta_test"),
    "delta_theta": Function(Methods.delta_theta, "delta_theta"),
    "pearson": Function(Methods.pearson, "pearson_increments"),
    "compare": Function(tc.compare, "compare_correlations"),
    "fit_trees": Function(Methods.fit_trees, "fit_trees"),
    "compare_groups": Function(Methods.compare_groups, "compare_groups"),
    "check": Function(Methods.check, "check_correlation"),
    "regress": Function(Methods.regress, "regress"),
    "correlogram": Function(Methods.correlogram, "correlogram"),
    "relatives": Function(Methods.relatives, "correlate_relatives"),
    "pairwise": Function(Methods.pairwise, "pairwise_angles"),
    "screen": Function(Methods.screen, "screen_traits"),
    "increments": Function(Methods.increments, "tree_increments"),
    "cycles": Function(Methods.cycles, "cell_cycles"),
    "plot_angle": Function(Plots.angle, "plot_angle"),
    "plot_tree": Function(Plots.tree, "plot_lineage"),
    "plot_generations": Function(Plots.generations, "plot_generations"),
    "plot_relatives": Function(Plots.relatives, "plot_relatives"),
    "plot_correlogram": Function(Plots.correlogram, "plot_correlogram"),
    "plot_screen": Function(Plots.screen, "plot_screen"),
    "report": Function(Methods.report, "tree_report"),
    "pair": Function(tc.pair, "pair_lineages"),
    "simulate": Function(tc.simulate, "simulate_lineages"),
    "write_store": Function(Methods.to_zarr, "write_store"),
}
"""By the name of R's request. Advice for an option names the first function that takes it."""

_OPERANDS = {"a", "b", "x", "y", "var", "ax", ANY_KEYWORD}


def options(action: str) -> set[str]:
    """Return the names of the options of the request `action`, such as "fit". It may have none."""
    return set(keywords_of(FUNCTIONS[action].python)) - _OPERANDS if action in FUNCTIONS else set()


@functools.cache
def reading_options() -> frozenset[str]:
    """Return the options of all readers."""
    return frozenset({"format"}.union(*map(options_of, FORMATS)))


def r_function_with(option: str) -> str | None:
    """Return the name of the first R function that takes an option."""
    return next((f.r_name for action, f in FUNCTIONS.items() if option in options(action)), None)
