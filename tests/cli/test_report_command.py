"""`treecorr-xr report`: the commands on its page give its numbers."""

import html
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import treecorr_xr as tc
from treecorr_xr._report import page

KEYS = {
    "--test": ["delta_theta", "ci_low", "ci_high", "pvalue"],
    "--fit": ["rho", "rho_ci_low", "rho_ci_high", "rho_pvalue"],
    "relatives": ["r", "ci_low", "ci_high"],
    "slope": ["coefficient", "ci_low", "ci_high", "pvalue"],
    "regress": ["pagel_lambda", "pagel_lambda_low", "pagel_lambda_high"],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def repeated(command, monkeypatch):
    """Run a report and each command on its page, and set their numbers against a table."""
    monkeypatch.setattr(page, "figures", lambda *arguments: [])

    def run(words, table):
        status, text, err = command("report", *words, "--output", "page.html")
        assert status == 0, err
        shown = re.search(r"<pre>(.*)</pre>", Path("page.html").read_text("utf-8"), re.S)[1]
        calls = dict(re.findall(r"^# (\w+).*\n(.*)", html.unescape(shown), re.M))
        rows = [row for row in dict.fromkeys(table.index) if not row.startswith(("sis", "cous"))]
        assert list(calls) == rows and table.estimate[rows].notna().all()
        for row, call in calls.items():
            program, *flags = shlex.split(call)
            status, out, err = command(*flags, "--json")
            assert (program, status) == ("treecorr-xr", 0), (call, err)
            found = pd.json_normalize(json.loads(out))
            if "relation" in found:
                found = found[found.relation == "mother-daughter"]
            elif row == "slope":
                found = found[found.term == found.term[1]]
            elif "term" in found:
                found = found[:1]
            keys = next(KEYS[key] for key in KEYS if key in [row, *flags])
            expected = table.loc[[row], ["estimate", "ci_low", "ci_high", "pvalue"][: len(keys)]]
            np.testing.assert_allclose(found[keys], expected, 1e-6, 1e-12, err_msg=call)
        return text, calls

    return run


def test_the_example_needs_no_flag_for_reading(command):
    command("examples")
    status, out, _ = command(
        "report", "movie.csv", "-x", "area", "-y", "blue", "--output", "a.html"
    )
    assert (
        status == 0
        and out
        == f"{tc.read('movie.csv').treecorr.report('area', 'blue')}\n".replace(
            "node='cell', parent='mother', time='frame'", "--node cell --parent mother --time frame"
        )
    )
    written = Path("a.html").read_text("utf-8")
    assert written.count("<img") == 5 and not re.search(r"ds\.treecorr|True|False", written)


def test_series_with_flags_for_reading_and_a_seed(repeated):
    ds = tc.simulate(0.7, 4, n_obs=6, lineages=8, damping="constant", seed=1)
    table = ds.treecorr.to_table().rename(columns={"node": "who", "parent": "whose"})
    table.assign(dead=1 * (table.lineage == 0)).to_csv("my cells.csv", index=False)
    reading = {"node": "who", "parent": "whose", "time": "time", "exclude": {"dead": 1}}
    expected = tc.read("my cells.csv", **reading).treecorr.report("x", "y", seed=3).table
    flags = "'my cells.csv' --node who --parent whose --time time --exclude dead=1"
    repeated([*shlex.split(flags), "-x", "x", "-y", "Y", "--seed", 3], expected)


def test_groups_of_cells_with_names_that_a_shell_would_misread(repeated):
    ds = tc.simulate(0.7, 4, lineages=24, damping="constant", seed=1)
    ds.coords["well's"] = ("node", np.array(["A", "B"])[ds.lineage.values % 2])
    ds = ds.rename(x="-$(x)", y="a:b, <i>")
    ds.treecorr.to_zarr("cells.zarr")
    expected = ds.treecorr.report("-$(x)", "a:b, <i>", by="well's").table
    repeated(["cells.zarr", "-x", "-$(x)", "-y", "a:b, <i>", "--by", "well's"], expected)


def test_logarithms_are_of_x_and_y_alone_and_are_named(repeated):
    _, tree, traits = tc.write_examples()
    table = pd.read_csv(traits, index_col=0)
    np.exp(table).set_axis([name[4:] for name in table], axis=1).to_csv("raw.csv")
    ds = tc.read(tree, traits="raw.csv")
    ds = ds.assign(np.log(ds[["brain", "range"]]))
    expected = ds.treecorr.report("brain", "range", given="mass").table
    flags = "species.nwk --traits raw.csv -x brain -y range --given mass --log"
    text, _ = repeated(flags.split(), expected)
    assert "Is log(range) higher where log(brain) is?" in text


def test_reconstructed_ancestors_are_left_out_of_each_command(repeated, shared_data):
    (path,) = (shared_data / "wnv").glob("*.tre")
    expected = tc.read(path).treecorr.report("location1", "location2").table
    text, _ = repeated([path, "-x", "location1", "-y", "location2"], expected)
    assert "at 104 tips" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-x area -y bleu", "Did you mean 'blue'?"),
        ("-x area -y area", "leave out y"),
        ("-x area -y area --log", "leave out y"),
        ("", "-x"),
        ("-x area -y blue --seed -1", "from 0 up"),
        ("-x area -y blue --given agee", "Did you mean 'age'?"),
        ("-x area -y blue --output report.pdf", "must end in .html"),
        ("-x area -y blue --output movie.csv", "would be overwritten"),
    ],
)
def test_a_mistake_is_one_message(command, flags, message):
    tc.write_examples()
    status, out, err = command("report", "movie.csv", *flags.split())
    assert (status, out) == (1, "") and message in err.splitlines()[-1]
