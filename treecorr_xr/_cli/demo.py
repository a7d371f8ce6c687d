"""Simulate a lineage with a known correlation, measure it, and draw it."""

import argparse

from .._simulate import simulate
from . import picture, report

_RHO, _GENERATIONS = 0.9, 8


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="default: 1")
    parser.add_argument("--plot", metavar="FILE", help="draw the result, as .png, .pdf or .svg")


def run(args: argparse.Namespace) -> int:
    if args.plot:
        picture.check_name(args.plot)
    ds = simulate(_RHO, _GENERATIONS, seed=args.seed)
    print(f"Simulated a lineage of {ds.sizes['node']} cells with ρ = {_RHO}.", flush=True)
    report.show(report.merged(ds.treecorr.test(seed=args.seed), ds.treecorr.fit()))
    if args.plot:
        picture.draw(ds, "x", "y", args.plot, {}, {}, "exponential")
        print(f"The picture is in {args.plot}")
    return 0
