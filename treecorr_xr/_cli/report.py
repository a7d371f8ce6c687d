"""Print a result as sentences, as CSV or as JSON."""

import contextlib
import json
import math
import sys
from typing import Any

import pandas as pd
import xarray as xr

from .._io.tables import write_csv

_FIT = {"rho": "rho", "ci_low": "rho_ci_low", "ci_high": "rho_ci_high", "aic": "aic"}
_COUNTS = ("n_used", "n_dropped", "sign")


def merged(angle: xr.Dataset, fit: xr.Dataset | None) -> xr.Dataset:
    """Put the fit's numbers beside the angle's, and compute them."""
    angle = angle.compute()
    if fit is None:
        return angle
    fit = fit[[*_FIT] if angle.dims else [*_FIT, "correlation"]].compute()
    angle = angle.assign({new: fit[old].variable for old, new in _FIT.items()})
    curve = {} if angle.dims else fit["correlation"].to_series().dropna().to_dict()
    return angle.assign_attrs(damping=fit.attrs["damping"], curve=list(curve.items()))


def show(result: xr.Dataset, *, as_json: bool = False, output: str | None = None) -> None:
    """Print one result as sentences and many as CSV, unless JSON or a file is asked for."""
    if not (result.dims or as_json or output):
        print(*_sentences(result), sep="\n")
        return
    columns = [*result.data_vars, *(name for name in _COUNTS if name in result.coords)]
    table = result.reset_coords()[columns]
    if result.dims:
        frame = table.to_dataframe(list(result["delta_theta"].dims)).reset_index()
    else:
        frame = pd.DataFrame({name: [table[name].item()] for name in columns})
    with contextlib.ExitStack() as stack:
        stream = sys.stdout
        if output:
            stream = stack.enter_context(open(output, "w", encoding="utf-8", newline=""))
        if as_json:
            rows = [{k: _plain(v) for k, v in row.items()} for row in frame.to_dict("records")]
            print(json.dumps(rows if result.dims else rows[0], default=str), file=stream)
        else:
            write_csv(frame, stream)


def _plain(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _sentences(result: xr.Dataset) -> list[str]:
    value = {name: variable.values.item() for name, variable in result.variables.items()}
    dropped = f" ({value['n_dropped']} dropped)" if value["n_dropped"] else ""
    lines = [
        f"Δθ = {value['delta_theta']:.2f}° from {value['n_used']} increments of "
        f"{result.attrs['x']} and {result.attrs['y']}{dropped}"
    ]
    if "sign" in value:
        lines.append(f"The correlation is {'positive' if value['sign'] > 0 else 'negative'}.")
    if "pvalue" in value:
        least = value["pvalue"] <= 1 / (result.attrs["n_resamples"] + 1)
        lines += [
            f"95% interval: {value['ci_low']:.2f}° to {value['ci_high']:.2f}°",
            f"p = {value['pvalue']:.3g} against independence"
            + (f" (the least that {result.attrs['n_resamples']} resamples can give)" * least),
        ]
    if "rho" in value:
        lines.append(
            f"ρ = {value['rho']:.3f}, 95% interval {value['rho_ci_low']:.3f} to "
            f"{value['rho_ci_high']:.3f} ({result.attrs['damping']} damping, "
            f"AIC {value['aic']:.1f})"
        )
        (first, at_first), (last, at_last) = (result.attrs["curve"][k] for k in (0, -1))
        if at_first != value["rho"] or at_last != value["rho"]:
            lines.append(
                f"That is a correlation of {at_first:.2f} in generation {first} "
                f"and {at_last:.2f} in generation {last}."
            )
    if "null_mean" in value:
        chance = f"Independent increments would give about {value['null_mean']:.1f}°."
    else:
        chance = "Add --test to see what chance alone would give."
    return [*lines, f"A smaller angle is a stronger correlation. {chance}"]
