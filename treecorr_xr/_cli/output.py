"""Give out a result as sentences, CSV or JSON, and write its figure."""

import json
import math
import os
import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from .._errors import listing, quiet
from .._io import outputs
from .._io.tables.writing import opened, write_csv
from .flags import COMPANIONS, Args


def check_outputs(args: Args) -> None:
    """Refuse, before any work, an output that cannot be written or would replace an input."""
    if args.get("plot"):
        from matplotlib.backend_bases import FigureCanvasBase

        formats = sorted(set(FigureCanvasBase.get_supported_filetypes()) - {"pgf", "raw", "rgba"})
        if Path(args.plot).suffix[1:].lower() not in formats:
            raise ValueError(f"The name {args.plot!r} must end in one of {listing(formats, 20)}.")
    companions = [path for paths in args.typed(COMPANIONS).values() for path in paths]
    written = map(args.get, ("output", "shares", "plot", "csv"))
    outputs.check(written, [args.get("file"), args.get("file2"), *companions])


def rows(result: xr.Dataset, columns: Sequence[Hashable]) -> pd.DataFrame:
    """Return some variables of a result as a table, with a row for each entry of the first.

    The labels along its dims come first, as columns.
    """
    if not (dims := list(result[columns[0]].dims)):
        return pd.DataFrame({name: [result[name].item()] for name in columns})
    return result.reset_coords()[list(columns)].to_dataframe(dims).reset_index()


def aligned(table: pd.DataFrame) -> str:
    """Format a table for reading."""
    return table.to_string(index=False, float_format="{:.4g}".format, na_rep="")


def show(
    table: pd.DataFrame,
    attrs: Mapping[str, Any],
    args: Args,
    sentences: Iterable[str] | None,
    *,
    one_row: bool = False,
) -> None:
    """Print the sentences, or CSV if there are none, unless --json or --output asks otherwise."""
    if args.json:
        options = {key: attrs[key] for key in attrs if key not in ("units", "statistic")}
        options |= args.typed(("log", "mean"))
        options |= {} if args.cycles is None else {"cycles": args.cycles or "mean"}
        origin = {"version": options.pop("treecorr_version"), "options": options}
        records = [_without_nan(row) | origin for row in table.to_dict("records")]
        text = json.dumps(records[0] if one_row else records, default=str) + "\n"
        with opened(args.output or sys.stdout) as stream:
            stream.write(text)
    elif args.output or sentences is None:
        write_csv(table, args.output or sys.stdout)
    else:
        print(*filter(None, sentences), sep="\n")


def _without_nan(row: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Put None in place of NaN and infinities, which JSON lacks."""
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}


@contextmanager
def figure(path: str, width: float, height: float, panels: int = 1) -> Iterator[Any]:
    """Yield the axes of a figure whose size is in inches, and then write it."""
    from matplotlib.figure import Figure

    whole = Figure(figsize=(width, height), layout="constrained")
    with quiet():
        yield whole.subplots(1, panels)
    whole.savefig(os.path.expanduser(path), dpi=130)
