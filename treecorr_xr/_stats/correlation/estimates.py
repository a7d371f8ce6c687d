"""The record of one fit's results, its design effect, and the pooling of blocks of trees."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._errors import TreeDataError
from ..._increments.covariates import numbered
from ..._increments.lines import Lines
from ..._typing import Array, Floats, Ints
from .robust import DesignEffect, clusters

LEAST_DF = 4
"""With fewer steps than this beside the means and slopes, the covariances are not all defined."""

TIED = 0.03
"""Families are left out by whole clades if a test at this level finds that they pull together."""

SUMMED = ("n_used", "n_dropped", "n_gross", "loglik", "aic")
ALONG_GENERATION = ("correlation", "mean_x", "mean_y", "std_x", "std_y")
MATRICES = ("inheritance", "inheritance_low", "inheritance_high")
TRENDS = ("lineage", "age", "phase", "clock", "date", "birth_time")
_NUMBERS = (
    *("rho", "ci_low", "ci_high", "pvalue"),
    *("noise_rho", "noise_share_x", "noise_share_y", "noise_pvalue"),
    *(
        "step_time",
        "long_run",
        "timed",
        "reverting",
        "few_changes",
        "misplaced",
        "pooled",
        "log_x",
        "log_y",
        *TRENDS,
    ),
    # What `check` reads: the correlations of the steps at each stage, and so on.
    *("r_all", "r_inside", "r_kept", "r_detrended", "r_early", "r_late", "rho_steps"),
    "early_share",
)


def blank_records(size: int, n_generations: int) -> Array:
    """Give a structured array of `size` empty results: the counts are 0, and all else is NaN."""
    shapes: dict[str, Any] = dict.fromkeys(SUMMED + _NUMBERS, ()) | dict.fromkeys(MATRICES, (2, 2))
    shapes |= dict.fromkeys(ALONG_GENERATION, (n_generations,))
    records = np.full(size, np.nan, [(name, np.float64, shape) for name, shape in shapes.items()])
    records["n_used"] = records["n_dropped"] = records["n_gross"] = 0
    return records


@dataclass
class Estimate:
    """The results of one fit, which the estimators fill in, or the reason for its `failure`."""

    record: Any  # one of `blank_records`
    gross: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # rows of the steps
    # The steps that `test` takes: their rows, their values (step, [x, y]), and the df used.
    residuals: tuple[Ints, Floats, int] | None = None
    failure: str = ""

    def update(self, **values: Any) -> None:
        """Set some fields of the record."""
        for name, value in values.items():
            self.record[name] = value

    def by_generation(self, lines: Lines, correlations: Floats | float, variances: Floats) -> None:
        """Record each generation's correlation, mean rate of change and standard deviations.

        `variances` are those of the steps of x and of y. A generation without steps gets NaN.
        """
        size, ends = len(self.record["correlation"]), lines.ends
        generation, time = lines.generation[ends], lines.elapsed[ends]
        total = np.bincount(generation, time, size)
        nothing = np.where(total > 0, 0, np.nan)
        self.record["correlation"] = correlations + nothing
        for name, steps, variance in zip("xy", lines.steps.T, variances, strict=True):
            moved = np.bincount(generation, steps * np.sqrt(time), size)
            self.record[f"mean_{name}"] = moved / (total + nothing)
            self.record[f"std_{name}"] = np.sqrt(variance) + nothing


def require_steps(n: int, df: int) -> None:
    """Refuse a fit if n steps, less df fitted means and slopes, are fewer than `LEAST_DF`."""
    if n - df < LEAST_DF:
        raise TreeDataError(
            f"Only {n:,} steps have both values, and {df:,} of them go to means and slopes. That "
            f"is too few for a correlation, which needs {LEAST_DF} more. Pool more lineages, and "
            "check the parents and the two variables: a phylogeny must keep its inner nodes."
        )


class Clusters(NamedTuple):
    """The sets of steps that may depend on each other, which the jackknife leaves out."""

    of_step: Ints
    clade: Ints  # of each set
    lasting: bool = False  # whether x and y each keep a state that the model misses

    @classmethod
    def of(cls, lines: Lines, ends: Ints) -> "Clusters":
        """Cluster the steps that end at `ends` by family. Families are split if they are few."""
        of_step = clusters(lines.family[ends], lines.age[ends], np.array(len(ends)))
        clade = np.zeros(of_step.max(initial=-1) + 1, np.int64)
        clade[of_step] = lines.clade[ends]
        return cls(of_step, numbered(clade))

    def sums(self, values: Floats) -> Floats:
        """Sum `values` (step,) within each cluster."""
        return np.asarray(np.bincount(self.of_step, values))

    def effect(self, shifts: Array, sizes: Array, n: int, variance: float, df: int) -> DesignEffect:
        """Give the `design_effect` of these sets, or that of their clades if it is clearly larger.

        That happens where a state outlasts a family, as the phase of an oscillator does.
        """
        from scipy.special import chdtrc

        fine = design_effect(shifts, sizes, n, variance, df)
        if not 1 < self.clade.max() + 1 < len(sizes):
            return fine
        shifts, sizes = np.bincount(self.clade, shifts), np.bincount(self.clade, sizes)
        coarse = design_effect(shifts, sizes, n, variance, df)
        if self.lasting:  # The trends that the clades share have used up one of them.
            free = np.maximum(coarse.df - 1, 1)
            coarse = DesignEffect(coarse.factor * (1 + 1 / coarse.df), free, coarse.least)
            return coarse if coarse.drop(0.95) > fine.drop(0.95) else fine
        return coarse if chdtrc(coarse.df, coarse.df * coarse.factor / fine.factor) < TIED else fine


def design_effect(shifts: Array, sizes: Array, n: int, variance: float, df: int) -> DesignEffect:
    """Give the ratio of an estimate's jackknife variance to the model's `variance`.

    `shifts` holds each cluster's influence on the estimate, and `sizes` its sum of squares. The fit
    has n steps, and df means and slopes. Where a few clusters hold most of the sum of squares, the
    ratio has few degrees of freedom.
    """
    least, count, total = n / (n - df), len(sizes), sizes.sum()
    if count < 2 or not sizes.max() < total:
        return DesignEffect(np.array(least), np.array(np.inf), np.array(least))
    factor = np.sum((shifts / (1 - sizes / total)) ** 2) * (1 - 1 / count) / variance
    freedom = max(min(count, total**2 / (sizes @ sizes) * (1 + count / n)) - 1, 1)
    return DesignEffect(np.array(max(factor, 1e-9) * least), np.array(freedom), np.array(least))


def fisher_interval(
    r: float, variance: float, effect: DesignEffect, level: float
) -> dict[str, Any]:
    """Give `rho`, `ci_low`, `ci_high` and `pvalue` for a correlation r, on Fisher's scale.

    `variance` is the model's variance of Fisher's z, which `effect` widens.
    """
    z = np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12))
    low, high = np.tanh(z + np.array([-1, 1]) * np.sqrt(2 * effect.drop(level) * variance))
    return {"rho": r, "ci_low": low, "ci_high": high, "pvalue": effect.pvalue(z * z / variance / 2)}


def pooled(parts: Array, confidence: float) -> Any:
    """Combine the records of independent blocks of trees, weighted by their numbers of steps."""
    from scipy.special import ndtr, ndtri

    whole = parts[:1].copy()
    fitted = parts[parts["n_used"] > 0]
    if len(fitted) == 1:
        whole = fitted.copy()
    elif len(fitted):
        weights = fitted["n_used"] / fitted["n_used"].sum()

        def mean(values: Floats) -> Floats:
            known = np.tensordot(weights, ~np.isnan(values), 1)
            return np.asarray(
                np.tensordot(weights, np.nan_to_num(values), 1) / np.where(known, known, np.nan)
            )

        for name in fitted.dtype.names or ():
            whole[name] = fitted[name].sum() if name in SUMMED else mean(fitted[name])
        # A mean of guesses is no surer than they are, so only narrow intervals shrink.
        sure = mean(fitted["ci_high"] - fitted["ci_low"]) < 0.6
        for name, low, high in [("rho", "ci_low", "ci_high"), MATRICES] * bool(sure):
            reach = np.sqrt(np.tensordot(weights**2, ((fitted[high] - fitted[low]) / 2) ** 2, 1))
            whole[low], whole[high] = whole[name] - reach, whole[name] + reach
        error = (whole["ci_high"] - whole["ci_low"]) / 2 / ndtri((1 + confidence) / 2)
        whole["pvalue"] = 2 * ndtr(-abs(whole["rho"]) / np.maximum(error, 1e-300))
        whole["ci_low"], whole["ci_high"] = whole["ci_low"].clip(-1), whole["ci_high"].clip(max=1)
    whole["n_dropped"], whole["n_gross"] = parts["n_dropped"].sum(), parts["n_gross"].sum()
    return whole[0]
