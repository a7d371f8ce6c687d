"""`treecorr-xr regress`, `correlogram` and `relatives`."""

import io
import json

import numpy as np
import pandas as pd
import pytest

import treecorr_xr as tc


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def lizards(shared_data):
    folder = shared_data / "lizards"
    return folder / "lepidosaur-tree.nex", "--traits", folder / "max_bf.csv"


@pytest.fixture
def cells():
    ds = tc.simulate(0.6, 4, damping="constant", lineages=30, seed=1) + 30
    ds["a:b"] = ds.x**2
    ds.coords["well"] = ("node", np.array(["=A1", "B1", "C1"])[ds.lineage.values % 3])
    ds.treecorr.to_zarr("cells.zarr")
    return ds


@pytest.fixture
def movie():
    return tc.read(tc.write_examples()[0])


def table_of(result):
    status, out, err = result
    assert status == 0, err
    return pd.read_csv(io.StringIO(out))


def test_the_published_regressions_of_lizards(command, lizards):
    flags = "regress", *lizards, "-y", "max_bf", "--log", "--interval", "classical"
    slope = json.loads(command(*flags, "-x", "max_svl", "--json")[1])[1]
    found = [slope[key] for key in ("coefficient", "std_error", "pagel_lambda", "df")]
    assert found == pytest.approx([2.5874, 0.1289, 0.9583, 154], abs=1e-4)
    assert (slope["version"], slope["options"]["log"]) == (tc.__version__, ["max_bf", "max_svl"])
    out = command(*flags, "-x", "max_svl", "diet", "-x", "max_svl:Diet")[1]
    assert "terms of max_svl:Diet: F = 1.192, p = 0.307" in out and "λ = 0.962" in out


def test_regress_by_group_is_the_librarys(command, cells):
    flags = "-y", "y", "-x", "x", "a:b", "--log", "Y", "--by", "well"
    found = table_of(command("regress", "cells.zarr", *flags))
    fit = cells.assign(y=np.log(cells.y)).treecorr.regress("y", ["x", "a:b"], by="well")
    assert found.well.tolist() == np.repeat(["'=A1", "B1", "C1"], 3).tolist()
    assert found.term.tolist() == ["intercept", "x", "a:b"] * 3
    np.testing.assert_allclose(found.ci_low, fit.ci_low.values.ravel())
    np.testing.assert_allclose(found.f_value.dropna(), fit.f_value.values.ravel())
    np.testing.assert_allclose(found.aic, fit.aic.values.repeat(3))


def test_a_series_is_sent_to_cycles(command, movie):
    flags = "regress", "movie.csv", "-y", "red", "-x", "green"
    status, _, err = command(*flags)
    assert status == 1 and "--cycles" in err and "()" not in err
    assert command(*flags, "--cycles", "last", "--output", "a.csv")[:2] == (0, "")
    fit = movie.treecorr.cycles("last").treecorr.regress("red", "green")
    np.testing.assert_allclose(pd.read_csv("a.csv").coefficient, fit.coefficient)


@pytest.mark.parametrize("fifth", [2, -1])
def test_few_values_without_a_logarithm_are_left_out_and_many_are_refused(command, fifth):
    with open("a.nwk", "w") as tree, open("a.csv", "w") as table:
        tree.write("(((a:1,b:1):1,c:2):1,((d:1,e:1):1,f:2):1);")
        table.write(f"tip,x,y\na,1,2\nb,0,3\nc,3,4\nd,4,9\ne,{fifth},5\nf,9,7\n")
    _, out, err = command("regress", "a.nwk", "--traits", "a.csv", "-y", "y", "-x", "x", "--log")
    if fifth > 0:
        assert "from 5 tips (1 dropped)" in out and "'b'. They are left out" in err
    else:
        assert not out and "'b', 'e'. Leaving out so many" in err


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("-y red --lags -2 0 3 --span 5", {"y": "red", "lags": [-2, 0, 3], "span": 5}),
        ("-y red --lags 0 --span 1 4", {"y": "red", "lags": [0], "span": [1, 4]}),
        ("--no-division --given age", {"division": False, "given": "age"}),
    ],
)
def test_the_correlogram_is_the_librarys(command, movie, flags, options):
    flags = "correlogram", "movie.csv", "-x", "green", *flags.split()
    found = pd.DataFrame(json.loads(command(*flags, "--json")[1]))
    expected = movie.treecorr.correlogram("green", **options)
    for name in ("r", "ci_low", "n"):
        np.testing.assert_allclose(found[name].astype(float), expected[name].values.ravel())
    assert len(command(*flags)[1].splitlines()) == 2 + len(found)


def test_fates_in_a_table_with_one_row_per_cell(command, cells):
    table = cells.treecorr.to_table().assign(fate=np.where(cells.y > 30, "divided", "died"))
    table.to_csv("fates.csv", index=False)
    ds = tc.read("fates.csv")
    status, out, err = command("regress", "fates.csv", "-y", "fate", "-x", "x")
    slope = ds.treecorr.regress("fate", "x").coefficient[1]
    assert (status, err) == (0, "") and f"{slope:.4g}" in out and "'fate' is 'divided'" in out
    flags = "relatives", "fates.csv", "-x", "fate", "--given", "generation", "--json"
    expected = ds.treecorr.relatives("fate", given="generation").r
    np.testing.assert_allclose([row["r"] for row in json.loads(command(*flags)[1])], expected)
    out = command("regress", "fates.csv", "-y", "y", "-x", "x", "--cycles")[1]
    assert "from 180 cells" in out  # neither the 30 founders nor the 240 last cells


def test_relatives_are_the_librarys(command, cells):
    found = table_of(command("relatives", "cells.zarr", "-x", "x", "-y", "y", "--by", "well"))
    expected = cells.treecorr.relatives("x", "y", by="well")
    np.testing.assert_allclose(found.r, expected.r.values.ravel())
    assert "sisters" in command("relatives", "cells.zarr", "-x", "x")[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("regress -y yy -x x", "Did you mean 'y'?"),
        ("regress -y y -x wel", "Did you mean 'well'?"),
        ("regress -y y -x x*well", "-x A B A:B"),
        ("correlogram -x log(z)", "no variable 'z'"),
        ("regress -y well -x x", "numbers or exactly two values"),
        ("regress -y y -x x well --log well", "--log takes y or numeric predictors, not 'well'"),
        ("regress -y y -x x --model ou", "--model ou is for"),
        ("regress -y y -x x --plot a.doc", "must end in"),
        ("regress -y y -x x --output cells.zarr", "would be overwritten"),
        ("correlogram -x x --span 0", "from 1 up"),
        ("relatives -x z", "no variable 'z'"),
    ],
)
def test_a_mistake_is_one_message(command, cells, words, message):
    subcommand, *flags = words.split()
    status, out, err = command(subcommand, "cells.zarr", *flags)
    assert (status, out) == (1, "") and message in err and err.count("\n") == 1


def test_a_name_that_may_mean_a_column_or_a_trend_is_refused(command, movie):
    table = pd.read_csv("movie.csv").rename(columns={"area": "Phase"})
    table.to_csv("a.csv", index=False)
    flags = "angle", "a.csv", "-x", "green", "-y", "red", "--given"
    status, _, err = command(*flags, "phase")
    assert status == 1 and "For the column, type Phase. For the trend, rename" in err
    assert "given Phase" in command(*flags, "Phase")[1]
