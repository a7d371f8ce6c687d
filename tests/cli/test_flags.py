"""How the command parses its flags, passes them to the readers, and ends."""

import json
import os
import signal
import subprocess
import sys

import pytest
from tracker_files import DETECTIONS, MEASUREMENTS, TRACKS, edges_table, save, spots_table

import treecorr_xr as tc
from treecorr_xr._cli import cli
from treecorr_xr._cli.flags import READING_FLAGS, python_name
from treecorr_xr._io.formats import FORMATS, options_of


def test_every_option_of_a_text_reader_has_a_flag():
    options = {name for format in FORMATS.keys() - {"zarr"} for name in options_of(format)}
    assert options == set(map(python_name, READING_FLAGS)) - {"format"}


@pytest.mark.parametrize("name", cli.commands)
def test_every_subcommand_has_help(command, name):
    status, out, _ = command(name, "--help")
    assert status == 0 and out.startswith(f"Usage: treecorr-xr {name}")


def test_the_help_starts_with_the_few_flags_that_most_need(command):
    first = command("angle", "--help")[1].split("Main options:\n")[1].split("\n\n")[0]
    flags = [line.split()[0] for line in first.splitlines() if line.startswith("  -")]
    assert flags[:4] == ["-x", "-y", "--fit", "--test"] and len(flags) <= 10


@pytest.mark.parametrize(
    ("words", "values"),
    [
        ("regress f.csv -x a b -y c -x -d", {"x": ("a", "b", "-d"), "y": "c"}),
        ("regress f.csv --log --cycles", {"log": ("",), "cycles": ""}),
        ("regress f.csv --cycles last --log a b", {"log": ("a", "b"), "cycles": "last"}),
        ("correlogram --given a f.csv --lags -2 0 -1", {"lags": (-2, 0, -1), "given": ("a",)}),
        ("angle f.csv", {"noise": None, "division": None, "fit": None, "model": None}),
        ("angle f.csv --no-noise --errors a b", {"noise": False, "errors": ("a", "b")}),
        ("rscript f.R --help -- -x", {"args": ("--help", "--", "-x")}),
    ],
)
def test_values_are_parsed(words, values):
    name, *rest = words.split()
    assert cli.commands[name].make_context(name, rest).params.items() >= values.items()


def test_a_flag_that_does_not_parse_gives_status_2(command):
    status, _, err = command("angle", "f.csv", "--nois")
    assert status == 2 and "--noise" in err


def test_flags_reach_the_readers(command, tmp_path):
    for content, flags in [
        (DETECTIONS, ["--node", "spot", "--parent", "previous", "--detections", "--sep", ","]),
        (spots_table(), ["--edges", save(tmp_path, "links", edges_table())]),
        (TRACKS, ["--measurements", save(tmp_path, "areas", MEASUREMENTS)]),
    ]:
        facts = json.loads(command("info", save(tmp_path, "data", content), *flags, "--json")[1])
        assert facts["variables"]["AREA"]["series"] and facts["nodes"] > facts["trees"]


def test_a_flag_need_only_fit_one_of_two_files(command, tmp_path):
    table = save(tmp_path, "a", "id,up,x\nr,,1\na,r,2\nb,r,3\nc,r,7\n")
    tree = save(tmp_path, "b", "(a[&x=5],b[&x=6],c[&x=9])r[&x=4];")
    out = command("angle", table, tree, "-x", "x", "--node", "id", "--parent", "up")[1]
    assert "from 3 increments of x_a and x_b" in out
    assert "--edges does not apply" in command("angle", tree, tree, "-x", "x", "--edges", table)[2]


@pytest.mark.parametrize(
    "words",
    [
        "convert {url} {store} --overwrite",
        "report {url} -x x -y y --output page.html",
        "angle {url} --json",
        "info {url} {url}",
        "info {url}/absent",
        "convert {url} {url} {store}",
    ],
)
def test_no_output_has_the_password_of_a_url(command, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    url, store = (f"memory://ann:hunter2@host/{name}.zarr" for name in "ab")
    cells = tc.simulate(0.7, 4, lineages=8, damping="constant", seed=1)
    cells.treecorr.to_zarr(url, overwrite=True)
    _, out, err = command(*words.format(url=url, store=store).split())
    written = "".join(path.read_text("utf-8") for path in tmp_path.iterdir())
    assert out + err and "hunter2" not in out + err + written


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_ctrl_c_ends_machine_code_at_once_without_a_traceback():
    program = (
        "import hashlib, sys; from treecorr_xr._cli import inputs, main;"
        "work = lambda: hashlib.pbkdf2_hmac('sha256', b'', b'', 2**31 - 1);"
        "inputs.load = lambda args: (print('ready', flush=True), work()); main()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program, "info", "any"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            assert child.stdout.readline() == b"ready\n"
            child.send_signal(signal.SIGINT)
            assert (child.wait(30), child.stderr.read()) == (-signal.SIGINT, b"")
        finally:
            child.kill()
