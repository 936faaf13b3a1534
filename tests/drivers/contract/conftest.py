"""Each module names its `ROLES`. Its tests run on the twin and on every driver of those roles,
or with `--bench FILE` on that file's instruments. They must be safe with a real detector: never
light and bias together, and never the laser on with a shutter open.
"""

import tomllib
from pathlib import Path

import pytest

from labctl_drivers.emulators import MODELS
from tests.drivers import rigs

BY_HAND = ("laser", "bias", "polarisation")


def pytest_generate_tests(metafunc):
    roles = metafunc.module.ROLES
    if path := metafunc.config.getoption("--bench"):
        bench = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        sections = [name for name in rigs.SECTIONS if name in bench and rigs.role_of(name) in roles]
        subjects = [(section, bench[section]["driver"]) for section in sections]
    else:
        subjects = [
            (rigs.section_for(role), model)
            for role in roles
            for model in ("twin", *MODELS[role], *["manual"] * (role in BY_HAND))
        ]
    metafunc.parametrize("subject", subjects, ids="-".join, scope="module")


@pytest.fixture(scope="session")
def lab(request):
    with rigs.from_bench_file(request.config.getoption("--bench")) as rig:
        rig.prepare()
        yield rig


@pytest.fixture(scope="module")
def rig(request, subject):
    if request.config.getoption("--bench"):
        yield request.getfixturevalue("lab")
        return
    with rigs.simulated(*subject) as rig:
        rig.prepare()
        yield rig
        seen = rig.world.exposure
        assert seen.biased_power_w == 0
        assert seen.bias_ua <= rig.max_bias_ua
        assert (rig.world.emitting, rig.world.bias_ua) == (False, 0)


@pytest.fixture
def instrument(rig, subject):
    rig.make_safe()
    yield rig.instruments[subject[0]]
    rig.make_safe()
