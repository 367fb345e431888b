import os

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests' matrices are small


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("ASKTELL_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped: {report.longrepr}"
    return report
