from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from labctl_drivers.emulators import serve
from labctl_drivers.twins.simulation import Simulation
from labctl_drivers.twins.world import World
from tests.drivers.emulators.wire import connect


@pytest.fixture
def emulate():
    """`emulate(meter="pm400")` serves the models, with a `wire` to the first."""
    with ExitStack() as cleanup:

        def start(*, end="\n", speed=20, ptys=True, wired=True, **models):
            world = World(Simulation(speed=speed))
            emulators = cleanup.enter_context(serve(world, models, ptys=ptys))
            entry = next(iter(emulators.entries.values()))
            address = entry.get("address")
            wire = cleanup.enter_context(connect(address, end)) if wired else None
            return SimpleNamespace(
                world=world, emulators=emulators, entry=entry, address=address, wire=wire
            )

        yield start
