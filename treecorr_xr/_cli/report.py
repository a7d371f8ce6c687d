"""`report`, which answers the usual questions in one call."""

from .._increments.selection import choose_pair
from . import inputs
from .flags import READING, Args, shared
from .subcommand import FILE, command

_MAIN = {
    **shared("-x"),
    "-y NAME": "The second variable. Leave it out to ask how much x is inherited.",
    "--output FILE.html": "Write a page with figures, methods, and the command for each number.",
    "--given NAME": "Allow for a variable or a label.",
    **shared("--log --by --seed"),
}


@command(FILE, sections={"Main options": _MAIN} | READING)
def report(args: Args) -> None:
    """Answer the usual questions about one or two variables.

    Do they change together, how strongly, is y higher where x is, and how much of each is
    inherited? The report chooses the analysis that suits the data.
    """
    ds = inputs.load(args)
    if args.output and not args.output.lower().endswith((".html", ".htm")):
        raise ValueError(f"The page is HTML, so the name {args.output!r} must end in .html.")
    names = [args.x] if args.x and not args.y else list(choose_pair(ds, args.x, args.y))
    if args.log:  # The new names show on the page, and the other subcommands understand them.
        ds = ds.assign({f"log({name})": inputs.logarithm(ds, name) for name in names})
        names = [f"log({name})" for name in names]
    result = ds.treecorr.report(*names, **args.typed(["given", "by", "seed"]))
    print(result, flush=True)
    if args.output:
        result.to_html(args.output)
