"""Test every pair of many genes or traits along a tree, and write the ranked pairs as CSV.

Give a tree file with --traits COUNTS, or one file that holds both, such as a TreeData file.
"""

import argparse
import sys
from collections.abc import Hashable

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._increments.options import IncrementOptions
from .._increments.selection import numeric
from .._io.formats import options_of, recognise
from .._io.tables import write_csv
from .._io.trees.matrices import GENE
from .._plot import heatmap
from .._stats.screen import NULLS, PARTS, Screen, check_threshold, names_of
from . import inputs, picture, variables

_FEW = 50
"""By default all pairs of up to this many genes are listed."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="a tree, a TreeData file, a table or a store")
    add("--var", action="append", metavar="NAME", help="a layer; or repeat it to choose traits")
    add("--against", action="append", metavar="GENE", help="test only its pairs; may be repeated")
    add("--part", choices=PARTS, default="total", help="inherited leaves out ties within a cell")
    add("--null", choices=NULLS, default="theoretical", help="empirical allows for a wrong tree")
    about = f"list the pairs with q up to this (default: 0.05, or 1 for up to {_FEW} genes)"
    add("--threshold", type=float, metavar="Q", help=about)
    add("--by", metavar="NAME", help="screen each label, such as lineage, on its own")
    add("--output", metavar="FILE", help="write the pairs there")
    add("--shares", metavar="FILE", help="write each gene's inherited share there, as CSV")
    add("--plot", metavar="FILE", help="draw a heatmap of the strongest, as .png, .pdf or .svg")

    add = (group := parser.add_argument_group("the values")).add_argument
    add("--min-cells", type=int, metavar="N", help="leave out genes above 0 in fewer cells")
    logarithm = parser.add_argument_group("logarithms").add_mutually_exclusive_group().add_argument
    logarithm("--log1p", action="store_true", help="screen log(1 + value), as for counts")
    logarithm("--log", action="store_true", help="screen log(value), as for sizes")
    about = "take out library_size, age, phase, clock, a column or a label; may be repeated"
    variables.add(group, "--given", help=about)
    variables.add(group, "--no-division", "--brownian")
    inputs.configure(parser)


def run(args: argparse.Namespace) -> int:
    if args.threshold is not None:
        check_threshold(args.threshold)
    if args.plot and args.by:
        raise ValueError("--plot shows one screen, so it cannot go with --by.")
    variables.check(args)
    options = IncrementOptions(
        division=not args.no_division, brownian=args.brownian, given=args.given
    )
    ds, names = _load(args)
    job = Screen(ds, names, args.dim, _against(ds, args), args.part, args.by, options, args.null)
    threshold = args.threshold or (1.0 if len(job.labels) <= _FEW else 0.05)

    fitted, level = job.fitted(), min(threshold, 0.05)
    pairs = job.stacked([job.table(genes, threshold) for genes in fitted])
    write_csv(pairs, args.output or sys.stdout)
    if args.shares:
        shares = (job.shares(genes).reset_coords() for genes in fitted)
        tables = [own.assign_coords({job.dim: job.labels}).to_dataframe() for own in shares]
        write_csv(job.stacked([table.reset_index() for table in tables]), args.shares)
    if args.plot:
        with picture.figure(args.plot, 9.5, 8.5) as figure:
            heatmap.draw_screen(figure.subplots(), job, fitted[0], pairs, level)
    sys.stdout.flush()
    n_genes = max(len(genes.usable) for genes in fitted)
    print(
        f"Tested {n_genes:,} of {len(job.labels):,} along {job.dim!r}. "
        f"Pairs with q ≤ {level:g}: {(pairs['qvalue'] <= level).sum():,}.",
        file=sys.stderr,
    )
    return 0


def _load(args: argparse.Namespace) -> tuple[xr.Dataset, list[Hashable]]:
    """Read the files, and give the values as they are to be screened, with their names."""
    if args.traits and not args.dim and len(args.var or ()) < 2:
        format = args.format or recognise(args.file, vars(args))
        args.dim = GENE if "dim" in options_of(format) else None
    ds = inputs.load(args.file, args)
    shared = [*(args.given or ()), args.by]
    names = names_of(ds, args.var, args.dim, set(shared))
    further = [dim for dim in numeric(ds, names[0]).dims if dim not in ("node", "time")]
    if len(further) == 1:
        (dim,) = further
        for name in shared:  # A column of numbers was read as one of the genes.
            if name not in ds.variables and name in ds.get_index(dim):
                ds = ds.assign({name: ds[names[0]].sel({dim: name}, drop=True)})
                ds = ds.drop_sel({dim: name})
    if args.min_cells is not None:
        if len(further) != 1:
            raise ValueError("--min-cells applies only to a variable with a dim of genes.")
        values = ds[names[0]]
        cells = (values > 0).sum([d for d in values.dims if d != dim]).values
        if (cells < args.min_cells).all():
            raise TreeDataError(
                f"No gene is above 0 in over {cells.max()} cells. Lower --min-cells."
            )
        wanted = ds.get_index(dim).astype(str).isin(args.against or [])
        ds = ds.isel({dim: (cells >= args.min_cells) | wanted})
    if args.log or args.log1p:
        ds = ds.assign({name: _logarithm(ds, name, args.log1p) for name in names})
    return ds, names


def _logarithm(ds: xr.Dataset, name: Hashable, plus_one: bool) -> xr.Variable:
    if not plus_one:
        return variables.logarithm(ds, name, " Counts need --log1p.")
    if ((values := numeric(ds, name)) < 0).any():
        raise TreeDataError(f"{name!r} has negative values, so it is no count. Leave out --log1p.")
    found: xr.Variable = xr.apply_ufunc(np.log1p, values, dask="allowed")
    return found


def _against(ds: xr.Dataset, args: argparse.Namespace) -> list[Hashable] | None:
    """Give the labels that were typed, also where the genes are numbered."""
    if args.against is None:
        return None
    further = [dim for dim in ds.dims if dim not in ("node", "time", "generation")]
    labels = {str(label): label for dim in further for label in ds.get_index(dim)}
    return [labels.get(text, text) for text in args.against]
