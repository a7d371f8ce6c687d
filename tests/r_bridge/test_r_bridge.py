"""ape's trees to Python and back, through rpy2."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from r_tools import needs_r, r

import r_bridge
import treecorr_xr as tc

pytestmark = needs_r

TREE = """
phy <- ape::read.tree(text = "((a:1,b:2)ab:3,(c:4,d:5,e:6):7)root:0.5;")
phy$tip.label[4:5] <- c("\\u6811", iconv("\\u00e9", "UTF-8", "latin1"))
"""


def clades(ds):
    """Each node's name, length and the names of its tips, in no order."""
    return sorted(
        (node.name, node.dist, sorted(node.get_leaf_names()))
        for node in ds.treecorr.to_ete3(variables=False).traverse()
    )


def by_name(ds, variable):
    return dict(zip(ds.name.values, ds[variable].values.tolist(), strict=True))


def assert_valid(phy):
    said = " ".join(r("utils::capture.output(ape::checkValidPhylo(phy))", phy=phy))
    assert "Done" in said and "FATAL" not in said and "MODERATE" not in said


def test_labels_lengths_and_the_root_edge():
    ds = r_bridge.from_phylo(r(TREE + "phy")).treecorr.validate()
    assert ds.treecorr.to_newick() == "((a:1.0,b:2.0)ab:3.0,(c:4.0,树:5.0,é:6.0):7.0)root:0.5;\n"
    assert ds.sel(node=[1, 6, 7]).name.values.tolist() == ["a", "root", "ab"]


@pytest.mark.parametrize(
    "tree",
    [
        TREE + "phy",
        "ape::rtree(200)",
        "ape::rtree(20, br = NULL)",
        "ape::stree(30)",
        "ape::rotate(ape::rcoal(20), 21)",
        "ape::read.tree(text = '(((a:1):1,b:1):1,c:2);')",
    ],
)
def test_a_phylo_comes_back_identical(tree):
    phy = r("set.seed(1);" + tree)
    back = r_bridge.to_phylo(r_bridge.from_phylo(phy))
    assert_valid(back)
    same = "identical(unclass(phy)[sort(names(phy))], unclass(back)[sort(names(back))])"
    assert r("phy <- ape::reorder.phylo(phy);" + same, phy=phy, back=back)[0]


@pytest.mark.parametrize(
    "change",
    [
        "ape::reorder.phylo(phy, 'postorder')",
        "k <- sample(nrow(phy$edge)); phy$edge <- phy$edge[k, ] + 0;"
        "phy$edge.length <- phy$edge.length[k]; phy",
    ],
)
def test_any_edge_order(change):
    phy = r("set.seed(2); ape::makeNodeLabel(ape::rtree(50))")
    changed = r_bridge.from_phylo(r(change, phy=phy))
    assert clades(changed) == clades(r_bridge.from_phylo(phy))
    assert_valid(r_bridge.to_phylo(changed))


def test_each_type_and_its_na_come_back():
    phy = r(TREE + "phy")
    data = r(
        """data.frame(
          real = c(0.1, NA, -Inf, 4, 5), count = c(1L, NA, 3L, 4L, 5L), full = 1:5,
          flag = c(TRUE, NA, FALSE, TRUE, TRUE), text = c("NA", NA, "\\u6811", "1", "2"),
          kind = factor(c("y", NA, "x", "y", "y"), c("y", "x", "unused")),
          rank = ordered(c("lo", "hi", NA, "lo", "lo"), c("lo", "hi")),
          day = as.Date("2020-02-29") + c(0, NA, 2:4),
          at = as.POSIXct("2020-01-01", "Asia/Tokyo") + c(0.5, NA, 2:4),
          row.names = phy$tip.label)""",
        phy=phy,
    )
    ds = r_bridge.from_phylo(phy, r("data[5:1, ]", data=data))
    assert set(ds.data_vars) == {"real", "count", "full", "flag"}
    tips = ds.sel(node=[1, 2, 3])
    np.testing.assert_array_equal(tips["count"], [1, np.nan, 3])
    np.testing.assert_array_equal(tips.flag, [1, np.nan, 0])
    assert tips.text.values.tolist() == ["NA", "", "树"]
    assert tips.kind.values.tolist() == ["y", "", "x"]
    back = r_bridge.to_phylo(ds)
    assert r("identical(back$data[names(data)], data)", back=back, data=data)[0]
    xr.testing.assert_identical(r_bridge.from_phylo(back), ds)


@pytest.mark.parametrize(
    "data",
    [
        "list(x = c(b = 2, c = 3, a = 1))",
        "cbind(x = c(b = 2, c = 3, a = 1))",
        "data.frame(x = c(2, 3, 1), sp = factor(c('b', 'c', 'a')))",
        "list(x = tapply(c(2, 3, 1), c('b', 'c', 'a'), mean))",
    ],
)
def test_forms_of_data(data):
    ds = r_bridge.from_phylo(r("ape::read.tree(text = '((a,b),c);')"), r(data))
    assert ds.x.sel(node=[1, 2, 3]).values.tolist() == [1, 2, 3]


def test_python_forms_of_data_and_active_conversions():
    from rpy2.robjects import default_converter, pandas2ri

    phy, vector = r("ape::read.tree(text = '((a,b),c);')"), r("c(b = 2L, c = NA, a = 1L)")
    with (default_converter + pandas2ri.converter).context():
        for data in ({"value": vector}, vector, pd.Series({"c": np.nan, "a": 1, "b": 2})):
            ds = r_bridge.from_phylo(phy, data)
            np.testing.assert_array_equal(ds.value.sel(node=[1, 2, 3]), [1, 2, np.nan])
        back = r_bridge.to_phylo(ds)
    assert_valid(back)


def test_inner_nodes_by_apes_numbers_but_pruned_tips_are_not():
    phy = r("ape::read.tree(text = '((a,b),c);')")
    ds = r_bridge.from_phylo(phy, r("c(`5` = 5, a = 1, b = 2, c = 3, `4` = 4)"))
    assert (ds.value == ds.node).all()
    phy = r("ape::read.tree(text = '((1,2),3);')")
    assert r_bridge.from_phylo(phy, r("setNames(1:4, 1:4)")).value.count() == 3


@pytest.mark.parametrize(
    "data",
    ["c(0.1, 0.2, 0.3)", "data.frame(x = 1:3 / 7)", "data.frame(x = 1:5 / 7)[4:5, , drop = FALSE]"],
)
def test_data_is_never_joined_by_position(data):
    with pytest.raises(tc.TreeDataError, match="never joined by position"):
        r_bridge.from_phylo(r("ape::read.tree(text = '((1,2),3);')"), r(data))


def test_row_names_that_may_be_mere_positions_are_refused():
    phy, data = r("ape::read.tree(text = '((2,1),3);')"), r("head(data.frame(x = 1:4 / 8), 3)")
    with pytest.raises(tc.TreeDataError, match="row names 1 to 3"):
        r_bridge.from_phylo(phy, data)
    joined = r_bridge.from_phylo(phy, data, label="row.names")
    assert joined.x.dropna("node").values.tolist() == [2 / 8, 1 / 8, 3 / 8]


@pytest.mark.parametrize("pack", ["identity", "ape::.compressTipLabel"])
def test_multiphylo(pack):
    trees = r(f"{pack}(ape::read.tree(text = 'p((a:1,b:2):1,c:3);q((c:4,b:5):1,a:6);'))")
    ds = r_bridge.from_phylo(trees, r("c(a = 1, b = 2, c = 3)")).treecorr.validate()
    assert ds.treecorr.to_newick() == "((a:1.0,b:2.0):1.0,c:3.0);\n((c:4.0,b:5.0):1.0,a:6.0);\n"
    assert ds.lineage.values.tolist() == ["p"] * 5 + ["q"] * 5
    np.testing.assert_array_equal(ds.value[7:], [3, 2, 1])
    back = r_bridge.to_phylo(ds)
    assert r("all(mapply(all.equal, back, ape::.uncompressTipLabel(a)))", back=back, a=trees)[0]
    xr.testing.assert_identical(r_bridge.from_phylo(back), ds)
    each = r("f <- function(k) data.frame(x = c(a = k, b = k, c = k)); list(q = f(2), p = f(1))")
    assert r_bridge.from_phylo(trees, each).x.dropna("node").values.tolist() == [1] * 3 + [2] * 3


def test_values_of_unlabelled_nodes_and_further_dims_come_back():
    ds = tc.simulate(0.5, 4, replicates=2, seed=1).isel(
        node=np.random.default_rng(0).permutation(15)
    )
    phy = r_bridge.to_phylo(ds)
    assert_valid(phy)
    back = r_bridge.from_phylo(r("ape::reorder.phylo(phy, 'postorder')", phy=phy))
    steps = [
        np.sort((d.x - d.x.sel(node=d.parent.where(d.parent >= 0, d.node).values).values), 0)
        for d in (ds, back)
    ]
    np.testing.assert_array_equal(*steps)
    assert back.x.dims == ("node", "replicate")


def test_data_follows_the_labels_once_ape_has_changed_the_tree():
    ds = tc.read_tree("((a,b),(c,d));", pd.Series({"a": 1, "b": 2, "c": 3, "d": 4}))
    pruned = r("ape::drop.tip(phy, 'a')", phy=r_bridge.to_phylo(ds))
    values = by_name(r_bridge.from_phylo(pruned), "value")
    assert [values[name] for name in "bcd"] == [2, 3, 4]


def test_what_a_phylo_cannot_hold():
    with pytest.warns(tc.TreeCorrWarning, match="root.edge"):
        phy = r_bridge.to_phylo(tc.read_tree("((a:1,b:1):2):3;"))
    assert_valid(phy)
    assert phy.rx2("root.edge")[0] == 5
    with pytest.warns(tc.TreeCorrWarning, match="1 trees that never branch"):
        assert list(r_bridge.to_phylo(tc.read_tree("(z);(a,b);")).names) == ["1"]
    with pytest.raises(tc.TreeDataError, match="needs two tips"):
        r_bridge.to_phylo(tc.read_tree("(z);"))
    with pytest.raises(tc.TreeDataError, match=r"ds\.mean"):
        r_bridge.to_phylo(tc.simulate(0.5, 3, n_obs=2, seed=1))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("phy <- list()", "not R's list"),
        ("phy$edge <- NULL; phy$edge.length <- NULL", r"\$edge"),
        ("phy$edge[2, 2] <- 99L", "number the nodes 1 to 8"),
        ("phy$edge[2, 2] <- NA", "number the nodes"),
        ("phy$edge[2, 2] <- 2L", "two parents"),
        ("phy$edge[c(1, 4), 1] <- 8:7", "without children|cycle"),
        ("phy$tip.label <- phy$tip.label[-1]", "one per"),
        ("phy$edge.length <- 1:3", r"3 elements in \$edge.length but needs 7"),
        ("phy$node.label <- 'a'", "node.label"),
    ],
)
def test_a_damaged_phylo_is_refused(damage, message):
    with pytest.raises(tc.TreeDataError, match=message):
        r_bridge.from_phylo(r(f"{TREE}{damage}; phy"))


def test_rds_and_rdata(tmp_path):
    folder = tmp_path / "it's é"
    folder.mkdir()
    r(
        """phy <- other <- ape::read.tree(text = "((a,b),c);")
        mass <- c(c = 3, a = 1, b = 2); traits <- data.frame(area = 2 * mass)
        unrelated <- c(z = 1); f <- function() 1
        saveRDS(phy, file.path(to, "tree.rds")); saveRDS(traits, file.path(to, "traits.rds"))
        saveRDS(list(phy = phy, data = traits), file.path(to, "both.rds"), compress = "xz")
        save(phy, mass, traits, unrelated, f, file = file.path(to, "one.RData"), compress = "bzip2")
        save(phy, other, mass, traits, file = file.path(to, "two.rda"))""",
        to=str(folder),
    )
    for ds, variables in [
        (r_bridge.read_rds(folder / "tree.rds"), set()),
        (r_bridge.read_rds(folder / "tree.rds", folder / "traits.rds"), {"area"}),
        (r_bridge.read_rds(folder / "both.rds"), {"area"}),
        (r_bridge.read_rds(folder / "one.RData"), {"area", "mass"}),
        (r_bridge.read_rds(folder / "two.rda", "traits", tree="other"), {"area"}),
    ]:
        assert set(ds.data_vars) == variables
        assert not variables or by_name(ds, "area")["c"] == 6
    assert not r("exists('unrelated', globalenv())")[0]
    (folder / "text.rds").write_text("(a,b);")
    for name, message in {
        "two.rda": "tree=",
        "traits.rds": "no ape",
        "text.rds": "no .rds",
    }.items():
        with pytest.raises(tc.TreeDataError, match=message):
            r_bridge.read_rds(folder / name)
    with pytest.raises(tc.TreeDataError, match="Did you mean 'mass'"):
        r_bridge.read_rds(folder / "one.RData", "mas")
    with pytest.raises(FileNotFoundError):
        r_bridge.read_rds(folder / "absent.rds")


@pytest.mark.parametrize("format", ["tree", "nexus"])
def test_ape_and_we_read_each_others_files(tmp_path, format):
    path = str(tmp_path / "trees")
    trees = r("set.seed(3); lapply(ape::rmtree(2, 30), ape::makeNodeLabel, prefix = 'n_')")
    trees = r("structure(trees, class = 'multiPhylo')", trees=trees)
    exact = r_bridge.from_phylo(trees)
    r(f"ape::write.{format}(trees, file = path)", trees=trees, path=path)
    ours = tc.read_tree(path)
    assert ours.name.values.tolist() == exact.name.values.tolist()
    np.testing.assert_allclose(ours.branch_length, exact.branch_length, rtol=1e-9)
    exact.treecorr.to_newick(path, format="newick" if format == "tree" else format)
    theirs = r_bridge.from_phylo(r(f"ape::read.{format}(path)", path=path))
    assert theirs.name.values.tolist() == exact.name.values.tolist()
    np.testing.assert_allclose(theirs.branch_length, exact.branch_length, rtol=1e-15)


@pytest.mark.parametrize(
    ("variables", "fault", "remedy"),
    [
        ({"PATH": "", "R_HOME": ""}, "", "apt-get install r-base"),
        ({"R_HOME": "nowhere"}, "", "unset R_HOME"),
        ({}, "ModuleNotFoundError(name='rpy2')", 'pip install "rpy2'),
        ({}, "OSError('undefined symbol: R_getVar')", "R_getVar.. Build one that does with: "),
    ],
)
def test_a_missing_or_unfit_part_gets_the_command_that_mends_it(
    tmp_path, monkeypatch, variables, fault, remedy
):
    (tmp_path / "rpy2.py").write_text(f"raise {fault}")
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("rpy2", "rpy2.rinterface"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ImportError, match=remedy):
        r_bridge._embedded.import_rinterface()


def test_starting_r_leaves_the_library_path_of_child_processes():
    program = (
        "import os, r_bridge, treecorr_xr as tc; before = os.environ.get('LD_LIBRARY_PATH');"
        "r_bridge.to_phylo(tc.simulate(0.5, seed=1));"
        "assert os.environ.get('LD_LIBRARY_PATH') == before"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def test_a_phylo4d_is_read_as_its_tree_and_data_are():
    phy, data = r("""set.seed(1); phy <- ape::makeNodeLabel(ape::rtree(9))
        list(phy, data.frame(a = rnorm(9), b = gl(3, 3), row.names = sample(phy$tip.label)))""")
    both = r("phylobase::phylo4d(phy, data)", phy=phy, data=data)
    found, expected = r_bridge.from_phylo(both), r_bridge.from_phylo(phy, data)
    assert found.sortby("node").identical(expected.sortby("node"))
