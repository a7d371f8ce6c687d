"""`examples`, `study` and `rscript`."""

import os

import click

from .._io.tables import write_csv
from .._simulate.examples import write_examples
from ..study import report, run
from .flags import Args, shared
from .subcommand import command

_EXAMPLES = (
    "cells by frame. green and red correlate at 0.7; area and blue share only their age",
    "a tree of 80 species",
    "their traits. log_mass and log_range correlate at 0.7; log_song is independent",
)
_DESIGN = {
    "--marginal NAME...": "The distributions, such as gaussian (the default), gamma or all.",
    "--parameters same|different...": "Whether the two trees share them (default: both).",
    "--normalized yes|no...": "Whether increments are normalised (default: both).",
    "--damping exponential|linear|constant...": "How ρ fades (default: exponential).",
    "--rho X...": "The weaker correlations (default: 0.1 to 0.9).",
    "--eta X...": "What the stronger ones add to them (default: 0.05 to 0.85).",
    "--trials N": "The pairs of trees for each proportion (default: 1000).",
    "--repeats N": "The proportions for each cell (default: 10; the paper has 100).",
    "--generations N": "The levels of the binary tree (default: 7).",
    "--bins N": "The bins of the marginals equal_width and equal_frequency (default: 10).",
    "--statistic delta_theta|pearson|fit": "What ranks the two trees (default: delta_theta).",
    **shared("--centres --seed"),
}
_OUTPUT = {
    "--summary": "Print only one line for each table.",
    "--csv FILE": "Also write every cell to a file.",
    "--overwrite": "Replace that file if it exists.",
    "--progress/--no-progress": "Show a progress bar (default: in a terminal).",
}


@command(click.Argument(["folder"], default="."), sections={})
def examples(args: Args) -> None:
    """Write a simulated movie and phylogeny, whose true correlations are known."""
    for path, about in zip(write_examples(args.folder), _EXAMPLES, strict=False):
        print(f"{path}: {about}")


@command(sections={"The design": _DESIGN, "Output": _OUTPUT})
def study(args: Args) -> None:
    """Repeat the simulation study of the paper (Mao, Fan and Hu, section 5).

    Each cell is the share of trials in which a tree with the correlation rho + eta gets a smaller
    angle than one with rho. The published share stands beside it.
    """
    if args.csv and os.path.exists(os.path.expanduser(args.csv)) and not args.overwrite:
        raise ValueError(f"{args.csv} exists. Choose another name, or add --overwrite.")
    if args.centres and args.statistic not in (None, "delta_theta"):
        raise ValueError("--centres belongs to --statistic delta_theta. Leave out one of them.")
    options = args.typed(_DESIGN, ["progress"])
    options.setdefault("seed", 0)
    if args.normalized:
        options["normalized"] = [click.BOOL(answer) for answer in args.normalized]
    result = run(**options)
    print(report(result, tables=not args.summary), flush=True)
    if args.csv:
        cells = result.to_dataframe().dropna(subset="proportion").reset_index()
        write_csv(cells.round(6), args.csv)


@click.command(context_settings={"allow_interspersed_args": False})
@click.argument("script", metavar="FILE.R")
@click.argument("args", nargs=-1)
def rscript(script: str, args: tuple[str, ...]) -> int:
    """Run an R script in which library(treecorrxr) works without being installed.

    The arguments, the output and the exit status are those of Rscript.
    """
    from r_bridge._rscript import run_script

    return run_script(script, args)
