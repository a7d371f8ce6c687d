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
_LATER = {"pvalue": "rho_pvalue"} | {k: k for k in ("noise_rho", "noise_share_x", "noise_share_y")}
"""These stand after the counts, whose places in the CSV are promised."""


def merged(angle: xr.Dataset, fit: xr.Dataset | None) -> xr.Dataset:
    """Put the fit's numbers beside the angle's, and compute them together."""
    if fit is None:
        return angle.compute()
    names = {old: new for old, new in (_FIT | _LATER).items() if old in fit}
    result = angle.assign({new: fit[old].variable for old, new in names.items()})
    result.attrs = angle.attrs | {"damping": fit.attrs["damping"]}
    if angle.dims:
        return result.compute()
    result = result.assign(curve=fit["correlation"].reset_coords(drop=True)).compute()
    curve = result["curve"].to_series().dropna().to_dict()
    return result.drop_dims("generation").assign_attrs(curve=list(curve.items()))


def show(result: xr.Dataset, *, as_json: bool = False, output: str | None = None) -> None:
    """Print one result as sentences and many as CSV, unless JSON or a file is asked for."""
    if not (result.dims or as_json or output):
        print(*_sentences(result), sep="\n")
        return
    columns = [*result.data_vars, *(name for name in _COUNTS if name in result.coords)]
    columns.sort(key=lambda name: name in _LATER.values())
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
    given = f", given {result.attrs['given']}" if "given" in result.attrs else ""
    lines = [
        f"Δθ = {value['delta_theta']:.2f}° from {value['n_used']} increments of "
        f"{result.attrs['x']} and {result.attrs['y']}{given}{dropped}"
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
        (first, at_first), (last, at_last) = (result.attrs["curve"][k] for k in (0, -1))
        fades = any(abs(own - value["rho"]) > 1e-3 for own in (at_first, at_last))
        # Contrasts all stand in one generation, where no damping acts.
        damping = f"{result.attrs['damping']} damping, " * (fades or first != last)
        lines.append(
            f"ρ = {value['rho']:.3f}, 95% interval {value['rho_ci_low']:.3f} to "
            f"{value['rho_ci_high']:.3f}, p = {value['rho_pvalue']:.2g} "
            f"({damping}AIC {value['aic']:.1f})"
        )
        if fades:
            lines.append(
                f"That is a correlation of {at_first:.2f} in generation {first} "
                f"and {at_last:.2f} in generation {last}."
            )
    if "noise_share_x" in value:
        shared = f", and correlates at {value['noise_rho']:.2f}"
        lines.append(
            f"Noise is {value['noise_share_x']:.0%} of the variance of {result.attrs['x']} and "
            f"{value['noise_share_y']:.0%} of {result.attrs['y']}"
            f"{shared * math.isfinite(value['noise_rho'])}. ρ allows for it, and Δθ does not."
        )
    if "null_mean" in value:
        chance = f"Independent increments would give about {value['null_mean']:.1f}°."
    else:
        chance = "Add --test to see what chance alone would give."
    return [*lines, f"A smaller angle is a stronger correlation. {chance}"]
