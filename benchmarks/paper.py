"""Reproduce the paper's tables, and rank the angle against Pearson's r and the fitted ρ."""

import numpy as np
from timing import datasets

from treecorr_xr import study

# (marginal, parameters) of the normalised tables: the largest RMS error, and the largest in a cell.
TARGETS = {
    ("gaussian", "same"): (0.015, 0.04),
    ("gaussian", "different"): (0.015, 0.04),
    **{(name, "same"): (0.025, 1) for name in ("gamma", "f", "student_t", "poisson")},
}
LEAST_FIT_ACCURACY = 0.82
ESTIMATORS = {
    "Δθ": {},
    'Δθ, `centres="equation"`': {"centres": "equation"},
    'Δθ, `centres="adaptive"`': {"centres": "adaptive"},
    "Pearson's r of the increments": {"statistic": "pearson"},
    "ρ of `fit`": {"statistic": "fit"},
}


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def tables(design):
    """Print the RMS and the largest error of every table. Gives the missed targets."""
    errors = study.errors(study.run("all", **design)).squeeze("damping")
    columns = [(p, n) for n in (True, False) for p in ("same", "different")]
    header("marginal", *(f"{p}, {'' if n else 'not '}normalised" for p, n in columns))
    for marginal in errors.marginal.values:
        each = (errors.sel(marginal=marginal, parameters=p, normalized=n) for p, n in columns)
        row(marginal, *(f"{e.rms.item():.3f} ({e.worst.item():.3f})" for e in each))
    missed = []
    for (marginal, parameters), (rms, worst) in TARGETS.items():
        found = errors.sel(marginal=marginal, parameters=parameters, normalized=True)
        if not (found.rms <= rms and found.worst <= worst):
            missed.append(f"{marginal}, {parameters} parameters")
    return missed


def estimators(design):
    """Print each estimator's mean accuracy, all on the same trees. Gives the missed targets."""
    header("estimator", "exponential damping", "linear damping", "RMS against the paper")
    cells = {"parameters": "same", "normalized": True, "damping": ("exponential", "linear")}
    missed = []
    for name, options in ESTIMATORS.items():
        errors = study.errors(study.run(**cells, **design, **options)).squeeze()
        (exponential, linear), rms = errors.accuracy.values, errors.rms.values[0]
        row(name, f"{exponential:.3f}", f"{linear:.3f}", "" if np.isnan(rms) else f"{rms:.3f}")
        if options.get("statistic") == "fit" and not exponential >= LEAST_FIT_ACCURACY:
            missed.append("the accuracy of fit")
    return missed


def calibrate():
    """Each cell takes `datasets` times 1,000 trials."""
    design = {"repeats": datasets(10), "seed": 0}
    missed = tables(design) + estimators(design)
    print("MISSED: " + "; ".join(missed) if missed else "Every target is met.")
