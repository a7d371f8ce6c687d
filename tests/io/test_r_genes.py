"""A tree and its genes, from two files that R saved."""

import subprocess

import numpy as np
import pytest
from r_tools import needs_r
from tracker_files import save

import treecorr_xr as tc

pytestmark = needs_r

SCRIPT = """
set.seed(1); phy <- ape::rtree(30, tip.label = paste0("cell_", 1:30))
m <- matrix(rpois(120, 3), 30, dimnames = list(sample(phy$tip.label), c("p", "q", "r", "s")))
saveRDS(phy, "tree.rds"); ape::write.tree(phy, "tree.nwk"); write.csv(m, "genes.csv")
forms <- list(matrix = m, turned = t(m), frame = data.frame(m), turned_frame = data.frame(t(m)),
  column = data.frame(cell = rownames(m), m, row.names = NULL),
  batches = data.frame(m, batch = factor(rep(1:2, 15))),
  sparse = Matrix::Matrix(t(m), sparse = TRUE), unnamed = unname(m),
  listed = list(genes = m, about = data.frame(depth = rowSums(m))))
for (name in names(forms)) saveRDS(forms[[name]], paste0(name, ".rds"))
save(m, file = "matrix.RData")
rownames(m) <- sub("_", " ", rownames(m)); spaced <- data.frame(m)
save(phy, spaced, file = "spaced.RData")
"""
FORMS = ["matrix", "turned", "frame", "turned_frame", "column", "sparse", "listed", "batches"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    subprocess.run(["Rscript", save(folder, "save.R", SCRIPT)], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("name", [*(f"{form}.rds" for form in FORMS), "matrix.RData"])
def test_every_form_gives_what_the_csv_gives(saved, name):
    ds, csv = (
        tc.read(saved / "tree.rds", traits=saved / n, dim="gene") for n in (name, "genes.csv")
    )
    assert ds.drop_vars("batch", errors="ignore").counts.equals(csv.counts)
    if name in ("turned.rds", "sparse.rds"):
        assert tc.read(saved / "tree.rds", traits=saved / name).counts.equals(csv.counts)


def test_a_matrix_needs_names(saved):
    with pytest.raises(tc.TreeDataError, match="Set its dimnames"):
        tc.read(saved / "tree.rds", traits=saved / "unnamed.rds", dim="gene")


def test_the_command(saved, command):
    own, csv = (
        command("screen", saved / "tree.rds", "--traits", saved / name)
        for name in ("sparse.rds", "genes.csv")
    )
    assert own[0] == 0, own[2]
    assert own[1] == csv[1]


def test_spaces_in_a_data_frame_match_underscores(saved):
    ds = tc.read(saved / "spaced.RData")
    np.testing.assert_array_equal(ds.p, tc.read(saved / "tree.rds", traits=saved / "frame.rds").p)


def test_genes_that_r_saved_ask_for_a_tree_that_r_saved(saved):
    with pytest.raises(tc.TreeDataError, match="Save the tree with saveRDS"):
        tc.read(saved / "tree.nwk", traits=saved / "matrix.rds", dim="gene")
