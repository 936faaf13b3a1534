"""Switch off each effect's estimate in turn, and show that tests of the default suite then fail.

An effect that is off finds no fault, corrects nothing and adds no error. Both a test of its own
estimator and the result of a whole fit must notice that. Only a failed assertion counts.
"""

import contextlib
import io
import os
import sys
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest

from labctl.effects import table
from labctl.effects.effect import known
from labctl.inference.evidence import Constraint, Finding

TESTS = Path(__file__).resolve().parents[2] / "tests" / "app" / "effects"


class Failures:
    """A pytest plugin that keeps the assertion that failed in each test."""

    def __init__(self):
        self.by_test = {}

    def pytest_runtest_makereport(self, item, call):
        if call.when == "call" and call.excinfo and call.excinfo.errisinstance(AssertionError):
            self.by_test[item.name] = str(call.excinfo.value).partition("\n")[0]


def failures(tests):
    found = Failures()
    with contextlib.redirect_stdout(io.StringIO()):
        pytest.main([tests, "-m", "not long", "--tb=no", "-p", "no:cacheprovider"], [found])
    return found.by_test


def nothing_found(sweep):
    return Constraint(known(Finding("none", value=0.0, sigma=0.0)))


def is_missed(effect):
    off = replace(effect, estimate=nothing_found)
    effects = tuple(off if each is effect else each for each in table.EFFECTS)
    with patch.object(table, "EFFECTS", effects):
        own = failures(f"{TESTS}/test_{effect.id}.py")
        whole = failures(f"{TESTS}/test_whole_fit.py::test_the_result_is_right[{effect.id}]")
    result = next(iter(whole.values()), "NOT NOTICED")
    print(f"{effect.id}: {len(own)} of its own tests fail. The whole fit: {result}", flush=True)
    return not (own and whole)


if __name__ == "__main__":
    if pytest.main([str(TESTS), "-q", "-m", "not long"]) != pytest.ExitCode.OK:
        sys.exit("These tests fail with nothing switched off. Mend that first.")
    if missed := [effect.id for effect in table.EFFECTS if is_missed(effect)]:
        sys.exit(f"The tests do not notice when these are off: {', '.join(missed)}.")
    print(f"The tests notice each of the {len(table.EFFECTS)} effects being off.")
