import html.parser
import os
import re
import runpy
import shutil
import subprocess

import kinds
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lineages import lives

import treecorr_xr as tc
from treecorr_xr._report import answers

KIN = ["memory", "sisters", "cousins"]
HOSTILE = "<b>&'$x$\"</script>"


@pytest.fixture
def undrawn(monkeypatch):
    """Drawing takes most of a page's time, so tests of its text leave the pictures empty."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *args, **options: None)


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return tc.read(tc.write_examples(tmp_path_factory.mktemp("examples"))[0])


def cells(seed=1):
    return kinds.cells(np.random.default_rng(seed), 0.6)


def tips(seed=1, **options):
    return kinds.species(np.random.default_rng(seed), 0.7, **options)


def said(report):
    return " ".join(str(report).split())


def holds(row, truth):
    return row.ci_low <= truth <= row.ci_high


def test_the_examples_pairs_come_out_as_they_were_made(movie):
    unrelated = movie.treecorr.report("area", "blue")
    kin = [f"{row}_{letter}" for letter in "xy" for row in KIN]
    assert unrelated.table.index.tolist() == ["angle", "rho", "slope", *kin]
    assert (unrelated.table.pvalue[["angle", "rho"]] > 0.05).all()
    related = movie.treecorr.report("green", "red")
    assert holds(related.table.loc["rho"], 0.7) and not related.caveats
    assert max(map(len, str(related).splitlines())) <= 100
    description = movie.treecorr.fit("green", "red").attrs["description"]
    assert description in said(related) and description in related.methods
    assert "Do they change together? Yes" in said(related)


def numbers_of(row, result):
    relation = {"memory": "mother-daughter"}.get(kin := row.split("_")[0], kin)
    if row in ("slope", "trend"):
        result, estimate = result.isel(term=1), "coefficient"
    elif "relation" in result.dims:
        result, estimate = result.sel(relation=relation), "r"
    elif kin == "memory":
        return [result[f"pagel_lambda{end}"] for end in ("", "_low", "_high")]
    else:
        estimate = "delta_theta" if row == "angle" else "rho"
    return [result[name] for name in (estimate, "ci_low", "ci_high")]


def halves(ds):
    return ds.assign_coords(half=("node", np.where(ds.node < ds.sizes["node"] / 2, "a", "b")))


@pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")
@pytest.mark.parametrize(
    ("ds", "options"),
    [
        (lambda: kinds.movie(np.random.default_rng(1), 0.6, lives=(8, 12)), {"seed": 3}),
        (lambda: halves(cells()), {"by": "half"}),
        (lambda: tips(dated=True).assign(z=tips(2).x.fillna(0)), {"given": "z"}),
    ],
)
def test_each_call_repeats_its_numbers(ds, options, tmp_path):
    ds = ds().rename(x=HOSTILE)
    found = ds.treecorr.report(HOSTILE, "y", **options)
    assert found.table.estimate.notna().all()
    for row in found.table.index.unique():
        rows = found.table.loc[[row]]
        (script := tmp_path / "call.py").write_text(f"result = {rows.call.iloc[0]}", "utf-8")
        result = runpy.run_path(str(script), {"ds": ds})["result"]
        expected = np.reshape(numbers_of(row, result), (3, -1)).T
        np.testing.assert_array_equal(rows[["estimate", "ci_low", "ci_high"]], expected)


def test_the_same_input_gives_the_same_page():
    first, second = (tips(n_tips=30).treecorr.report() for _ in range(2))
    assert first.to_html() == second.to_html()
    assert first.table.attrs["treecorr_version"] == tc.__version__
    assert not first.table.equals(tips(n_tips=30).treecorr.report(seed=1).table)


@pytest.mark.parametrize(
    ("low", "high", "words"),
    [
        (0.02, 0.96, "Anything from weakly to strongly."),
        (0.65, 0.8, "Strongly."),
        (-0.7, -0.4, "Moderately to strongly, in opposite directions."),
        (-0.1, 0.2, "Weakly, if at all."),
        (-0.04, -0.01, "Hardly at all."),
        (-0.9, 0.2, "Unclear: it could be zero, or strong."),
    ],
)
def test_the_words_follow_from_the_interval(low, high, words):
    result = xr.Dataset({"rho": (low + high) / 2, "ci_low": low, "ci_high": high})
    assert answers._rho(result)[1] == words


def test_an_adder_shows_no_correlation():
    found = kinds.adder(np.random.default_rng(1)).treecorr.report()
    assert holds(found.table.loc["rho"], 0) and "together? No sign of it." in said(found)


def test_the_mother_machine_is_an_adder(shared_data):
    path = shared_data / "mother_machine/glucose.txt"
    ds = tc.read(path, chain=True, lineage=["FOV_ID_ss", "channel_ID_ss"])
    table = ds.treecorr.report("s_b_um_ss", "delta_s_ss").table
    assert holds(table.loc["slope"], -0.1161) and abs(table.estimate["rho"]) < 0.05


def test_reconstructed_ancestors_are_left_out(shared_data):
    ds = tc.read(next(shared_data.glob("wnv/*.tre")))
    found = ds.treecorr.report("location1", "location2").table
    tips = ds.where(~ds.node.isin(ds.parent)).treecorr.report("location1", "location2").table
    np.testing.assert_allclose(found.estimate, tips.estimate)


@pytest.mark.parametrize(
    ("draw", "noise"), [(kinds.cells, 0.7), (kinds.species, 0.4)], ids=["cells", "tips"]
)
def test_the_noise_free_correlation_shows_only_under_noise(draw, noise):
    clean, noisy = (draw(np.random.default_rng(1), 0.7, noise=size) for size in (0, noise))
    assert "rho_noise_free" not in clean.treecorr.report().table.index
    table = noisy.treecorr.report().table
    assert holds(table.loc["rho_noise_free"], 0.7)
    assert table.estimate["rho"] < table.estimate["rho_noise_free"]


@pytest.mark.usefixtures("undrawn")
def test_what_cannot_be_answered_says_why():
    ds = kinds.movie(np.random.default_rng(1), 0.6).isel(node=np.arange(0, 90, 15))
    found = ds.treecorr.report()
    assert found.table.estimate.dropna().index.tolist() == ["angle", "rho"]
    assert "Is y higher where x is? The data cannot tell. No cell" in said(found)
    assert "Relatives" not in found.methods and found.to_html().count("<img") == 2


def test_a_time_of_birth_gets_a_slope_and_no_claim_about_steps():
    rng = np.random.default_rng(0)
    cycle = (80 + np.arange(20)) * rng.lognormal(0, 0.15, (30, 20))
    table = pd.DataFrame({"born": (cycle.cumsum(1) - cycle).ravel(), "cycle": cycle.ravel()})
    ds = tc.from_table(table.assign(channel=table.index // 20), chain=True, lineage="channel")
    found = ds.treecorr.report("born", "cycle")
    assert found.table.ci_low["slope"] > 0 and "together? The data cannot tell." in said(found)


def unrelated_cells():
    return kinds.cells(np.random.default_rng(1), 0, [[0, 0], [0, 0]])


@pytest.mark.usefixtures("undrawn")
def test_one_variable_on_cells_and_on_tips():
    inherited = kinds.cells(np.random.default_rng(1), 0, [[0.5, 0], [0, 0]]).treecorr.report("x")
    assert inherited.table.index.tolist() == [*(f"{row}_x" for row in KIN), "trend"]
    assert holds(inherited.table.loc["memory_x"], 0.5) and holds(inherited.table.loc["trend"], 0)
    assert inherited.to_html().count("<img") == 3
    signal = tips()[["x"]].treecorr.report().table
    assert signal.index.tolist() == ["memory_x"] and signal.ci_low["memory_x"] > 0.9


def test_a_drift_does_not_make_relatives_alike():
    ds = unrelated_cells()
    table = (ds + 0.5 * ds.node_generation).treecorr.report("x").table
    assert holds(table.loc["trend"], 0.5) and (abs(table.estimate[:3]) < 0.12).all()


def test_a_rise_and_fall_does_not_make_relatives_alike():
    ds = lives(np.random.default_rng(0), founders=30)
    hump = np.cos(ds.t0 / 20)
    ds["reporter"] += 2 * (hump - np.polyval(np.polyfit(ds.t0, hump, 1), ds.t0))
    for given in None, "birth_time":
        found = ds.treecorr.report("reporter", given=given)
        assert holds(found.table.loc["sisters_x"], 0) and "time of birth" in found.methods


def test_founders_and_dead_cells_do_not_make_relatives_alike():
    ds = unrelated_cells()
    found = (ds + 10 * (ds.parent < 0) - 4 * (ds.node_generation == 5)).treecorr.report("x")
    assert (abs(found.table.estimate[:3]) < 0.2).all()
    assert "rest on the 360 cells that were seen from birth to division" in said(found)


@pytest.mark.parametrize("levels", [["high", "low"], ["high", "low", "none"]])
@pytest.mark.usefixtures("undrawn")
def test_a_factor_as_x(levels):
    ds = unrelated_cells()
    level = ds.node.values // 63 % len(levels)
    ds = ds.assign(y=ds.y + 2 * level).assign_coords(drug=("node", np.array(levels)[level]))
    found = ds.treecorr.report("drug", "y")
    np.testing.assert_allclose(found.table.estimate[["slope"]], [2, 4][: len(levels) - 1], atol=0.3)
    assert ("difference" in found.table.index) == (len(levels) > 2)
    assert "Is y higher where drug is low than high? Yes." in said(found)
    assert "y against drug" in found.to_html()


@pytest.mark.parametrize(("lacking", "compared"), [("a", "c than b"), ("b", "c than a")])
def test_a_level_without_values_is_not_compared(lacking, compared):
    ds = unrelated_cells()
    level = ds.node.values // 63 % 3
    ds = ds.assign_coords(drug=("node", np.array(["a", "b", "c"])[level]))
    ds = ds.assign(y=(ds.y + 3 * (level == 2)).where(ds.drug != lacking), size=ds.x)
    found = ds.treecorr.report("drug", "y", given="size")
    np.testing.assert_allclose(found.table.estimate[["slope"]], [3], atol=0.4)
    assert f"where drug is {compared}? Yes." in said(found)


def test_a_fate_as_y_keeps_the_cells_that_died():
    ds = unrelated_cells()
    died = (ds.node_generation == 5) & (ds.x + ds.y > 0)
    found = ds.assign(fate=("node", np.where(died, "lost", "kept"))).treecorr.report("x", "fate")
    assert "Is the chance that fate is lost higher where x is? Yes." in said(found)
    assert "angle" not in found.table.index and "cycles" not in "".join(found.table.call)
    assert "inherited? The data cannot tell. All mothers have the same value." in said(found)


@pytest.mark.usefixtures("undrawn")
def test_a_store_gives_the_same_report(tmp_path):
    ds = tc.simulate(0.6, 5, lineages=12, damping="constant", seed=1)
    ds.treecorr.to_zarr(tmp_path / "cells.zarr")
    stored, loaded = (d.treecorr.report() for d in (tc.open_zarr(tmp_path / "cells.zarr"), ds))
    np.testing.assert_allclose(stored.table.estimate, loaded.table.estimate, atol=1e-4)
    assert stored.to_html().count("<img") == 5


@pytest.mark.usefixtures("undrawn")
def test_how_the_data_were_read_is_shown_without_credentials():
    ds = cells().assign_attrs(reading_notes="Read from https://ann:INVENTED@host/a.zarr once.")
    found = ds.assign(x=ds.x.where(ds.node != 9, -999)).treecorr.report("x")
    for text in (said(found), found.to_html()):
        assert "INVENTED" not in text and "host/a.zarr once" in text and "-999" in text


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("x", "why"), {}, "no variable 'why'"),
        (("x", "x"), {}, "leave out y"),
        ((), {"by": "diet"}, "'diet'"),
        ((), {"given": "dose"}, "'dose'"),
        ((), {"seed": None}, "seed must be a whole number"),
    ],
)
def test_a_wrong_request_is_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        cells().treecorr.report(*arguments, **options)


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_holds_everything_and_names_stay_text():
    name = "<script>alert(1)</script><img src=x>$a_$"
    found = halves(cells()).rename(x=name, half="<i>").treecorr.report(name, "y", by="<i>")
    page = Page(found.to_html())
    assert not page.tags & {"script", "i"} and f"How much of {name} is inherited?" in page.text
    assert len(page.links) == 6 and all(link.startswith("data:") for link in page.links)
    assert all(part in page.text for part in [*found.methods.split("\n\n"), *found.table.call])
    assert found._repr_html_() in found.to_html() and "arXiv:2303.06377" in found.methods


MEASURE = """<iframe src="report.html" style="width: {width}px; border: 0" onload="
  const page = this.contentDocument, images = [...page.images];
  this.title = [page.documentElement.scrollWidth <= {width},
    images.filter(image => image.naturalWidth > 0).length,
    new Set(images.map(image => image.offsetLeft)).size].join()"></iframe>"""


def test_a_browser_shows_the_page_at_any_width(tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("Chromium is absent")
    cells().rename(x=(name := "a_long_name" * 6)).treecorr.report(name).to_html(
        tmp_path / "report.html"
    )
    frames = MEASURE.format(width=1200) + MEASURE.format(width=360)
    (frame := tmp_path / "frame.html").write_text(frames)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", frame.as_uri()]
    shown = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True).stdout
    assert re.findall('title="(.*?)"', shown) == ["true,3,2", "true,3,1"]


def test_a_group_says_in_which_direction_its_angle_is():
    ds = halves(cells())
    text = said(ds.assign(y=ds.y.where(ds.half == "a", -ds.y)).treecorr.report(by="half"))
    first, second = text.split("How strongly?")[0].split(" b: ")
    assert "negated" not in first and "with y negated" in second


def test_a_slope_says_what_it_rests_on(movie):
    text = said(movie.sel(generation=[3, 4]).treecorr.report("green", "red", given="area"))
    kept = movie.where(movie.node_generation.isin([3, 4]), drop=True)
    assert f"at {int(kept.green.count()):,} observations of {kept.sizes['node']} cells" in text
    assert "per unit of green, at equal area = " in text and "R²" not in text


def test_arrays_are_named_so_that_the_calls_can_be_repeated():
    ds = tips()
    found = ds.treecorr.report(2 * ds.x, "y")
    assert "The arrays that were given are called x′ here" in said(found)
    assert found.table.equals(ds.assign({"x′": 2 * ds.x}).treecorr.report("x′", "y").table)


@pytest.mark.usefixtures("undrawn")
def test_too_many_groups_are_drawn_pooled():
    ds = cells()
    page = ds.assign_coords(well=ds.node % 21).treecorr.report("x", by="well").to_html()
    assert page.count("<img") == 3 and "The groups are pooled" in page


def test_a_warning_becomes_one_caveat(movie):
    spiked = movie.copy(deep=True)
    spiked.green[100, 3] = spiked.red[100, 3] = 5000
    (caveat,) = spiked.treecorr.report("green", "red").caveats
    assert caveat.startswith(("The angle, ρ: ", "ρ: "))


def test_groups_of_tips():
    ds = tips()
    table = ds.assign_coords(half=ds.node % 2).treecorr.report(by="half").table
    assert table.half["rho"].tolist() == [0, 1] and (table.ci_low["rho"] > 0).all()


def test_one_shared_event_is_no_evidence():
    ds = tips()
    sizes = [ds.treecorr.subtree(node).sizes["node"] for node in range(20)]
    clade = ds.node.isin(ds.treecorr.subtree(int(np.argmin(np.abs(np.array(sizes) - 60)))).node)
    trait = np.where(ds.x.isnull(), "", np.where(clade, "yes", "no"))
    other = np.where(ds.node % 29 == 0, np.where(trait == "no", "yes", trait), trait)
    found = ds.assign(fur=("node", trait), milk=("node", other)).treecorr.report("fur", "milk")
    assert not (found.table.pvalue <= 0.05).any() and "? Yes" not in said(found)
