"""A run of the study as text."""

import itertools

import numpy as np
import pandas as pd
import xarray as xr

from ._published import errors

_TABLE = ("damping", "marginal", "parameters", "normalized")


def report(result: xr.Dataset, *, tables: bool = True) -> str:
    """Lay out a `run`: each table with the published figures in brackets, then a summary.

    With `tables=False` it is the summary alone, a line for each table.
    """
    result = result.expand_dims([dim for dim in (*_TABLE, "rho", "eta") if dim not in result.dims])
    parts = []
    if tables:
        for labels in itertools.product(*(result[dim].values for dim in _TABLE)):
            parts.append(_table(result.sel(dict(zip(_TABLE, labels, strict=True)))))
    summary = errors(result).to_dataframe(_TABLE).reset_index()
    summary["normalized"] = np.where(summary["normalized"], "yes", "no")
    parts.append(summary.to_string(index=False, na_rep="-", float_format="{:.3f}".format))
    return "\n\n".join(parts)


def _table(table: xr.Dataset) -> str:
    """Lay out one table, with ρ in the rows and η in the columns."""
    table = table.transpose("rho", "eta")
    title = (
        f"{table.marginal.item()}, {table.parameters.item()} parameters, "
        f"{'normalized' if table.normalized else 'not normalized'}, {table.damping.item()} damping"
    )
    if table.published.notnull().any():
        title += " (published in brackets)"
    cells = [
        [_cell(*pair) for pair in zip(ours, theirs, strict=True)]
        for ours, theirs in zip(table.proportion.values, table.published.values, strict=True)
    ]
    rows, columns = ([f"{value:g}" for value in table[dim].values] for dim in ("rho", "eta"))
    frame = pd.DataFrame(cells, rows, pd.Index(columns, name="rho\\eta"))
    return "\n".join([title, *(line.rstrip() for line in frame.to_string().splitlines())])


def _cell(ours: float, theirs: float) -> str:
    if np.isnan(ours):
        return ""
    return f"{ours:.2f}" if np.isnan(theirs) else f"{ours:.2f} ({theirs:.2f})"
