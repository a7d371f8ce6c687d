"""`relatives`, against a list of every pair and the closed forms of an autoregression."""

import itertools

import numpy as np
import pytest
import xarray as xr
from kinds import cells
from lineages import covered, holds, inherited, lives
from scipy import stats

import treecorr_xr as tc
from treecorr_xr._stats.relatives import relatives


@pytest.fixture
def forest():
    """Eight trees with only children, polytomies, missing values and two labels."""
    rng = np.random.default_rng(1)
    parent = [-1] * 8 + [rng.integers(node // 3, node // 2) for node in range(8, 150)]
    x, y = np.where(rng.random((2, 150)) < 0.15, np.nan, rng.standard_normal((2, 150)))
    labels = {"fate": rng.choice(["a", "b"], 150)}
    return tc.from_parents(parent, {"x": 1e6 + x, "y": x + y}, coords=labels)


def listed(ds, x, y, counted=None):
    """Give each relation's pairs, as rows of x, y and the root."""
    parent, n = ds.parent.values, ds.sizes["node"]
    counted = np.ones(n, bool) if counted is None else np.asarray(counted)
    grandparent, root = np.where(parent < 0, -1, parent[parent]), np.arange(n)
    while (parent[root] >= 0).any():
        root = np.where(parent[root] < 0, root, parent[root])
    pairs = [[], [], [], []]
    for a, b in itertools.permutations(range(n), 2):
        sisters = counted[a] and parent[a] == parent[b] >= 0
        cousins = counted[a] and grandparent[a] == grandparent[b] >= 0 and not sisters
        for k, related in enumerate([parent[b] == a, sisters, cousins, grandparent[b] == a]):
            if related and counted[b]:
                pairs[k].append((ds[x].values[a], ds[y].values[b], root[a]))
    return [np.array(rows)[np.isfinite(rows).all(1)] for rows in pairs]


def pearson(rows):
    return np.corrcoef(rows[:, 0], rows[:, 1])[0, 1]


@pytest.mark.parametrize(("y", "ways"), [("x", [1, 2, 2, 1]), ("y", 1)])
def test_every_pair_counts_once(forest, y, ways):
    result, pairs = relatives(forest, "x", y), listed(forest, "x", y)
    np.testing.assert_allclose(result.r, [pearson(rows) for rows in pairs], atol=1e-8)
    np.testing.assert_equal(result.n.values * ways, [len(rows) for rows in pairs])


def test_groups_and_generations_go_by_the_younger_cell(forest):
    grouped = relatives(forest, "x", "y", by="fate").sel(fate="b")
    late = relatives(forest.sel(generation=[3, 4]), "x", "y")
    masks = forest.fate == "b", forest.node_generation.isin([3, 4])
    for result, counted in zip((grouped, late), masks, strict=True):
        expected = [pearson(rows) for rows in listed(forest, "x", "y", counted)]
        np.testing.assert_allclose(result.r, expected, atol=1e-8)


def test_the_interval_leaves_out_whole_trees():
    ds = inherited(1, np.random.default_rng(0), trees=6, levels=5, theta=0.95)[0].squeeze()
    rows = listed(ds, "x", "x")[3]
    z = np.arctanh(pearson(rows))
    left = np.arctanh([pearson(rows[rows[:, 2] != root]) for root in np.unique(rows[:, 2])])
    reach = stats.t.ppf(0.9, 5) * np.sqrt(5 / 6 * ((left - z) ** 2).sum())
    assert reach > stats.norm.ppf(0.9) / np.sqrt(len(rows) - 3)  # Fisher's, which is the least
    result = relatives(ds, "x", confidence=0.8).isel(relation=3)
    np.testing.assert_allclose([result.ci_low, result.ci_high], np.tanh([z - reach, z + reach]))


@pytest.mark.parametrize(
    "options", [{"trees": 8, "levels": 6}, {"trees": 20, "levels": 4, "theta": 0.8, "twist": "two"}]
)
def test_closed_forms_are_met_and_covered(options):
    ds, truth = inherited(400, np.random.default_rng(0), **options)
    result = relatives(ds, "x", "y")
    np.testing.assert_allclose(result.r.mean("replicate"), truth, atol=0.035)
    assert all(0.9 < share < 0.99 for share in covered(result, truth))


def test_order_chunks_and_further_dims_change_nothing():
    rng = np.random.default_rng(0)
    ds = inherited(3, rng, theta=0.2)[0].assign_coords(replicate=list("abc"))
    expected = relatives(ds, "x")
    xr.testing.assert_allclose(relatives(ds.isel(node=rng.permutation(255)), "x"), expected)
    xr.testing.assert_allclose(relatives(ds.chunk(node=50), "x"), expected)
    xr.testing.assert_allclose(relatives(ds.sel(replicate="b"), "x"), expected.sel(replicate="b"))


def test_too_little_gives_nan(forest):
    few = forest.isel(node=slice(0, 8)), forest.isel(node=[]), forest.assign(x=forest.y * 0 + 0.1)
    for ds in few:
        assert relatives(ds, "x")[["r", "ci_low"]].to_array().isnull().all()


def test_series_are_refused():
    ds = tc.simulate(0.5, 3, n_obs=4, seed=0)
    for series in (ds, ds.treecorr.flatten()):
        with pytest.raises(tc.TreeDataError, match=r"cycles\(\)"):
            relatives(series, "x")


def test_independent_pairs_get_fishers_interval_at_the_least():
    turn = 2 * np.pi * np.arange(10) / 10  # On an ellipse, no pair moves r much.
    x, y = np.cos(turn), np.cos(turn - 1)
    ds = tc.from_parents([-1] * 10 + [*range(10)], {"x": [*x, *y]})
    found = ds.treecorr.relatives("x").sel(relation="mother-daughter")
    z, reach = np.arctanh(np.corrcoef(x, y)[0, 1]), 1.959964 / np.sqrt(10 - 3)
    np.testing.assert_allclose([found.ci_low, found.ci_high], np.tanh([z - reach, z + reach]), 1e-6)


def test_sisters_count_though_their_mother_is_left_out():
    ds = tc.simulate(0.5, 4, lineages=20, seed=1)
    young = ds.isel(node=ds.node_generation == 3).treecorr.relatives("x").sel(relation="sisters")
    x = ds.x[ds.node_generation == 3].values.reshape(-1, 2)
    assert young.n == len(x)
    assert float(young.r) == pytest.approx(np.corrcoef(x.ravel(), x[:, ::-1].ravel())[0, 1])


def test_a_trait_with_two_values_counts_as_0_and_1(forest):
    expected = relatives(forest.assign(b=1.0 * (forest.fate == "b")), "b", "y")
    xr.testing.assert_allclose(relatives(forest, "fate", "y"), expected)


def test_a_drift_over_the_movie_is_taken_out():
    ds = lives(np.random.default_rng(0), drift=2.0)
    assert relatives(ds, "reporter").r.sel(relation="sisters") > 0.4
    assert abs(relatives(ds, "reporter", given="birth_time").r).max() < 0.1


@pytest.mark.parametrize("given", ["generation", "lineage", "dose"])
def test_what_relatives_merely_share_is_taken_out(given):
    """With trees of seven cells, residuals from their means would correlate at -1/6."""
    rng = np.random.default_rng(0)
    ds = tc.simulate(0, 3, lineages=500, seed=0)
    ds["dose"] = ("node", rng.normal(size=500)[ds.lineage])
    ds["x"] = rng.normal(size=len(ds.x)) + 2 * ds["node_generation" if given[0] == "g" else given]
    assert relatives(ds, "x").r.sel(relation="sisters") > 0.4
    assert abs(relatives(ds, "x", given=given).r).max() < 0.07


def test_the_generations_of_one_chain_get_a_trend():
    noise = np.random.default_rng(0).normal(size=500)
    ds = tc.from_parents(np.arange(500) - 1, {"x": noise + np.linspace(0, 3, 500) ** 2})
    result = relatives(ds, "x", given="generation").sel(relation="mother-daughter")
    assert abs(result.r) < 0.1 and result.n == 499


@pytest.mark.parametrize(
    "options",
    [
        *({"trees": n, "levels": 6, "twist": "trees differ"} for n in (2, 3)),
        {"levels": 8, "theta": 0.8},
    ],
)
def test_few_trees_that_differ_and_lasting_inheritance_are_covered(options):
    ds, truth = inherited(300, np.random.default_rng(0), **options)
    assert min(covered(relatives(ds, "x"), truth)) > 0.9


def test_a_fate_that_all_mothers_share_has_no_correlation_with_theirs():
    ds = lives(np.random.default_rng(0), founders=10)
    ds["divided"] = ds.node.isin(ds.parent)
    for given in None, "generation":
        r = relatives(ds, "divided", given=given).r
        assert r.isnull().values.tolist() == [True, False, False, True]


def test_founders_and_dead_cells_of_a_table_do_not_count():
    ds, truth = inherited(1, np.random.default_rng(0), trees=60, levels=5)
    ds = ds.squeeze() + 8 * (ds.parent < 0) - 5 * ~ds.node.isin(ds.parent)
    result = relatives(ds, "x")
    assert result.whole_cells and holds(result, truth).all()
    assert relatives(ds.treecorr.cycles(whole=False), "x").n[0] == 60 * 30


def test_the_other_statistics_leave_such_cells_out_too():
    ds = cells(np.random.default_rng(0), 0, [[0.5, 0], [0, 0.5]], trees=60, levels=5)
    raw = (ds + 8 * (ds.parent < 0) - 5 * ~ds.node.isin(ds.parent)).treecorr
    whole = raw.cycles().treecorr
    for call, name in [
        (lambda data: data.fit("x", "y"), "rho"),
        (lambda data: data.test("x", "y", n_resamples=9, seed=1), "delta_theta"),
        (lambda data: data.regress("y", "x"), "coefficient"),
        (lambda data: data.correlogram("x", "y", lags=[0, 1]), "r"),
        (lambda data: data.relatives("x"), "r"),
    ]:
        np.testing.assert_allclose(call(raw)[name], call(whole)[name])
        assert "dead and late cells are left out" in call(raw).attrs["description"]
    assert abs(raw.regress("y", "x").coefficient.sel(term="x")) < 0.1


def test_late_cells_go_only_where_the_end_of_the_movie_selects_on_the_variable():
    ds = lives(np.random.default_rng(0))
    assert holds(relatives(ds, "life")).all() and not relatives(ds, "reporter").whole_cells
