from contextlib import ExitStack

import pytest

from labctl_drivers.clock import VirtualClock
from labctl_drivers.context import Context


class ObedientOperator:
    def __init__(self):
        self.asked = []

    def ask(self, request):
        self.asked.append((request.action, request.value))


@pytest.fixture
def context(tmp_path):
    with ExitStack() as cleanup:
        yield Context(VirtualClock(), ObedientOperator(), tmp_path / "locks", cleanup)
