"""Contrasts against `ape::pic`, and the published values of two phylogenies."""

import json

import numpy as np
import pytest
from r_tools import needs_r, r

import r_bridge
import treecorr_xr as tc


def contrasts(phy, x):
    return r_bridge.from_phylo(phy, {"x": x}).treecorr.increments(method="contrasts")


def traits(phy):
    return r("setNames(rnorm(length(phy$tip.label), 50, 10), phy$tip.label)", phy=phy)


@needs_r
@pytest.mark.parametrize(
    "tree",
    [
        "ape::rtree(2)",
        "ape::rtree(500)",
        "ape::reorder.phylo(ape::rcoal(100), 'postorder')",
        "ape::compute.brlen(ape::stree(2000, 'left'), runif)",
        "phy <- ape::rtree(100); phy$edge.length[phy$edge[, 2] > 100] <- 0; phy",
    ],
)
def test_each_contrast_is_that_of_pic_up_to_sign(tree):
    phy = r("set.seed(1);" + tree)
    x = traits(phy)
    ours, theirs = contrasts(phy, x).sortby("at_node"), r("ape::pic(x, phy)", x=x, phy=phy)
    assert ours.at_node.values.tolist() == list(map(int, theirs.names))
    np.testing.assert_allclose(abs(ours.x), np.abs(theirs), rtol=1e-10, atol=1e-10)


@needs_r
def test_missing_tips_and_one_child_nodes_are_as_if_ape_had_pruned_them():
    phy = r("set.seed(2); ape::rtree(200)")
    x = r("x[sample(200, 60)] <- NA; x", x=traits(phy))
    pruned = "ape::keep.tip(phy, names(na.omit(x)))"
    theirs = np.sort(np.abs(r(f"ape::pic(x[!is.na(x)], {pruned})", x=x, phy=phy)))
    singles = r(
        "ape::drop.tip(phy, names(which(is.na(x))), collapse.singles = FALSE)", x=x, phy=phy
    )
    for ours in (contrasts(phy, x), contrasts(singles, r("x[!is.na(x)]", x=x))):
        np.testing.assert_allclose(np.sort(abs(ours.x.dropna("contrast"))), theirs, atol=1e-10)


@needs_r
def test_polytomies_give_the_sum_of_squares_of_any_resolution():
    phy = r("set.seed(3); ape::di2multi(ape::rtree(200), 0.4)")
    x = traits(phy)
    theirs = np.array(r("ape::pic(x, ape::multi2di(phy))", x=x, phy=phy))
    ours = contrasts(phy, x).x.dropna("contrast")
    assert phy.rx2("Nnode")[0] < len(ours) == 199
    np.testing.assert_allclose((ours**2).sum(), (theirs**2).sum(), rtol=1e-10)


@needs_r
@pytest.mark.parametrize("slope", [0.8, -0.3])
def test_fit_and_pearson_are_the_correlation_of_pic_through_the_origin(slope):
    phy = r("set.seed(4); ape::rtree(80)")
    x = r("ape::rTraitCont(phy)", phy=phy)
    y = r("slope * x + ape::rTraitCont(phy)", phy=phy, x=x, slope=slope)
    u, v = (np.array(r("ape::pic(trait, phy)", trait=trait, phy=phy)) for trait in (x, y))
    expected = u @ v / np.sqrt((u @ u) * (v @ v))
    tree = r_bridge.from_phylo(phy, {"x": x, "y": y}).treecorr
    assert float(tree.fit(model="paper").rho) == pytest.approx(expected, abs=1e-6)
    assert float(tree.pearson().r) == pytest.approx(expected, abs=1e-10)


@needs_r
def test_the_mammals_from_the_files_that_r_writes(tmp_path, command):
    tree, table = tmp_path / "mammals.nex", tmp_path / "mammals.csv"
    r(
        """data(mammal.tree, mammal.data, package = "phytools", envir = environment())
        ape::write.nexus(mammal.tree, file = tree); write.csv(log(mammal.data), table)""",
        tree=str(tree),
        table=str(table),
    )
    status, out, err = command("angle", tree, "--traits", table, "--json")
    assert (status, err) == (0, "")
    assert json.loads(out)["delta_theta"] == pytest.approx(15.33738201, abs=1e-7)


@needs_r
def test_the_mammals():
    both = r("""data(mammal.tree, mammal.data, package = "phytools", envir = environment())
        list(mammal.tree, mammal.data)""")
    angle = np.log(r_bridge.from_phylo(*both)).treecorr.delta_theta("bodyMass", "homeRange")
    assert (float(angle), angle.n_used) == (pytest.approx(15.33738201, abs=1e-7), 48)


@pytest.mark.filterwarnings("ignore:.*generations:treecorr_xr.TreeCorrWarning")
@pytest.mark.parametrize(
    ("normalize", "expected"), [("generation", 33.13949285), ("pooled", 35.01226712)]
)
def test_west_nile_virus(shared_data, normalize, expected):
    ds = tc.read_tree(shared_data / "wnv" / "WNV_relaxed_geo_gamma_MCC.tre")
    angle = ds.treecorr.delta_theta("location1", "location2", normalize=normalize)
    assert (float(angle), angle.n_used) == (pytest.approx(expected, abs=1e-7), 206)
