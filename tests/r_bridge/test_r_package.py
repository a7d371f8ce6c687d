"""The R package, how it finds Python, `treecorr-xr rscript`, and the page for R users."""

import os
import platform
import re
import shutil
import signal
import site
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from r_tools import PACKAGE, ROOT, environment, needs_r, rscript, run

import treecorr_xr as tc
from r_bridge._service import PROTOCOL

pytestmark = needs_r

MAMMALS = """
library(treecorrxr)
data(mammal.tree, mammal.data, package = "phytools")
result <- delta_theta(mammal.tree, "bodyMass", "homeRange", data = log(mammal.data))
cat(sprintf("%.8f", result$statistic), isNamespaceLoaded("reticulate"), "")
"""

NEW_RETICULATE = """
newer_rules <- quote({
  chosen <- Sys.getenv("RETICULATE_PYTHON")
  open <- !nzchar(chosen) && is.null(.globals$required_python_version)
  if (open && dir.exists(".venv")) {
    stop("./.venv was taken")
  } else if (chosen == "managed" || (open && Sys.getenv("RETICULATE_USE_MANAGED_VENV") != "no")) {
    stop(file.create("download"))
  } else if (open) {
    stop("no Python")
  }
})
where <- asNamespace("reticulate")
invisible(suppressMessages(trace("py_discover_config", newer_rules, print = FALSE, where = where)))
"""
"""Gives Debian's reticulate the order of 1.46: ./.venv before any hint, and uv at the end."""


def succeeded(done):
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    succeeded(run("R", "CMD", "INSTALL", "--no-byte-compile", "--no-docs", "-l", folder, PACKAGE))
    return folder


@pytest.fixture
def script(tmp_path):
    def script(code, name="script.R"):
        (tmp_path / name).write_text(code, "utf-8")
        return tmp_path / name

    return script


def test_r_cmd_check_which_runs_the_examples_the_vignette_and_testthat_through_reticulate(tmp_path):
    succeeded(run("R", "CMD", "build", PACKAGE, cwd=tmp_path))
    (archive,) = tmp_path.glob("*.tar.gz")
    # With a repository to ask, the check would go to the network.
    profile = tmp_path / "profile.R"
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    profile.write_text('options(repos = c(CRAN = Sys.getenv("EMPTY_REPOSITORY")))\n')
    variables = {"R_PROFILE_USER": profile, "EMPTY_REPOSITORY": tmp_path.as_uri()}
    once = ["--no-manual", "--no-vignettes", "--no-build-vignettes"]  # The build has run it.
    said = succeeded(run("R", "CMD", "check", *once, archive, cwd=tmp_path, **variables))
    assert "Status: OK" in said, said
    results = tmp_path / "treecorrxr.Rcheck"
    assert "FAIL 0 | WARN 0 | SKIP 0" in (results / "tests" / "testthat.Rout").read_text()
    assert "Test of independence along a tree" in (results / "treecorrxr-Ex.Rout").read_text()
    check_vignette((results / "treecorrxr" / "doc" / "comparative.html").read_text("utf-8"))


def check_vignette(html):
    """What its text claims is what its output shows."""
    output = "\n".join(re.findall(r"#&gt;(.*)", re.sub(r"<[^>]*>", "", html)))
    assert len(re.findall(r"(0\.7\d{5,}) +\1 +\1", output)) == 2  # as pic and gls
    assert len(re.findall(r" 1\.205", output)) == 2  # the slope, as gls
    assert "Do they change together?" in html
    assert html.count("data:image/png") >= 3  # the report's figures, and the screen's
    rows = re.findall(r"^ (?:exactly|errors|sisters|shared errors) +([\d ]+)$", output, re.M)
    misleads = ["".join("X" if int(n) > 10 else "-" for n in row.split()) for row in rows]
    assert misleads == ["X----", "XX---", "XX---", "XXXX-"], rows


def test_lintr_finds_nothing_and_the_help_pages_are_current(tmp_path, library):
    copy = shutil.copytree(PACKAGE, tmp_path / "treecorrxr")
    code = "found <- lintr::lint_package(); print(found); q(status = length(found) > 0)"
    succeeded(run("Rscript", "-e", code, cwd=copy, R_LIBS=library))
    succeeded(run("Rscript", "-e", "roxygen2::roxygenise(load_code = 'source')", cwd=copy))

    def pages(package):
        return {f.name: f.read_text() for f in [package / "NAMESPACE", *package.glob("man/*")]}

    assert pages(copy) == pages(PACKAGE)


def test_both_sides_have_one_version():
    assert f"Version: {tc.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()
    assert f"protocol <- {PROTOCOL}L\n" in (PACKAGE / "R" / "python.R").read_text()


def test_a_python_without_the_package_gets_the_remedy(script, library, tmp_path):
    succeeded(run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare"))
    code = "cat(treecorrxr::treecorr_available()); treecorrxr::simulate_lineages(0.5)"
    variables = {"RETICULATE_PYTHON": tmp_path / "bare" / "bin" / "python", "PYTHONPATH": ""}
    done = run("Rscript", script(code), cwd=tmp_path, R_LIBS=library, **variables)
    assert (done.returncode, done.stdout) == (1, "FALSE")
    assert "install_treecorr" in done.stderr and "RETICULATE_PYTHON" in done.stderr


def test_the_install_helper_makes_the_python_that_later_sessions_use(script, library, tmp_path):
    """The wheel only points at this checkout and environment, so that pip needs no index."""
    wheel, info = tmp_path / "treecorr_xr-0-py3-none-any.whl", "treecorr_xr-0.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("here.pth", "\n".join([str(ROOT), *site.getsitepackages()]))
        archive.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: treecorr-xr\nVersion: 0")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr(f"{info}/RECORD", "")
    envs = tmp_path / "my envs"
    fresh = {"RETICULATE_PYTHON": None, "PYTHONPATH": None, "WORKON_HOME": envs, "PIP_NO_INDEX": 1}
    code = "a <- commandArgs(TRUE); treecorrxr::install_treecorr(a[1], python = a[2])"
    fresh |= {"cwd": tmp_path, "R_LIBS": library}
    assert "for phylogenies" in succeeded(
        run("Rscript", script(code), wheel, sys.executable, **fresh)
    )
    # Under R's library path, a Python may run as the system's, which then lacks ssl.
    assert f"= {platform.python_version()}\n" in (envs / "r-treecorrxr" / "pyvenv.cfg").read_text()
    succeeded(run(sys.executable, "-m", "venv", "--without-pip", tmp_path / ".venv"))
    code = NEW_RETICULATE + MAMMALS + "cat('', reticulate::py_config()$python)"
    code += "; stopifnot(is.na(Sys.getenv('RETICULATE_PYTHON', NA)))"
    said = succeeded(run("Rscript", script(code), **fresh))
    assert said.startswith("15.33738201") and str(envs) in said
    code = """reticulate::use_virtualenv("./.venv")
        cat(treecorrxr::treecorr_available(), reticulate::py_config()$python)"""
    assert succeeded(run("Rscript", script(code), **fresh)).startswith(f"FALSE {tmp_path}/.venv")


def test_the_python_needs_are_declared_by_path_and_installing_asks_first(script, library, tmp_path):
    code = """scope <- new.env(parent = asNamespace("treecorrxr"))
        scope$py_require_function <- function() function(...) if (nargs()) cat(..., "")
        scope$interactive <- function() TRUE
        suppressMessages(trace(utils::askYesNo, quote(stop("asked: ", msg)), print = FALSE))
        `environment<-`(treecorrxr:::.onLoad, scope)()
        `environment<-`(treecorrxr::install_treecorr, scope)(commandArgs(TRUE))"""
    done = run("Rscript", script(code), ROOT, R_LIBS=library, WORKON_HOME=tmp_path / "envs")
    assert f"treecorr-xr @ {ROOT.as_uri()} >=3.11" in done.stdout
    assert "asked: Make a Python environment in" in done.stderr
    assert not (tmp_path / "envs" / "r-treecorrxr").exists()


@pytest.mark.parametrize("chosen", [None, "managed"])
def test_asking_whether_python_is_there_starts_no_download(script, library, tmp_path, chosen):
    code = NEW_RETICULATE + "cat(is.logical(treecorrxr::treecorr_available()), '');"
    code += "cat(file.exists('download'), ''); try(reticulate::py_discover_config(), TRUE);"
    code += "cat(file.exists('download'))"
    fresh = {"RETICULATE_PYTHON": chosen, "PYTHONPATH": None, "WORKON_HOME": tmp_path}
    fresh["RETICULATE_USE_MANAGED_VENV"] = None  # NEW_RETICULATE stops before any download.
    said = succeeded(run("Rscript", script(code), cwd=tmp_path, R_LIBS=library, **fresh))
    assert said == "TRUE FALSE TRUE"


def test_rscript_needs_no_reticulate_and_serves_forks_and_other_folders(script, tmp_path):
    code = f"""{MAMMALS}
        first <- function(seed) simulate_lineages(0.5, 3, seed = seed)$x
        stopifnot(identical(parallel::mclapply(1:2, first, mc.cores = 2), lapply(1:2, first)))
        dir.create("other"); setwd("other"); writeLines("(a,b);", "a.nwk")
        cat(nrow(read_lineages("a.nwk")))"""
    assert succeeded(rscript(script(code), cwd=tmp_path)).split() == ["15.33738201", "FALSE", "3"]


def test_rscript_behaves_as_rscript_does(script):
    code = """commandArgs(TRUE); readLines("stdin"); warning("careful"); quit(status = 3)\n"""
    args = script(code, "it's é.R"), "a b", "--help", "--", "é", "');q("
    ours, theirs = rscript(*args, input="typed\n"), run("Rscript", *args, input="typed\n")
    assert (ours.returncode, ours.stdout, ours.stderr) == (3, theirs.stdout, theirs.stderr)
    assert "typed" in ours.stdout and "careful" in ours.stderr


def test_stopping_rscript_stops_the_script(script):
    path = script("cat(Sys.getpid(), '\\n'); flush(stdout()); Sys.sleep(60)")
    command = [sys.executable, "-m", "treecorr_xr", "rscript", path]
    with subprocess.Popen(command, cwd=ROOT, env=environment(), stdout=subprocess.PIPE) as process:
        child = int(process.stdout.readline())
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


def test_rscript_names_what_is_missing(script, command, monkeypatch):
    assert command("rscript", "absent.R") == (
        1,
        "",
        "treecorr-xr: error: absent.R: No such file or directory\n",
    )
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("R_HOME", raising=False)
    status, _, error = command("rscript", script("1"))
    assert status == 1 and "apt-get install r-base" in error


def test_the_shared_files(shared_data, tmp_path, script, library):
    code = """a <- commandArgs(TRUE); library(testthat); library(treecorrxr)
        cases <- a[2]; data <- a[3]; test_dir(a[1], reporter = "check", env = environment())"""
    for name in ("phylo_cases.R", "published.R"):
        shutil.copy(Path(__file__).with_name(name), tmp_path / f"test-{name}")
    folders = tmp_path, shared_data.parent / "cases" / "phylo", shared_data
    said = succeeded(run("Rscript", script(code), *folders, R_LIBS=library))
    assert "FAIL 0 | WARN 0 | SKIP 0" in said


def test_the_page_for_r_users(script, tmp_path, shared_data, library):
    """Its blocks run in order, and the lines that start with #> are in the output."""
    blocks = re.findall(r"^```r\n(.*?)^```", (ROOT / "docs" / "r.md").read_text(), re.M | re.S)
    (tmp_path / "data").symlink_to(shared_data)
    path = script("options(warn = 2)\n" + "\n".join(blocks))
    done = run("Rscript", path, cwd=tmp_path, R_LIBS=library)
    said = " ".join(succeeded(done).split())
    shown = re.findall(r"^#>(.*)", "\n".join(blocks), re.M)
    assert len(shown) > 5
    for line in shown:
        assert " ".join(line.split()) in said
