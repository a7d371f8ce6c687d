import numpy as np
import pytest
import xarray as xr
from scipy import stats

import treecorr_xr as tc
from treecorr_xr.study import mimic

ALL = ["delta_theta", "pearson", "fit"]
QUICK = {"trials": 150, "repeats": 2, "seed": 0}


def test_against_the_procedure_written_out():
    a, b = (
        tc.simulate(rho, depth, increments="raw", mean=(3, 9), std=(1, 4), seed=depth)
        for rho, depth in ((0.7, 7), (0.8, 8))
    )
    result = mimic(a, b, increments="raw", repeats=4, seed=0)
    angles, rs = [], []
    for label, ds in (("a", a), ("b", b)):
        rho = ds.treecorr.fit(model="paper", increments="raw", normalize="pooled").rho.item()
        own = result.sel(dataset=label)
        assert own.rho == pytest.approx(rho)
        assert own.observed.values == pytest.approx(
            [ds.treecorr.delta_theta(increments="raw").item(), stats.pearsonr(ds.x, ds.y)[0]]
        )
        fake = tc.simulate(rho, like=ds, increments="raw", replicates=4000, seed=ds.node.size)
        angles.append(fake.treecorr.delta_theta(increments="raw").values)
        rs.append(xr.corr(fake.x, fake.y, "node").values)
        assert own.mimic_mean.values == pytest.approx([angles[-1].mean(), rs[-1].mean()], rel=0.03)
    expected = [(angles[0] > angles[1]).mean(), (rs[0] < rs[1]).mean()]
    assert min(expected) > 0.1 and max(expected) < 0.97
    assert result.proportion.values == pytest.approx(expected, abs=0.03)


def test_a_dataset_ties_with_itself_and_a_seed_repeats():
    ds = tc.simulate(0.6, seed=1)
    result = mimic(ds, ds, repeats=3, seed=0)
    assert result.proportion.values == pytest.approx(0.5, abs=0.035)
    assert result.identical(mimic(ds, ds, repeats=3, seed=0))


def lengths(levels):
    tree = tc.simulate(0, levels)
    span = np.random.default_rng(0).uniform(0.1, 3, tree.node.size)
    return tree.assign_coords(branch_length=("node", span))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"generations": 7, "n_obs": (5, 20)}, {"division": False}),
        (
            {"generations": 10, "increments": "ratio", "mean": 2, "std": 0.1},
            {"increments": "ratio"},
        ),
        ({"like": lengths(10), "brownian": True, "mean": 3}, {"brownian": True}),
        ({"like": lengths(10), "brownian": True, "tips_only": True, "damping": "constant"}, {}),
        ({"generations": 10, "mean": (9, 4), "std": (1, 2)}, {"normalize": None}),
        ({"generations": 10, "mean": [*range(9)], "std": [*range(1, 10)]}, {"model": "spgm"}),
        ({"generations": 10, "damping": "linear"}, {"damping": "linear"}),
    ],
)
def test_mimics_resemble_data_that_follow_the_model(model, options):
    a, b = (tc.simulate(rho, seed=1, **model) for rho in (0.2, 0.95))
    result = mimic(a, b, statistic=ALL, **QUICK, **options)
    assert (result.proportion > 0.9).all()
    strong = result.sel(dataset="b")
    assert strong.mimic_mean.values[0] == pytest.approx(strong.observed.values[0], rel=0.08)
    assert strong.mimic_mean.values[1:] == pytest.approx(strong.observed.values[1:], abs=0.04)


@pytest.mark.filterwarnings("ignore:The damping extrapolates")
def test_gaps_and_generations_left_out_stay_out():
    ds = tc.simulate(0.9, 9, increments="raw", damping="linear", seed=1)
    early = ds.node_generation < 6
    options = {"increments": "raw", "damping": "linear", "statistic": ALL, **QUICK}
    gaps, selected = ds.assign(x=ds.x.where(early)), ds.sel(generation=range(6))
    result = mimic(gaps, selected, **options)
    small = mimic(ds.isel(node=early), ds, **options).mimic_mean.sel(dataset="a")
    for label in "ab":
        np.testing.assert_allclose(result.mimic_mean.sel(dataset=label), small, rtol=0.04)


@pytest.mark.parametrize(("sign", "expected"), [(1, 0), (-1, 1), ("auto", 1)])
def test_the_sign_says_what_stronger_means(sign, expected):
    a, b = tc.simulate(0.3, seed=1), tc.simulate(-0.97, seed=2)
    result = mimic(a, b, statistic=ALL, sign=sign, **QUICK)
    assert result.proportion.values == pytest.approx(expected, abs=0.01)


def test_real_data(shared_data):
    ds = tc.read(shared_data / "ecoli" / "trackmate.xml")
    means = ds.assign(AREA=ds.AREA.mean("time"), PERIMETER=ds.PERIMETER.mean("time"))
    result = mimic(ds, means, "AREA", "PERIMETER", **QUICK)
    assert result.observed[0, 0] == pytest.approx(15.57723455)
    assert result.mimic_mean.notnull().all()


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (tc.simulate(0.5, replicates=2), {}, "Dataset b.*'replicate'"),
        (tc.simulate(0.5, std=0), {}, "Dataset b.*dropped"),
        (tc.simulate(0.5).rename(x="size"), {}, "Name x and y"),
        (tc.simulate(0.5), {"model": "gaussian"}, "model must be"),
        (tc.simulate(0.5), {"damping": "none"}, "damping must be"),
        (tc.simulate(0.5), {"trials": 0.5}, "trials must be"),
    ],
)
def test_mistakes(other, options, message):
    with pytest.raises(ValueError, match=message):
        mimic(tc.simulate(0.5, seed=1), other, **options)
