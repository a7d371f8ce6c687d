"""`treecorr-xr info` counts what can have a value."""

import json

import numpy as np
from tracker_files import save

import treecorr_xr as tc


def test_tip_data(command, shared_data):
    folder = shared_data.parent / "cases" / "phylo"
    out = command("info", folder / "tree.nwk", "--traits", folder / "traits.csv")[1]
    assert "tips:         30\n" in out and "per tip, 0 of 30 missing" in out


def test_tips_and_nodes_side_by_side(command, tmp_path):
    tree = save(tmp_path, "tree", "((a[&r=1],b)[&r=2],c);")
    traits = save(tmp_path, "traits", "species,x\na,1.5\nb,\nc,2\n")
    out = command("info", tree, "--traits", traits)[1]
    assert "tips:         3\n" in out
    assert "r  per node, 3 of 5 missing" in out and "x  per tip, 1 of 3 missing" in out


def test_a_store_with_genes_and_what_its_reader_noted(command, tmp_path):
    counts = np.array([[np.nan, np.nan], [1, 2], [3, np.nan]])
    ds = tc.from_parents([-1, 0, 0], {"counts": (("node", "gene"), counts)})
    ds.assign_attrs(layout="ilastik", rows_left_out=4, reading_notes="One.\nTwo.").treecorr.to_zarr(
        tmp_path / "store"
    )
    facts = json.loads(command("info", tmp_path / "store", "--json")[1])
    assert (facts["tips"], facts["layout"], facts["left_out"]) == (2, "ilastik", {"rows": 4})
    assert [facts["variables"]["counts"][key] for key in ("values", "missing")] == [4, 1]
    out = command("info", tmp_path / "store")[1]
    assert "layout:       ilastik" in out and "left out:     4 rows" in out
    assert out.endswith("notes:\n  One.\n  Two.\n") and facts["notes"] == ["One.", "Two."]
