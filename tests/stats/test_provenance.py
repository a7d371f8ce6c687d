"""Every result records the version and the options that made it."""

import inspect

import pandas as pd
import pytest
import xarray as xr

import treecorr_xr as tc

pytestmark = pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")


@pytest.fixture(scope="module")
def cells():
    ds = tc.simulate(0.5, 5, damping="constant", lineages=8, seed=1)
    return ds.assign_coords(well=("node", ds.lineage.values % 2))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("delta_theta", {"normalize": "pooled", "sign": -1}),
        ("test", {"n_resamples": 19, "seed": 4, "confidence": 0.8}),
        ("fit", {"damping": "linear", "reverting": True, "confidence": 0.9}),
        ("pearson", {"increments": "raw", "by": "well"}),
        ("relatives", {"confidence": 0.8, "by": "well"}),
        ("correlogram", {"lags": [1, 2], "confidence": 0.7}),
        ("regress", {"interval": "classical", "confidence": 0.9}),
        ("check", {"damping": "constant", "noise": True}),
    ],
)
def test_a_result_names_its_version_and_every_option(cells, name, options):
    method = getattr(cells.treecorr, name)
    attrs = method("x", "y", **options).attrs
    assert attrs["treecorr_version"] == tc.__version__
    assert {key: attrs[key] for key in options} == options
    defaults = inspect.signature(method).parameters.values()
    plain = {own.name for own in defaults if isinstance(own.default, str | int | float)}
    assert plain <= set(attrs)


def test_a_result_keeps_its_record_in_netcdf(cells, tmp_path):
    fit = cells.treecorr.fit(noise=True, given="well")
    fit.to_netcdf(tmp_path / "fit.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "fit.nc").attrs == fit.attrs


def test_a_misspelt_option_is_named(cells):
    with pytest.raises(TypeError, match="Did you mean 'noise'"):
        cells.treecorr.fit(noize=True)


@pytest.mark.parametrize("name", ["fit", "pearson", "relatives", "correlogram", "regress"])
def test_ordered_groups_keep_their_order(cells, name):
    dose = pd.Categorical.from_codes(cells.well.values, ["low", "high"], ordered=True)
    result = getattr(cells.assign_coords(dose=("node", dose)).treecorr, name)("x", "y", by="dose")
    assert result.dose.values.tolist() == ["low", "high"]


def test_a_grouped_fit_gives_one_row_per_group(cells):
    fit = cells.treecorr.fit(by="well")
    assert fit.treecorr.to_table().rho.tolist() == fit.rho.values.tolist()
