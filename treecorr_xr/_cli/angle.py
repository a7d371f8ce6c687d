"""`angle`, which measures, tests and fits the correlation of two variables, and `demo`."""

import math
from collections.abc import Hashable, Iterator
from itertools import product
from typing import Any

import click
import xarray as xr

from .._errors import listing
from .._increments.selection import choose_pair, numeric
from .._io.formats import options_of, read, recognise
from .._model.pair import pair
from .._simulate import simulate
from . import inputs, output
from .flags import READING, Args, shared
from .subcommand import FILE, command

_MAIN = shared("-x -y") | {
    "--fit": "Estimate the correlation ρ, with a 95% interval and a p-value.",
    "--test": "Test the angle against independence, and give its 95% interval.",
    **shared("--given --log --by --plot --output --json"),
}
_PREPARING = shared("--cycles") | {
    "--mean": "Give each cell the mean of its series, even if the movie cuts it short.",
    "--align age|fraction": "Match two files' series by age (default) or by share of the cycle.",
}
_MODEL = {
    "--model auto|paper": "By default the model suits the data. paper is that of Mao, Fan and Hu.",
    "--noise/--no-noise": "Allow for noise that is not inherited, such as measurement error.",
    "--reverting/--no-reverting": "Let the values return to a mean.",
    "--errors NAME NAME": "The known standard errors of x and y.",
    "--damping exponential|linear|constant": "How ρ fades from generation to generation.",
    "--interval robust|profile": "How the interval of ρ is found (default: robust).",
}
_TEST = {"--resamples N": "The number of resamples (default: 999).", **shared("--seed")}
_STEPS = shared("--division --brownian") | {
    "--increments auto|difference|ratio|raw|contrasts": "auto takes contrasts if only tips have "
    "values, and otherwise differences.",
    "--normalize generation|pooled|none": "Which increments share a mean and a deviation.",
}
_WEDGE = {
    "--sign 1|-1|auto": "-1 measures a negative correlation.",
    "--alpha X": "The share of the points that a window leaves out (default: 0.05).",
    "--tau X": "The spacing of the generations' centres (default: 0.1).",
    "--sigma X": "The deviation that increments are scaled to (default: 1).",
    **shared("--centres"),
    "--summary mean|median|min": "How the windows' widths are combined (default: mean).",
    "--outside keep|drop": "What becomes of points outside the first quadrant.",
}
_SECTIONS = {
    "Main options": _MAIN,
    "Preparing the values": _PREPARING,
    "Overriding the automatic model of --fit": _MODEL,
    "Options of --test": _TEST,
    "Increments (the changes along the branches)": _STEPS,
    "The angle": _WEDGE,
}

_MOST_DRAWN_NODES = 200_000


@command(FILE, click.Argument(["file2"], required=False), sections=_SECTIONS | READING)
def angle(args: Args) -> None:
    """Measure, test and fit the correlation of two variables.

    Two files are paired by the names of their nodes: x comes from the first and y from the second.
    """
    _check(args)
    if args.file2:
        ds, x, y = _load_two(args)
    else:
        x, y = choose_pair(ds := inputs.load(args), args.x, args.y)
        ds = inputs.prepared(ds, [x, y], args)
    if args.by == "generation" and (args.fit or args.plot):
        args.by = "node_generation"  # A fit has a dimension called generation.
    further = {*numeric(ds, x).dims, *numeric(ds, y).dims} - {"node", "time"} if args.plot else ()
    if further:
        raise ValueError(f"--plot shows one pair, but there are many along {listing(further)}.")
    steps, wedge = _options(args)
    if args.test:
        result = ds.treecorr.test(x, y, **steps, **wedge, **args.typed(["model"], _TEST))
    else:
        result = ds.treecorr.delta_theta(x, y, **steps, **wedge).to_dataset(promote_attrs=True)
    result, fit = result.compute(), None
    if args.fit:
        fit = ds.treecorr.fit(x, y, **steps, **args.typed(_MODEL)).compute()
    _show(result, fit, args)
    if args.plot:
        _draw(ds, x, y, args)


@command(sections={"Options": shared("--seed --plot")})
def demo(args: Args) -> None:
    """Simulate a lineage with a known correlation, and measure it."""
    seed = 1 if args.seed is None else args.seed
    ds = simulate(0.9, 8, seed=seed)
    print(f"Simulated a lineage of {ds.sizes['node']} cells with ρ = 0.9.", flush=True)
    test, fit = ds.treecorr.test(seed=seed, model="paper"), ds.treecorr.fit(model="paper")
    print(*filter(None, _sentences(test, fit)), sep="\n")
    if args.plot:
        _draw(ds, "x", "y", args)
        print(f"The picture is in {args.plot}")


def _check(args: Args) -> None:
    """Refuse flags that would do nothing or contradict each other."""
    args.fit = args.fit or bool(args.typed(["noise", "reverting", "errors"]))
    for flag, value, applies, needed in [
        ("--resamples", args.n_resamples, args.test, "--test"),
        ("--model", args.model, args.fit or args.test, "--fit or --test"),
        ("--damping", args.damping, args.fit or args.plot, "--fit or --plot"),
        ("--interval", args.interval, args.fit, "--fit"),
        ("--align", args.align, args.file2, "two files"),
    ]:
        if value is not None and not applies:
            raise ValueError(f"{flag} applies only with {needed}.")
    if args.mean and args.cycles is not None:
        raise ValueError("Give --cycles or --mean, not both.")
    if args.errors and args.typed(["log", "mean", "cycles", "file2"]):
        raise ValueError(
            "--errors holds for the values as they stand in one file, so it cannot go with --log, "
            "--mean, --cycles or a second file. Use --noise, which estimates the errors' size."
        )


def _options(args: Args) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the library's options for the increments, and those for the angle."""
    steps, wedge = args.typed(_STEPS, ["given", "by"]), args.typed(_WEDGE)
    if steps.get("normalize") == "none":
        steps["normalize"] = None
    if wedge.get("sign") in ("1", "-1"):
        wedge["sign"] = int(args.sign)
    return steps, wedge


def _load_two(args: Args) -> tuple[xr.Dataset, Hashable, Hashable]:
    """Read and pair two files. A flag for reading need only apply to one of them."""
    if args.x is None and args.y is None:
        raise ValueError("With two files, name the variable with -x, and with -y if they differ.")
    paths, names = [args.file, args.file2], [args.x or args.y, args.y or args.x]
    formats = [args.format or recognise(path, inputs.reading_options(args, 0, 2)) for path in paths]
    if formats == ["tree", "table"] and not (args.node or args.format):
        raise ValueError(f"To join a table to a tree, give it as --traits {args.file2}")
    parts = []
    for k in range(2):
        for_other = set(options_of(formats[1 - k])) - set(options_of(formats[k]))
        options = inputs.reading_options(args, k, 2)
        ds = read(paths[k], **{key: options[key] for key in options.keys() - for_other})
        names[k] = inputs.spelling(ds, names[k])
        numeric(ds, names[k])
        parts.append(inputs.prepared(ds, [names[k]], args))
    if args.align and not all("time" in part.dims for part in parts):
        raise ValueError("--align applies only where both files hold series, and without --mean.")
    return pair(parts[0], parts[1], **args.typed(["align"])), f"{names[0]}_a", f"{names[1]}_b"


def _show(result: xr.Dataset, fit: xr.Dataset | None, args: Args) -> None:
    """Print or write the angle's results, with those of the `fit`, if any, as further columns."""
    counts = [name for name in ("n_used", "n_dropped", "sign") if name in result.coords]
    table = result.reset_coords(counts)[[*result.data_vars, *counts]]
    if fit is not None:
        table.attrs = fit.attrs | result.attrs
        table.attrs |= {f"rho_{k}": v for k, v in fit.attrs.items() if table.attrs[k] != v}
        for name, values in fit.data_vars.items():
            if name in ("ci_low", "ci_high", "pvalue"):
                table[f"rho_{name}"] = values.variable
            elif name in ("rho", "aic") or str(name).startswith(("noise", "half_life")):
                table[name] = values.variable
            elif str(name).startswith("inheritance"):
                for (i, to), (j, of) in product(enumerate("xy"), repeat=2):
                    column = str(name).replace("inheritance", f"inheritance_{of}_to_{to}")
                    table[column] = values.variable.isel(to=i, of=j)
    rows, sentences = output.rows(table, list(table.data_vars)), _sentences(result, fit)
    output.show(rows, table.attrs, args, None if table.dims else sentences, one_row=not table.dims)


def _sentences(result: xr.Dataset, fit: xr.Dataset | None) -> Iterator[str]:
    """Describe one angle, with its test and its fit if there are any."""
    attrs = result.attrs
    dropped = f" ({result.n_dropped:d} dropped)" if result.n_dropped else ""
    given = f", given {attrs['given']}" if attrs.get("given") else ""
    steps = f"{result.n_used:d} increments of {attrs['x']} and {attrs['y']}"
    yield f"Δθ = {result.delta_theta:.2f}° from {steps}{given}{dropped}"
    if "sign" in result.variables:
        yield f"The correlation is {'positive' if result.sign > 0 else 'negative'}."
    chance = "Add --test to see what chance alone would give."
    if "pvalue" in result:
        chance = f"Independent increments would give about {result.null_mean:.1f}°."
        yield f"95% interval: {result.ci_low:.2f}° to {result.ci_high:.2f}°"
        yield f"p = {result.pvalue:.3g} against independence, from {attrs['n_resamples']} resamples"
        yield attrs.get("description", "")
    if fit is not None:
        yield from _fit_sentences(fit)
    yield f"A smaller angle is a stronger correlation. {chance}"


def _fit_sentences(fit: xr.Dataset) -> Iterator[str]:
    """Give the lines that the command prints for one fit."""
    names = {key: fit.attrs[key] for key in "xy"}
    interval = f"{fit.ci_low:.3f} to {fit.ci_high:.3f}"
    yield f"ρ = {fit.rho:.3f}, 95% interval {interval}, p = {fit.pvalue:.2g}"
    yield fit.attrs.get("description", "")
    if "noise_share_x" in fit and math.isfinite(fit.noise_share_x):
        share_x, share_y = f"{fit.noise_share_x:.0%}", f"{fit.noise_share_y:.0%}"
        yield f"Noise is {share_x} of the variance of {names['x']} and {share_y} of {names['y']}."
    unit = "in units of time" if fit.attrs.get("brownian") else "steps"
    unit = "in branch lengths" if fit.attrs.get("model") in ("tips", "individuals") else unit
    for key, name in names.items():
        if math.isfinite(fit.get(f"half_life_{key}", math.nan)):
            value, low, high = (fit[f"half_life_{key}{end}"] for end in ("", "_low", "_high"))
            yield f"The half-life of {name} is {value:.3g} ({low:.3g} to {high:.3g}) {unit}."


def _draw(ds: xr.Dataset, x: Hashable, y: Hashable, args: Args) -> None:
    """Draw the wedge, the correlation by generation and, unless it is huge, the tree."""
    steps, wedge = _options(args)
    with_tree = ds.sizes["node"] <= _MOST_DRAWN_NODES
    with output.figure(args.plot, 17 if with_tree else 12, 5.5, 3 if with_tree else 2) as axes:
        ds.treecorr.plot.angle(x, y, ax=axes[0], **steps, **wedge)
        ds.treecorr.plot.generations(x, y, ax=axes[1], **steps, **args.typed(["damping"]))
        if with_tree:
            ds.treecorr.plot.tree(x, ax=axes[2])
