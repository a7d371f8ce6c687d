import html.parser
import os
import runpy
import shutil
import subprocess

import kinds
import numpy as np
import pytest

import treecorr_xr as tc

ROWS = ["angle", "rho", "slope", "memory_x", "memory_y"]
HOSTILE = "<b>&'$x$\"</script>"


@pytest.fixture(scope="module")
def movie(tmp_path_factory):
    return tc.read(tc.write_examples(tmp_path_factory.mktemp("examples"))[0])


def cells(seed=1):
    return kinds.cells(np.random.default_rng(seed), 0.6)


def tips(seed=1, **options):
    return kinds.species(np.random.default_rng(seed), 0.7, **options)


def test_the_examples_pairs_come_out_as_they_were_made(movie):
    unrelated = movie.treecorr.report("area", "blue")
    assert unrelated.table.index.tolist() == ROWS
    assert (unrelated.table.pvalue[["angle", "rho"]] > 0.05).all()
    related = movie.treecorr.report("green", "red")
    rho = related.table.loc["rho"]
    assert 0.5 < rho.ci_low < 0.7 < rho.ci_high < 0.8
    lines = str(related).splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 100
    assert "node 'cell'" in " ".join(lines) and lines[4].startswith("Do they change together? Yes")


def numbers_of(row, result):
    if row == "slope":
        result = result.isel(term=1).rename(coefficient="estimate")
    elif "relation" in result.dims:
        result = result.sel(relation="mother-daughter").rename(r="estimate")
    elif row.startswith("memory"):
        return [result[f"pagel_lambda{end}"] for end in ("", "_low", "_high")]
    else:
        result = result.rename({"delta_theta" if row == "angle" else "rho": "estimate"})
    return [result[name] for name in ("estimate", "ci_low", "ci_high")]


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
    for row in ROWS:
        rows = found.table.loc[[row]]
        (script := tmp_path / "call.py").write_text(f"result = {rows.call.iloc[0]}", "utf-8")
        result = runpy.run_path(str(script), {"ds": ds})["result"]
        expected = np.reshape(numbers_of(row, result), (3, -1)).T
        np.testing.assert_array_equal(rows[["estimate", "ci_low", "ci_high"]], expected)


def test_the_same_input_gives_the_same_page():
    first, second = (cells().treecorr.report() for _ in range(2))
    assert first.to_html() == second.to_html()
    assert first.table.attrs["treecorr_version"] == tc.__version__
    assert not first.table.equals(cells().treecorr.report(seed=1).table)


def test_an_adder_is_explained():
    found = kinds.adder(np.random.default_rng(1)).treecorr.report()
    assert found.table.pvalue["angle"] < 0.01 and found.table.pvalue["rho"] > 0.05
    assert "disagree because the values return to a mean" in " ".join(str(found).split())
    assert not any("noise=True" in text for text in found.caveats)


def test_the_mother_machine_is_an_adder(shared_data):
    path = shared_data / "mother_machine/glucose.txt"
    ds = tc.read(path, chain=True, lineage=["FOV_ID_ss", "channel_ID_ss"])
    found = ds.treecorr.report("s_b_um_ss", "delta_s_ss")
    assert round(found.table.estimate["slope"], 4) == -0.1161
    assert abs(found.table.estimate["rho"]) < 0.05 and "nearly independent" in str(found)


def test_reconstructed_ancestors_are_left_out(shared_data):
    ds = tc.read(next(shared_data.glob("wnv/*.tre")))
    found = ds.treecorr.report("location1", "location2")
    assert found.table.call.str.contains("increments='contrasts'").all()
    assert "on 104 of 104 tips" in str(found)


def test_tips_get_a_pull_only_where_that_is_more_likely():
    assert "reverting=True" in tips(pull=12).treecorr.report().table.call["rho"]
    assert "noise=True" in tips(noise=0.2).treecorr.report().table.call["rho"]


def test_a_fault_that_the_recipe_cannot_mend_is_a_caveat():
    ds = kinds.movie(np.random.default_rng(1), 0.7, reporter=kinds.delayed)
    assert any("correlogram" in text for text in ds.treecorr.report().caveats)


def test_what_cannot_be_answered_says_why():
    ds = kinds.movie(np.random.default_rng(1), 0.6).isel(node=np.arange(0, 90, 15))
    found = ds.treecorr.report()
    assert found.table.estimate.notna().tolist() == [True, True, False, False, False]
    assert "How much of x is inherited? The data cannot tell. There are too few" in str(found)
    assert "mothers and daughters" not in found.methods and found.to_html().count("<img") == 3


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("x", "why"), {}, "no variable 'why'"),
        (("x", "x"), {}, "two variables"),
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
    assert len(page.links) == 5 and all(link.startswith("data:") for link in page.links)
    assert all(part in page.text for part in [*found.methods.split("\n\n"), *found.table.call])
    assert found._repr_html_() in found.to_html() and "arXiv:2303.06377" in found.methods


MEASURE = """<iframe src="report.html" style="width: {width}px; border: 0" onload="
  const page = this.contentDocument, images = [...page.images];
  document.title = [page.documentElement.scrollWidth <= {width},
    images.filter(image => image.naturalWidth > 0).length,
    new Set(images.map(image => image.offsetLeft)).size].join()"></iframe>"""


@pytest.mark.parametrize(("width", "columns"), [(1200, 2), (360, 1)])
def test_a_browser_shows_the_page_at_any_width(width, columns, tmp_path):
    if (browser := shutil.which("chromium")) is None:
        pytest.skip("Chromium is absent")
    cells().rename(x="a_long_name" * 6).treecorr.report().to_html(tmp_path / "report.html")
    (frame := tmp_path / "frame.html").write_text(MEASURE.format(width=width))
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync"
    flags += " --disable-background-networking --disable-component-update"
    flags += " --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    line = [browser, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", frame.as_uri()]
    shown = subprocess.run(line, capture_output=True, text=True, timeout=120, check=True).stdout
    assert f"<title>true,4,{columns}</title>" in shown


def said(report):
    return " ".join(str(report).split())


def test_the_first_answer_does_not_contradict_the_second():
    adder = kinds.adder(np.random.default_rng(1)).treecorr.report()
    assert "together? The raw steps do, but ρ does not confirm it." in said(adder)
    ds = tips(noise=0.3)
    tip = ds.x.notnull()
    ds = ds.assign_coords(branch_length=ds.branch_length.where(~tip | (ds.node % 2 > 0), 1e-9))
    found = ds.assign(y=-ds.y).treecorr.report()
    assert found.table.ci_high["rho"] < 0 and "together? No sign" not in said(found)
    assert "ly, in opposite directions. ρ = -0." in said(found)


def test_a_group_says_in_which_direction_its_angle_is():
    ds = halves(cells())
    text = said(ds.assign(y=ds.y.where(ds.half == "a", -ds.y)).treecorr.report(by="half"))
    first, second = text.split("How strongly?")[0].split(" b: ")
    assert "negated" not in first and "with y negated" in second


def test_a_slope_says_what_it_rests_on(movie):
    text = said(movie.sel(generation=[3, 4]).treecorr.report("green", "red", given="area"))
    kept = movie.where(movie.node_generation.isin([3, 4]), drop=True)
    assert f"at {int(kept.green.count()):,} observations of {kept.sizes['node']} cells" in text
    whole = movie.treecorr.cycles().green.sel(node=kept.node).count().item()
    assert f"slope of {whole} whole cells' means at equal area = " in text and "R²" not in text


def test_arrays_are_named_so_that_the_calls_can_be_repeated():
    ds = tips()
    found = ds.treecorr.report(2 * ds.x, "y")
    assert "The arrays that were given are called x′ here" in said(found)
    assert found.table.equals(ds.assign({"x′": 2 * ds.x}).treecorr.report("x′", "y").table)


def test_too_many_groups_are_drawn_pooled():
    ds = cells()
    page = ds.assign_coords(well=ds.node % 21).treecorr.report(by="well").to_html()
    assert page.count("<img") == 4 and "All figures pool the groups" in page


def test_a_caveat_on_both_inheritances_says_so():
    report = tc.simulate(0.6, 8, damping="constant", seed=1).treecorr.report()
    subject = "Inheritance of x, Inheritance of y: "
    assert [text for text in report.caveats if text.startswith(subject)]
