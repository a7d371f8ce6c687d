import numpy as np
import pytest
import reference
from forests import SHAPES, phylogeny, shuffled

import treecorr_xr as tc

pytestmark = pytest.mark.filterwarnings("ignore:.*too few to trust")


def expected(ds, keep=True, kind=reference.contrasts):
    values = np.where(np.reshape(keep, (-1, 1)), np.column_stack([ds.x, ds.y]), np.nan)
    return kind(ds.parent.values, ds.branch_length.values, values)


def angle(ds, keep=True):
    return reference.contrast_angle(expected(ds, keep, reference.departures))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("missing", [0, 0.15])
def test_angle_agrees_with_the_reference(shape, missing):
    ds = phylogeny(shape, 1, missing=missing)
    found = expected(ds)
    result = shuffled(ds).treecorr.delta_theta()
    assert result.item() == pytest.approx(angle(ds), abs=1e-9)
    assert result.n_used == len(found)
    assert result.n_used + result.n_dropped == len(expected(phylogeny(shape, 1)))


@pytest.mark.parametrize("shape", SHAPES)
def test_values_agree_with_the_reference(shape):
    ds = phylogeny(shape, 2)
    found = shuffled(ds).treecorr.increments()
    np.testing.assert_allclose(np.sort(found.x), np.sort(expected(ds)[:, 0]), atol=1e-12)
    assert set(found.at_node.values) <= set(ds.parent.values)


def test_a_polytomy_has_the_generalised_least_squares_sum():
    ds = phylogeny("star", 3)
    x, weight = ds.x.values[1:], 1 / ds.branch_length.values[1:]
    residual = x - np.average(x, weights=weight)
    assert (ds.treecorr.increments().x ** 2).sum() == pytest.approx(weight @ residual**2)


@pytest.mark.parametrize("shape", ["binary", "ladder", "forest"])
def test_each_group_has_its_own_pruned_tree(shape):
    ds = phylogeny(shape, 5)
    diet = np.where(ds.x.isnull(), "", np.random.default_rng(0).choice(["grass", "meat"], 121))
    result = shuffled(ds.assign_coords(diet=("node", diet))).treecorr.delta_theta(by="diet")
    for label in ("grass", "meat"):
        found = expected(ds, diet == label)
        own = result.sel(diet=label)
        assert own.item() == pytest.approx(angle(ds, diet == label))
        assert (own.n_used, own.n_dropped) == (len(found), 0)


def test_each_replicate_is_pruned_on_its_own():
    whole, gaps = phylogeny("binary", 6), phylogeny("binary", 6, missing=0.2)
    both = whole.assign(x=(("replicate", "node"), [whole.x, gaps.x]))
    alone = [ds.treecorr.delta_theta().item() for ds in (whole, gaps)]
    assert both.treecorr.delta_theta().values.tolist() == alone


def cherry(lengths):
    return tc.from_parents(
        [-1, 0, 0, 1, 1],
        {"x": [np.nan, np.nan, 10, 1, 3], "y": [np.nan, np.nan, 0, 1, 5]},
        name=["", "", "c", "a", "b"],
        branch_length=lengths,
    )


def test_zero_lengths():
    one = cherry([np.nan, 1, 3, 0, 4]).treecorr.increments()
    np.testing.assert_allclose(abs(one.x), [9 / 2, 2 / 2])
    both = cherry([np.nan, 1, 3, 0, 0])
    np.testing.assert_allclose(abs(both.treecorr.increments().x), [8 / 2, np.nan])


def test_negative_lengths_count_as_zero():
    found = cherry([0, 1, 3, -1, 4]).treecorr.increments()
    assert found.identical(cherry([0, 1, 3, 0, 4]).treecorr.increments())


def test_absent_lengths():
    found = cherry(None).treecorr.increments()
    assert found.identical(cherry(np.ones(5)).treecorr.increments())
    with pytest.raises(tc.TreeDataError, match="the nodes 'b' have none"):
        cherry([0, 1, 1, 1, np.nan]).treecorr.delta_theta()


def test_inner_values_are_ignored_when_contrasts_are_asked_for():
    ds = phylogeny("binary", 7)
    filled = ds.fillna(1.0).treecorr.delta_theta(increments="contrasts")
    assert filled == ds.treecorr.delta_theta()


def test_contrasts_need_normalising():
    with pytest.raises(tc.TreeDataError, match="around the vertex"):
        phylogeny("binary", 0).treecorr.delta_theta(normalize=None)
