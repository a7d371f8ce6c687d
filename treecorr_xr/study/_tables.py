"""The tables of the study: those that the paper prints, and a run beside them."""

import itertools
from importlib import resources

import numpy as np
import pandas as pd
import xarray as xr

_TABLE = ("damping", "marginal", "parameters", "normalized")


def published() -> xr.DataArray:
    """Give the 1,260 proportions of Tables 1 to 7 of Mao, Fan and Hu, all for f(i; ρ) = ρⁱ.

    >>> cell = {"marginal": "gaussian", "parameters": "same", "normalized": True}
    >>> published().sel(cell).sel(rho=0.5, eta=0.25).item()
    0.86
    """
    with (resources.files(__package__) / "published.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file, comment="#", index_col=[0, 1, 2, 3])
    coords = {str(name): table.index.unique(name).to_numpy() for name in table.index.names}
    values = table.reindex(pd.MultiIndex.from_product(list(coords.values()))).to_numpy()
    coords["eta"] = table.columns.to_numpy(float)
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(values.reshape(shape), coords, list(coords), name="published")


def errors(result: xr.Dataset) -> xr.Dataset:
    """Sum up each table of a `run`.

    `accuracy` is its mean proportion. `rms` and `worst` are the root mean square and the largest
    of its differences from the published table; they are NaN where the paper prints none.
    """
    cells = ("rho", "eta")
    gap = abs(result.proportion - result.published)
    return xr.Dataset(
        {
            "accuracy": result.proportion.mean(cells),
            "rms": (gap**2).mean(cells) ** 0.5,
            "worst": gap.max(cells),
        }
    )


def report(result: xr.Dataset, *, tables: bool = True) -> str:
    """Lay out a `run`: each table with the published figures in brackets, then a summary.

    With `tables=False` it is the summary alone, a line for each table.
    """
    result = result.expand_dims([dim for dim in (*_TABLE, "rho", "eta") if dim not in result.dims])
    keys = itertools.product(*(result[dim].values for dim in _TABLE)) if tables else ()
    parts = [_table(result.sel(dict(zip(_TABLE, key, strict=True)))) for key in keys]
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
    ours, theirs = (pd.DataFrame(table[name].to_pandas()) for name in ("proportion", "published"))
    brackets = theirs.map(" ({:.2f})".format).where(theirs.notna(), "")
    cells = (ours.map("{:.2f}".format) + brackets).where(ours.notna(), "")
    cells = cells.rename(index="{:g}".format, columns="{:g}".format)
    lines = cells.rename_axis(index=None, columns="rho\\eta").to_string().splitlines()
    return "\n".join([title, *map(str.rstrip, lines)])
