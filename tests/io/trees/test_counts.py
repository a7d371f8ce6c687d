"""A table of counts becomes one variable with a dim of genes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tracker_files import save

import treecorr_xr as tc

TREE = "((a:1,b:1):1,c:2);"
COUNTS = [[np.nan] * 2, [np.nan] * 2, [1, 0], [2, 5], [3, 0]]
FRAME = pd.DataFrame({"c": [3, 0], "a": [1, 0], "b": [2, 5]}, ["MYC", "CD19"])


def check(ds, genes=("MYC", "CD19")):
    assert list(ds.data_vars) == ["counts"] and ds.counts.dims == ("node", "gene")
    assert ds.gene.values.tolist() == list(genes)
    np.testing.assert_array_equal(ds.counts, COUNTS)


@pytest.mark.parametrize(
    "text",
    [
        "gene,c,a,b\nMYC,3,1,2\nCD19,0,0,5\n",
        ",c,a,b\nMYC,3,1,2\nCD19,0,0,5\n",
        "c\ta\tb\nMYC\t3\t1\t2\nCD19\t0\t0\t5\n",
        '"","gene","c","a","b"\n"1","MYC",3,1,2\n"2","CD19",0,0,5\n',
        "c;a;b;symbol\n3,0;1,0;2,0;MYC\n0,0;0,0;5,0;CD19\n",
    ],
)
def test_genes_in_rows(tmp_path, text):
    check(tc.read_tree(TREE, save(tmp_path, "counts", text)))


def test_frames_either_way_round():
    for frame in (FRAME, FRAME.rename_axis("symbol"), FRAME.reset_index()):
        check(tc.read_tree(TREE, frame))
    check(tc.read_tree(TREE, FRAME.T, dim="gene"))
    assert tc.read_tree(TREE, FRAME, dim="peak").counts.dims == ("node", "peak")
    with pytest.raises(ValueError, match="not in use"):
        tc.read_tree(TREE, FRAME, dim="time")


def test_other_columns_describe_the_genes_or_the_cells(tmp_path):
    path = save(tmp_path, "counts", "id,name,c,a,b\n4609,MYC,3,1,2\n930,CD19,0,0,5\n")
    ds = tc.read_tree(TREE, path)
    check(ds, ["4609", "930"])
    assert ds.gene_name.values.tolist() == ["MYC", "CD19"]
    check(tc.read_tree(TREE, path, label="name"))
    ds = tc.read_tree(TREE, FRAME.T.assign(kind=["B", "T", "T"]), dim="gene")
    check(ds)
    assert ds.kind.values.tolist() == ["", "", "T", "T", "B"]


def test_numbered_cells(tmp_path):
    tree = "((1:1,2:1):1,3:2);"
    check(tc.read_tree(tree, save(tmp_path, "a", "gene,3,1,2\nMYC,3,1,2\nCD19,0,0,5\n")))
    many = "gene,3,1,2\n" + "".join(f"g{k},{k % 4},1,2\n" for k in range(8))
    assert (
        tc.read_tree(tree, save(tmp_path, "b", many)).counts[4].values.tolist() == [0, 1, 2, 3] * 2
    )
    check(
        tc.read_tree(tree, save(tmp_path, "c", "cell,MYC,CD19\n3,3,0\n1,1,0\n2,2,5\n"), dim="gene")
    )


def test_a_wide_table_stays_separate_variables_unless_asked():
    frame = pd.DataFrame(np.ones((3, 100)) / 2, list("abc")).add_prefix("t")
    assert len(tc.read_tree(TREE, frame).data_vars) == 100
    square = pd.DataFrame(np.eye(3), list("abc"), list("abc"))
    assert list(tc.read_tree(TREE, square).data_vars) == ["a", "b", "c"]


def test_faults_are_named(tmp_path):
    with pytest.raises(tc.TreeDataError, match="'a' has 'x' in row 3"):
        tc.read_tree(TREE, save(tmp_path, "a", "gene,c,a,b\nMYC,3,1,2\nCD19,0,x,5\n"))
    with pytest.raises(tc.TreeDataError, match="'CD19' has 'x' in row 3"):
        tc.read_tree(TREE, save(tmp_path, "b", "cell,MYC,CD19\na,1,0\nb,2,x\nc,3,0\n"), dim="gene")
    with pytest.raises(tc.TreeDataError, match="no column names the genes"):
        tc.read_tree(TREE, FRAME.reset_index(drop=True))


def test_repeated_genes_and_cells_as_read_csv_spells_them(tmp_path):
    check(tc.read_tree(TREE, FRAME.set_axis(["MYC", "MYC"])), ["MYC", "MYC_2"])
    ds = tc.read_tree("(AC-1,GT-1);", save(tmp_path, "c", "gene,GT.1,AC.1\nMYC,1,2\n"))
    assert ds.counts.values[1:, 0].tolist() == [2, 1]


@pytest.mark.parametrize("position", [0, 2])
def test_a_total_is_no_gene(position):
    (cells := FRAME.T).insert(position, "All", FRAME.sum())
    for ds in (tc.read_tree(TREE, cells, dim="gene"), tc.read_tree(TREE, cells.T)):
        check(ds)
        assert "'All' is the sum of all genes" in ds.reading_notes


def test_the_b_cells(shared_data, tmp_path):
    tree, table = (shared_data / "bcell" / f"Clonotype_1261.{e}" for e in ("nwk", "readcounts.tsv"))
    expected = pd.read_csv(table, sep="\t", index_col=0)
    ds = tc.read(tree, traits=table, dim="gene")
    tips = ds.counts.dropna("node")
    assert tips.shape == (84, 11061) and ds.gene.values.tolist() == list(expected.columns)
    np.testing.assert_array_equal(tips, expected.loc[tips["name"].values])
    expected.T[:300].to_csv(path := tmp_path / "transposed.csv.gz")
    xr.testing.assert_identical(tc.read(tree, traits=path), ds.isel(gene=slice(300)))
