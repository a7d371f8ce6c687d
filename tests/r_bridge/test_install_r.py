"""`.ci/install-r`, on a PATH that holds only stand-ins for apt-get, sudo and R."""

import shutil
import subprocess

import pytest
from r_tools import ROOT

INSTALLS = 'echo "$*" >> log; [ "$1" = update ] || : > installed'


@pytest.fixture
def install_r(tmp_path):
    def install_r(*args, **programs):
        for name in ("cat", "env"):
            (tmp_path / name).symlink_to(shutil.which(name))
        for name, code in ({"id": "echo 0", "Rscript": "[ -e installed ]"} | programs).items():
            path = tmp_path / name.replace("_", "-")
            path.write_text(f"#!/bin/sh\n{code}\n")
            path.chmod(0o755)
        command, env = [ROOT / ".ci" / "install-r", *args], {"PATH": str(tmp_path)}
        return subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)

    return install_r


def test_it_installs_what_is_missing_and_says_so(install_r, tmp_path):
    done = install_r(apt_get=INSTALLS)
    assert done.returncode == 0 and "Installing Debian's" in done.stdout
    assert "r-base-dev r-cran-ape" in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("args", "more", "status"), [([], {"Rscript": ":"}, 0), (["--check"], {}, 1)]
)
def test_it_installs_nothing_if_r_is_there_or_it_only_checks(
    install_r, tmp_path, args, more, status
):
    assert install_r(*args, apt_get=INSTALLS, **more).returncode == status
    assert not (tmp_path / "log").exists()


@pytest.mark.parametrize(
    "programs",
    [{}, {"apt_get": "exit 100"}, {"apt_get": INSTALLS, "id": "echo 1000", "sudo": "exit 1"}],
    ids=["no apt", "apt fails", "not root"],
)
def test_otherwise_it_prints_the_command(install_r, programs):
    done = install_r(**programs)
    assert done.returncode == 1 and "sudo apt-get install r-base-dev" in done.stderr
