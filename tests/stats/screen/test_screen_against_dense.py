"""The linear passes and the matrix products give what dense algebra gives."""

import genes
import numpy as np
import pytest
from dense_screen import Dense
from forests import parents
from scipy import stats

import treecorr_xr as tc
from treecorr_xr._stats.screen.observations import ObservationTree

SHAPES = ("binary", "ladder", "random", "forest")


def case(shape, n=61, tips_only=True, n_genes=6):
    rng = np.random.default_rng(SHAPES.index(shape))
    parent, length = parents(shape, n, rng), rng.exponential(size=n)
    length[rng.random(n) < 0.1] = 0
    steps = genes.normals((n, n_genes), rng, 0.7) * np.sqrt(length)[:, None]
    for node in np.flatnonzero(parent >= 0):
        steps[node] += steps[parent[node]]
    values = steps + np.geomspace(1, 2.5, n_genes) * genes.normals((n, n_genes), rng, 0.3)
    values[:, -1] = np.exp(values[:, -1] / 2)
    observed = np.flatnonzero(genes.is_tip(parent) | (not tips_only))
    ds = genes.dataset(parent, length, values, tips_only)
    ds["size"] = "node", rng.normal(size=n) + values[:, 0]
    return ds, parent, length, observed


def date(parent, length, observed):
    return Dense(parent, length, observed).path @ (length * (parent >= 0))


def ratios_of(dense, values):
    grid = ObservationTree.of(dense.parent, dense.length, dense.observed).ratios
    grid = np.minimum(grid, 1e8)  # An inverse would lose its digits beyond.
    return [dense.best(x, grid) for x in values.T]


@pytest.mark.parametrize("shape", SHAPES)
def test_the_reference_whitens(shape):
    dense = Dense(*case(shape)[1:])
    weights = dense.contrasts(1.7)[0]
    np.testing.assert_allclose(weights.T @ weights, dense.precision(1.7), atol=1e-9)


@pytest.mark.parametrize("given", [None, "size"])
@pytest.mark.parametrize("shape", SHAPES)
def test_total(shape, given):
    ds, parent, length, observed = case(shape)
    found = ds.treecorr.screen("v", given=given, null="theoretical")
    sizes = [ds["size"].values[observed]] if given else []
    dense = Dense(parent, length, observed, [date(parent, length, observed), *sizes])
    values = ds.v.values[observed]
    ratios = np.where(found.share > 0, ratios_of(dense, values), 0)
    assert len(set(ratios)) > 1
    white = list(map(dense.whitened, values.T, ratios))
    for i, j in zip(*np.triu_indices(len(white), 1), strict=True):
        r, p = dense.total(white[i], white[j])
        assert found.r.values[i, j] == found.r.values[j, i] == pytest.approx(r, abs=1e-6)
        assert found.pvalue.values[i, j] == found.pvalue.values[j, i] == pytest.approx(p, rel=1e-3)


@pytest.mark.parametrize("shape", SHAPES)
def test_inherited(shape):
    ds, parent, length, observed = case(shape, 81)
    found = ds.treecorr.screen("v", part="inherited", given="size")
    dense = Dense(
        parent, length, observed, [date(parent, length, observed), ds["size"].values[observed]]
    )
    values = ds.v.values[observed]
    ratios, compared = ratios_of(dense, values), 0
    for i, j in zip(*np.triu_indices(len(ratios), 1), strict=True):
        if not found.share[[i, j]].all():
            assert found.pvalue[i, j] == 1 and np.isnan(found.r[i, j])
        elif found.share[[i, j]].max() < 1:
            ways = [(values[:, a], values[:, b], ratios[a], ratios[b]) for a, b in ((i, j), (j, i))]
            z = np.mean([dense.inherited(*way) for way in ways])
            assert found.pvalue[i, j] == pytest.approx(2 * stats.norm.sf(abs(z)), rel=1e-4)
            compared += 1
    assert compared


@pytest.mark.parametrize("tips_only", [True, False])
@pytest.mark.parametrize("shape", SHAPES)
def test_shares_are_the_most_likely(shape, tips_only):
    ds, parent, length, observed = case(shape, 121, tips_only)
    values = ds.v.values[observed, :-1]
    ds = ds.isel(gene=slice(-1)).assign_coords(branch_length=ds.branch_length + 0.1)
    drifts = [date(parent, length + 0.1, observed)]
    if not tips_only:
        path, generation = Dense(parent, length, observed).path, ds.node_generation.values
        step, sizes = (length + 0.1) * (parent >= 0), np.bincount(generation)
        drifts = [path @ step, path @ (parent >= 0)]
        drifts += [path @ (step * (generation == g)) for g in np.flatnonzero(sizes >= 4) if g]
    dense = Dense(parent, length + 0.1, observed, drifts)
    found = ds.treecorr.screen("v", brownian=not tips_only)
    share, p = np.transpose([dense.share(x) for x in values.T])
    for x, ours, best, chance in zip(values.T, found.share.values, share, p, strict=True):
        lost = dense.deviance(x, min(ours, 0.9999) / (1 - min(ours, 0.9999)))
        lost -= dense.deviance(x, best / (1 - best))
        assert lost < 0.1 or (ours == 0 and chance > 0.05)
    z, exact = stats.norm.isf(np.minimum([found.share_pvalue, p], 0.5))
    assert (z <= exact + 1e-3).all() and np.median(exact - z) < 0.1


def test_walks_without_noise_give_the_correlation_of_contrasts():
    rng = np.random.default_rng(0)
    parent, length = genes.grown(300, rng)
    values = genes.walk(parent, length, genes.normals((len(parent), 2), rng, -0.6))
    ds = genes.dataset(parent, length, values)
    dense = Dense(parent, length, np.flatnonzero(genes.is_tip(parent)))
    x, y = ds.v.dropna("node").values.T
    inner = dense.precision(1e7)
    found = ds.treecorr.screen()
    assert (found.share > 0.99).all()
    r = x @ inner @ y / np.sqrt(x @ inner @ x * (y @ inner @ y))
    assert found.r[0, 1] == pytest.approx(r, abs=0.01)


def test_on_a_star_it_is_pearson():
    values = genes.normals((60, 4), np.random.default_rng(0), 0.3)
    found = genes.dataset(np.r_[-1, np.zeros(59, int)], np.ones(60), values).treecorr.screen()
    np.testing.assert_allclose(found.r, np.corrcoef(values[1:].T), atol=1e-12)
    assert found.share.isnull().all()
    exact = stats.pearsonr(values[1:, 0], values[1:, 1]).pvalue
    assert 0.99 * exact <= found.pvalue[0, 1] < 3 * exact


def test_a_series_is_a_chain_of_points():
    rng = np.random.default_rng(1)
    n_obs, parent = np.array([30, 20, 25]), np.array([-1, 0, 0])
    point = np.r_[-1:49, 29, 50:74]
    values = genes.walk(point, np.ones(75), genes.normals((75, 2), rng, 0.6))
    values += 0.5 * rng.normal(size=values.shape)
    series = {name: np.split(v, [30, 50]) for name, v in zip("xy", values.T, strict=True)}
    found = tc.from_parents(parent, series, n_obs=n_obs).treecorr.screen(division=True)
    age = np.r_[0:30, 30:50, 30:55]
    dense = Dense(point, np.ones(75), np.arange(75), [age, np.arange(75) >= 30])
    white = list(map(dense.whitened, values.T, ratios_of(dense, values)))
    assert found.r[0, 1] == pytest.approx(dense.total(*white)[0], abs=1e-6)
    np.testing.assert_allclose(found.share, [dense.share(x)[0] for x in values.T], atol=0.02)
