"""Measure how closely two quantities rise and fall together along the trees of a file.

Two files are paired by the names of their nodes: x comes from the first and y from the second.
"""

import argparse
from collections.abc import Hashable
from typing import Any

import xarray as xr

from .._codes import SUMMARY
from .._errors import listing
from .._increments.options import CENTRES, METHODS, AngleOptions
from .._increments.selection import choose_pair
from .._io.formats import recognise
from .._model.pair import pair
from .._stats.angle.delta_theta import Angle, tidy
from .._stats.angle.test import AngleTest
from .._stats.checks.analysis import analyse
from .._stats.correlation.likelihood import PATTERNS
from .._stats.correlation.model import Fit, Model
from . import angle_results, inputs, picture, variables
from .variables import prepared, spelling

_WEDGE = ("alpha", "tau", "sigma", "centres", "sign", "summary", "outside")


def configure(parser: argparse.ArgumentParser) -> None:
    variables.add(parser, "file", "-x")
    variables.add(parser, "-y", help="the second variable; with two files, by default -x")
    add = parser.add_argument
    add("second", nargs="?", metavar="FILE2", help="a lineage to pair it with")
    add("--test", action="store_true", help="add a p-value and a 95%% interval")
    add("--fit", action="store_true", help="add the most likely correlation rho")
    add("--noise", action="store_true", help="fit rho apart from noise that is not inherited")
    add("--reverting", action="store_true", help="fit rho for values that return to a mean")
    variables.add(parser, "--by", "--plot", "--json", "--output")

    add = (group := parser.add_argument_group("increments")).add_argument
    variables.add(group, "--log", "--cycles")
    add("--mean", action="store_true", help="or the mean of each series, even of cut cells")
    variables.add(group, "--given", "--no-division", "--brownian")
    add("--increments", choices=METHODS, default="auto", help="auto takes contrasts of tip data")
    add("--normalize", choices=("generation", "pooled", "none"), help="default: generation")

    add = parser.add_argument_group("the angle").add_argument
    add("--sign", choices=("1", "-1", "auto"), help="-1 measures a negative correlation")
    add("--alpha", type=float, help="the share of points that a window leaves out (default: 0.05)")
    add("--tau", type=float, help="the spacing of the generations' centres (default: 0.1)")
    add("--sigma", type=float, help="the deviation that increments are scaled to (default: 1)")
    add("--centres", choices=CENTRES, help="default: tables")
    add("--summary", choices=tuple(SUMMARY), help="of the windows' widths (default: mean)")
    add("--outside", choices=("keep", "drop"), help="points outside the first quadrant")

    add = (group := parser.add_argument_group("--test and --fit")).add_argument
    add("--resamples", type=int, metavar="N", help="default: 999")
    variables.add(group, "--seed")
    add("--damping", choices=PATTERNS, help="how rho fades by generation (default: exponential)")
    add("--errors", nargs=2, metavar=("X", "Y"), help="the known standard errors of x and y")
    add("--interval", choices=("robust", "profile"), help="of rho (default: robust)")
    inputs.configure(parser)
    inputs.configure_pairing(parser)


def run(args: argparse.Namespace) -> int:
    args.fit = args.fit or args.noise or args.reverting or args.errors is not None
    _check(args)
    ds, x, y = _load(args)
    if args.by == "generation" and (args.fit or args.plot):
        args.by = "node_generation"  # The fit has a dim of that name.
    further = {*ds.variables[x].dims, *ds.variables[y].dims} - {"node", "time"}
    if args.plot and further:
        raise ValueError(f"--plot shows one pair, but there are many along {listing(further)}.")
    steps: dict[str, Any] = {
        "increments": args.increments,
        "division": not args.no_division,
        "brownian": args.brownian,
        "given": [spelling(ds, name) for name in args.given or ()],
    }
    if args.normalize is not None:
        steps["normalize"] = None if args.normalize == "none" else args.normalize
    wedge = {name: getattr(args, name) for name in _WEDGE if getattr(args, name) is not None}
    if wedge.get("sign") in ("1", "-1"):
        wedge["sign"] = int(wedge["sign"])
    model = Model(
        args.damping or "exponential",
        normalize=steps.get("normalize", "auto"),
        interval=args.interval or "robust",
        noise=args.noise,
        reverting=args.reverting,
        errors=args.errors and tuple(args.errors),
    )
    result = _measure(ds, x, y, args, steps | wedge, model)
    angle_results.show(result, args)
    if args.plot:
        # The plot by generation shows the increments, which a state-space fit does not follow.
        damping = None if model.state_space else model.damping
        picture.draw(ds, x, y, args.plot, steps | {"by": args.by}, wedge, damping)
    return 0


def _measure(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable,
    args: argparse.Namespace,
    keywords: dict[str, Any],
    model: Model,
) -> xr.Dataset:
    if not (args.test or args.fit):
        angle = ds.treecorr.delta_theta(x, y, by=args.by, **keywords)
        return angle_results.merged(angle.to_dataset(promote_attrs=True), None)
    options = AngleOptions.parse(keywords)
    fit = Fit(options, model) if args.fit else None
    if args.test:
        n_resamples = 999 if args.resamples is None else args.resamples
        test = AngleTest.of(options, n_resamples, model.confidence, args.seed)
        done = analyse(ds, x, y, args.by, test, fit)
    else:
        done = analyse(ds, x, y, args.by, Angle(options), fit, skip=["sign"])
    return angle_results.merged(tidy(done.angle, options), done.fit if args.fit else None)


def _check(args: argparse.Namespace) -> None:
    """Refuse flags that would do nothing, before any work."""
    if args.resamples is not None and not args.test:
        raise ValueError("--resamples applies only with --test.")
    if args.damping and not (args.fit or args.plot):
        raise ValueError("--damping applies only with --fit or --plot.")
    if args.interval and not args.fit:
        raise ValueError("--interval applies only with --fit.")
    if args.mean and args.cycles:
        raise ValueError("Give --cycles or --mean, not both.")
    if args.errors and (args.log or args.mean or args.cycles or args.second):
        raise ValueError(
            "--errors holds for the values as they stand in one file, so it cannot go with --log, "
            "--mean, --cycles or a second file. Use --noise, which finds the errors' size."
        )


def _load(args: argparse.Namespace) -> tuple[xr.Dataset, Hashable, Hashable]:
    if args.second is None:
        ds = variables.load(args)
        x, y = choose_pair(ds, args.x, args.y)
        return prepared(ds, [x, y], args, args.file), x, y
    variables.check(args)
    if args.x is None and args.y is None:
        raise ValueError("With two files, name the variable with -x, and with -y if they differ.")
    formats = (recognise(path, vars(args)) for path in (args.file, args.second))
    if not (args.node or args.format) and list(formats) == ["tree", "table"]:
        raise ValueError(f"To join a table to a tree, give it as --traits {args.second}")
    a, b = inputs.load_two(args.file, args.second, args)
    x, y = spelling(a, args.x or args.y), spelling(b, args.y or args.x)
    # Each cell's mean is that of its whole series, so it is taken before pairing.
    a, b = prepared(a, [x], args, args.file), prepared(b, [y], args, args.second)
    if args.align and not ("time" in a.dims and "time" in b.dims):
        raise ValueError("--align applies only where both files hold series, and without --mean.")
    return pair(a, b, align=args.align or "age"), f"{x}_a", f"{y}_b"
