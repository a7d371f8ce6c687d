"""The R package, how it finds Python, `treecorr-xr rscript`, and the page for R users."""

import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from r_tools import PACKAGE, ROOT, environment, needs_r, rscript, run

import treecorr_xr as tc
from r_bridge import _compile
from r_bridge._service import PROTOCOL

pytestmark = needs_r

HERE = Path(__file__).parent
QUICK = ["--no-byte-compile", "--no-staged-install", "--no-test-load"]
PAGE = re.findall(r"^```r\n(.*?)^```", (ROOT / "docs" / "r.md").read_text("utf-8"), re.M | re.S)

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
    succeeded(run("R", "CMD", "INSTALL", *QUICK, "--no-docs", "-l", folder, PACKAGE))
    return folder


@pytest.fixture
def script(tmp_path):
    def script(code, name="script.R"):
        (tmp_path / name).write_text(code, "utf-8")
        return tmp_path / name

    return script


@pytest.fixture(scope="module")
def session(tmp_path_factory, library):
    """Run `session.R`, and give the folder with its output."""
    folder, data = tmp_path_factory.mktemp("session"), ROOT.parent / "shared" / "data"
    package = shutil.copytree(PACKAGE, folder / "package")  # testthat writes beside its tests.
    shutil.copy(PACKAGE / "vignettes" / "comparative.Rmd", folder)
    (folder / "shared").mkdir()
    for name in ("phylo_cases.R", "published.R"):
        shutil.copy(HERE / name, folder / "shared" / f"test-{name}")
    (folder / "data").symlink_to(data)
    strict = ["before <- options(warn = 2)", *PAGE, "options(before)"]
    (folder / "page.R").write_text("\n".join(strict), "utf-8")
    arguments = [package, data] if data.is_dir() else [package]
    succeeded(run("Rscript", HERE / "session.R", *arguments, cwd=folder, R_LIBS=library))
    return folder


def printed(session, part):
    text = (session / f"{part}.txt").read_text("utf-8")
    assert text.endswith("Done.\n"), text
    return text


def test_r_cmd_check_finds_nothing(tmp_path):
    """The tests, the examples and the vignette run in `session`, and not again here."""
    succeeded(run("R", "CMD", "build", "--no-build-vignettes", PACKAGE, cwd=tmp_path))
    (archive,) = tmp_path.glob("*.tar.gz")
    # With a repository to ask, the check would go to the network.
    profile = tmp_path / "profile.R"
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    profile.write_text('options(repos = c(CRAN = Sys.getenv("EMPTY_REPOSITORY")))\n')
    variables = {"R_PROFILE_USER": profile, "EMPTY_REPOSITORY": tmp_path.as_uri()}
    flags = ["--no-manual", "--no-tests", "--no-examples", "--ignore-vignettes"]
    flags.append(f"--install-args={QUICK[0]}")
    said = succeeded(run("R", "CMD", "check", *flags, archive, cwd=tmp_path, **variables))
    assert "Status: OK" in said, said


def test_the_packages_own_tests(session):
    assert "FAIL 0 | WARN 0 | SKIP 0" in printed(session, "testthat")


def test_the_examples_of_the_help_pages(session):
    assert "Test of independence along a tree" in printed(session, "examples")


def test_the_shared_files(shared_data, session):
    assert "FAIL 0 | WARN 0 | SKIP 0" in printed(session, "shared")


def test_the_page_for_r_users(shared_data, session):
    """Its blocks run in order, and the lines that start with #> are in the output."""
    said = " ".join(printed(session, "page").split())
    shown = re.findall(r"^#>(.*)", "\n".join(PAGE), re.M)
    assert len(shown) > 5
    for line in shown:
        assert " ".join(line.split()) in said


def test_the_vignette_shows_what_its_text_claims(session):
    printed(session, "vignette")
    html = (session / "comparative.html").read_text("utf-8")
    output = "\n".join(re.findall(r"#&gt;(.*)", re.sub(r"<[^>]*>", "", html)))
    assert len(re.findall(r"(0\.7\d{5,}) +\1 +\1", output)) == 2  # as pic and gls
    assert len(re.findall(r" 1\.205", output)) == 2  # the slope, as gls
    assert "Do they change together?" in html
    assert html.count("data:image/png") >= 3  # the report's figures, and the screen's
    rows = re.findall(r"^ (?:exactly|errors|sisters|shared errors) +([\d ]+)$", output, re.M)
    misleads = ["".join("X" if int(n) > 10 else "-" for n in row.split()) for row in rows]
    assert misleads == ["X----", "XX---", "XX---", "XXXX-"], rows


def test_both_sides_have_one_version():
    assert f"Version: {tc.__version__}\n" in (PACKAGE / "DESCRIPTION").read_text()
    assert f"protocol <- {PROTOCOL}L\n" in (PACKAGE / "R" / "python.R").read_text()


def test_the_install_helper_makes_the_python_that_later_sessions_use(script, library, tmp_path):
    """The wheel holds stand-ins for the two modules that R starts, so that pip needs no index."""
    wheel, info = tmp_path / "treecorr_xr-0-py3-none-any.whl", "treecorr_xr-0.dist-info"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr("r_bridge/__init__.py", "")
        archive.writestr("r_bridge/_service.py", "")
        archive.writestr("r_bridge/_compile.py", "print('compiled')")
        archive.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: treecorr-xr\nVersion: 0")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr(f"{info}/RECORD", "")
    envs = tmp_path / "my envs"
    fresh = {"RETICULATE_PYTHON": None, "PYTHONPATH": None, "WORKON_HOME": envs, "PIP_NO_INDEX": 1}
    fresh |= {"cwd": tmp_path, "R_LIBS": library}
    succeeded(run(sys.executable, "-m", "venv", "--without-pip", tmp_path / ".venv"))
    code = f"""a <- commandArgs(TRUE); treecorrxr::install_treecorr(a[1], python = a[2])
        {NEW_RETICULATE}
        cat(as.character(treecorrxr:::python_service()$`__file__`))
        stopifnot(is.na(Sys.getenv("RETICULATE_PYTHON", NA)))"""
    said = succeeded(run("Rscript", script(code), wheel, sys.executable, **fresh))
    assert f"compiled\n{envs}/r-treecorrxr/" in said
    # Under R's library path, a Python may run as the system's, which then lacks ssl.
    assert f"= {platform.python_version()}\n" in (envs / "r-treecorrxr" / "pyvenv.cfg").read_text()

    # A Python that the user chooses wins, and if it lacks the package, the error has the remedy.
    code = """reticulate::use_virtualenv("./.venv")
        cat(treecorrxr::treecorr_available()); treecorrxr::simulate_lineages(0.5)"""
    done = run("Rscript", script(code), **fresh)
    assert (done.returncode, done.stdout) == (1, "FALSE")
    for part in (f"{tmp_path}/.venv", "install_treecorr", "RETICULATE_PYTHON"):
        assert part in done.stderr


def test_what_the_install_helper_runs_to_compile(capsys):
    _compile.main()
    assert "for phylogenies" in capsys.readouterr().out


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


def test_rscript_serves_forks_and_other_folders_without_reticulate_until_stopped(script, tmp_path):
    code = """library(treecorrxr)
        first <- function() simulate_lineages(0.5, 3, seed = 1)$x
        here <- first()
        stopifnot(identical(parallel::mccollect(parallel::mcparallel(first()))[[1]], here))
        dir.create("other"); setwd("other"); writeLines("(a,b);", "a.nwk")
        cat(nrow(read_lineages("a.nwk")), isNamespaceLoaded("reticulate"), Sys.getpid(), "\\n")
        flush(stdout()); Sys.sleep(60)"""
    command = [sys.executable, "-m", "treecorr_xr", "rscript", script(code)]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment(), stdout=subprocess.PIPE
    ) as process:
        *said, child = process.stdout.readline().split()
        process.terminate()
        assert process.wait() == 128 + signal.SIGTERM
    assert said == [b"3", b"FALSE"]
    with pytest.raises(ProcessLookupError):
        os.kill(int(child), 0)


def test_rscript_behaves_as_rscript_does(script):
    code = """commandArgs(TRUE); readLines("stdin"); warning("careful"); quit(status = 3)\n"""
    args = script(code, "it's é.R"), "a b", "--help", "--", "é", "');q("
    ours, theirs = rscript(*args, input="typed\n"), run("Rscript", *args, input="typed\n")
    assert (ours.returncode, ours.stdout, ours.stderr) == (3, theirs.stdout, theirs.stderr)
    assert "typed" in ours.stdout and "careful" in ours.stderr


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
