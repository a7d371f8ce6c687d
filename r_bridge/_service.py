"""What the R package asks of Python. Both carriers call `exchange`, and nothing here needs rpy2."""

import inspect
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

import treecorr_xr as tc
from treecorr_xr._accessor import PlotAccessor, TreeCorrAccessor

from . import _ape, _frames
from ._sources import Options, check_options, keywords, load
from ._vectors import from_array, named_list, strings, to_option
from ._wire import RValue, decode, encode

PROTOCOL = 1
"""Raised whenever an older R package would misread a reply, or its requests would be misread."""


def exchange(request: bytes | bytearray) -> bytearray:
    """Answer a request with a value or an error, and the warnings on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tc.TreeCorrWarning)
        try:
            reply = {"value": RValue("raw", np.frombuffer(encode(_answer(request)), np.uint8))}
        except Exception as error:  # It is raised again in R.
            reply = {"error": strings(_message(error)), "type": strings(type(error).__name__)}
    reply["warnings"] = strings(*dict.fromkeys(str(warning.message) for warning in caught))
    return bytearray(encode(named_list(reply)))


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, ValueError | TypeError | OSError | ImportError):
        text = str(error)
    else:
        text = f"Python's {type(error).__name__}: {error}"
    return text.replace("\0", "")


def _answer(content: bytes | bytearray) -> RValue:
    request = decode(bytes(content))
    if to_option(request["protocol"]) != PROTOCOL:
        raise ImportError(
            f"The R package treecorrxr does not fit treecorr-xr {tc.__version__} in Python. "
            "Install both from the same clone."
        )
    options = {name: to_option(value) for name, value in request["options"].items()}
    return _ACTIONS[to_option(request["action"])](request["sources"].values, options)


def _own(function: Callable[..., Any], options: Options) -> tuple[set[str], Options]:
    """Name a function's options and pick those given. Its `**options` are `delta_theta`'s."""
    known = keywords(function)
    if any(p.kind == p.VAR_KEYWORD for p in inspect.signature(function).parameters.values()):
        known |= keywords(TreeCorrAccessor.delta_theta)
    known -= {"ds", "a", "b", "x", "y", "var", "ax"}
    return known, {name: value for name, value in options.items() if name in known}


def _result(result: xr.Dataset | xr.DataArray) -> RValue:
    """Give the values per group as one table, and those per generation as another."""
    result = (result.to_dataset() if isinstance(result, xr.DataArray) else result).compute()
    detailed = [name for name, v in result.data_vars.items() if "generation" in v.dims]
    tables = {"table": _frames.result_table(result.drop_vars(detailed))}
    if detailed:
        details = result[detailed].transpose(..., "generation")
        tables["generations"] = _frames.result_table(details.reset_coords(drop=True))
    return named_list(tables)


def _statistic(name: str, sources: list[RValue], options: Options) -> RValue:
    method = getattr(TreeCorrAccessor, name)
    known, own = _own(method, options)
    ds, variables = load(sources[0], options, known)
    return _result(getattr(ds.treecorr, name)(*variables, **own))


def _compare(sources: list[RValue], options: Options) -> RValue:
    known, own = _own(tc.compare, options)
    for name, value in sources[0]["variables"].items():
        if value.kind in ("integer", "double") and not {"names", "dimnames"} & value.attrs.keys():
            raise tc.TreeDataError(
                f"{name} has no names, so it cannot serve both trees. Give each tree a column "
                "with its own values, and name that column."
            )
    a, b = (load(source, options, known) for source in sources)
    # A vector may have had to give way to a column of its name in one of the two.
    names = {old: new for old, new in zip(b.variables, a.variables, strict=True) if old != new}
    second = b.ds.drop_vars(list(names.values()), errors="ignore").rename(names)
    return _result(tc.compare(a.ds, second, *a.variables, **own))


def _increments(sources: list[RValue], options: Options) -> RValue:
    known, own = _own(TreeCorrAccessor.increments, options)
    steps = load(sources[0], options, known).ds.treecorr.increments(**own)
    return _frames.result_table(steps) if "contrast" in steps.dims else _frames.to_frame(steps)


def _lineages(sources: list[RValue], options: Options) -> RValue:
    return _frames.to_frame(load(sources[0], options).ds)


def _node_means(sources: list[RValue], options: Options) -> RValue:
    ds = load(sources[0], options).ds
    with np.errstate(invalid="ignore"):  # Opposite infinities have no mean.
        return _frames.to_frame(ds.mean("time") if "time" in ds.dims else ds)


def _phylo(sources: list[RValue], options: Options) -> RValue:
    ds = load(sources[0], options, {"variables"}).ds
    return _ape.write(ds, options.get("variables", True))


def _pair(sources: list[RValue], options: Options) -> RValue:
    known, own = _own(tc.pair, options)
    a, b = (load(source, options, known).ds for source in sources)
    return _frames.to_frame(tc.pair(a, b, **own))


def _simulate(sources: list[RValue], options: Options) -> RValue:
    check_options(options, keywords(tc.simulate), ())
    if isinstance(options.get("marginal"), list):
        options["marginal"] = tuple(options["marginal"])
    if sources:
        options["like"] = load(sources[0], {}).ds
    return _frames.to_frame(tc.simulate(**options))


def _describe(sources: list[RValue], options: Options) -> RValue:
    ds = load(sources[0], options).ds
    return named_list(
        {"n_nodes": from_array([ds.sizes["node"]]), "variables": strings(*map(str, ds.data_vars))}
    )


def _write_store(sources: list[RValue], options: Options) -> RValue:
    known, own = _own(TreeCorrAccessor.to_zarr, options)
    load(sources[0], options, known).ds.treecorr.to_zarr(**own)
    return RValue("NULL")


def _plot(name: str, sources: list[RValue], options: Options) -> RValue:
    """Save a plot to `file`, or give its pixels as R's `nativeRaster` holds them."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    file, width, height, dpi = (options.pop(key) for key in ("file", "width", "height", "dpi"))
    known, own = _own(getattr(PlotAccessor, name), options)
    ds, variables = load(sources[0], options, known)
    figure = Figure(figsize=(width, height), dpi=dpi, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    getattr(ds.treecorr.plot, name)(*variables, ax=figure.add_subplot(), **own)
    if file is not None:
        figure.savefig(file)
        return RValue("NULL")
    canvas.draw()  # type: ignore[no-untyped-call]
    pixels = np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
    attrs = {
        "dim": RValue("integer", pixels.shape[:2]),
        "class": strings("nativeRaster"),
        "channels": RValue("integer", [4]),
    }
    return RValue("integer", pixels.view("<i4").ravel(), attrs)


_ACTIONS: dict[str, Callable[[list[RValue], Options], RValue]] = {
    **{n: partial(_statistic, n) for n in ("delta_theta", "test", "fit", "pearson")},
    **{f"plot_{name}": partial(_plot, name) for name in ("angle", "tree", "generations")},
    "ready": lambda sources, options: from_array([True]),
    "compare": _compare,
    "increments": _increments,
    "lineages": _lineages,
    "node_means": _node_means,
    "phylo": _phylo,
    "pair": _pair,
    "simulate": _simulate,
    "describe": _describe,
    "write_store": _write_store,
}
