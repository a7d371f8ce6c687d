"""In CI a skipped test is a failure."""

import os

import pytest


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
