import numpy as np
import pytest
import xarray as xr
from scipy import signal

import treecorr_xr as tc


def ragged(seed, trees=6):
    rng = np.random.default_rng(seed)
    parent = [-1 if k < trees else rng.integers(k) for k in range(60)]
    lives = rng.integers(1, 7, len(parent))
    x, y, z = ([rng.normal(size=n) + 0.5 * np.arange(n) for n in lives] for _ in range(3))
    ds = tc.from_parents(parent, {"x": x, "y": y, "z": z})
    ds = ds.assign(x=ds.x.where(rng.random(ds.x.shape) > 0.1), y=ds.y + 0.5 * ds.x + ds.z)
    return ds.assign_coords(side=("node", rng.choice(["left", "right"], len(parent))))


def naive_pairs(ds, lag, span, division=True, keep=lambda node: True):
    """List the pairs by walking up from each observation."""
    parent, n_obs, x, y = (ds[name].values for name in ("parent", "n_obs", "x", "y"))

    def up(at, steps):
        for _ in range(steps):
            if at is None or (at[1] == 0 and (parent[at[0]] < 0 or not division)):
                return None
            at = (at[0], at[1] - 1) if at[1] else (parent[at[0]], n_obs[parent[at[0]]] - 1)
        return at

    def value(values, at):
        if at is None or (span and up(at, span) is None):
            return np.nan
        return values[at] - (values[up(at, span)] if span else 0)

    every = [(node, t) for node in range(len(parent)) for t in range(n_obs[node]) if keep(node)]
    pairs = [(value(x, up(at, max(lag, 0))), value(y, up(at, max(-lag, 0))), at[0]) for at in every]
    return np.array([pair for pair in pairs if np.isfinite(pair).all()]).T


@pytest.mark.parametrize("division", [True, False])
@pytest.mark.parametrize("span", [None, 1, 3])
def test_equals_a_list_of_the_pairs(span, division):
    ds = ragged(1)
    found = ds.treecorr.correlogram("x", "y", lags=[-2, 0, 1], span=span, division=division)
    for lag in (-2, 0, 1):
        x, y, _ = naive_pairs(ds, lag, span, division)
        assert found.n.sel(lag=lag) == len(x)
        assert float(found.r.sel(lag=lag)) == pytest.approx(np.corrcoef(x, y)[0, 1])


@pytest.mark.parametrize("level", [0.9, 0.99])
def test_the_interval_is_that_of_leaving_out_each_tree(level):
    from scipy import stats

    ds = tc.simulate(0.5, 4, n_obs=5, lineages=7, seed=1)
    x, y, node = naive_pairs(ds, 1, None)
    tree, z = ds.lineage.values[node.astype(int)], np.arctanh(np.corrcoef(x, y)[0, 1])
    without = np.arctanh([np.corrcoef(x[tree != k], y[tree != k])[0, 1] for k in np.unique(tree)])
    reach = stats.t.ppf((1 + level) / 2, 6) * np.sqrt(6 / 7 * ((without - z) ** 2).sum())
    found = ds.treecorr.correlogram("x", "y", lags=1, confidence=level)
    np.testing.assert_allclose([*found.ci_low, *found.ci_high], np.tanh([z - reach, z + reach]))


def test_a_pair_belongs_to_the_group_of_its_later_observation():
    ds = ragged(2)
    found = ds.treecorr.correlogram("x", "y", lags=[3], span=[1, 2], by="side")
    assert found.r.dims == ("side", "span", "lag")
    x, y, _ = naive_pairs(ds, 3, 2, keep=lambda node: ds.side.values[node] == "right")
    assert found.r.sel(side="right", span=2).item() == pytest.approx(np.corrcoef(x, y)[0, 1])
    assert len(found.treecorr.to_table()) == 4


def test_other_layouts_give_the_same():
    ds = ragged(3)
    options = {"lags": range(-2, 3), "span": 2, "division": False, "given": ["age", "z"]}
    expected = ds.treecorr.correlogram("x", "y", **options)
    for other in (ds.chunk(node=7), ds.treecorr.flatten(), ds.isel(node=slice(None, None, -1))):
        xr.testing.assert_allclose(other.treecorr.correlogram("x", "y", **options).r, expected.r)
    many = ds.assign(x=xr.concat([ds.x, -ds.x], "gene")).treecorr.correlogram("x", "y", **options)
    np.testing.assert_allclose(many.r, [expected.r, -expected.r])


def test_a_given_variable_leaves_the_partial_correlation():
    rng = np.random.default_rng(4)
    z, a, b = rng.normal(size=(3, 400))
    ds = tc.from_parents(np.arange(400) - 1, {"x": z + a, "y": z + b, "z": z})
    precision = np.linalg.inv(np.cov([z + a, z + b, z]))
    partial = -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
    assert ds.treecorr.correlogram("x", "y", lags=0, given="z").r.item() == pytest.approx(partial)


@pytest.mark.parametrize("given", ["age", "phase"])
def test_a_shared_trend_is_taken_out(given):
    ds = tc.simulate(0, 5, n_obs=20, lineages=6, seed=5)
    ds = ds.assign(x=ds.x + 4 * np.sin(ds.time / 3), y=ds.y + 4 * np.sin(ds.time / 3))
    options = {"lags": 0, "span": 3, "division": False}
    assert ds.treecorr.correlogram("x", "y", **options).r > 0.5
    assert abs(ds.treecorr.correlogram("x", "y", given=given, **options).r) < 0.08


def test_memory_fades_as_it_was_made_to():
    x = signal.lfilter([1], [1, -0.5], np.random.default_rng(6).normal(size=5000))
    found = tc.from_parents(np.arange(5000) - 1, {"x": x}).treecorr.correlogram("x")
    assert found.lag.values.tolist() == [0, 1, 2, 3, 4, 5] and found.unit == "generations"
    np.testing.assert_allclose(found.r, 0.5 ** np.arange(6), atol=0.04)


def test_realtrace(shared_data):
    ds = tc.read(shared_data / "realtrace/input.csv")
    x, y = np.log(ds.length), np.log(ds.gfp)
    rates = ds.treecorr.correlogram(x, y, lags=0, span=[1, 30], division=False)
    assert [round(rates.r.item(0), 4), round(rates.r.item(1), 3)] == [-0.0014, 0.018]
    assert round(ds.treecorr.correlogram(x, lags=1, span=1, division=False).r.item(), 4) == -0.4999


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"span": 0}, "span takes whole numbers from 1 up"),
        ({"lags": 0.5}, "lags takes whole numbers"),
        ({"lags": []}, "lags takes whole numbers"),
        ({"lags": "3"}, "lags takes whole numbers"),
        ({"lags": 10**9}, "longest line of descent has"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        ragged(1).treecorr.correlogram("x", **options)


def test_tips_are_sent_to_regress():
    with pytest.raises(tc.TreeDataError, match=r"Pagel's λ from regress\(\)"):
        tc.simulate(0.5, tips_only=True, seed=1).treecorr.correlogram("x")


def test_a_variable_that_is_given_leaves_nothing_to_correlate():
    ds = ragged(1)
    ds["both"] = xr.concat([2 * ds.z + 1, ds.y], "kind")
    with np.errstate(all="raise"):
        found = ds.treecorr.correlogram("x", "both", lags=0, given="z")
    assert np.isnan(found.r.values).ravel().tolist() == [True, False]
    assert found.n[0] == found.n[1]


def test_the_values_of_unrelated_walks_on_one_tree_get_a_wide_interval():
    ds = tc.simulate(0, 9, n_obs=5, seed=7).treecorr
    values, changes = ds.correlogram("x", "y"), ds.correlogram("x", "y", span=1)
    assert (values.ci_low < 0).all() and (values.ci_high > 0).all()
    assert (changes.ci_high - changes.ci_low).max() < 0.2 < (values.ci_high - values.ci_low).min()
