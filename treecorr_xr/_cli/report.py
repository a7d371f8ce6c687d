"""Answer five questions about two variables, with the analysis that suits the kind of data.

Do they change together, how strongly, is y higher where x is, and how much of each is inherited?
The page that --output writes adds figures, a Methods paragraph, and the command for each number.
"""

import argparse

from .._increments.selection import choose_pair
from . import inputs, variables


def configure(parser: argparse.ArgumentParser) -> None:
    variables.add(parser, "file", "-x", "-y", "--log", "--by")
    variables.add(parser, "--given", help="allow for a variable or a label; may be repeated")
    variables.add(parser, "--seed", default=0, help="of the angle's test (default: 0)")
    variables.add(parser, "--output", metavar="FILE.html", help="write the page there")
    inputs.configure(parser)


def run(args: argparse.Namespace) -> int:
    variables.check(args)
    if args.output and not args.output.lower().endswith((".html", ".htm")):
        raise ValueError(f"The page is HTML, so the name {args.output!r} must end in .html.")
    ds = variables.load(args)
    pair = list(choose_pair(ds, args.x, args.y))
    if args.log:  # The page must say so wherever it names them.
        args.logarithms = {f"log({name})": name for name in pair}
        ds = ds.assign({new: variables.logarithm(ds, old) for new, old in args.logarithms.items()})
        pair = [f"log({name})" for name in pair]
    report = ds.treecorr.report(*pair, given=args.given, by=args.by, seed=args.seed)
    print(report, flush=True)
    if args.output:
        report.to_html(args.output)
    return 0
