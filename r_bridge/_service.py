"""What the R package asks of Python. Each request arrives at `exchange`, as bytes."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import treecorr_xr as tc
from treecorr_xr._errors import listing, without_credentials
from treecorr_xr._increments.selection import numeric
from treecorr_xr._io import outputs
from treecorr_xr._io.r.values import RValue, named_list, strings
from treecorr_xr._io.r.vectors import elements
from treecorr_xr._messages import speaking
from treecorr_xr._model.cycles import SUMMARIES
from treecorr_xr._model.lifetimes import with_birth_time
from treecorr_xr._model.schema import FIELDS, numeric_variables
from treecorr_xr._model.two_valued import zero_and_one
from treecorr_xr._stats.regression import Columns

from . import _ape, _frames, _functions, _results
from ._sources import Options, Source, check_options, load
from ._vectors import from_array, to_option
from ._wire import decode, encode
from ._wording import R

PROTOCOL = 3
"""Raised whenever an older R package would misread a reply, or its requests would be misread."""


def exchange(content: bytes | bytearray) -> bytearray:
    """Answer an encoded request from R with an encoded list.

    The list has `value`, or else `error` and `type`, and always `warnings`.
    """
    with warnings.catch_warnings(record=True) as caught, ExitStack() as stack:
        warnings.simplefilter("always", tc.TreeCorrWarning)
        try:
            request = decode(content)
            action = to_option(request["action"])
            stack.enter_context(speaking(R(action)))
            value = encode(_answer(action, request))
            reply = {"value": RValue("raw", np.frombuffer(value, np.uint8))}
        except Exception as error:  # It is raised again in R.
            reply = {"error": strings(_message(error)), "type": strings(type(error).__name__)}
    reply["warnings"] = strings(*dict.fromkeys(str(warning.message) for warning in caught))
    return encode(named_list(reply))


def _message(error: Exception) -> str:
    """Give the text of an exception for R, with the type's name if it is an unexpected one."""
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, ValueError | TypeError | OSError | ImportError):
        text = str(error)
    else:
        text = f"Python's {type(error).__name__}: {error}"
    return text.replace("\0", "")


def _answer(action: str, request: RValue) -> RValue:
    """Check the protocol's version, convert the options, and run the handler of `action`."""
    if to_option(request["protocol"]) != PROTOCOL:
        raise ImportError(
            f"The R package treecorrxr does not fit treecorr-xr {tc.__version__} in Python. "
            "Install both from the same clone."
        )
    options = {name: _option(name, value) for name, value in request["options"].items()}
    usual = partial(_plot if action.startswith("plot_") else _statistic, action)
    return _SPECIAL.get(action, usual)(request["sources"].values, options)


def _option(name: str, value: RValue) -> Any:
    """Convert an R argument to Python.

    `edges` may be a data frame. In `edges` and `exclude`, the values of a repeated name are
    gathered in one list.
    """
    if value.inherits("data.frame"):
        if name != "edges":
            remedy = "Give it as `data`." if name == "traits" else "Give a vector or a list."
            raise ValueError(f"{name} takes no data frame. {remedy}")
        return _frames.to_pandas(value)
    if name not in ("edges", "exclude") or not (keys := value.attr("names")):
        return to_option(value)
    plain = value.values if value.kind == "list" else elements(value, name)[0].tolist()
    grouped: dict[str, list[Any]] = {}
    for key, item in zip(keys, plain, strict=True):
        item = to_option(item) if value.kind == "list" else item
        grouped.setdefault(key, []).extend(item if isinstance(item, list | tuple) else [item])
    return grouped


def _load(action: str, source: RValue, options: Options) -> Source:
    """Load one of R's sources as the dataset and the arguments for the request `action`."""
    loaded = load(source, options, _functions.options(action))
    of_all_pairs = action in ("pairwise", "screen", "plot_screen")
    return _many_variables(action, loaded) if of_all_pairs else loaded


def _statistic(name: str, sources: list[RValue], options: Options) -> RValue:
    """Call the accessor's method `name` on the first source, and convert its result for R."""
    source = _load(name, sources[0], options)
    result = getattr(source.ds.treecorr, name)(*source.variables, **source.options)
    if isinstance(result, pd.DataFrame):
        return _results.table(result.reset_index() if name == "check" else result)
    if name in ("pairwise", "screen"):
        return _results.matrices(result, source)
    return _results.reply(name, result, source)


def _options(sources: list[RValue], options: Options) -> RValue:
    """Name the options of the request `options["of"]`, without those for reading."""
    return strings(*_functions.options(options["of"]), "generations")


def _compare_groups(sources: list[RValue], options: Options) -> RValue:
    """Run `compare_groups`, with a factor's groups in its order and logical ones as TRUE, FALSE."""
    ds, variables, keywords, _ = source = _load("compare_groups", sources[0], options)
    if (by := keywords.get("by")) is None:
        raise ValueError('Say which group each node is in: by = "diet".')
    if isinstance(by, str) and by in ds.variables:
        labels = ds.variables[by]
        if labels.attrs.get("r_type") == "logical" or labels.dtype == bool:
            words = np.select([labels.values == 1, labels.values == 0], ["TRUE", "FALSE"], "")
            ds = ds.assign_coords({by: (labels.dims, words.astype(object))})
            if isinstance(keywords.get("groups"), list):
                keywords["groups"] = [str(label).upper() for label in keywords["groups"]]
        elif keywords.get("groups") is None and "levels" in labels.attrs:
            present = set(labels.values.ravel().tolist())
            levels = [level for level in labels.attrs["levels"] if level in present]
            keywords["groups"] = levels if len(levels) == 2 else None
    result = ds.treecorr.compare_groups(*variables, **keywords)
    return _results.reply("compare_groups", result, source)


def _regress(sources: list[RValue], options: Options) -> RValue:
    """Run `regress` on variables that are the response and the columns of R's model matrix.

    The options `terms` and `predictors` give each column's label and the predictor that it belongs
    to.
    """
    terms, predictors = options.pop("terms"), options.pop("predictors")
    ds, (y, *columns), keywords, _ = _load("regress", sources[0], options)
    x: dict[str, dict[str, str]] = {predictor: {} for predictor in predictors}
    for predictor, term, column in zip(predictors, terms, columns, strict=True):
        x[predictor][term] = str(column)
    return _results.regression(ds.treecorr.regress(y, [Columns(*i) for i in x.items()], **keywords))


def _report(sources: list[RValue], options: Options) -> RValue:
    """Run `report`, write any HTML file, and return the report's table and texts.

    The calls that it shows name the user's R objects if they can. Otherwise they name
    `report$data`, and the data are returned too.
    """
    file, knitting, names = (options.pop(key) for key in ("file", "knitting", "names"))
    if file is not None and not str(file).lower().endswith((".html", ".htm")):
        raise ValueError(f"The page is HTML, so the name {file!r} must end in .html.")
    _check_output(file, sources[0], options)
    ds, variables, keywords, _ = _load("report", sources[0], options)
    names = tuple(map(without_credentials, names)) if options.keys() <= keywords.keys() else ()
    with speaking(R("report", *names)):
        report = ds.treecorr.report(*variables, **keywords)
        if file is not None:
            report.to_html(file)
        parts = {
            "table": _results.table(report.table.reset_index(allow_duplicates=True)),
            "caveats": strings(*report.caveats),
            "methods": strings(report.methods),
            "text": strings(str(report)),
        }
        parts |= {"html": strings(report._repr_html_())} if knitting else {}
    return named_list(parts if names else parts | {"data": _frames.to_frame(ds)})


def _check_output(file: str | None, source: RValue, options: Options) -> None:
    """Check the output path `file` with `outputs.check`, against the files that are read."""
    read = [to_option(source["tree"])] if source["tree"].kind == "character" else []
    read += [options.get(name) for name in ("edges", "measurements", "traits")]
    outputs.check([file], [path for path in read if isinstance(path, str)])


def _many_variables(action: str, source: Source) -> Source:
    """Gather the variables into the single argument that `pairwise` and `screen` take.

    Without any, the numeric variables are taken. For `pairwise`, several are stacked along a dim.
    """
    ds, variables, keywords, used = source
    chosen = [*filter(None, variables)] or [str(v) for v in numeric_variables(ds) if v not in used]
    if not chosen:
        raise tc.TreeDataError("There is no numeric variable. Give the values as `data`.")
    matrices = [name for name in chosen if name in ds and set(ds[name].dims) - {"node", "time"}]
    if not (variables or matrices or action == "pairwise"):  # The formula was `~ .`.
        chosen += [name for name in _two_valued_text(ds, chosen[0]) if name not in used]
    if matrices and len(chosen) > 1:
        raise tc.TreeDataError(f"{listing(matrices)} is a matrix. Give it alone, or leave it out.")
    if action != "pairwise" or len(chosen) == 1:
        return source._replace(variables=[chosen if len(chosen) > 1 else chosen[0]])
    columns = {name: numeric(ds, name) for name in chosen}
    if len({column.dims for column in columns.values()}) > 1:
        raise tc.TreeDataError(
            f"Of {listing(chosen, 20)}, only some are series. Name variables of one kind."
        )
    matrix = xr.Dataset(columns).to_dataarray("variable")
    return Source(ds.assign(_variables=matrix), ["_variables"], keywords, used)


def _two_valued_text(ds: xr.Dataset, like: str) -> list[str]:
    """Name the text variables that have two values and the same dims as the variable `like`."""
    text = {str(k): v for k, v in ds.variables.items() if v.dtype == object and k not in FIELDS}
    return [k for k, v in text.items() if v.dims == ds.variables[like].dims and zero_and_one(v)]


def _compare(sources: list[RValue], options: Options) -> RValue:
    """Run `compare` on two sources, with the second's variables renamed as the first's."""
    for name, value in sources[0]["variables"].items():
        if len(value) > 1 and not {"names", "dimnames", "column_of"} & value.attrs.keys():
            raise tc.TreeDataError(
                f"{name} has no names, so it cannot serve both trees. Give each tree a column "
                "with its values, and name that column."
            )
    a, b = (_load("compare", source, options) for source in sources)
    # A vector may have had to give way to a column of its name in one of the two.
    names = {old: new for old, new in zip(b.names, a.names, strict=True) if old != new}
    second = b.ds.drop_vars(list(names.values()), errors="ignore").rename(names)
    result = tc.compare(a.ds, second, *a.variables, **a.options)
    return _results.reply("compare", result, a)


def _increments(sources: list[RValue], options: Options) -> RValue:
    """Return the increments as a data frame, with a row for each observation or contrast."""
    source = _load("increments", sources[0], options)
    steps = source.ds.treecorr.increments(**source.options)
    contrasts = "contrast" in steps.dims
    return _results.rows(steps, steps.data_vars) if contrasts else _frames.to_frame(steps)


def _lineages(sources: list[RValue], options: Options) -> RValue:
    """Read a source, and return it as a data frame with a row for each observation."""
    known = _functions.options(options.pop("of", ""))
    timed = options.pop("with_birth_time", False)
    ds = load(sources[0], options, known).ds
    return _frames.to_frame(with_birth_time(ds) if timed else ds)


def _node_means(sources: list[RValue], options: Options) -> RValue:
    """Return each node's means over time as a data frame.

    The column `n_obs` stays, by which the statistics know the cells that a movie cuts.
    """
    ds = load(sources[0], options).ds
    with np.errstate(invalid="ignore"):  # Opposite infinities have no mean.
        return _frames.to_frame(ds.mean("time") if "time" in ds.dims else ds)


def _cycles(sources: list[RValue], options: Options) -> RValue:
    """Run `cycles`, which gets every option that is not for reading, and return a data frame."""
    reading = _functions.reading_options()
    results = {key for key, value in options.items() if key not in reading or _is_cycle(key, value)}
    ds, _, keywords, _ = load(sources[0], options, results)
    named = {key: tuple(v) if isinstance(v, list) else v for key, v in keywords.items()}
    return _frames.to_frame(ds.treecorr.cycles(**named))


def _is_cycle(key: str, value: object) -> bool:
    """Tell whether an option asks `cycles` for a summary, as `length = c("size", "first")` does.

    Its name alone cannot tell, since a reader may have an option of that name.
    """
    if isinstance(value, list | tuple):
        return len(value) == 2 and value[1] in SUMMARIES
    return isinstance(value, str) and value == "duration" and key != "time"


def _phylo(sources: list[RValue], options: Options) -> RValue:
    ds = load(sources[0], options, {"variables"}).ds
    return _ape.write(ds, options.get("variables", True))


def _pair(sources: list[RValue], options: Options) -> RValue:
    a, b = (_load("pair", source, options) for source in sources)
    return _frames.to_frame(tc.pair(a.ds, b.ds, **a.options))


def _simulate(sources: list[RValue], options: Options) -> RValue:
    """Run `simulate`, with any source as `like`, and return a data frame."""
    check_options(options, _functions.options("simulate"), ())
    for name in ("marginal", "noise", "age_trend", "frames"):  # R may write a pair as a vector.
        if isinstance(options.get(name), list):
            options[name] = tuple(options[name])
    if sources:
        options["like"] = load(sources[0], {}).ds
    return _frames.to_frame(tc.simulate(**options))


def _describe(sources: list[RValue], options: Options) -> RValue:
    """Return a source's number of nodes and the names of its variables."""
    ds = load(sources[0], options).ds
    return named_list(
        {"n_nodes": from_array([ds.sizes["node"]]), "variables": strings(*map(str, ds.data_vars))}
    )


def _write_store(sources: list[RValue], options: Options) -> RValue:
    source = _load("write_store", sources[0], options)
    source.ds.treecorr.to_zarr(**source.options)
    return RValue("NULL")


def _plot(action: str, sources: list[RValue], options: Options) -> RValue:
    """Save a plot to `file`, or give its pixels as R's `nativeRaster` holds them."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    file, width, height, dpi = (options.pop(key) for key in ("file", "width", "height", "dpi"))
    _check_output(file, sources[0], options)
    ds, variables, keywords, _ = _load(action, sources[0], options)
    figure = Figure(figsize=(width, height), dpi=dpi, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    draw = getattr(ds.treecorr.plot, action.removeprefix("plot_"))
    draw(*variables, ax=figure.add_subplot(), **keywords)
    if file is not None:
        figure.savefig(file)
        return RValue("NULL")
    canvas.draw()  # type: ignore[no-untyped-call]
    pixels = np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
    attrs = {"dim": RValue("integer", pixels.shape[:2]), "class": strings("nativeRaster")}
    return RValue("integer", pixels.view("<i4").ravel(), attrs | {"channels": from_array([4])})


_SPECIAL: dict[str, Callable[[list[RValue], Options], RValue]] = {
    "ready": lambda sources, options: from_array([True]),
    "regress": _regress,
    "report": _report,
    "compare_groups": _compare_groups,
    "options": _options,
    "compare": _compare,
    "increments": _increments,
    "lineages": _lineages,
    "node_means": _node_means,
    "cycles": _cycles,
    "phylo": _phylo,
    "pair": _pair,
    "simulate": _simulate,
    "describe": _describe,
    "write_store": _write_store,
}
"""The requests that need more than their row of `_functions.FUNCTIONS`, or have none."""
