"""With no options, `fit`, `test`, `compare` and `check` suit the data."""

import warnings

import correlation
import dask
import numpy as np
import pytest
import xarray as xr
from forests import SHAPES, covered, forest, phylogeny, shuffled
from kinds import CLEAN, KINDS, cells, chains, delayed, movie, species, spoilt, wells
from r_tools import needs_r, r
from regression import two_valued

import r_bridge
import treecorr_xr as tc
from treecorr_xr._gaussian import state_space
from treecorr_xr._model import chunking
from treecorr_xr._stats.correlation.fitting import Fitting
from treecorr_xr._stats.correlation.model import Model
from treecorr_xr._stats.dask import pieces

EVERY = KINDS | CLEAN
GROSS = {"two tracks swap", "four swaps, noisy", "zeros for lost objects"}
STATED = ["rho", "ci_low", "ci_high", "pvalue"]


def rng(seed=1):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("name", EVERY)
def test_each_kind_of_data_gives_its_truth(name):
    """One dataset at a high level finds a bias. `make calibrate` measures the coverage."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = EVERY[name].draw(rng(2)).treecorr.fit(confidence=0.998)
    assert covered(fit, EVERY[name].truth)
    many = fit.n_used > 500 and "oscillators" not in name  # Those have one phase in each tree.
    assert fit.ci_high - fit.ci_low < (0.8 if many else 1.9)
    assert bool(said) == (name in GROSS) == bool(fit.get("n_gross")) or "jumps" in name
    assert (fit.pvalue < 0.002) != covered(fit, 0)


def test_the_phase_that_a_tree_of_oscillators_keeps_is_no_evidence():
    fits = [KINDS["oscillators"].draw(rng(seed)).treecorr.fit() for seed in range(20)]
    assert sum(covered(fit, 0) for fit in fits) >= 17
    assert np.median([fit.ci_high - fit.ci_low for fit in fits]) > 0.8


@pytest.mark.parametrize("name", ["20 of 128 tips are misplaced", "states that rarely switch"])
def test_a_test_is_no_surer_than_the_fit(name):
    for seed in range(5):
        ds = KINDS[name].draw(rng(seed)).treecorr
        assert ds.test(n_resamples=39, seed=1).pvalue >= ds.fit().pvalue


def test_the_example(tmp_path):
    ds = tc.read(tc.write_examples(tmp_path)[0]).treecorr
    unrelated, related = ds.fit("area", "blue"), ds.fit("green", "red")
    assert -0.12 < unrelated.ci_low < 0 < unrelated.ci_high < 0.12
    assert 0.5 < related.ci_low < 0.7 < related.ci_high < 0.8 and related.attrs["model"] == "series"
    assert ds.test("area", "blue", n_resamples=99, seed=1).pvalue > 0.05
    assert ds.test("green", "red", n_resamples=99, seed=1).pvalue == 0.01
    found = ds.check("area", "blue").found
    assert {"noise", "trend", "division"} <= {*found.index[found]} and not found["time_scale"]


def test_one_tree_of_cells_is_least_squares_on_the_mother():
    ds = cells(rng(), 0.5, [[0.6, -0.2], [0.5, 0.3]], trees=1, levels=9)
    ds = ds.assign(y=100 * ds.y + 7)
    z, level = np.column_stack([ds.x, ds.y]), ds.node_generation.values[1:]
    design = np.column_stack([z[ds.parent[1:]], level[:, None] == np.unique(level)])
    slopes = np.linalg.lstsq(design, z[1:])[0]
    left, fit = z[1:] - design @ slopes, ds.treecorr.fit(interval="profile")
    assert float(fit.rho) == pytest.approx(np.corrcoef(left.T)[0, 1], abs=1e-8)
    np.testing.assert_allclose(fit.inheritance, slopes[:2].T, rtol=1e-6)
    variances = np.outer((left**2).sum(0) / 500, np.linalg.inv(design.T @ design).diagonal()[:2])
    np.testing.assert_allclose(fit.inheritance_high - fit.inheritance, 1.96 * variances**0.5, 0.01)
    np.testing.assert_allclose(
        fit.inheritance.values.diagonal() ** [fit.half_life_x, fit.half_life_y], 0.5
    )


def test_a_label_that_changes_along_a_line_is_taken_out_of_the_mother_too():
    ds = cells(rng(), 0, [[0.6, 0], [0, 0.6]])
    label = rng().integers(0, 4, ds.sizes["node"])
    ds = ds.assign_coords(medium=("node", label.astype(str)))
    shifted = ds + xr.Variable("node", np.array([0, 3, -4, 5])[label])
    fit, same = (data.treecorr.fit(given="medium") for data in (shifted, ds))
    xr.testing.assert_allclose(fit[STATED], same[STATED], atol=1e-4)
    assert covered(fit, 0)


def test_the_means_of_small_trees_do_not_bias_the_inheritance():
    fit = wells(rng(), 0.3, 1, trees=3000, levels=3).treecorr.fit()
    np.testing.assert_allclose(fit.inheritance, [[0.8, 0], [0, 0.1]], atol=0.05)


@pytest.mark.parametrize(
    "draw",
    [
        lambda: movie(rng(), 0.6, (0.7, 0.9), noise=0.5, trees=3),
        lambda: movie(rng(), 0.6, reporter=delayed),
        lambda: KINDS["noise grows with the value"].draw(rng()),
        lambda: wells(rng(), 0.5, 1),
        lambda: species(rng(), 0.5, noise=0.3, dated=True),
        lambda: phylogeny("random", 1, missing=0.1),
    ],
)
@pytest.mark.parametrize("given", [None, "z"])
def test_offsets_units_signs_and_the_order_of_nodes_do_not_matter(draw, given):
    ds = draw()
    ds["z"] = ds.x + rng(9).standard_normal(ds.x.shape)
    fit = ds.treecorr.fit("x", "y", given=given)
    other = shuffled(ds.assign(x=-1e6 * ds.x + 1e12, y=-1e-9 * ds.y, z=3 * ds.z + 1e6))
    xr.testing.assert_allclose(
        other.treecorr.fit("y", "x", given=given)[STATED], fit[STATED], atol=3e-3
    )


@pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("draw", [phylogeny, forest, lambda *a: forest(*a, n=200, series=True)])
def test_awkward_forests_give_intervals_that_agree_with_their_p_values(draw, shape):
    ds = draw(shape, 1).assign_coords(half=lambda ds: ds.node % 2)
    for fit in (ds.treecorr.fit(), ds.treecorr.fit(by="half")):
        fit = fit[STATED].where(fit.n_used > 0, drop=True) if fit.rho.dims else fit
        assert ((fit.ci_low <= fit.rho) & (fit.rho <= fit.ci_high)).all()
        assert ((fit.pvalue < 0.05) != covered(fit, 0)).all()


@pytest.mark.parametrize("draw", [movie, cells, species])
def test_groups_further_dims_and_stores_give_the_single_results(draw, tmp_path):
    each = [draw(rng(k), rho) for k, rho in enumerate([0.7, -0.2])]
    ds = tc.concat(
        [one.assign_coords(well=("node", [k] * one.sizes["node"])) for k, one in enumerate(each)]
    )
    ds["y"] = ds.y * xr.DataArray([1, -1], dims="sign")
    fits = ds.treecorr.fit(by="well")
    for k, one in enumerate(each):
        alone = one.treecorr.fit()
        xr.testing.assert_allclose(
            fits[STATED].isel(well=k, sign=0).drop_vars("well"), alone[STATED], atol=2e-3
        )
        assert float(fits.rho[k, 1]) == pytest.approx(-float(alone.rho), abs=2e-3)
    ds.treecorr.to_zarr(tmp_path / "store.zarr")
    stored = tc.open_zarr(tmp_path / "store.zarr").chunk(node=100, sign=1).treecorr.fit(by="well")
    assert stored.rho.chunks is not None
    xr.testing.assert_allclose(stored.compute(), fits)


@pytest.mark.parametrize("noise", [0, 1])
def test_pieces_agree_with_the_whole_whatever_the_chunks(noise, monkeypatch):
    ds = movie(rng(), 0.6, noise=noise, trees=60).assign_coords(tree=lambda ds: ds.node // 15)
    whole = ds.treecorr.fit()
    monkeypatch.setattr(pieces, "PIECE", 10_000)
    fit, width = ds.treecorr.fit(), float(whole.ci_high - whole.ci_low)
    assert fit.rho != whole.rho and abs(fit.rho - whole.rho) < (0.1 if noise else 0.4) * width
    assert 0.9 < (fit.ci_high - fit.ci_low) / width < 1.3 and covered(fit, 0.6)
    with dask.config.set(scheduler="synchronous"):
        xr.testing.assert_allclose(ds.chunk(node=77).treecorr.fit().compute(), fit, rtol=1e-12)


def test_small_groups_are_never_cut(monkeypatch):
    ds = shuffled(cells(rng(), 0.5).assign_coords(well=lambda ds: ds.node // 63 % 4))
    whole = ds.treecorr.fit(by="well")
    monkeypatch.setattr(pieces, "PIECE", 200)
    for cut in (ds, ds.chunk(node=100)):
        xr.testing.assert_allclose(cut.treecorr.fit(by="well").compute(), whole)


@pytest.mark.parametrize("by", [None, "well", "generation"])
@pytest.mark.parametrize("arrange", [lambda ds: ds, shuffled])
def test_pieces_hold_whole_trees_however_many_links_are_read_at_once(by, arrange, monkeypatch):
    ds = arrange(cells(rng(), 0.5).assign_coords(well=lambda ds: ds.node // 63 % 2))
    monkeypatch.setattr(pieces, "PIECE", 50)

    def ids_of_pieces():
        fitting = Fitting.of(ds, "x", "y", by, Model())
        return [load(read).ids for load, read in fitting.pieces.sources(fitting.selection)]

    at_once = ids_of_pieces()
    assert len(at_once) > 1 and all(len(ids) == 63 * len(set(ids // 63)) for ids in at_once)
    monkeypatch.setattr(chunking, "WINDOW", 17)
    assert [*map(list, ids_of_pieces())] == [*map(list, at_once)]


def test_gross_values_are_left_out_counted_and_named():
    ds = species(rng(), 0.7).assign_coords(
        name=lambda ds: ("node", [f"s{k}" for k in ds.node.values])
    )
    with pytest.warns(tc.TreeCorrWarning, match="^Left out 1 gross value .*'s254'"):
        fit = ds.assign(x=ds.x.where(ds.node != 254, 400)).treecorr.fit()
    without = ds.assign(x=ds.x.where(ds.node != 254)).treecorr.fit()
    xr.testing.assert_allclose(fit[STATED], without[STATED], atol=1e-6)
    assert (fit.n_gross, fit.n_dropped) == (1, 1)


def test_heavy_tails_and_shared_jumps_are_not_gross():
    values = np.exp(rng().standard_normal((2, 30, 200))).cumsum(2)
    skewed = chains(rng(), 0, n=30, length=200).assign(
        x=("node", values[0].ravel()), y=("node", values[1].ravel())
    )
    assert skewed.treecorr.fit().n_gross == 0
    ds = movie(rng(), 0)
    fit = (ds + 50 * (ds.time > 0)).treecorr.fit()
    assert fit.n_gross == 0 and covered(fit, 0)


def test_a_delayed_signal_gets_the_long_run():
    ds = movie(rng(), 0.7, reporter=delayed).treecorr
    fit = ds.fit()
    assert fit.long_run and fit.attrs["model"] == "long run" and "long run" in fit.description
    assert ds.check().found["time_scale"] and ds.fit(damping="constant").rho < 0.2


def test_a_signal_whose_steps_grow_with_it_is_put_on_a_log_scale():
    ds = KINDS["noise grows with the value"].draw(rng())
    fit, logs = ds.treecorr.fit(), np.log(ds).treecorr.fit()
    assert "'y' is on a log scale" in fit.description and "log" not in logs.description
    np.testing.assert_allclose(fit[STATED].to_array(), logs[STATED].to_array(), atol=0.03)


def test_reconstructed_ancestors_give_way_to_the_tips():
    ds = species(rng(), 0.5, n_tips=40)
    parent, inner = ds.parent.values, np.isnan(ds.x.values)
    edges = np.eye(79)[1:] - np.eye(79)[parent[1:]]
    edges /= np.sqrt(ds.branch_length.values[1:, None])
    filled = ds.copy(deep=True)
    for values in (filled.x.values, filled.y.values):
        values[inner] = np.linalg.lstsq(edges[:, inner], -edges[:, ~inner] @ values[~inner])[0]
    for some in (filled, filled.where(~inner | (ds.node < 4))):
        xr.testing.assert_allclose(some.treecorr.fit(), ds.treecorr.fit())
        assert some.treecorr.check().found["ancestors"]


def test_negative_lengths_do_not_make_a_level_tree_look_dated():
    ds = species(rng(), 0.5)
    moved = ds.branch_length[1].item() + 0.05
    lengths = ds.branch_length - moved * (ds.node == 1) + moved * (ds.parent == 1)
    assert "date" not in ds.assign_coords(branch_length=lengths).treecorr.fit().description
    assert "date" in species(rng(), 0.5, dated=True).treecorr.fit().description


def test_the_means_of_cut_cells_make_no_correlation():
    ds = movie(rng(), 0, trees=20) / 100
    ds = (ds + ds.time / 20).assign_coords(n_obs=ds.n_obs.where(ds.node % 15 < 7, 2 + ds.node % 19))
    ds = ds.assign_coords(n_obs=ds.n_obs.where(ds.node % 15 >= 7, 20))
    means = ds.where(ds.time < ds.n_obs).mean("time")
    assert covered(means.treecorr.fit(confidence=0.99), 0)
    assert means.treecorr.cycles(whole=False).treecorr.fit().ci_low > 0


def test_a_variable_that_follows_from_the_mother_is_refused():
    cycle = rng().lognormal(4, 0.2, (20, 30))
    ds = chains(rng(), 0, n=20).assign(
        x=("node", (cycle.cumsum(1) - cycle).ravel()), y=("node", cycle.ravel())
    )
    with pytest.raises(tc.TreeDataError, match=r"'x' follows from the mother.*regress\('y', 'x'\)"):
        ds.treecorr.fit()


def test_too_little_is_refused_or_said():
    with pytest.raises(tc.TreeDataError, match="Only 2 steps"):
        cells(rng(), 0.5, trees=1, levels=2).treecorr.fit()
    with pytest.raises(tc.TreeDataError, match="'x' does not change"):
        movie(rng(), 0.5).assign(x=lambda ds: 0 * ds.x + ds.time).treecorr.fit()
    few = cells(rng(), 0.5, trees=4, levels=2).treecorr.fit()
    assert "mother" not in few.description and few.ci_low < 0.5 < few.ci_high
    with pytest.warns(tc.TreeCorrWarning, match="cannot tell ρ.*noise=False"):
        movie(rng(), 0.5, noise=100, trees=2).treecorr.fit()


@pytest.mark.parametrize("draw", [movie, cells, species])
def test_a_multiple_of_x_correlates_exactly(draw):
    ds = draw(rng(), 0).assign(y=lambda ds: 3 - 2 * ds.x).treecorr
    assert ds.fit().ci_high == -1 and ds.test(n_resamples=19).pvalue <= 0.1


def test_a_search_that_does_not_converge_gives_no_number(monkeypatch):
    monkeypatch.setattr(state_space.kalman_kernels, "maximize", lambda *_: float(next(steps)))
    steps = iter(range(1000))
    with pytest.raises(tc.TreeDataError, match="did not converge"):
        species(rng(), 0.5).treecorr.fit()


def test_one_event_is_no_evidence():
    ds = two_valued("one shared origin, one loss", rng())
    fit = ds.treecorr.fit()
    assert fit.pvalue > 0.05 and covered(fit, 0) and "one or two changes" in fit.description
    assert ds.treecorr.test(n_resamples=99).pvalue > 0.05
    text = ds.assign(y=("node", np.where(ds.y.isnull(), "", np.where(ds.y == 1, "yes", "no"))))
    named = text.treecorr.fit("x", "y")
    assert named.rho == fit.rho and "'yes' counts as 1" in named.description
    assert two_valued("a real effect", rng()).treecorr.fit().pvalue < 0.01


def test_the_test_is_two_sided_and_takes_the_steps_of_the_fit():
    options = {"n_resamples": 99, "seed": 1}
    assert cells(rng(), -0.5).treecorr.test(**options).pvalue == 0.01
    for ds in (KINDS["adder"].draw(rng()), spoilt(rng(), 0, "flicker"), chains(rng(), 0)):
        found = ds.treecorr.test(**options)
        assert found.pvalue > 0.05 and found.n_used == ds.treecorr.fit().n_used
    ds = movie(rng(), 0)
    shared = ds + ds.x.copy(data=rng(2).standard_normal(ds.x.shape))
    assert shared.treecorr.test(**options).pvalue > 0.05
    assert shared.treecorr.test(model="paper", **options).pvalue == 0.01


def test_groups_of_dated_tips_are_tested_alone():
    ds = species(rng(), 0.7, dated=True).assign_coords(half=lambda ds: ds.node % 2)
    found = ds.treecorr.test(by="half", n_resamples=99, seed=1)
    alone = ds.where(ds.half == 1).treecorr.test(n_resamples=99, seed=1)
    assert found.delta_theta[1] == pytest.approx(alone.delta_theta.item())
    lazy = ds.chunk(node=100).treecorr.test(by="half", n_resamples=99, seed=1)
    xr.testing.assert_allclose(lazy.compute(), found)


def test_compare_tells_noise_from_a_difference():
    a, b, c = (
        movie(rng(k), rho, noise=s) for k, (rho, s) in enumerate([(0.7, 0.3), (0.7, 1.5), (0.2, 1)])
    )
    same, different = tc.compare(a, b), tc.compare(a, c)
    assert same.pvalue > 0.05 and covered(same, 0) and same.rho_b == b.treecorr.fit().rho
    assert different.pvalue < 1e-6 and covered(different, 0.5)
    edge = tc.compare(a, b, confidence=1 - float(same.pvalue))
    assert min(abs(edge.ci_low), abs(edge.ci_high)) < 1e-9
    assert tc.compare(a, b, model="paper", damping="constant").pvalue < 1e-6


def test_check_finds_nothing_in_clean_data_and_each_group_alone():
    for draw in (movie, cells, species):
        assert not draw(rng(), 0.5).treecorr.check().found.any()
    ds = tc.concat([movie(rng(), 0.5), movie(rng(), -0.5, noise=1)], ["clean", "noisy"])
    table = ds.treecorr.check(by="lineage")
    assert table.index[table.found].tolist() == [("noisy", "noise"), ("noisy", "sign")]
    assert "It is taken out." in repr(table)


def test_the_real_pairs(shared_data):
    expected = {
        "ecoli: AREA": (0.85, 1),
        "ecoli: POSITION": (-0.7, 0.25),  # One colony, whose clades are pushed apart as wholes.
        "celegans": (-0.12, 0.12),
        "realtrace": (-0.1, 0.1),
        "delta: length": (-0.2, 0.1),
        "mother_machine": (-0.06, 0.03),
        "lizards": (0.7, 0.95),
    }
    for name, ds in correlation.real_pairs(shared_data):
        fit = ds.treecorr.fit()
        low, high = next((v for k, v in expected.items() if name.startswith(k)), (-0.6, 0.6))
        assert low <= fit.ci_low < fit.ci_high <= high, name


def test_two_sisters_on_very_short_branches(shared_data):
    folder = shared_data.parent / "cases" / "phylo"
    ds = tc.read(folder / "short.nwk", traits=folder / "short.csv")
    assert ds.treecorr.fit("x", "y", model="paper").rho < -0.9
    assert float(ds.treecorr.fit("x", "y").rho) == pytest.approx(0.5, abs=0.03)


@needs_r
def test_the_mammals():
    load = 'data(mammal.tree, mammal.data, package = "phytools", envir = environment()); '
    fit = r_bridge.from_phylo(r(load + "mammal.tree"), r(load + "log(mammal.data)")).treecorr.fit()
    assert float(fit.rho) == pytest.approx(0.67, abs=0.01)
    assert 0.1 < fit.ci_low < 0.35 and 0.85 < fit.ci_high < 0.92
