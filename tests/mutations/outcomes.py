"""A pytest plugin that writes how each test ended to the file that GPUROBIN_OUTCOMES names."""

import json
import os
from pathlib import Path

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call" or not report.passed:
        import gpurobin

        outcome, error = report.outcome, call.excinfo
        if report.failed:
            # An assertion inside the package is a crash, and not a test that saw a wrong number.
            in_package = error.traceback[-1].path.is_relative_to(Path(gpurobin.__file__).parent)
            asserted = error.errisinstance(AssertionError) and call.when == "call"
            outcome = "assertion" if asserted and not in_package else "error"
        record = {
            "test": item.nodeid,
            "outcome": outcome,
            "detail": error.exconly().splitlines()[0][:200] if error else "",
            "package": gpurobin.__file__,
        }
        with Path(os.environ["GPUROBIN_OUTCOMES"]).open("a", encoding="utf-8") as file:
            print(json.dumps(record), file=file)
        if outcome == "assertion":
            item.session.shouldstop = "an assertion failed"
    return report
