from functools import partial

import dask
import numpy as np
import pytest
import reference
import xarray as xr
from confounders import polytomies
from confounders import tested as rejected
from forests import phylogeny

import treecorr_xr as tc
from treecorr_xr._stats import passes as lazy

pytestmark = pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")


def rotated(ds, seed):
    """Give the same tree with other ids and names, and so with its children in another order."""
    rng = np.random.default_rng(seed)
    new_id = rng.permutation(ds.sizes["node"])
    parent = np.where(ds.parent < 0, -1, new_id[ds.parent])
    names = rng.permutation(new_id).astype(str)
    return ds.assign_coords(node=new_id, parent=("node", parent), name=("node", names)).sortby(
        "node"
    )


def resolved(ds, seed):
    """Split every polytomy at random with branches of length 0, as `ape::multi2di` does."""
    rng, parent = np.random.default_rng(seed), ds.parent.values.tolist()
    for node in range(len(parent)):
        children = [k for k, above in enumerate(parent) if above == node]
        while len(children) > 2:
            for _ in range(2):
                parent[children.pop(rng.integers(len(children)))] = len(parent)
            children.append(len(parent))
            parent.append(node)
    more = (0, len(parent) - ds.sizes["node"])
    values = {name: np.pad(ds[name].values, more, constant_values=np.nan) for name in "xy"}
    return tc.from_parents(parent, values, branch_length=np.pad(ds.branch_length.values, more))


@pytest.mark.parametrize("counts", [False, True])
@pytest.mark.parametrize("shape", ["random", "star", "forest"])
def test_no_result_follows_names_order_or_resolution(shape, counts):
    ds = phylogeny(shape, 4, missing=0.1)
    if counts:
        ds = (ds > 1).where(ds.notnull()).assign_coords(branch_length=0 * ds.branch_length + 1)
    for run in (
        lambda tree: tree.treecorr.test(model="paper", seed=1, n_resamples=49),
        lambda tree: tree.treecorr.fit(model="paper")[["rho", "ci_low", "ci_high", "loglik"]],
    ):
        for other in (rotated(ds, 1), resolved(ds, 1)):
            xr.testing.assert_allclose(run(other), run(ds), rtol=1e-6)


@pytest.mark.parametrize("shape", ["random", "star", "forest"])
def test_nor_does_the_default_fit(shape):
    ds, names = phylogeny(shape, 4, missing=0.1), ["rho", "ci_low", "ci_high"]
    fit = ds.treecorr.fit()[names]
    xr.testing.assert_allclose(rotated(ds, 1).treecorr.fit()[names], fit, atol=1e-3)
    xr.testing.assert_allclose(resolved(ds, 1).treecorr.fit()[names], fit, atol=2e-3)


def test_a_binary_tree_may_be_rotated_too():
    ds = phylogeny("binary", 4)
    assert rotated(ds, 0).treecorr.delta_theta() == pytest.approx(ds.treecorr.delta_theta().item())


@pytest.mark.parametrize("shape", ["random", "star", "forest"])
def test_k_children_count_as_the_k_minus_one_contrasts_of_any_resolution(shape):
    ds = phylogeny(shape, 5, missing=0.1)
    ds["z"] = ds.y + np.random.default_rng(0).normal(size=ds.sizes["node"])
    u, v, w = reference.contrasts(
        ds.parent.values, ds.branch_length.values, np.column_stack([ds.x, ds.y, ds.z])
    ).T
    fit = ds.treecorr.fit("x", "y", model="paper")
    assert fit.rho == pytest.approx(u @ v / np.sqrt((u @ u) * (v @ v)), abs=1e-6)
    assert fit.std_x.max() == pytest.approx(np.sqrt(u @ u / len(u)), rel=1e-5)
    assert fit.n_used == len(u)
    assert fit.n_dropped == ds.treecorr.delta_theta("x", "y").n_dropped > 0
    u, v = (own - w * (own @ w) / (w @ w) for own in (u, v))
    partial_r = ds.treecorr.pearson("x", "y", given="z").r
    assert partial_r == pytest.approx(u @ v / np.sqrt((u @ u) * (v @ v)))


def test_children_on_branches_of_no_or_next_to_no_length():
    ds = phylogeny("star", 6, n=31)
    values = np.column_stack([ds.x, ds.y])

    def with_lengths(*first):
        length = ds.branch_length.values.copy()
        length[1 : 1 + len(first)] = first
        return ds.assign_coords(branch_length=("node", length))

    gaps = (values[4:] - values[1:4].mean(0)) / np.sqrt(ds.branch_length.values[4:, None])
    result = with_lengths(0, 0, 0).treecorr.delta_theta()
    assert result.item() == pytest.approx(reference.contrast_angle(gaps))
    assert (result.n_used, result.n_dropped) == (27, 2)
    tiny, small = (with_lengths(length).treecorr.delta_theta().item() for length in (1e-30, 1e-9))
    assert tiny == pytest.approx(small, abs=1e-5)


def test_a_constant_trait_has_no_spread():
    ds = phylogeny("random", 7)
    with pytest.raises(tc.TreeDataError, match="no spread"):
        ds.assign(x=0 * ds.x + 0.1).treecorr.delta_theta()


@pytest.mark.parametrize("method", ["delta_theta", "pearson", "fit"])
def test_streaming_counts_and_weighs_alike(monkeypatch, method):
    monkeypatch.setattr(lazy, "MOST_GATHERED", -1)
    monkeypatch.setattr("treecorr_xr._stats.dask.blocks.BLOCK_VALUES", 1)
    ds = tc.concat([phylogeny(shape, 8, missing=0.1) for shape in ("random", "binary", "star")])
    options = {"model": "paper"} if method == "fit" else {}
    with dask.config.set(scheduler="synchronous"):
        streamed = getattr(ds.chunk(node=121).treecorr, method)(**options).compute()
    xr.testing.assert_allclose(streamed, getattr(ds.treecorr, method)(**options), atol=1e-6)


def test_pairwise_counts_alike():
    ds = phylogeny("random", 9, missing=0.1)
    ds["y"] = ds.y.where(ds.x.notnull())
    both = ds.assign(all=ds.to_dataarray("gene")).treecorr.pairwise("all")
    xr.testing.assert_allclose(
        both[0, 1].drop_vars(["gene_x", "gene_y"]), ds.treecorr.delta_theta()
    )


@pytest.mark.parametrize(
    ("k", "families", "mean", "lengths"),
    [(200, 1, 0.02, "unequal"), (3, 30, 0.3, "equal"), (30, 2, None, "unequal")],
)
def test_independent_tips_are_seldom_rejected(k, families, mean, lengths):
    # 300 datasets give a standard error of 1.3%. The long run is benchmarks/confounders.py.
    draw = partial(polytomies, k, families, lengths, mean)
    assert rejected(draw, 0, 300, np.random.default_rng(1)) <= 0.085


@pytest.mark.parametrize(("k", "families"), [(100, 1), (3, 50)])
def test_a_true_correlation_is_found(k, families):
    draw = partial(polytomies, k, families, "unequal", None)
    assert rejected(draw, 0.5, 50, np.random.default_rng(1)) > 0.9
