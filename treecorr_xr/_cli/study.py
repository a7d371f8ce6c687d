"""Repeat the simulation study of the paper (Mao, Fan and Hu, section 5).

Each cell is the share of trials in which a tree with correlation rho + eta gets a smaller angle
than one with rho. The published share stands beside it.
"""

import argparse
from pathlib import Path

from .. import study
from .._increments.options import CENTRES
from .._io import outputs
from .._io.tables import write_csv
from .._simulate.marginals import MARGINALS
from .._stats.correlation.likelihood import PATTERNS
from ..study._run import ETA, RHO
from ..study._trials import STATISTICS


def configure(parser: argparse.ArgumentParser) -> None:
    tables = parser.add_argument_group("which tables (each flag takes one or more values)")
    for flag, choices, default in (
        ("--marginal", (*MARGINALS, "all"), ["gaussian"]),
        ("--parameters", ("same", "different"), ["same", "different"]),
        ("--normalized", ("yes", "no"), ["yes", "no"]),
        ("--damping", PATTERNS, ["exponential"]),
    ):
        text = f"{', '.join(choices)} (default: {' '.join(default)})"
        tables.add_argument(
            flag, nargs="+", choices=choices, default=default, metavar="NAME", help=text
        )
    tables.add_argument("--rho", nargs="+", type=float, default=RHO, help="default: 0.1 to 0.9")
    tables.add_argument("--eta", nargs="+", type=float, default=ETA, help="default: 0.05 to 0.85")

    design = parser.add_argument_group("design")
    for flag, number, text in (
        ("--trials", 1000, "pairs of trees per proportion"),
        ("--repeats", 10, "proportions per cell; the paper has 100"),
        ("--generations", 7, "levels of the binary tree"),
        ("--bins", 10, "bins of equal_width and equal_frequency"),
        ("--seed", 0, "of the random numbers"),
    ):
        design.add_argument(
            flag, type=int, default=number, metavar="N", help=f"{text} (default: {number})"
        )
    design.add_argument(
        "--statistic", choices=STATISTICS, default="delta_theta", help="default: delta_theta"
    )
    design.add_argument("--centres", choices=CENTRES, help="default: tables")

    output = parser.add_argument_group("output")
    output.add_argument("--summary", action="store_true", help="print one line per table only")
    output.add_argument("--csv", type=Path, metavar="FILE", help="also write every cell to FILE")
    output.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    output.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: in a terminal)",
    )


def run(args: argparse.Namespace) -> int:
    if args.centres and args.statistic != "delta_theta":
        raise ValueError("--centres belongs to --statistic delta_theta. Leave out one of them.")
    if args.csv:
        outputs.check([str(args.csv)], [])
        if args.csv.expanduser().exists() and not args.overwrite:
            raise ValueError(f"{args.csv} exists. Choose another name, or add --overwrite.")
    passed = "parameters damping rho eta trials repeats generations bins statistic seed progress"
    result = study.run(
        args.marginal,
        normalized=[answer == "yes" for answer in args.normalized],
        **{name: getattr(args, name) for name in passed.split()},
        **({"centres": args.centres} if args.centres else {}),
    )
    try:
        if args.csv:
            cells = result.to_dataframe().dropna(subset="proportion").reset_index()
            write_csv(cells.round(6), args.csv)
    finally:  # A file that cannot be written must not cost the run.
        print(study.report(result, tables=not args.summary))
    return 0
