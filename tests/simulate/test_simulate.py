import numpy as np
import pytest
import xarray as xr
from scipy import stats

import treecorr_xr as tc


def steps(ds, name, between=np.subtract):
    """Each generation's increments, found by a plain walk over the nodes."""
    values = ds[name].values if "time" in ds.dims else ds[name].values[:, None]
    lengths = ds.n_obs.values if "time" in ds.dims else np.ones(len(values), int)
    series = {i: v[:n] for i, v, n in zip(ds.node.values, values, lengths, strict=True)}
    found = {}
    for i, parent, g in zip(
        ds.node.values, ds.parent.values, ds.node_generation.values, strict=True
    ):
        path = np.concatenate([series[parent][-1:], series[i]]) if parent in series else series[i]
        found.setdefault(int(g), []).append(between(path[1:], path[:-1]).ravel())
    joined = {g: np.concatenate(parts) for g, parts in sorted(found.items())}
    return {g: part for g, part in joined.items() if part.size}


def correlations(ds):
    x, y = steps(ds, "x"), steps(ds, "y")
    return [np.corrcoef(x[g], y[g])[0, 1] for g in x]


def pooled(ds, name):
    return np.concatenate(list(steps(ds, name).values()))


def test_the_default_is_the_papers_tree():
    ds = tc.simulate(0.5, seed=1).treecorr.validate()
    assert ds.parent.values.tolist() == [(k - 1) // 2 for k in range(127)]
    assert {g: len(d) for g, d in steps(ds, "x").items()} == {i: 2**i for i in range(1, 7)}
    assert list(ds.data_vars) == ["x", "y"] and ds.x[0] == ds.y[0] == 0


@pytest.mark.parametrize("n_obs", [None, (1, 4)])
@pytest.mark.parametrize(
    ("rho", "damping", "f"),
    [
        (0.8, "exponential", [0.8, 0.64, 0.512]),
        (-0.8, "exponential", [-0.8, -0.64, -0.512]),
        (0.9, "linear", [0.9, 0.6, 0.3]),
        (0.5, "constant", [0.5, 0.5, 0.5]),
        (0.6, lambda i, rho: rho / i, [0.6, 0.3, 0.2]),
        (1, "exponential", [1, 1, 1]),
    ],
)
def test_increments_correlate_as_the_damping_says(rho, damping, f, n_obs):
    levels = 3 if n_obs else 4
    ds = tc.simulate(
        rho, levels, damping=damping, n_obs=n_obs, lineages=10, replicates=2000, seed=1
    )
    np.testing.assert_allclose(correlations(ds), f, atol=0.015)


def test_increments_are_independent_of_each_other():
    ds = tc.simulate(0.9, 3, n_obs=2, replicates=20_000, seed=1)
    rows = pooled(ds, "x").reshape(-1, 20_000)
    np.testing.assert_allclose(np.corrcoef(rows), np.eye(13), atol=0.03)


@pytest.mark.parametrize("marginal", ["gaussian", "gamma", stats.uniform()])
def test_means_and_deviations_by_generation(marginal):
    by_label = xr.DataArray([9, 3, 2, 1], {"generation": [7, 3, 2, 1]})
    ds = tc.simulate(
        0.5,
        4,
        mean=([1, 5, -2], 4),
        std=(0.5, by_label),
        marginal=marginal,
        replicates=9000,
        seed=1,
    )
    for name, means, stds in [("x", [1, 5, -2], [0.5] * 3), ("y", [4] * 3, [1, 2, 3])]:
        parts = steps(ds, name).values()
        np.testing.assert_allclose([p.mean() for p in parts], means, atol=0.04)
        np.testing.assert_allclose([p.std() for p in parts], stds, rtol=0.02)


def test_two_numbers_are_x_and_y_unless_listed_for_two_generations():
    def ends(generations, mean):
        ds = tc.simulate(0, generations, branching=1, mean=mean, std=0)
        return ds.x.values[-1], ds.y.values[-1]

    assert ends(3, (1, 2)) == ends(3, {"y": 2, "x": 1}) == (2, 4)
    assert ends(3, [1, 2]) == (3, 3)
    assert ends(4, [1, 2]) == (3, 6)


@pytest.mark.parametrize(
    ("marginal", "law"),
    [
        ("gamma", stats.gamma(10)),
        ("f", stats.f(10, 20)),
        ("student_t", stats.t(100)),
        ("poisson", stats.poisson(5)),
        (stats.cauchy(), stats.cauchy()),
        (stats.nbinom(3, 0.2), stats.nbinom(3, 0.2)),
    ],
)
def test_marginals_are_the_copula_of_the_gaussian_draw(marginal, law):
    same = {"seed": 1, "replicates": 40, "increments": "raw"}
    scores, ds = tc.simulate(0.7, **same), tc.simulate(0.7, marginal=marginal, **same)
    for name in "xy":
        expected = law.ppf(stats.norm.cdf(scores[name]))
        np.testing.assert_allclose(ds[name], expected, rtol=1e-7, atol=1e-8)


def test_each_tree_has_its_own_bins():
    same = {"seed": 1, "replicates": 2, "lineages": 3}
    smooth = tc.simulate(0.7, **same)
    ds = tc.simulate(0.7, marginal=("equal_width", "equal_frequency"), bins=6, **same)
    for k in range(3):
        tree = {"node": slice(127 * k, 127 * (k + 1)), "replicate": k % 2}
        x, y = (pooled(smooth.isel(tree), name) for name in "xy")
        edges = np.histogram_bin_edges(x, 6)[1:-1]
        assert np.array_equal(pooled(ds.isel(tree), "x"), np.digitize(x, edges) + 1)
        assert np.array_equal(pooled(ds.isel(tree), "y")[y.argsort()], np.repeat(range(1, 7), 21))


def test_branching():
    assert tc.simulate(0, 4, branching=3).sizes["node"] == 40
    assert np.bincount(tc.simulate(0, 4, branching=[4, 1, 2]).node_generation).tolist() == [
        1,
        4,
        4,
        8,
    ]
    assert tc.simulate(0, 1).sizes["node"] == 1
    assert tc.simulate(0, 5000, branching=1).node_generation.max() == 4999


@pytest.mark.parametrize("branching", [2, (0, 3)])
def test_lineages_are_contiguous_trees(branching):
    ds = tc.simulate(0.5, 5, branching=branching, lineages=50, seed=1).treecorr.validate()
    lineage, parent, generation = ds.lineage.values, ds.parent.values, ds.node_generation.values
    child = parent >= 0
    assert (np.diff(lineage) >= 0).all() and lineage[~child].tolist() == list(range(50))
    assert (lineage[parent] == lineage)[child].all()
    assert (generation[parent] + 1 == generation)[child].all()
    children = set(np.bincount(parent[child], minlength=len(parent))[generation < 4])
    assert children == ({2} if branching == 2 else {0, 1, 2, 3})


def test_one_rho_per_lineage():
    ds = tc.simulate([0.9, -0.4], 2, lineages=2, replicates=5000, seed=1)
    found = [correlations(tree)[0] for _, tree in ds.groupby("lineage")]
    np.testing.assert_allclose(found, [0.9, -0.4], atol=0.03)


def test_ragged_series_are_padded_and_continue_from_the_parent():
    ds = tc.simulate(0, 6, n_obs=(2, 5), mean=1, std=0, seed=1).treecorr.validate()
    assert set(ds.n_obs.values) == {2, 3, 4, 5} and ds.node_generation[0] == 1
    assert np.array_equal(ds.x.notnull(), np.arange(5) < ds.n_obs.values[:, None])
    assert pooled(ds, "x").tolist() == [1] * (int(ds.n_obs.sum()) - 1)
    assert tc.simulate(0, 2, n_obs=[3, 1, 2]).n_obs.values.tolist() == [3, 1, 2]


def test_like_keeps_nodes_and_labels_in_any_order():
    real = tc.from_parents(
        [2, 2, -1, 0, 3],
        {"size": [[1, 2], [1], [1, 2, 3], [4, 5], [6]]},
        name=list("abcde"),
        coords={"dose": [1, 1, 2, 2, 3]},
    ).isel(node=[4, 0, 2, 3])
    ds = tc.simulate(0, like=real, mean=1, std=0)
    xr.testing.assert_identical(ds.drop_vars(["x", "y"]), real.drop_vars("size"))
    assert ds.x.max("time").values.tolist() == [7, 4, 2, 6]
    copies = tc.simulate(0, like=real, mean=1, std=0, lineages=2).treecorr.validate()
    assert copies.x.max("time").values.tolist() == [7, 4, 2, 6] * 2
    assert copies.name.values.tolist() == list("eacd") * 2
    assert tc.simulate(0, like=real.mean("time"), mean=1, std=0).x.values.tolist() == [3, 1, 0, 2]
    assert tc.simulate(0, like=real, n_obs=7).x.count() == 28


def test_ratios_and_raw_values_hold_the_same_increments():
    same = {"seed": 1, "n_obs": (1, 3), "mean": 1}
    ratios = steps(tc.simulate(0.5, 4, increments="ratio", **same), "y", np.divide)
    expected = pooled(tc.simulate(0.5, 4, **same), "y")
    assert (expected < 0).any()
    np.testing.assert_allclose(np.concatenate(list(ratios.values())), expected)
    assert (tc.simulate(0.5, increments="raw", mean=3, std=0).x == 3).all()


def test_brownian_tips_covary_by_their_shared_path():
    tree = tc.from_parents([-1, 0, 0, 1, 1], branch_length=[np.nan, 3, 4, 1, 0.5])
    ds = tc.simulate(
        0.5, like=tree, damping="constant", brownian=True, tips_only=True, replicates=50_000, seed=1
    )
    assert ds.x[:2].isnull().all()
    shared = [[4, 0, 0], [0, 4, 3], [0, 3, 3.5]]
    found = np.cov(np.vstack([ds.x[2:], ds.y[2:]]))
    np.testing.assert_allclose(found, np.kron([[1, 0.5], [0.5, 1]], shared), atol=0.08)


def test_brownian_drift_follows_the_clock():
    clock = [[0, 1, 5], [7, 8], [6]]
    tree = tc.from_parents([-1, 0, 0], clock=clock)
    ds = tc.simulate(0, like=tree, brownian=True, mean=2, std=0)
    np.testing.assert_array_equal(ds.x, 2 * tree.clock)
    with pytest.raises(tc.TreeDataError, match="negative or missing at nodes 2"):
        tc.simulate(0, like=tc.from_parents([-1, 0, 0], branch_length=[0, 1, -1]), brownian=True)


def test_a_seed_repeats_everything():
    def draw(seed):
        return tc.simulate(0.5, branching=(1, 3), n_obs=(1, 5), seed=seed)

    xr.testing.assert_identical(draw(3), draw(np.random.default_rng(3)))
    assert not draw(3).equals(draw(4)) and not draw(None).equals(draw(None))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1.5}, "rho must be from -1 to 1"),
        ({"rho": np.nan}, "rho must be from -1 to 1"),
        ({"rho": [0.1, 0.2]}, "one per lineage"),
        ({"generations": 0}, "generations must be a whole number"),
        ({"generations": 2.5}, "generations must be a whole number"),
        ({"generations": 127}, "fewer generations"),
        ({"lineages": 10**9}, "fewer generations or lineages"),
        ({"replicates": 0}, "replicates must be"),
        ({"branching": [2, 2, 2]}, "or 6 numbers"),
        ({"n_obs": (5, 2)}, r"\(low, high\)"),
        ({"n_obs": [1, 2, 3]}, "127 lengths"),
        ({"mean": [1, 2, 3]}, "6 numbers for the generations 1, 2"),
        ({"std": -1}, "not negative"),
        ({"mean": xr.DataArray([1], {"generation": [1]})}, "nan.* in the generations 2, 3"),
        ({"marginal": "normal"}, "marginal must be one of 'gaussian'"),
        ({"marginal": stats.gamma}, "valid parameters"),
        ({"marginal": stats.cauchy(), "std": 1}, "no finite mean"),
        ({"damping": "slow"}, "damping must be one of"),
        ({"damping": lambda i, rho: i * rho}, "from -1 to 1"),
        ({"seed": -1}, "seed must be"),
        ({"like": [-1, 0]}, "like must be"),
        ({"like": tc.from_parents([-1]), "generations": 3}, "Leave out generations"),
        ({"brownian": True}, "needs like="),
    ],
)
def test_wrong_options(options, message):
    with pytest.raises(ValueError, match=message):
        tc.simulate(**{"rho": 0.5} | options)
