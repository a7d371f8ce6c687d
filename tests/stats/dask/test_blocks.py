"""`Blocks` hands out every tree whole and once, in memory and on dask."""

import dask
import numpy as np
import pytest
from forests import shuffled

import treecorr_xr as tc
from treecorr_xr._increments.options import IncrementOptions
from treecorr_xr._increments.selection import select
from treecorr_xr._stats.dask import Blocks, computed, lazy_array

DS = tc.simulate(0.7, 4, lineages=30, branching=(1, 3), n_obs=(2, 4), seed=3)
DS.coords["third"] = DS.lineage % 3
FORMS = {
    "memory": DS,
    "chunked": DS.chunk(node=100),
    "shuffled chunks": shuffled(DS).chunk(node=100),
    "shared work": DS.chunk(node=40).assign(x=lambda ds: ds.x + 0 * ds.x.mean()),
}
every_form = pytest.mark.parametrize("ds", FORMS.values(), ids=FORMS)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("treecorr_xr._stats.dask.blocks.BLOCK_VALUES", 200)
    with dask.config.set(scheduler="synchronous"):
        yield


def blocks_of(ds, by=None):
    return Blocks(select(ds, ["x", "y"], IncrementOptions()), by)


@every_form
def test_every_tree_comes_whole_and_once(ds):
    found = computed(blocks_of(ds).total(lambda forest: [forest]))
    assert sorted(np.concatenate([forest.ids for forest in found])) == list(DS.node.values)
    for forest in found:
        assert set(forest.columns["parent"]) <= {-1, *forest.ids}
        np.testing.assert_array_equal(forest.values[0][0], DS.x.sel(node=forest.ids.values))


@every_form
@pytest.mark.parametrize("by", ["lineage", "third", "generation"])
def test_every_group_comes_whole_and_once(ds, by):
    blocks = blocks_of(ds, by)
    found = computed(blocks.map_groups(lambda forest: np.bincount(forest.columns["group"] + 1)[1:]))
    codes, sizes = map(np.concatenate, zip(*found, strict=True))
    expected = np.unique(DS["node_generation" if by == "generation" else by], return_counts=True)[1]
    assert list(sizes[np.argsort(codes)]) == list(expected) == list(blocks.group_sizes)


@every_form
def test_a_sample_depends_on_the_seed_alone(ds):
    sample = computed(blocks_of(ds).sample(300, seed=1))
    lineages = np.unique(DS.lineage.sel(node=sample.ids.values))
    assert list(sample.ids) == list(DS.node.values[DS.lineage.isin(lineages)])
    assert 300 <= sample.columns["n_obs"].sum() < 300 + DS.n_obs.groupby("lineage").sum().max()
    assert list(sample.ids) == list(blocks_of(DS).sample(300, seed=1).ids)
    assert list(sample.ids) != list(blocks_of(DS).sample(300, seed=2).ids)


def test_one_pass_builds_on_another_lazily():
    with dask.config.set(scheduler=lambda *args, **kwargs: pytest.fail("computed")):
        blocks = blocks_of(DS.chunk(node=100))
        n = blocks.total(lambda forest: len(forest.ids))
        share = blocks.total(lambda forest, n: len(forest.ids) / n, n)
        result = lazy_array(blocks.call(np.asarray, share), (), float)
    assert float(result) == pytest.approx(1)
