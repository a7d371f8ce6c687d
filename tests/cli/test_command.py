import io
import json

import numpy as np
import pandas as pd
import pytest

import treecorr_xr as tc

MCF10A = "--node TID --parent motherID --time tmin -x xpixel -y ypixel".split()  # noqa: SIM905


@pytest.fixture
def cells(tmp_path):
    ds = tc.simulate(0.8, 5, lineages=3, n_obs=(3, 6), seed=1) + 50
    ds.treecorr.to_table().to_csv(tmp_path / "cells.csv", index=False)
    return ds, tmp_path / "cells.csv"


def test_a_real_lineage(command, shared_data):
    path = shared_data / "mcf10a" / "MCF10A_EGF_1.csv"
    status, out, err = command("angle", path, *MCF10A)
    assert (status, err) == (0, "")
    assert "30.59° from 2755 increments" in out and "smaller angle is a stronger" in out
    found = json.loads(command("angle", path, *MCF10A, "--json")[1])
    expected = {"delta_theta": pytest.approx(30.5915915, abs=1e-7), "n_used": 2755, "n_dropped": 0}
    assert found.pop("version") == tc.__version__
    assert found.pop("options").items() >= {"x": "xpixel", "alpha": 0.05, "division": 1}.items()
    assert found == expected
    facts = json.loads(command("info", path, *MCF10A[:6], "--json")[1])
    assert (facts["trees"], facts["nodes"]) == (16, 107)


def test_two_embryos(command, shared_data):
    files = sorted((shared_data / "celegans").glob("*.csv"))
    status, out, _ = command("angle", *files, "-x", "blot", "--mean", "--json")
    assert status == 0
    assert json.loads(out)["delta_theta"] == pytest.approx(11.83611303, abs=1e-7)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--alpha 0.1 --tau 0.3 --sigma 2", {"alpha": 0.1, "tau": 0.3, "sigma": 2}),
        ("--normalize pooled --sign -1", {"normalize": "pooled", "sign": -1}),
        ("--normalize none --increments ratio", {"normalize": None, "increments": "ratio"}),
        ("--no-division --summary min", {"division": False, "summary": "min"}),
        ("--centres equation --outside drop", {"centres": "equation", "outside": "drop"}),
    ],
)
def test_flags_are_the_options(command, cells, flags, options):
    ds, path = cells
    found = json.loads(command("angle", path, "--json", *flags.split())[1])
    assert found["delta_theta"] == pytest.approx(float(ds.treecorr.delta_theta(**options)))


def test_log_comes_before_mean(command, cells):
    ds, path = cells
    found = json.loads(command("angle", path, "--json", "--log", "--mean")[1])
    expected = np.log(ds).mean("time").treecorr.delta_theta()
    assert found["delta_theta"] == pytest.approx(float(expected))


def test_test_fit_and_plot(command, cells, tmp_path):
    ds = tc.read(path := cells[1])
    flags = ["--test", "--seed", 2, "--resamples", 99, "--fit", "--damping", "linear"]
    found = json.loads(command("angle", path, *flags, "--json", "--plot", tmp_path / "a.png")[1])
    test, fit = ds.treecorr.test(seed=2, n_resamples=99), ds.treecorr.fit(damping="linear")
    assert [found[key] for key in ("pvalue", "ci_low", "rho", "rho_ci_low")] == pytest.approx(
        [test.pvalue.item(), test.ci_low.item(), fit.rho.item(), fit.ci_low.item()]
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert f"ρ = {fit.rho.item():.3f}" in command("angle", path, *flags)[1]


def test_a_store_by_lineage_gives_csv(command, cells, tmp_path):
    ds, store = cells[0], tmp_path / "all.zarr"
    ds["x"] = ds.x.where(ds.lineage != 1)
    ds.coords["lineage"] = ("node", np.array(["=1+1", "b", "ü"])[ds.lineage.values])
    ds.treecorr.to_zarr(store)
    table = pd.read_csv(io.StringIO(command("angle", store, "--by", "lineage")[1]))
    assert table.lineage.tolist() == ["'=1+1", "b", "ü"]
    np.testing.assert_allclose(table.delta_theta, ds.treecorr.delta_theta(by="lineage"))
    command("angle", store, "--by", "lineage", "--json", "--output", tmp_path / "out.json")
    rows = json.loads((tmp_path / "out.json").read_text())
    assert (rows[0]["lineage"], rows[1]["delta_theta"], rows[1]["n_used"]) == ("=1+1", None, 0)
    facts = json.loads(command("info", store, "--json")[1])
    assert (facts["trees"], facts["generations"]) == (3, [1, 2, 3, 4, 5])
    assert facts["variables"]["x"]["missing"] == ds.n_obs.where(ds.lineage == "b").sum()
    assert facts["variables"]["y"]["missing"] == 0
    assert "nodes:        93" in command("info", store)[1]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-x xx -y y", "Did you mean 'x'?"),
        ("--sign 2", "sign must be one of"),
        ("--by linage", "Did you mean 'lineage'?"),
        ("--alpha 2", "alpha must lie"),
        ("--resamples 5", "only with --test"),
        ("--test --resamples 0", "n_resamples must"),
        ("--damping linear", "only with --fit"),
        ("--interval profile", "only with --fit"),
        ("--model paper", "only with --fit or --test"),
        ("--mean --cycles", "not both"),
        ("--log --cycles exponential_rate", "Leave out --log"),
        ("--errors x y --log", "Use --noise"),
        ("--given agee", "for --given. Did you mean 'age'?"),
        ("--plot a.doc", "must end in"),
        ("--output nowhere/a.csv", "nowhere: No such folder"),
        ("--output cells.csv", "would be overwritten"),
        ("cells.csv", "name the variable"),
        ("absent.csv -x x", "absent.csv: No such file"),
        ("--increments contrasts", "one value per tip"),
    ],
)
def test_a_mistake_is_one_message(command, cells, monkeypatch, flags, message):
    monkeypatch.chdir(cells[1].parent)
    status, out, err = command("angle", "cells.csv", *flags.split())
    assert (status, out) == (1, "")
    assert message in err and err.count("\n") == 1


@pytest.fixture
def movie(tmp_path):
    path = tc.write_examples(tmp_path)[0]
    flags = [path, "--node", "cell", "--parent", "mother", "--time", "frame"]
    return tc.read(path, node="cell", parent="mother", time="frame"), flags


def test_with_no_flags_the_model_suits_the_data_and_is_stated(command, movie):
    ds, flags = movie
    flags += ["-x", "area", "-y", "blue", "--fit"]
    fit = ds.treecorr.fit("area", "blue")
    status, out, err = command("angle", *flags)
    assert (status, err) == (0, "") and fit.ci_low < 0 < fit.ci_high
    assert f"ρ = {fit.rho:.3f}" in out and fit.attrs["description"] in out
    paper = json.loads(command("angle", *flags, "--model", "paper", "--json")[1])
    assert paper["rho"] > 0.9 and paper["options"]["model"] == "paper"


def test_cells_that_the_movie_cuts_make_no_correlation(command, shared_data):
    flags = [shared_data.parent / "cases/cells/cut_cells.csv", "-x", "size", "-y", "glow", "--json"]
    flags += ["--node", "cell", "--parent", "mother", "--time", "frame", "--test", "--fit"]
    for summary in ("--mean", "--cycles"):
        found = json.loads(command("angle", *flags, "--seed", 1, summary)[1])
        assert min(found["pvalue"], found["rho_pvalue"]) > 0.05


def test_noise(command, movie, tmp_path):
    ds, flags = movie
    flags += ["-x", "green", "-y", "red", "--noise", "--damping", "constant"]
    fit = ds.treecorr.fit("green", "red", noise=True, damping="constant")
    found = json.loads(command("angle", *flags, "--json")[1])
    for name in ("rho", "noise_rho", "noise_share_y"):
        assert found[name] == pytest.approx(fit[name].item())
    status, out, _ = command("angle", *flags, "--plot", tmp_path / "a.png")
    assert status == 0 and f"Noise is {fit.noise_share_x.item():.0%}" in out


def test_known_errors(command, tmp_path):
    ds = tc.simulate(0.8, noise=0.5, seed=1)
    ds["se"] = 0 * ds.x + 0.5
    ds.treecorr.to_zarr(path := tmp_path / "a.zarr")
    found = json.loads(command("angle", path, *"-x x -y y --errors se SE --json".split())[1])  # noqa: SIM905
    assert found["rho"] == pytest.approx(ds.treecorr.fit("x", "y", errors=("se", "se")).rho.item())


@pytest.mark.parametrize("summary", ["mean", "last"])
def test_cycles(command, movie, summary):
    ds, flags = movie
    flags += ["-x", "green", "-y", "red", "--given", "area", "--log", "--json"]
    found = json.loads(command("angle", *flags, "--cycles", summary)[1])
    cycles = np.log(ds).assign(area=ds.area).treecorr.cycles(summary)
    expected = cycles.treecorr.delta_theta("green", "red", given="area")
    assert found["delta_theta"] == pytest.approx(float(expected))


@pytest.mark.parametrize("summary", ["mean", "change"])
def test_cycles_by_a_label_that_is_a_number(command, tmp_path, summary):
    ds = tc.simulate(0.5, 6, n_obs=(3, 9), lineages=2, seed=1)
    ds.assign(dose=0 * ds.x + 0.1 * (ds.lineage + 1)).treecorr.to_zarr(path := tmp_path / "a.zarr")
    flags = [path, "-x", "x", "-y", "y", "--cycles", summary]
    rows = [row.split(",") for row in command("angle", *flags, "--by", "dose")[1].split()[1:]]
    expected = ds.treecorr.cycles(summary).treecorr.delta_theta(by="lineage")
    assert [row[0] for row in rows] == ["0.1", "0.2"]
    assert [float(row[1]) for row in rows] == pytest.approx(expected.values)


def test_demo(command, tmp_path):
    status, out, _ = command("demo", "--plot", tmp_path / "demo.svg")
    assert status == 0
    assert all(part in out for part in ("Δθ = ", "95% interval", "p = ", "ρ = 0.8"))
    assert "<svg" in (tmp_path / "demo.svg").read_text()


@pytest.mark.parametrize("by", [[], ["--by", "lineage"], ["--by", "generation"]])
def test_a_store_is_drawn(command, cells, tmp_path, by):
    cells[0].treecorr.to_zarr(tmp_path / "a.zarr")
    status, _, err = command(
        "angle", tmp_path / "a.zarr", "--fit", "--plot", tmp_path / "a.png", *by
    )
    assert status == 0, err
    assert (tmp_path / "a.png").stat().st_size > 10_000


def test_a_tree_without_its_traits(command, tmp_path):
    (tmp_path / "a.nwk").write_text("((A,B),C);")
    (tmp_path / "a.csv").write_text("tip,x,y\nA,1,2\nB,2,1\nC,3,3\n")
    for more in ([], ["-x", "x", "-y", "y"], [tmp_path / "a.csv", "-x", "x"]):
        status, _, err = command("angle", tmp_path / "a.nwk", *more)
        assert status == 1 and "--traits" in err


def test_letter_case_matters_only_where_it_tells_columns_apart(command, tmp_path):
    ds = tc.simulate(0.5, seed=1).rename(x="Area")
    ds.assign(area=-ds.Area).treecorr.to_zarr(path := tmp_path / "a.zarr")
    assert "of area and y" in command("angle", path, "-x", "area", "-y", "Y")[1]
    for name in ("AREA", "Parent"):
        assert f"no variable '{name}'" in command("angle", path, "-x", name, "-y", "y")[2]
