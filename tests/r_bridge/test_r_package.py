"""The R package under both carriers, `treecorr-xr rscript`, and the page for R users."""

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
cat(sprintf("%.8f", result$statistic), result$n_used, isNamespaceLoaded("reticulate"), "")
if (isNamespaceLoaded("reticulate")) cat(reticulate::py_eval("'rpy2' in __import__('sys').modules"))
"""

NEW_RETICULATE = """
newer_rules <- quote({
  chosen <- Sys.getenv("RETICULATE_PYTHON")
  open <- !nzchar(chosen) && is.null(.globals$required_python_version)
  if (open && dir.exists(".venv")) {
    Sys.setenv(RETICULATE_PYTHON = ".venv/bin/python")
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


@pytest.fixture(scope="module", autouse=True)
def cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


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
    variables["_R_CHECK_VIGNETTES_SKIP_RUN_MAYBE_"] = "true"  # It is built, so need not also run.
    said = succeeded(run("R", "CMD", "check", "--no-manual", archive, cwd=tmp_path, **variables))
    assert "Status: OK" in said, said
    results = tmp_path / "treecorrxr.Rcheck"
    assert "FAIL 0 | WARN 0 | SKIP 0" in (results / "tests" / "testthat.Rout").read_text()
    assert "Test of independence along a tree" in (results / "treecorrxr-Ex.Rout").read_text()
    assert re.search(r"re-building of vignette outputs \.\.\. .*OK", said), said
    check_vignette((results / "treecorrxr" / "doc" / "comparative.html").read_text("utf-8"))


def check_vignette(html):
    """What its text claims is what its output shows."""
    output = "\n".join(re.findall(r"#&gt;(.*)", re.sub(r"<[^>]*>", "", html)))
    assert len(re.findall(r"(0\.7\d{5,}) +\1 +\1", output)) == 2  # as pic and gls
    assert len(re.findall(r" 1\.205", output)) == 2  # the slope, as gls
    assert "Do they change together?" in html
    assert html.count("data:image/png") == 5  # the report's four figures, and the screen's
    rows = re.findall(r"^ (?:exactly|errors|sisters|shared errors) +([\d ]+)$", output, re.M)
    misleads = ["".join("X" if int(n) > 10 else "-" for n in row.split()) for row in rows]
    assert misleads == ["X----", "XX---", "XX---", "XXXX-"], rows


def test_testthat_through_rpy2(script, tmp_path):
    shutil.copytree(PACKAGE / "tests", tmp_path / "tests")
    said = succeeded(rscript("testthat.R", cwd=tmp_path / "tests"))
    assert "FAIL 0 | WARN 0 | SKIP 0" in said, said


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


def test_the_mammals_through_rpy2_alone(script):
    assert succeeded(rscript(script(MAMMALS))).split() == ["15.33738201", "48", "FALSE"]


def test_the_mammals_from_plain_rscript_without_rpy2(script, library):
    said = succeeded(run("Rscript", script(MAMMALS), R_LIBS=library))
    assert said.split() == ["15.33738201", "48", "TRUE", "FALSE"]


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
    code = f"Sys.setenv(PYTHONPATH = {str(PACKAGE / 'inst' / 'compat')!r}); {code}"
    assert succeeded(run("Rscript", script(code), **fresh)).startswith(f"FALSE {tmp_path}/.venv")


@pytest.mark.parametrize("chosen", [None, "managed"])
def test_asking_whether_python_is_there_starts_no_download(script, library, tmp_path, chosen):
    code = NEW_RETICULATE + "cat(is.logical(treecorrxr::treecorr_available()), '');"
    code += "cat(file.exists('download'), ''); try(reticulate::py_discover_config(), TRUE);"
    code += "cat(file.exists('download'))"
    fresh = {"RETICULATE_PYTHON": chosen, "PYTHONPATH": None, "WORKON_HOME": tmp_path}
    said = succeeded(run("Rscript", script(code), cwd=tmp_path, R_LIBS=library, **fresh))
    assert said == "TRUE FALSE TRUE"


@pytest.mark.parametrize(
    ("ending", "status"), [("", 0), ("quit(status = 3)", 3), ("stop('boom'); cat('late')", 1)]
)
def test_rscript_behaves_as_rscript_does(script, ending, status):
    code = f"""commandArgs(TRUE); 1 + 1; invisible(2); interactive(); readLines("stdin")
        message("é"); warning("careful"); f <- function() f(); class(try(f(), silent = TRUE))
        {ending}\n"""
    args = script(code, "it's é.R"), "a b", "--help", "--", "é", "');q("
    ours, theirs = rscript(*args, input="typed\n"), run("Rscript", *args, input="typed\n")
    assert (ours.returncode, ours.stdout, ours.stderr) == (status, theirs.stdout, theirs.stderr)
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


def test_rscript_needs_no_cache_folder(script):
    path = script("cat(class(treecorrxr::delta_theta))")
    assert succeeded(rscript(path, XDG_CACHE_HOME=path)) == "function"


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


@pytest.mark.parametrize(
    ("name", "folder"), [("phylo_cases.R", "cases/phylo"), ("published.R", "data")]
)
def test_the_shared_files(shared_data, tmp_path, script, name, folder):
    code = "a <- commandArgs(TRUE); cases <- a[2]; library(testthat); library(treecorrxr);"
    code += "test_file(a[1], 'check', env = environment(), stop_on_failure = TRUE)"
    cases = shared_data.parent / folder
    file = shutil.copy(Path(__file__).with_name(name), tmp_path)
    assert "FAIL 0 | WARN 0 | SKIP 0" in succeeded(rscript(script(code), file, cases))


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
