"""`check`: the ways in which an answer would mislead."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import fields
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeCorrWarning, TreeDataError, listing
from ..._increments.options import AngleOptions, WedgeKeywords, provenance
from ..._increments.selection import choose_pair, groups_in, select
from ..._messages import Phrase
from ..._model.topology import parent_positions
from ..._typing import Bools
from ..correlation.likelihood import Damping
from ..correlation.model import Errors, Fit, Interval, Model, Sharing
from ..run import run
from .analysis import CHECKS, Analysis, pair_of, tell, with_errors
from .case import TOO_FEW, Finding

_COLUMNS = ["found", "evidence", "remedy"]


class Checks(pd.DataFrame):
    """A DataFrame that prints its texts in full."""

    @property
    def _constructor(self) -> type["Checks"]:
        return Checks

    def __repr__(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            if self.columns.tolist() != _COLUMNS or self.empty:
                return super().__repr__()
        names = [
            " ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in self.index
        ]
        width, lines = max(map(len, [*names, "check"])), []
        rows = zip(["check", *names], [("found", "evidence", ""), *self.to_numpy()], strict=True)
        for name, (found, evidence, remedy) in rows:
            lines.append(f"{name:{width}}  {found!s:5}  {evidence}")
            lines += [f"{'remedy':>{width + 7}}  {remedy}"] * bool(remedy)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return self.to_html(justify="left")


def check(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    damping: Damping = "exponential",
    noise: bool = False,
    reverting: bool = False,
    errors: Errors = None,
    normalize: Sharing = "auto",
    confidence: float = 0.95,
    interval: Interval = "robust",
    n_resamples: int = 999,
    seed: int | np.random.Generator | None = None,
    by: Hashable | None = None,
    **options: Unpack[WedgeKeywords],
) -> pd.DataFrame:
    """Look for what would make `test` or `fit` mislead, with the options that you would give them.

    Follow a remedy and check again, since one fault can hide another. A single `test` or `fit`
    warns of the same findings; results along `by` or a further dim do not.

    Parameters
    ----------
    damping, noise, reverting, errors, normalize, confidence, interval
        As for `fit`.
    n_resamples, seed
        As for `test`. No check resamples, so they change nothing.
    by
        Check each group on its own. The index is then (group, check).
    x, y, **options
        As for `delta_theta`.

    Returns
    -------
    DataFrame
        Whether each `check` has `found` its fault, the `evidence`, and the `remedy` if it has.

        | check | fault |
        | --- | --- |
        | `noise` | noise hides or makes the correlation, or grows with the value |
        | `trend` | x and y share a trend with age, phase, frame or the date of the tips |
        | `division` | the steps across divisions decide the result |
        | `outliers` | a few increments or contrasts decide it |
        | `elapsed` | steps grow with the branch length or with a gap in time |
        | `damping` | another damping fits better, which concerns only `fit` |
        | `ancestors` | the values of the inner nodes were reconstructed |
        | `sign` | the correlation has the sign that `test` does not look for |
        | `reverting` | the values return to a mean, perhaps their tree's, or one feeds the other |
        | `time_scale` | changes over several frames correlate otherwise than the model implies |

    Notes
    -----
    A check asks for evidence that a clean walk gives a few times in a thousand, and for an effect
    on the correlation that matters. So a small dataset can pass for lack of evidence. The checks
    and their thresholds are this project's own, and rest on its simulations alone. To save memory,
    over 131,072 observations are checked in up to eight parts, and a fault counts if one shows it.

    `reverting` regresses each step on the values that it starts from, a bifurcating
    autoregression [1]. The value two steps back tells that from noise: it predicts the step only
    under reversion, and adds to the value one step back only under noise. On tips the two models
    are compared by AIC. `time_scale` sets the codispersion coefficient [2] over 2 to 16 frames
    beside what the model implies.

    References
    ----------
    1. Cowan, R. and Staudte, R. (1986). The bifurcating autoregression model in cell lineage
       studies. Biometrics 42, 769-783.
    2. Rukhin, A. and Vallejos, R. (2008). Codispersion coefficient for spatial and temporal
       series. Statistics and Probability Letters 78, 1290-1300.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> found = tc.simulate(0.7, 5, n_obs=20, noise=2, seed=1).treecorr.check()
    >>> found.index[found.found].tolist()
    ['noise']
    """
    settings: dict[str, Any] = {"damping": damping, "noise": noise, "reverting": reverting}
    settings |= {"errors": errors, "normalize": normalize, **options}
    settings |= {"confidence": confidence, "interval": interval}
    x, y = choose_pair(ds, x, y)
    if by is None:
        table = _table(_findings(ds, x, y, settings))
    else:
        groups = groups_in(ds, by)
        code = np.repeat(*groups.runs[0])
        parts = (only(ds, (x, y), code == k) for k in range(len(groups.labels)))
        tables = [_table(_findings(part, x, y, settings)) for part in parts]
        table = Checks(pd.concat(tables, keys=groups.labels, names=[by]))
    every = vars(_parsed(settings)[1]) | settings | {"n_resamples": n_resamples}
    table.attrs.update(provenance("check", x=str(x), y=str(y), by=by, **every).items())
    return table


def _table(found: Mapping[str, Finding]) -> Checks:
    rows = [[finding.found, *finding.texts()] for finding in found.values()]
    return Checks(rows, pd.Index(list(found), name="check"), _COLUMNS)


def _parsed(settings: Mapping[str, Any]) -> tuple[Model, AngleOptions]:
    options = dict(settings)
    model = Model(
        **{own.name: options.pop(own.name) for own in fields(Model) if own.name in options}
    )
    return model, with_errors(AngleOptions.parse(model.keywords(options)), model.errors)


def _findings(
    ds: xr.Dataset, x: Hashable, y: Hashable, settings: Mapping[str, Any]
) -> dict[str, Finding]:
    model, options = _parsed(settings)
    if further := select(ds, (x, y), options).batch:
        how = Phrase(f"Select along {listing(further)}", r="Choose one column of the matrix")
        raise TreeDataError(f"This checks one result. {how} first.")
    analysis = Analysis(options, None, Fit(options, model), pair_of(ds, x, y), (), None)
    found = run(ds, x, y, None, analysis).computed().results.findings.item()
    return found or dict.fromkeys(CHECKS, TOO_FEW)


def only(ds: xr.Dataset, names: Sequence[Hashable], inside: Bools) -> xr.Dataset:
    """Keep the values of a group, and those of the parents at which its increments start."""
    kept, parent = inside.copy(), parent_positions(ds)
    if "time" not in ds.variables[names[0]].dims:
        kept[parent[inside & (parent >= 0)]] = True
    return ds.assign({name: ds[name].where(xr.Variable("node", kept)) for name in names})


def warn_of_faults(
    ds: xr.Dataset, x: Hashable, y: Hashable, subject: str, options: Mapping[str, Any]
) -> None:
    """Warn of what `check` finds in one part of the data. `subject` says which part that is."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TreeCorrWarning)  # The fits have given these already.
        found = _findings(ds, x, y, options)
    tell({name: own for name, own in found.items() if name != "sign"}, f"{subject}: ")
