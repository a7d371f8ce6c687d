import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from forests import SHAPES, forest, shuffled

import treecorr_xr as tc

every_shape = pytest.mark.parametrize("shape", SHAPES)
both_kinds = pytest.mark.parametrize("series", [False, True])


def triple(result):
    return result.item(), result.n_used.item(), result.n_dropped.item()


def angle(ds, *names, **options):
    """Like the reference, NaN where there is nothing to compute on."""
    return triple(ds.expand_dims("one").treecorr.delta_theta(*names, **options))


def same(expected, tolerance=1e-9):
    return pytest.approx(expected, abs=tolerance, rel=0, nan_ok=True)


def rows(x, y, generation=1):
    generation = np.broadcast_to(generation, len(x))
    return tc.from_parents(np.full(len(x), -1), {"x": x, "y": y}, generation=generation)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, 21.29554681),
        # The rest are the output of the authors' R package, TreeAngle 1.0.1.
        ({"centres": "equation"}, 55.95856347),
        ({"centres": "equation", "summary": "min"}, 50.07496089),
        ({"centres": "equation", "summary": "median"}, 55.88572272),
        ({"centres": "equation", "sigma": 0.01}, 3.07340194),
        ({"normalize": None}, 2.57661594),
    ],
)
def test_authors_example(shared_data, options, expected):
    table = pd.read_csv(shared_data / "treeangle" / "treeangle_example.csv")
    result = rows(table.x, table.y, table.generation).treecorr.delta_theta(
        increments="raw", **options
    )
    assert triple(result) == same((expected, 62, 0), 1e-7)


@every_shape
@both_kinds
def test_random_options_agree_with_the_reference(shape, series):
    rng = np.random.default_rng([SHAPES.index(shape), series])
    choices = {
        "alpha": [0.05, 0.1, 0.3, 0.7],
        "tau": [0.1, 2.0],
        "sigma": [1.0, 0.3],
        "centres": ["tables", "equation"],
        "normalize": ["generation", "pooled", None],
        "increments": ["difference", "ratio", "raw"],
        "division": [True, not series],
        "brownian": [False, True],
        "sign": [1, -1, "auto"],
        "summary": ["mean", "median", "min"],
        "outside": ["keep", "keep", "drop"],
    }
    computed = 0
    for seed in range(16):
        options = {name: values[rng.integers(len(values))] for name, values in choices.items()}
        options["brownian"] &= options["increments"] != "raw"
        ds = forest(shape, seed, series=series)
        expected = reference.delta_theta(ds, **options)
        assert angle(shuffled(ds), **options) == same(expected), options
        computed += expected[1] > 0
    assert computed > 8


@every_shape
@both_kinds
def test_offsets_units_and_the_order_of_nodes_do_not_matter(shape, series):
    ds = forest(shape, 1, series=series)
    expected = angle(ds)
    assert expected[1] > 20
    assert angle(shuffled(ds)) == same(expected)
    assert angle(ds, "y", "x") == same(expected)
    scaled = ds.assign(x=ds.x * 250 - 7, y=ds.y / 30 + 2)
    assert angle(scaled) == same(expected)
    for options in ({}, {"normalize": "generation", "brownian": True}):
        pearson = (data.treecorr.pearson(**options) for data in (shuffled(scaled), ds))
        xr.testing.assert_allclose(*pearson, atol=1e-9)
    for options in ({}, {"brownian": True}, {"division": not series}):
        assert angle(ds.treecorr.flatten(), **options) == angle(ds, **options)


@every_shape
@both_kinds
def test_groups_agree_with_the_reference(shape, series):
    ds = forest(shape, 2, series=series)
    result = shuffled(ds).treecorr.delta_theta(by="condition")
    assert result.condition.values.tolist() == ["control", "drug", "heat"]
    for label in result.condition.values:
        expected = reference.delta_theta(ds, group=ds.condition.values == label)
        assert triple(result.sel(condition=label)) == same(expected)


OPERATIONS = {
    "isel": lambda ds: ds.isel(node=slice(3, None)),
    "isel, with gaps": lambda ds: ds.isel(node=np.flatnonzero(ds.node % 7 != 2)),
    "sortby": lambda ds: ds.sortby("condition"),
    "where": lambda ds: ds.where(ds.x < 4.5),
    "where, dropping": lambda ds: ds.where(ds.condition != "heat", drop=True),
    "copy": lambda ds: ds.copy(deep=True),
    "arithmetic": lambda ds: ds * ds + 1,
    "log": lambda ds: np.log(abs(ds)),
    "mean": lambda ds: ds.mean("time"),
    "first time": lambda ds: ds.isel(time=0),
    "some times": lambda ds: ds.isel(time=[1, 3]),
    "generations": lambda ds: ds.sel(generation=[4, 6]),
    "one generation": lambda ds: ds.sel(generation=6),
    "transpose": lambda ds: ds.transpose("time", ...),
    "filled padding": lambda ds: ds.fillna(0),
    "chunk": lambda ds: ds.chunk(node=17),
    "float32": lambda ds: ds.astype("float32"),
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_ordinary_xarray_work(operation):
    ds = OPERATIONS[operation](forest("binary", 3, series=True)).treecorr.validate()
    expected = reference.delta_theta(ds.compute().transpose("node", ...))
    assert expected[1] > 10
    assert triple(ds.treecorr.delta_theta().compute()) == same(expected)


def test_reversed_times_are_put_back():
    ds = forest("binary", 3, series=True)
    assert angle(ds.isel(time=slice(None, None, -1))) == angle(ds)


def test_further_dims_broadcast():
    ds = forest("binary", 4, missing=0)
    noise = np.random.default_rng(0).normal(size=(90, 3, 2))
    ds["x"] = ds.x + xr.DataArray(noise[:, :, 0], {"gene": ["a", "b", "c"]}, ["node", "gene"])
    ds["y"] = ds.y + xr.DataArray(noise[:, 0].T, dims=["replicate", "node"])
    result = ds.treecorr.delta_theta()
    assert result.sizes == {"gene": 3, "replicate": 2}
    for gene in "abc":
        for replicate in range(2):
            pick = {"gene": gene, "replicate": replicate}
            assert triple(result.sel(pick)) == same(reference.delta_theta(ds.sel(pick)))


@pytest.mark.parametrize("tail", ["gaussian", "cauchy", "tied", "one-sided"])
@pytest.mark.parametrize("summary", ["mean", "median"])
def test_selection_on_many_points(tail, summary):
    rng = np.random.default_rng(5)
    x, y = {
        "gaussian": rng.normal(size=(2, 5000)),
        "cauchy": rng.standard_cauchy((2, 5000)),
        "tied": rng.poisson(0.2, (2, 5000)),
        "one-sided": (rng.exponential(size=5000) ** 4, rng.random(5000) < 0.001),
    }[tail]
    options = {"increments": "raw", "summary": summary}
    ds = rows(x, y)
    assert angle(ds, **options) == same(reference.delta_theta(ds.astype(float), **options))


@pytest.mark.parametrize(("alpha", "m"), [(0.1, 11), (0.29, 30), (0.57, 58), (0.05, 6)])
def test_the_floor_is_guarded(alpha, m):
    turn = np.radians(np.arange(100) / 10 + 40)
    ds = rows(np.cos(turn), np.sin(turn))
    result = ds.treecorr.delta_theta(increments="raw", normalize=None, alpha=alpha)
    assert result.item() == same((100 - m) / 10)


def test_the_cut_lies_behind_the_cloud():
    x, y = np.random.default_rng(0).normal(size=(2, 200))
    options = {"increments": "raw", "normalize": None}
    assert angle(rows(-x - 9, -y), **options) == same(angle(rows(x + 9, y), **options))


def test_values_near_a_billion():
    ds = (forest("binary", 6, missing=0) * 1024).round() / 1024  # exact after the shift
    assert angle(ds + 1e9) == same(angle(ds))
    assert angle(ds + 1e9 * ds.node_generation) == same(angle(ds), 1e-6)
    assert angle(ds + 1e9, increments="raw") == same(angle(ds, increments="raw"), 1e-6)


def test_rounding_is_no_spread():
    ds = forest("star", 0, series=True, missing=0)
    steady = ds.assign(x=ds.y.isel(time=0, drop=True) * 100 + 0.1 * ds.time)
    with pytest.raises(tc.TreeDataError, match="no spread"):
        steady.treecorr.delta_theta(division=False)


def test_a_very_deep_chain():
    n = 200_000
    x, y = np.random.default_rng(0).normal(size=(2, n))
    ds = tc.from_parents(np.append(np.arange(1, n), -1), {"x": x, "y": y})
    assert ds.treecorr.validate().node_generation[0] == n - 1
    result = ds.treecorr.delta_theta(normalize="pooled", centres=7.0)
    z = [(d - d.mean()) / d.std() + 7 for d in (-np.diff(x), -np.diff(y))]
    turns = np.sort(np.degrees(np.arctan2(z[1], z[0])))
    assert triple(result) == same((turns[-10_000:].mean() - turns[:10_000].mean(), n - 1, 0))


@pytest.mark.parametrize("form", ["all", "without the root", "labelled"])
def test_given_centres(form):
    ds = forest("binary", 7)
    values = np.linspace(4, 9, 7)
    given = {
        "all": values,
        "without the root": list(values[1:]),
        "labelled": xr.DataArray(values, [ds.generation])[::-1],
    }[form]
    expected = reference.delta_theta(ds, centres=dict(enumerate(values)))
    assert angle(ds, centres=given) == same(expected)


def test_far_generations_get_the_harmonic_sum():
    x, y = np.random.default_rng(0).normal(size=(2, 60))
    ds = rows(x, y, np.repeat([999, 1000, 54321], 20))
    assert angle(ds, increments="raw") == same(reference.delta_theta(ds, increments="raw"))


def test_brownian_from_branch_lengths_and_dates():
    ds = forest("binary", 8)
    lengths = ds.drop_vars("clock").assign_coords(branch_length=ds.node % 9 - 0.5)
    expected = reference.delta_theta(lengths, brownian=True)
    assert angle(lengths, brownian=True) == same(expected)
    dated = ds.assign_coords(clock=np.datetime64("2020") + (ds.clock * 1e9).astype("m8[ns]"))
    assert angle(dated, brownian=True) == same(angle(ds, brownian=True), 1e-6)


def test_the_chosen_sign_is_reported():
    ds = tc.simulate(0.95, seed=0)
    result = ds.assign(y=-ds.y).treecorr.delta_theta(sign="auto")
    assert result.sign == -1
    assert result.item() == same(ds.treecorr.delta_theta().item())
    assert "sign" not in ds.treecorr.delta_theta().coords


def test_an_empty_group_is_nan_and_a_missing_label_is_no_group():
    ds = tc.simulate(0.5, seed=0)
    part = np.where(ds.node == 0, "root", np.where(ds.node_generation == 6, "last", ""))
    result = ds.assign_coords(part=("node", part)).treecorr.delta_theta(by="part")
    assert result.part.values.tolist() == ["last", "root"]
    assert result.n_used.values.tolist() == [64, 0]
    assert np.isnan(result[1])
    assert result[0] == ds.sel(generation=[6]).treecorr.delta_theta()


def test_by_generation_and_by_a_constant_series():
    ds = forest("binary", 9, series=True)
    by_generation = ds.treecorr.delta_theta(by="generation")
    assert triple(by_generation.sel(generation=6)) == angle(ds.sel(generation=6))
    ds["well"] = (ds.node % 2 + 0.0 * ds.time).where(ds.time < ds.n_obs)
    wells = ds.treecorr.delta_theta("x", "y", by="well")
    assert triple(wells.sel(well=1)) == same(reference.delta_theta(ds, group=ds.node.values % 2))
    with pytest.raises(tc.TreeDataError, match="changes within the nodes"):
        ds.treecorr.delta_theta("x", "y", by="clock")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.treecorr.delta_theta("x", "Y"), "Did you mean 'y'"),
        (lambda ds: ds.assign(z=ds.x).treecorr.delta_theta(), "Name both x and y"),
        (lambda ds: ds.treecorr.delta_theta("x", "name"), "does not hold numbers"),
        (lambda ds: ds.treecorr.delta_theta(by="conditon"), "Did you mean 'condition'"),
        (lambda ds: ds.assign(y=ds.y.mean("time")).treecorr.delta_theta(), "is a series"),
        (lambda ds: ds.mean("time").treecorr.delta_theta(division=False), "spans a division"),
        (lambda ds: ds.drop_vars("clock").treecorr.delta_theta(brownian=True), "'clock'"),
        (lambda ds: (ds * np.nan).treecorr.delta_theta(), "were dropped"),
        (lambda ds: ds.isel(node=[]).treecorr.delta_theta(), "no increments"),
        (lambda ds: ds.isel(generation=[]).treecorr.delta_theta(), "no increments"),
        (lambda ds: ds.isel(node=0).treecorr.delta_theta(), "no 'node' dimension"),
        (lambda ds: ds.isel(node=[0, 1, 1]).treecorr.delta_theta(), "ids repeat: 1"),
        (lambda ds: ds.drop_vars("parent").treecorr.delta_theta(), "'parent'"),
        (lambda ds: ds.where(ds.generation > 2).treecorr.delta_theta(), "ds.sel"),
        (lambda ds: ds.treecorr.delta_theta(increments="contrasts"), "one value per tip"),
        (lambda ds: ds.treecorr.delta_theta(increments="raw", brownian=True), "already"),
        (lambda ds: ds.treecorr.delta_theta(alpha=5), "between 0 and 1"),
        (lambda ds: ds.treecorr.delta_theta(sigma=0), "positive"),
        (lambda ds: ds.treecorr.delta_theta(normalize=False), "normalize must be one of"),
        (lambda ds: ds.treecorr.delta_theta(centres=[1, 2]), "each of the 7 generations"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(forest("binary", 0, series=True))
