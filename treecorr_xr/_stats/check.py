"""`check`: what `fit` found in the data, and what it did about it."""

from collections.abc import Hashable, Iterator
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._increments.options import provenance
from .._messages import Phrase
from .correlation.fitting import Fitting
from .correlation.model import FitKeywords, Model
from .dask import computed

CHECKS = (
    *("noise", "trend", "division", "outliers", "elapsed"),
    *("damping", "ancestors", "sign", "reverting", "time_scale"),
)
_COLUMNS = ["found", "evidence", "action"]


class Checks(pd.DataFrame):
    """A DataFrame that prints its texts in full."""

    @property
    def _constructor(self) -> type["Checks"]:
        return Checks

    def __repr__(self) -> str:
        return self.to_string(justify="left", formatters=_flush_left(self))

    def _repr_html_(self) -> str:
        return self.to_html(justify="left")


def _flush_left(table: pd.DataFrame) -> dict[Any, Any]:
    """Give a formatter for each column that pads its values on the right to one width."""
    widths = {name: max(map(len, map(str, table[name])), default=0) for name in table.columns}
    return {name: f"{{!s:<{width}}}".format for name, width in widths.items()}


def check(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    by: Hashable | None = None,
    **options: Unpack[FitKeywords],
) -> pd.DataFrame:
    """Tell what `fit` finds in the data, and what it does about it.

    Parameters
    ----------
    x, y, damping, noise, reverting, errors, normalize, confidence, interval, **options
        As for `fit`.
    by
        Check each group on its own. The index is then (group, check).

    Returns
    -------
    DataFrame
        Whether each `check` has `found` something, the `evidence`, and the `action` that was taken.

        | check | what it finds |
        | --- | --- |
        | `noise` | a clear share of noise in the steps, or in the tips' values |
        | `trend` | a shared trend that would have moved the correlation |
        | `division` | steps across divisions that would have moved it |
        | `outliers` | a few gross values |
        | `elapsed` | steps of unequal length |
        | `damping` | a correlation that differs between early and late generations |
        | `ancestors` | values on a phylogeny's inner nodes that give way to the tips |
        | `sign` | a clearly negative correlation, which the paper's one-sided test would miss |
        | `reverting` | values that return to a mean, or pass into each other |
        | `time_scale` | one signal that is delayed or smoothed |

    Notes
    -----
    Every figure is read off the model of `fit`. A small dataset can pass for lack of evidence. The
    thresholds are this project's own.

    References
    ----------
    Cowan, R. and Staudte, R. (1986). The bifurcating autoregression model in cell lineage studies.
    Biometrics 42, 769-783.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> noisy = tc.simulate(0.7, 5, n_obs=20, damping="constant", noise=1, seed=1)
    >>> found = noisy.treecorr.check()
    >>> found.index[found.found].tolist()
    ['noise']
    """
    fitting = Fitting.of(ds, x, y, by, Model("auto", **options))
    if further := fitting.selection.batch:
        how = Phrase(f"Select along {listing(further)}", r="Choose one column of the matrix")
        raise TreeDataError(f"This checks one result. {how} first.")
    if fitting.model.plain:
        raise ValueError("Ratios and raw increments are fitted as they are, so nothing is checked.")
    tables = []
    for record in computed(fitting.records(quiet=True)):
        nothing = "This does not apply to such data." if record["n_used"] else "There is no fit."
        rows = dict.fromkeys(CHECKS, (False, nothing, ""))
        for name, found, evidence, action in _rows(record, fitting) if record["n_used"] else ():
            rows[name] = bool(found), evidence, action if found else ""
        tables.append(pd.DataFrame([*rows.values()], pd.Index(CHECKS, name="check"), _COLUMNS))
    groups = fitting.blocks.groups
    table = Checks(
        tables[0] if groups is None else pd.concat(tables, keys=groups.labels, names=[by])
    )
    x, y = fitting.names
    table.attrs.update(provenance("check", x=x, y=y, by=by, **fitting.model.settings()).items())
    return table


def _rows(record: Any, fitting: Fitting) -> Iterator[tuple[str, Any, str, str]]:
    """Yield (name, whether it found something, evidence, action) for each check that applies.

    `record` holds the figures of one group's fit.
    """
    model, n, (x, y) = fitting.model, record["n_used"], fitting.names
    shares = np.clip([record["noise_share_x"], record["noise_share_y"]], 0, 1)
    if np.isnan(shares).any():
        yield "noise", False, "Noise is not fitted, so any that there is lies in ρ.", ""
    else:
        clear = record["noise_pvalue"] < 0.01 if model.on_tips else shares.max() > 3 / n**0.5 + 0.05
        of = "a tip's value" if model.on_tips else "a step"
        evidence = f"Noise is {shares[0]:.0%} of the variance of {of} in {x!r}"
        evidence += f", and {shares[1]:.0%} in {y!r}."
        action = "It is allowed for, and stays in ρ." if model.as_measured else "It is taken out."
        yield "noise", clear, evidence, action
    count = int(record["n_gross"])
    yield "outliers", count, f"{count:,} values or steps are gross.", "They are left out."
    evidence = f"ρ is {record['rho']:.2f}, from {record['ci_low']:.2f} to {record['ci_high']:.2f}."
    yield "sign", record["ci_high"] < 0, evidence, "Both signs are tested."
    if not np.isnan(record["inheritance"]).any():
        outside = (record["inheritance_low"] > np.eye(2)) | (record["inheritance_high"] < np.eye(2))
        far = outside & (abs(record["inheritance"] - np.eye(2)) * np.eye(2) > 0.05)
        kept = record["inheritance"].diagonal()
        evidence = (
            f"A step keeps {kept[0]:.2f} of a departure in {x!r}, and {kept[1]:.2f} in {y!r}."
        )
        yield "reverting", far.any(), evidence, "ρ is that of what each step adds."
    if model.on_tips:
        dated = record["date"] > 0
        yield (
            "trend",
            dated,
            f"The tips are {'not ' * bool(dated)}all of one date.",
            "A trend with the date is taken out.",
        )
        evidence = f"{fitting.inner_values:,} inner nodes have values."
        yield "ancestors", fitting.inner_values, evidence, "They give way to the tips."
        return

    def moved(name: str, what: str, before: str, after: str, action: str) -> Any:
        """Give a check's row from the correlations named `before` and `after` in `record`."""
        evidence = (
            f"{what} the steps' correlation from {record[after]:.2f} to {record[before]:.2f}."
        )
        return name, abs(record[before] - record[after]) > max(0.05, 2 / n**0.5), evidence, action

    yield moved("trend", "Shared trends move", "r_kept", "r_detrended", "They are taken out.")
    timed = record["timed"] > 0.5
    evidence = f"The steps {'take unequal times' if timed else 'count as equally long'}."
    yield "elapsed", timed, evidence, "Each step is weighed by its time."
    early, late, share = record["r_early"], record["r_late"], record["early_share"]
    gap = abs(np.diff(np.arctanh(np.clip([early, late], -0.999, 0.999))).item())
    fades = gap > max(0.1, 3.5 / np.sqrt(max(n * share * (1 - share), 1)))
    evidence = (
        f"The steps correlate at {early:.2f} in early generations, and {late:.2f} in late ones."
    )
    action = "ρ is the mean over all steps." if model.damping == "constant" else "ρ is damped."
    yield "damping", fades, evidence, action
    if model.kind == "series":
        if not model.division:
            yield moved("division", "Divisions move", "r_all", "r_inside", "They are left out.")
        long_run = record["long_run"] > 0.5
        evidence = (
            f"One signal is delayed or smoothed, so single steps give {record['rho_steps']:.2f}."
        )
        evidence = evidence if long_run else "No delay or filter hides a part of the correlation."
        yield "time_scale", long_run, evidence, "ρ is that of the changes in the long run."
