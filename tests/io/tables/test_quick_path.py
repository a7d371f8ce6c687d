"""The quick reader of large files gives what the careful one gives, or hands over to it.

Set FUZZ_ROUNDS for a longer run.
"""

import gzip
import os
import random
import re
import warnings

import numpy as np
import pytest
from tracker_files import LAYOUTS, save

import treecorr_xr as tc
from treecorr_xr import _progress
from treecorr_xr._io.tables import files, quick

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 200))
ODD = """
    NA nan NaN -nan N/A None - ? inf -Infinity 1e999 1e-999 007 -0 +5 1.0 1.10 .5 5. 1e2 1E+3 1e 1d3
    0x10 1_000 True false 9007199254740993 -9223372036854775808 99999999999999999999999 ٣ １ −1 10²
    "7" "007" "1.5" "" "a,b" "a""b" a"b " 1,5 1,234 '=1 'x #DIV/0! 12:30 2024-03-01 é ; (s) ```
"""
CELLS = [*ODD.split(), "", " ", " 7", "7 ", " 1.5", "\xa07", "\ufeff7", "e\u0301", "\u037e", "\t"]
CELLS += ["\r", "\n", "\0", "\x1a", '"a\nb"', ' "7"', '"7" ', "1 234"]
KINDS = [
    lambda rng: str(rng.randrange(-20, 2000)),
    lambda rng: repr(rng.gauss(0, 1) * 10 ** rng.randrange(-30, 30)),
    lambda rng: f"{rng.random() * 999:.3f}",
    lambda rng: f"{rng.randrange(9)}.0",
    lambda rng: rng.choice(["", "NA", "7", "12"]),
    lambda rng: rng.choice(["", "EGF", "none", '"µ"']),
    lambda rng: "",
]


@pytest.fixture
def both(monkeypatch):
    """Read a file in both ways, and tell whether the quick reader finished."""
    monkeypatch.setattr(quick, "BLOCK", 200)
    finished, columns = [], quick.columns
    monkeypatch.setattr(quick, "columns", lambda *a: (columns(*a), finished.append(1))[0])

    def outcome(path, smallest, options):
        monkeypatch.setattr(quick, "SMALLEST", smallest)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                ds, said = tc.read_table(path, **options), []
            except tc.TreeDataError as error:
                ds, said = None, [error]
        # A message may show a cell as 5 or 5.0 in place of '5'.
        return ds, [re.sub(r"'|\.0\b", "", str(s)) for s in said + [w.message for w in caught]]

    def run(path, **options):
        finished.clear()
        (a, a_said), (b, b_said) = outcome(path, 0, options), outcome(path, np.inf, options)
        assert a_said == b_said, path.read_bytes()
        assert a is b or (a.identical(b) and exactly(a) == exactly(b)), path.read_bytes()
        return bool(finished)

    return run


def exactly(ds):
    return {name: (v.dtype, repr(v.values.tolist())) for name, v in ds.variables.items()}


def random_table(rng):
    spell = rng.choice(["{}", "{}", "{}.0", "c{}", "1.{}", '"{}"']).format
    root, kinds = rng.choice(["", "0", "-1", "NA"]), rng.choices(KINDS, k=3)
    rows = [["node", "parent", "t", *rng.choice(["xyz", "xxy", ["x", "name", ""]])]]
    for k in range(1, rng.randrange(2, 12)):
        for t in range(3 * k.bit_length(), 3 * k.bit_length() + 3):
            ids = [spell(k), spell(k // 2) if k > 1 else root, str(t)]
            rows.append(ids + [kind(rng) for kind in kinds])
    for _ in range(rng.choice([0, 1, 1, 2])):
        rng.choice(rows[1:])[rng.choice([0, 1, 2, 3, 3, 4, 4, 5, 5])] = rng.choice(CELLS)
    if rng.random() < 0.3:
        extra = rng.choice([[], [""] * 6, ["Title"], rows[-1][:4], [*rows[-1], ""]])
        rows.insert(rng.choice([0, 1, len(rows) // 2, len(rows)]), extra)
    sep, end = rng.choice(",,,;\t| "), rng.choice(["\n", "\n", "\r\n"])
    text = end.join(map(sep.join, rows)) + rng.choice(["", end, 2 * end])
    data = text.encode(rng.choice(["utf-8"] * 8 + ["utf-8-sig", "utf-16"]))
    return gzip.compress(data) if rng.random() < 0.1 else data


def test_random_files(tmp_path, both):
    rng = random.Random(0)
    quickly = [both(save(tmp_path, "a.csv", random_table(rng)), time="t") for _ in range(ROUNDS)]
    assert ROUNDS / 3 < sum(quickly) < ROUNDS


@pytest.mark.parametrize("others", ["7", "0.30000000000000004", "NA"])
def test_each_odd_cell_among_numbers(tmp_path, both, others):
    quickly = []
    for cell in CELLS:
        rows = f"1,,{others},0.5\n2,1,{cell},1.5\n3,1,7,2.5\n"
        quickly.append(both(save(tmp_path, "a.csv", "node,parent,x,y\n" + rows)))
    assert len(CELLS) / 2 < sum(quickly) < len(CELLS)


@pytest.mark.parametrize("longest", [15, 19])
def test_numbers_of_every_length_keep_their_last_digit(tmp_path, both, monkeypatch, longest):
    monkeypatch.setattr(quick, "BLOCK", 2**20)
    rng = random.Random(0)
    cells = [f"{rng.random() * 10 ** rng.randrange(-9, 9):.18f}" for _ in range(5000)]
    rows = "".join(f"{k},,{cell[: rng.randint(11, longest)]}\n" for k, cell in enumerate(cells))
    assert both(save(tmp_path, "a.csv", "node,parent,x\n" + rows))


def test_a_decimal_comma_elsewhere_bears_on_points(tmp_path, both):
    assert not both(save(tmp_path, "a.csv", "node;parent;x;y\n1;;0,5;1.234\n2;1;2;999\n"))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, both, layout):
    nodes, *_ = (save(tmp_path, name, text) for name, text in LAYOUTS[layout].items())
    assert both(nodes)


def test_a_real_file(both, shared_data, monkeypatch):
    monkeypatch.setattr(quick, "BLOCK", 2**17)
    assert both(shared_data / "mcf10a/MCF10A_EGF_1.csv", node="TID", parent="motherID", time="tmin")


@pytest.mark.parametrize("decimal", [".", ","])
def test_both_readers_show_progress_only_to_someone_who_watches(
    tmp_path, monkeypatch, capsys, decimal
):
    path = save(tmp_path, "big.csv", "node,parent\n" + "".join(f"{k},\n" for k in range(20_000)))
    monkeypatch.setattr(_progress, "DELAY", 0)
    files.load(path, decimal=decimal, quick=True)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_progress, "watched", lambda: True)
    files.load(path, decimal=decimal, quick=True)
    assert "big.csv" in capsys.readouterr().err
