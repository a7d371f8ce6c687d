"""Settings for all tests. In CI a skipped test is a failure."""

import gc
import os

import pytest

# Each core has a worker already, so the threads of BLAS would only spin.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# With the libraries' many objects, Python's usual full collections take a tenth of the time.
gc.set_threshold(5000, 10, 100)


def pytest_sessionfinish():
    gc.freeze()  # Nor need they be collected on the way out.


def _fail_if_skipped(report):
    # A public runner has no copy of the real data, and says so.
    excused = os.environ.get("WITHOUT_SHARED_DATA") and "../shared" in str(report.longrepr)
    if os.environ.get("CI") and report.skipped and not excused:
        report.outcome = "failed"
        report.longrepr = f"skipped in CI: {report.longrepr}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_if_skipped((yield))
