import numpy as np
import pytest
import xarray as xr
from forests import SHAPES, forest, shuffled

import treecorr_xr as tc

pytestmark = pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")


def rich(shape):
    ds = forest(shape, 0, series=True)
    observed = np.arange(5) < ds.n_obs.values[:, None]
    genes = xr.DataArray([1.0, 2.0], {"gene": ["a", "b"]})
    ds["expression"] = (genes * ds.x).assign_attrs(units="counts")
    ds["lifetime"] = ("node", np.arange(90), {"units": "h"})
    phase = np.where(observed, np.where(ds.time > 1, "S", "G1"), "").astype(object)
    ds = ds.assign_coords(phase=(("node", "time"), phase), branch_length=ds.node / 7, plate="P")
    return ds.assign_attrs(title="test")


CHANGES = [
    lambda ds: ds,
    shuffled,
    lambda ds: ds.isel(node=slice(5, 40)),
    lambda ds: ds.isel(node=np.flatnonzero(ds.n_obs < 4)),
    lambda ds: ds.sel(generation=[2]),
    lambda ds: ds.chunk(node=45),
]


@pytest.mark.parametrize(
    ("shape", "change"),
    [*zip(SHAPES, CHANGES, strict=True), *zip(SHAPES, CHANGES[::-1], strict=True)],
)
def test_collapse_undoes_flatten(shape, change):
    ds = change(rich(shape))
    flat = ds.treecorr.flatten().treecorr.validate()
    assert flat.sizes["node"] == ds.n_obs.sum()
    assert "time" not in flat.dims
    assert flat.branch_length.sum().values == pytest.approx(ds.branch_length.sum().values)
    xr.testing.assert_identical(flat.treecorr.collapse(), ds)


def test_flatten_keeps_the_angle_when_nodes_lost_all_their_times():
    ds = forest("binary", 1, series=True).isel(time=[2, 3, 4]).fillna(1.5)
    assert ds.treecorr.flatten().treecorr.delta_theta().item() == ds.treecorr.delta_theta().item()


def test_collapse_after_work_on_the_flat_form():
    ds = forest("binary", 1, series=True)
    flat = shuffled(ds.treecorr.flatten() * 2)
    xr.testing.assert_equal(flat.treecorr.collapse().sortby("node"), ds * 2)
    joined = tc.concat([flat, flat]).treecorr.collapse().treecorr.validate()
    assert joined.sizes["node"] == 180
    assert (joined.parent < 0).sum() == 2


def test_increments_by_hand():
    ds = tc.from_parents([-1, 0, 0], {"x": [[1.0, 2.0], [6.0], [3.0, np.inf, 4.0, 8.0]]})
    nan = np.nan
    for options, expected in [
        ({}, [[nan, 1, nan, nan], [4, nan, nan, nan], [1, nan, nan, 4]]),
        ({"method": "ratio"}, [[nan, 2, nan, nan], [3, nan, nan, nan], [1.5, nan, nan, 2]]),
        ({"division": False}, [[nan, 1, nan, nan], [nan] * 4, [nan, nan, nan, 4]]),
    ]:
        np.testing.assert_array_equal(ds.treecorr.increments(**options).x, expected)


@pytest.mark.parametrize("series", [False, True])
@pytest.mark.parametrize("options", [{}, {"brownian": True}])
def test_increments_taken_as_raw_give_the_same_angle(series, options):
    ds = shuffled(forest("random", 2, series=series, missing=0))
    raw = ds.treecorr.increments(**options).treecorr.delta_theta(increments="raw")
    assert raw.item() == pytest.approx(ds.treecorr.delta_theta(**options).item(), abs=1e-10)


def test_increments_keep_further_dims_and_units():
    ds = rich("binary")
    found = ds.treecorr.increments()
    assert found.expression.dims == ds.expression.dims
    assert found.expression.attrs == {"units": "counts"}
    np.testing.assert_allclose(found.expression.sel(gene="b"), 2 * found.x)
    assert found.lifetime[5] == 5 - 2


def test_subtree():
    ds = shuffled(forest("binary", 0, n=15, series=True))
    for root in ("n2", 2, np.int64(2)):
        part = ds.treecorr.subtree(root).treecorr.validate()
        assert sorted(part.node.values) == [2, 5, 6, 11, 12, 13, 14]
        assert part.node_generation.sel(node=2) == 2
    flat = ds.treecorr.flatten().treecorr.subtree("n2")
    xr.testing.assert_identical(flat.treecorr.collapse(), part)


@pytest.mark.parametrize(
    ("root", "message"), [("ABx", "Did you mean 'AB'"), ("P", "ids: 0, 2"), (9, "the id 9")]
)
def test_subtree_mistakes(root, message):
    with pytest.raises(tc.TreeDataError, match=message):
        tc.from_parents([-1, 0, 0], name=["P", "AB", "P"]).treecorr.subtree(root)


def test_a_single_generation_stays_a_scalar():
    ds = tc.simulate(0.5, 3, n_obs=3, seed=1).sel(generation=2)
    assert ds.treecorr.validate() is ds
    flat = ds.treecorr.flatten()
    assert flat.generation.dims == flat.treecorr.collapse().generation.dims == ()
