"""`screen`, which ranks the pairs of many genes or traits."""

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._increments.selection import numeric
from .._io.formats import options_of, read, recognise
from .._io.tables import write_csv
from .._plot import heatmap
from .._progress import say
from .._stats.screen.screening import Screen, check_threshold
from .._stats.screen.variables import names_of
from . import inputs, output
from .flags import READING, Args, shared
from .subcommand import FILE, command

_FEW_GENES = 50
_SHARES = ["share", "share_pvalue", "share_qvalue", "n_used"]

_MAIN = {
    "--output FILE": "Write the pairs to a file, as CSV.",
    "--threshold X": f"The largest q to list (default: 0.05, or 1 for up to {_FEW_GENES} genes).",
    "--against GENE": "Test only the pairs that have this gene.",
    "--min-cells N": "Leave out the genes that are above 0 in fewer cells.",
    "--given NAME": "Take out library_size, age, phase, clock, a column or a label.",
    **shared("--by --plot"),
    "--shares FILE": "Write the inherited share of each gene's variance to a file, as CSV.",
}
_MODEL = {
    "--var NAME": "The layer to screen, or one of the traits, which may be text with two levels.",
    "--log1p": "Screen log(1 + value).",
    **shared("--log --division --brownian"),
    "--part total|inherited": "inherited leaves out what ties two genes within one cell.",
    "--counts/--no-counts": "Treat the values as raw counts. By default the data decide.",
    "--null auto|theoretical|empirical": "theoretical takes the tree as true.",
}


@command(FILE, sections={"Main options": _MAIN, "The values and the model": _MODEL} | READING)
def screen(args: Args) -> None:
    """Find the pairs of many genes or traits that vary together.

    Give a tree with --traits COUNTS, or one file that holds both, such as a TreeData file. The
    ranked pairs are written as CSV.
    """
    if args.plot and args.by:
        raise ValueError("--plot shows one screen, so it cannot go with --by.")
    if args.log and args.log1p:
        raise ValueError("Give --log or --log1p, not both.")
    ds, names, genes = _load(args)
    options = args.typed(["dim", "part", "null", "counts", "given", "by", "division", "brownian"])
    if args.against:  # Genes may be numbered.
        labels = {str(label): label for label in genes}
        options["against"] = [labels.get(text, text) for text in args.against]
    usual = 1.0 if len(genes) <= _FEW_GENES else 0.05
    threshold = usual if args.threshold is None else args.threshold
    check_threshold(threshold)
    job = Screen(ds, names, **options)
    pairs = job.table(threshold)
    write_csv(pairs, args.output or sys.stdout)
    if args.shares:
        write_csv(output.rows(job.dataset(pairs=False), _SHARES), args.shares)
    if args.plot:
        with output.figure(args.plot, 9.5, 8.5) as ax:
            heatmap.draw(ax, job, pairs, args.threshold or 0.05)
    sys.stdout.flush()
    n_tested, level = job.attrs["n_tested"], min(threshold, 0.05)
    say(
        f"Tested {n_tested:,} of {len(genes):,} along {job.dim!r}. "
        f"Pairs with q ≤ {level:g}: {(pairs['qvalue'] <= level).sum():,}. "
        f"{job.attrs['description']}"
    )


def _load(args: Args) -> tuple[xr.Dataset, list[Hashable], list[Hashable]]:
    """Return the prepared dataset, the variables to screen, and the labels of the genes."""
    options, others = inputs.reading_options(args), [*(args.given or ()), args.by]
    is_matrix = args.traits and len(args.var or ()) < 2
    if is_matrix and "dim" in options_of(args.format or recognise(args.file, options)):
        options.setdefault("dim", "gene")
    ds = read(args.file, **options)
    names = genes = names_of(ds, args.var or None, args.dim, set(others))
    further = [d for d in ds[names[0]].dims if d not in ("node", "time")] if names[0] in ds else []
    if further:
        dim = args.dim if args.dim in further else further[-1]
        for name in others:  # A column of numbers in --traits was read as one of the genes.
            if name not in ds.variables and name in ds.get_index(dim):
                column = ds[names[0]].sel({dim: name}, drop=True)
                ds = ds.assign({name: column}).drop_sel({dim: name})
        if args.min_cells:
            ds = ds.isel({dim: _expressed(ds[names[0]], dim, args)})
        genes = ds.get_index(dim).tolist()
    elif args.min_cells:
        raise ValueError("--min-cells applies only to a matrix of genes.")
    if args.log or args.log1p:
        ds = ds.assign({name: _logarithm(ds, name, args.log1p) for name in names})
    return ds, names, genes


def _expressed(counts: xr.DataArray, dim: Hashable, args: Args) -> Any:
    """Mark the genes that pass --min-cells, and those that --against names."""
    n_cells = (counts > 0).sum([other for other in counts.dims if other != dim]).values
    if n_cells.max() < args.min_cells:
        raise TreeDataError(f"No gene is above 0 in over {n_cells.max()} cells. Lower --min-cells.")
    named = counts.get_index(dim).astype(str).isin(args.against or [])
    return named | (n_cells >= args.min_cells)


def _logarithm(ds: xr.Dataset, name: Hashable, plus_one: bool) -> Any:
    """Return log(1 + value) of a variable if `plus_one`, and else its logarithm."""
    if not plus_one:
        return inputs.logarithm(ds, name, "For counts, use --log1p.")
    if ((values := numeric(ds, name)) < 0).any():
        raise TreeDataError(f"{name!r} has negative values, so it is no count. Leave out --log1p.")
    return np.log1p(values)
