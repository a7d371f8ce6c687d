"""How often `test`, `fit` and `compare` are right. Prints the tables of docs/evidence.md."""

import argparse
import warnings
from functools import partial

import numpy as np
from scenarios import SCENARIOS, cells, series, tips

import treecorr_xr as tc

PER_TREE = 50
"""Datasets that share one drawn tree and one seed of the resampling."""

STRONG = 0.9


def covered(result, truth):
    return ((result.ci_low <= truth) & (truth <= result.ci_high)).values


def width(result):
    return (result.ci_high - result.ci_low).values


def tested(draw, rho, datasets, n_resamples, rng):
    """Give the shares of p ≤ 0.05, and of intervals that cover the expected angle on that tree."""
    rejected, covering = [], []
    for _ in range(datasets // PER_TREE):
        expected = draw(rho, 10 * PER_TREE, rng).treecorr.delta_theta().mean()
        result = draw(rho, PER_TREE, rng).treecorr.test(n_resamples=n_resamples, seed=rng)
        rejected.append(result.pvalue.values <= 0.05)
        covering.append(covered(result, expected))
    return np.mean(rejected), np.mean(covering)


def row(*entries):
    texts = (f"{100 * e:.1f}%" if isinstance(e, float) else str(e) for e in entries)
    print(f"| {' | '.join(texts)} |", flush=True)


def table(*header):
    print()
    row(*header)
    row(*["---"] * len(header))


def test_table(datasets, n_resamples, rng):
    table("data", "true null rejected", "covered at ρ = 0", "covered at ρ = 0.9")
    for name, draw in SCENARIOS.items():
        null = tested(draw, 0, datasets, n_resamples, rng)
        row(name, *null, tested(draw, STRONG, datasets, n_resamples, rng)[1])


def ties_table(datasets, rng):
    table("data", "profile", "`fit`", "`fit` at ρ = 0.9", "`compare`", "wider by")
    for name, draw in SCENARIOS.items():
        found = []
        for _ in range(datasets // (4 * PER_TREE)):
            a, b, strong = (draw(rho, 4 * PER_TREE, rng) for rho in (0, 0, STRONG))
            plain, fit = a.treecorr.fit(interval="profile"), a.treecorr.fit()
            results = [(plain, 0), (fit, 0), (strong.treecorr.fit(), STRONG), (tc.compare(a, b), 0)]
            found.append([*(covered(*own) for own in results), width(fit), width(plain)])
        *shares, robust, profile = np.mean(found, axis=(0, 2))
        if {"marginal", "noise"} & getattr(draw, "keywords", {}).keys():
            shares[2] = ""  # These change the correlation of the increments.
        row(name, *shares, f"{robust / profile - 1:.0%}")


def width_table(datasets, rng):
    table("Gaussian data", *(f"ρ = {rho}" for rho in (0, 0.5, 0.9)), "`compare`, ρ = 0.5")
    for name, draw in (("127 cells", cells), ("31 series", series), ("64 tips", tips)):
        works = [draw(rho, datasets, rng).treecorr.fit for rho in (0, 0.5, 0.9)]
        a, b = draw(0.5, datasets, rng), draw(0.5, datasets, rng)
        works.append(partial(tc.compare, a, b))
        ratios = (width(own()).mean() / width(own(interval="profile")).mean() for own in works)
        row(name, *(f"{ratio - 1:.0%}" for ratio in ratios))


def fit_table(datasets, rng):
    rhos = (-0.6, 0, 0.3, 0.7, 0.9)
    models = {
        "exponential": {},
        "linear": {"damping": "linear"},
        "constant": {"damping": "constant"},
        "exponential, means rising by 0.2σ a generation": {"mean": list(0.2 * np.arange(6))},
        "exponential, σ falling by 10% a generation": {"std": list(0.9 ** np.arange(6))},
    }
    table("damping", *(f"ρ = {rho}" for rho in rhos))
    for name, model in models.items():
        shares = []
        for rho in rhos:
            ds = tc.simulate(rho, replicates=datasets, seed=rng, **model)
            fit = ds.treecorr.fit(damping=model.get("damping", "exponential"))
            shares.append(covered(fit, rho).mean())
        row(name, *shares)


def compare_table(datasets, rng):
    table("ρ of both", "called different", "covered", "mean angle, 6 generations", "10 generations")
    for rho in (0, 0.3, 0.6, 0.9):
        result = tc.compare(*(cells(rho, datasets, rng, levels=levels) for levels in (7, 11)))
        angles = (f"{float(result[f'delta_theta_{side}'].mean()):.1f}°" for side in "ab")
        row(str(rho), (result.pvalue.values <= 0.05).mean(), covered(result, 0).mean(), *angles)


def power_table(datasets, n_resamples, rng):
    table("ρ", "`test` rejects", "`fit`'s interval lies above 0")
    for rho in (0.7, 0.8, 0.9):
        ds = cells(rho, datasets, rng)
        pvalue = ds.treecorr.test(n_resamples=n_resamples, seed=rng).pvalue.values
        above = ds.treecorr.fit(confidence=0.9).ci_low.values > 0
        row(str(rho), (pvalue <= 0.05).mean(), above.mean())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=2000)
    parser.add_argument("--resamples", type=int, default=199)
    names = ("test", "ties", "width", "fit", "compare", "power")
    parser.add_argument("--table", action="append", choices=names)
    args = parser.parse_args()
    warnings.simplefilter("ignore", tc.TreeCorrWarning)
    tables = {
        "test": partial(test_table, args.datasets, args.resamples),
        "ties": partial(ties_table, args.datasets),
        "width": partial(width_table, args.datasets),
        "fit": partial(fit_table, args.datasets),
        "compare": partial(compare_table, args.datasets),
        "power": partial(power_table, args.datasets, args.resamples),
    }
    for name in args.table or tables:
        tables[name](np.random.default_rng(1))
