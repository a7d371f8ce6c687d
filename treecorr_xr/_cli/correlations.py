"""`correlogram` and `relatives`, which give tables of Pearson's r."""

import xarray as xr

from . import inputs, output
from .flags import READING, Args, shared
from .subcommand import FILE, command

_CORRELOGRAM = {
    "-x NAME": "The first variable.",
    "-y NAME": "The second variable, which is the later one at a positive lag (default: x).",
    "--lags N...": "The lags, in frames, or in generations for one value per cell.",
    "--span N...": "Correlate the changes over so many observations, not the values.",
    **shared("--given --log --cycles --division --by --plot --output --json"),
}
_RELATIVES = {
    "-x NAME": "The variable. It may be a trait with two values, such as a fate.",
    "-y NAME": "The variable of the other relative (default: x).",
    "--given NAME": "Take out generation, the time of birth, lineage or a variable.",
    **shared("--log --cycles --by --output --json"),
}


@command(FILE, sections={"Main options": _CORRELOGRAM} | READING)
def correlogram(args: Args) -> None:
    """Correlate values or rates at each lag along the lines of descent."""
    ds = inputs.prepared(inputs.load(args), [args.x, args.y], args)
    options = args.typed(["lags", "span", "division", "given", "by"])
    if args.span and len(args.span) == 1:
        options["span"] = args.span[0]
    result = ds.treecorr.correlogram(args.x, args.y, **options).compute()
    pair = f"{'changes in ' if args.span else ''}{args.x} with {args.y or args.x}"
    _show(result, args, f"{pair} some {result.attrs['unit']} later")
    if args.plot:
        with output.figure(args.plot, 7, 5) as ax:
            ds.treecorr.plot.correlogram(args.x, args.y, ax=ax, **options)


@command(FILE, sections={"Main options": _RELATIVES} | READING)
def relatives(args: Args) -> None:
    """Correlate mothers and daughters, sisters and cousins.

    A series needs --cycles.
    """
    ds = inputs.prepared(inputs.load(args), [args.x, args.y], args)
    result = ds.treecorr.relatives(args.x, args.y, **args.typed(["given", "by"])).compute()
    _show(result, args, f"{args.x} with {args.y or args.x} in a relative")


def _show(result: xr.Dataset, args: Args, what: str) -> None:
    """Print r with its interval, or a grid of r for several lags and spans. Groups give CSV."""
    title = f"Pearson's r of {what}" + (f", given {', '.join(args.given)}" if args.given else "")
    table = output.rows(result, ["r", "ci_low", "ci_high", "n"])
    lines, dims = None, set(result["r"].dims)
    if dims == {"lag", "span"} and result.sizes["lag"] > 1:
        grid = table.pivot(index="lag", columns="span", values="r").round(2).add_prefix("span ")
        title += ". --json and --output add the intervals"
        lines = [title, output.aligned(grid.reset_index())]
    elif dims <= {"lag", "span", "relation"}:
        lines = [f"{title}, with 95% intervals", output.aligned(table)]
    output.show(table, result.attrs, args, lines and [*lines, result.attrs.get("description", "")])
