"""`treecorr-xr screen`."""

import io
from unittest.mock import Mock

import genes
import numpy as np
import pandas as pd
import pytest

import treecorr_xr as tc
from treecorr_xr._stats.screen import screening

NAMES = ["=1+1", r"$\oops$", *(f"g{k}" for k in range(2, 120))]


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """Write tree.nwk and counts.csv, and give them as they are read."""
    monkeypatch.chdir(tmp_path)
    ds = genes.counts(120, np.random.default_rng(0), 0.9, means=(5, 20), inherited=0.3)
    ds = ds.assign_coords(name=("node", [f"c{k}" for k in ds.node.values]))
    counts = np.expm1(ds.v).round().dropna("node")
    table = pd.DataFrame(counts.values.astype(int), counts["name"].values, NAMES)
    table["g119"] *= np.arange(len(table)) < 3
    table.rename_axis("cell").to_csv("counts.csv")
    table.T.rename_axis("gene").to_csv("turned.csv")
    (tmp_path / "tree.nwk").write_text(ds.drop_vars("v").treecorr.to_newick())
    return tc.read("tree.nwk", traits="counts.csv", dim="gene")


@pytest.fixture
def screen(command):
    def run(*flags, traits="counts.csv"):
        status, out, err = command("screen", "tree.nwk", "--traits", traits, *flags)
        assert status == 0, err
        return pd.read_csv(io.StringIO(out)) if out else None, err

    return run


@pytest.mark.parametrize("traits", ["counts.csv", "turned.csv"])
def test_the_table_is_the_librarys(clone, screen, traits):
    table, err = screen("--log1p", "--min-cells", 4, "--given", "library_size", traits=traits)
    kept = np.log1p(clone.isel(gene=slice(-1)))
    expected = kept.treecorr.screen(given="library_size", threshold=0.05)
    pd.testing.assert_frame_equal(table, expected.replace("=1+1", "'=1+1"), check_dtype=False)
    assert f"Tested 119 of 119 along 'gene'. Pairs with q ≤ 0.05: {len(table)}." in err
    assert len(table) >= 50


def test_files_are_written_from_one_fit(clone, screen, tmp_path, monkeypatch):
    monkeypatch.setattr(screening, "Genes", fitted := Mock(wraps=screening.Genes))
    flags = "--output", "pairs.csv", "--shares", "shares.csv", "--plot", "map.svg"
    assert screen("--against", NAMES[1], "--part", "inherited", "--threshold", 1, *flags)[0] is None
    assert fitted.call_count == 1
    expected = clone.treecorr.screen(against=NAMES[1], part="inherited")
    pairs, shares = pd.read_csv("pairs.csv"), pd.read_csv("shares.csv")
    np.testing.assert_allclose(pairs.pvalue, np.sort(expected.pvalue[0])[:-1])
    np.testing.assert_allclose(shares.share_qvalue, expected.share_qvalue)
    assert NAMES[1] in (tmp_path / "map.svg").read_text("utf-8")


def test_a_picture_says_when_there_is_no_pair(clone, screen, tmp_path):
    assert screen("--threshold", 1e-300, "--plot", "map.svg")[0].empty
    assert "No pair" in (tmp_path / "map.svg").read_text("utf-8")


def test_a_column_of_the_table_can_be_given_or_group(clone, screen):
    table = pd.read_csv("counts.csv").iloc[:, [0, 3, 4, 5, 6]]
    table.assign(well=np.arange(len(table)) % 2).to_csv("few.csv", index=False)
    found = screen("--given", "g2", "--by", "well", "--dim", "trait", traits="few.csv")[0]
    ds = tc.read("tree.nwk", traits="few.csv")
    expected = ds.treecorr.screen(dim="trait", given="g2", by="well", threshold=1)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert len(found) == 6 and len(screen("--var", "g2", "--var", "g3", traits="few.csv")[0]) == 1


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--output", "counts.csv"], "would be overwritten"),
        (["--shares", "a.csv", "--output", "a.csv"], "would be overwritten"),
        (["--plot", "map.doc"], "must end in"),
        (["--plot", "map.png", "--by", "lineage"], "cannot go with --by"),
        (["--log"], "For counts, use --log1p"),
        (["--threshold", "0"], "q-value"),
        (["--against", "G7"], "Did you mean 'g7'"),
        (["--min-cells", "501"], "Lower --min-cells"),
    ],
)
def test_mistakes_are_named(clone, command, flags, message):
    status, out, err = command("screen", "tree.nwk", "--traits", "counts.csv", *flags)
    assert (status, out) == (1, "") and message in err


def test_a_treedata_file_needs_no_flag(command, shared_data):
    status, out, _ = command("screen", shared_data / "treedata/tdata.h5ad", "--threshold", 1)
    assert status == 0 and len(out.splitlines()) == 1 + 4950
