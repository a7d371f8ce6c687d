"""Files that R saved are read without R, and give what R itself reads in them."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from r_tools import needs_r, r, run
from tracker_files import by_name, mothers, save

import r_bridge
import treecorr_xr as tc

pytestmark = needs_r

FAMILY = {"r": None, "a": "r", "b": "r"}
FORMS = {
    "gzip.rds": 'saveRDS(phy, "{}")',
    "plain": 'saveRDS(phy, "{}", compress = FALSE)',
    "text.rds": 'saveRDS(phy, "{}", ascii = TRUE, compress = FALSE)',
    "xz.rda": 'save(phy, file = "{}", compress = "xz")',
    "old.RData": 'save(phy, file = "{}", compress = "bzip2", version = 2)',
    "disguised.csv": 'saveRDS(phy, "{}")',
    "workspace.RData": """
        e <- new.env(); for (k in 1:1500) e[[paste0("v", k)]] <- k
        e$bytes <- structure(as.raw(1:9), class = "key"); e$base <- paste; e$long <- 1:1e9
        e$fit <- lm(dist ~ speed, cars); e$glm <- glm(am ~ wt, binomial, mtcars)
        e$package <- as.environment("package:stats"); e$compiled <- ape::drop.tip.phylo
        e$unforced <- (function(a) function() a)(stop()); e$z <- 1i; e$phy <- phy
        e$s4 <- methods::getClass("numeric"); e$primitive <- sum
        e$pointer <- new("externalptr"); e$call <- expression(a + b)
        suppressWarnings(save(list = ls(e), envir = e, file = "{}"))""",
    "text.RData": 'suppressWarnings(save(list = ls(e), envir = e, file = "{}", ascii = NA))',
    "native.rds": 'to <- file("{}", "wb"); invisible(serialize(phy, to, xdr = FALSE)); close(to)',
    "promise.RData": """delayedAssign("trap", file.create("ran"))
        save(trap, phy, file = "{}", eval.promises = FALSE)""",
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("r")
    forms = FORMS | {"two.RData": 'other <- ape::rtree(5); save(phy, other, file = "{}")'}
    forms["full"] = """d <- data.frame(row.names = c("a", "b"), f = factor(1:2), m = I(diag(2)))
        saveRDS(list(phy = phy, d = d, v = c(a = 1, b = 2)), "{}", compress = FALSE)"""
    lines = [code.format(name) for name, code in forms.items()]
    script = "\n".join(['phy <- ape::read.tree(text = "(a:1,b:2)r;")', *lines])
    subprocess.run(["Rscript", save(folder, "save.R", script)], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("name", FORMS)
def test_every_form_of_file(saved, name):
    assert mothers(tc.read(saved / name)) == FAMILY


def test_reading_needs_no_r_and_runs_no_code(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.chdir(saved)
        patch.setenv("PATH", "")
        for name in ["rpy2", *(name for name in sys.modules if name.startswith("rpy2."))]:
            patch.setitem(sys.modules, name, None)
        assert mothers(tc.read("promise.RData")) == FAMILY
        assert mothers(r_bridge.read_rds("promise.RData")) == FAMILY
    assert not (saved / "ran").exists()
    run("Rscript", "-e", "load('promise.RData'); trap", cwd=saved)
    assert (saved / "ran").exists()


def test_the_flags_of_a_tree(saved, tmp_path, command):
    traits = save(tmp_path, "traits.csv", "species,mass\nb,2\na,1\n")
    ds = tc.read(saved / "two.RData", tree="phy", traits=traits, label="species")
    assert by_name(ds, "mass")["b"] == 2
    assert "mass" in command("info", saved / "two.RData", "--tree", "phy", "--traits", traits)[1]


@pytest.mark.parametrize(
    "code",
    [
        "data(mammal.tree, mammal.data, package = 'phytools'); list(mammal.tree, mammal.data)",
        "data(anoletree, anole.data, package = 'phytools'); list(anoletree, anole.data)",
        "list(ape::.compressTipLabel(ape::rmtree(3, 4)), c(t1 = 1, t2 = 2, t3 = NA, t4 = 4))",
        """phy <- ape::rtree(5); phy$tip.label <- as.character(c(1:4, 100000L))
        list(phy, data.frame(id = phy$tip.label, a = as.character(c(0.1 + 0.2, NA, 1e5, 1e-4, 1/3)),
          b = as.character(c(NA, 2:5)), sorted = sort(c(3, 1, 2, 5, 4)) / 7, down = 15:11))""",
        """phy <- ape::rtree(3)
        phy$tip.label <- c("\\u6811 'a'?", iconv("\\u00e9", "UTF-8", "latin1"), "NA")
        list(phy, data.frame(row.names = phy$tip.label, flag = c(TRUE, NA, FALSE), n = c(NA, 1:2),
          kind = factor(c("y", NA, "x")), day = as.Date("2020-02-29") + c(0, NA, 2),
          m = I(matrix(1:6 / 2, 3, dimnames = list(NULL, c("p", "q"))))))""",
    ],
    ids=["mammals", "simmap", "multiPhylo", "recipes", "types"],
)
@pytest.mark.parametrize("ascii", ["FALSE", "NA"])
def test_a_file_gives_what_r_holds(tmp_path, code, ascii):
    path = str(tmp_path / "both.rds")
    both = r(
        f"both <- {{{code}}};"
        f"saveRDS(list(phy = both[[1]], value = both[[2]]), path, ascii = {ascii}); both",
        path=path,
    )
    xr.testing.assert_identical(tc.read(path), r_bridge.from_phylo(both[0], both[1]))


def test_a_damaged_file_gets_a_message(saved, tmp_path):
    whole = (saved / "full").read_bytes()
    for content in (whole[:60], whole[:-3], gzip.compress(whole)[:-9]):
        with pytest.raises(tc.TreeDataError, match="damaged"):
            tc.read(save(tmp_path, "cut.rds", content), format="rds")
    with pytest.raises(tc.TreeDataError, match="unpacks to more than"):
        tc.read(save(tmp_path, "bomb.rds", gzip.compress(whole + bytes(2**26), 1)))
    rng, refused = np.random.default_rng(0), 0
    for _ in range(50):
        content = bytearray(whole)
        content[rng.integers(14, len(whole))] = rng.choice([0, 1, 13, 16, 19, 254, 255])
        try:
            tc.read(save(tmp_path, "changed.rds", bytes(content))).treecorr.validate()
        except tc.TreeDataError:
            refused += 1
    assert 10 < refused < 50
