"""The study against the paper's tables. benchmarks/paper.py runs it at full size."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import treecorr_xr as tc
from treecorr_xr import study

SAME = {"parameters": "same", "normalized": True, "seed": 0}
SMALL = {"rho": [0.3, 0.8], "eta": [0.15, 0.45], "trials": 200, "repeats": 2}


def test_the_published_figures_are_the_papers(shared_data):
    table = pd.read_csv(shared_data.parent / "paper_tables.csv")
    expected = table.set_index(list(table.columns[:-1])).proportion
    assert study.published().to_series().dropna().to_dict() == expected.to_dict()
    assert len(expected) == 1260


def test_the_gaussian_tables_are_reproduced():
    result = study.run(normalized=True, repeats=4, seed=0)
    assert result.proportion.count() == result.published.count() == 90
    errors = study.errors(result)
    assert (errors.rms <= 0.015).all() and (errors.worst <= 0.04).all()


@pytest.mark.parametrize("marginal", ["gamma", "f", "student_t", "poisson"])
def test_the_other_marginals_are_reproduced(marginal):
    assert study.errors(study.run(marginal, repeats=1, **SAME)).rms <= 0.025


def test_the_printed_centres_do_not_reproduce_them():
    assert study.errors(study.run(repeats=1, centres="equation", **SAME)).rms > 0.1


def test_a_cell_against_a_naive_run():
    """Pearson's r needs nothing of the package: draw increments, and count."""
    rng, i = np.random.default_rng(0), np.repeat(np.arange(1, 7), 2 ** np.arange(1, 7))

    def r(rho):
        f, (x, noise) = rho * (1 - (i - 1) / 6), rng.standard_normal((2, 5000, 126))
        y = f * x + np.sqrt(1 - f * f) * noise
        return (stats.zscore(x, axis=1) * stats.zscore(y, axis=1)).mean(axis=1)

    cell = study.run(damping="linear", rho=0.3, eta=0.35, statistic="pearson", repeats=5, **SAME)
    assert cell.proportion.item() == pytest.approx((r(0.3) < r(0.65)).mean(), abs=0.025)
    assert cell.published.isnull().all()


def test_the_fit_orders_trees_better_than_the_angle():
    cell = {"rho": 0.6, "eta": 0.15, "repeats": 2, **SAME}
    angle, fit = (study.run(statistic=s, **cell).proportion.item() for s in ("delta_theta", "fit"))
    assert fit > angle + 0.04


def test_only_normalising_undoes_different_parameters():
    share = study.run(rho=0.7, eta=0.15, repeats=2, seed=0).proportion.squeeze()
    loss = share.sel(parameters="same") - share.sel(parameters="different")
    assert abs(loss.sel(normalized=True)) < 0.03 and loss.sel(normalized=False) > 0.15


def test_equal_trees_win_half_the_time_with_a_binomial_spread():
    cell = study.run(rho=0.5, eta=0, trials=100, repeats=100, **SAME)
    assert cell.proportion.item() == pytest.approx(0.5, abs=0.02)
    assert cell.proportion_std.item() == pytest.approx(0.05, abs=0.012)


def test_a_seeded_cell_does_not_depend_on_the_others():
    whole = study.run(["equal_width", "poisson"], seed=5, **SMALL)
    assert whole.proportion.shape == (1, 2, 2, 2, 2, 2) and whole.proportion.count() == 8 * 3
    labels = {"parameters": "different", "normalized": False, "rho": 0.3, "eta": 0.45}
    one, other = (study.run("poisson", seed=seed, **SMALL | labels) for seed in (5, 6))
    assert one.equals(whole.reindex_like(one)) and not one.equals(other)


def test_marginals_of_ones_own():
    laws = {"plain": stats.norm(), "wider": (stats.norm(), stats.norm(0, 20))}
    result = study.run(laws, parameters="different", normalized=False, seed=0, **SMALL)
    assert (result.proportion.sel(marginal="wider").fillna(0) == 0).all()
    assert result.proportion.sel(marginal="plain").min() > 0.4


def test_nothing_is_published_for_another_design():
    assert study.run(generations=5, **SAME, **SMALL).published.isnull().all()
    laws = {"gamma": stats.gamma(10)}
    assert study.run(laws, **SAME, **SMALL).published.count() == 3


def test_errors_and_report_of_a_known_run():
    result = study.run(**SAME, **SMALL)
    result["proportion"] = result.published + np.array([[0.03, -0.04], [0.0, np.nan]])
    errors = study.errors(result).squeeze()
    assert (errors.rms, errors.worst) == pytest.approx((0.05 / 3**0.5, 0.04))
    rows = [line.split() for line in study.report(result).splitlines()]
    assert ["0.3", "0.58", "(0.55)", "0.85", "(0.89)"] in rows
    assert rows[-1] == ["exponential", "gaussian", "same", "yes", "0.810", "0.029", "0.040"]
    assert study.report(result.squeeze(["marginal", "damping"])) == study.report(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"marginal": "normal"}, "marginal must be one of"),
        ({"marginal": {"a": (1, 2, 3)}}, "a pair"),
        ({"parameters": []}, "parameters must be one of"),
        ({"rho": 1.5}, "rho must be from -1 to 1"),
        ({"eta": [-0.1]}, "eta must be from 0"),
        ({"rho": 0.9, "eta": 0.1}, "No cell"),
        ({"trials": 0}, "trials must be a whole number"),
        ({"generations": 40}, "fewer generations"),
        ({"by": "lineage"}, "does not apply"),
        ({"normalize": None}, "normalized="),
        ({"statistic": "spearman"}, "statistic must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        study.run(**options)


def test_the_command_prints_and_writes_what_the_function_gives(command, tmp_path):
    flags = ["--rho", 0.3, 0.8, "--eta", 0.15, 0.45, "--marginal", "gamma"]
    flags += ["--trials", 200, "--repeats", 2]
    status, out, err = command("study", *flags, "--csv", tmp_path / "cells.csv")
    expected = study.run("gamma", seed=0, **SMALL)
    assert (status, out, err) == (0, study.report(expected) + "\n", "")
    cells = pd.read_csv(tmp_path / "cells.csv")
    np.testing.assert_allclose(cells.proportion, expected.proportion.to_series().dropna())

    status, out, err = command("study", *flags, "--summary", "--progress")
    assert status == 0 and len(out.splitlines()) == 5 and "trees" in err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--csv", "kept.csv"], "--overwrite"),
        (["--csv", "absent/cells.csv"], "absent"),
        (["--csv", "."], "directory"),
        (["--statistic", "fit", "--centres", "tables"], "Leave out"),
        (["--repeats", "0"], "a whole number"),
    ],
)
def test_the_command_refuses_before_it_runs(command, tmp_path, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept.csv").write_text("mine")
    status, out, err = command("study", *flags)
    assert (status, out) == (1, "") and message in err
    assert (tmp_path / "kept.csv").read_text() == "mine"


def test_results_record_the_version_and_the_options():
    sizes = {"trials": 5, "repeats": 1, "seed": 3}
    table = tc.study.run(rho=0.5, eta=0.25, centres="equation", **sizes)
    mimic = tc.study.mimic(*(tc.simulate(0.5, seed=k) for k in (0, 1)), sign=-1, **sizes)
    recorded = sizes | {"treecorr_version": tc.__version__}
    assert table.attrs.items() >= (recorded | {"centres": "equation"}).items()
    assert mimic.attrs.items() >= (recorded | {"sign": -1, "damping": "exponential"}).items()
