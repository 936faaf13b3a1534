"""Every public way of putting bias on, under each mishap, judged by the twin's own record."""

import inspect
import time
from contextlib import suppress

import pytest

import labctl
from labctl.bench import connect
from labctl.campaign import steps
from labctl.cli.main import app, main
from labctl.session.by_hand import OpenBench
from labctl_drivers.errors import TransientError
from labctl_drivers.twins.cryostat import Cryostat
from tests.app.helpers import NO_CHECKS, SHORT, Spy, sets, signal_in_a_destructor, stop_at

BENCH = {
    "simulation.pixel_efficiencies": [0.8],
    "thresholds.levels_v": [0.05],
    "calibration.readings": 2,
    "campaign.cold_wait_s": 0,
    **SHORT,
    **NO_CHECKS,
}
THERMOMETER = {"limits.max_temperature_k": 0.81}
LONG_S = 1500.0  # in this time every warm-up below passes the twin's 1.5 K


def stopped_run(overrides):
    with pytest.raises(KeyboardInterrupt):
        labctl.run_campaign(out="run.h5", overrides=overrides, progress=stop_at("sync and"))
    return "run.h5"


def stopped_series(overrides):
    with pytest.raises(KeyboardInterrupt):
        series(overrides, progress=stop_at("sync and"))
    return "night"


def series(overrides, **options):
    vary = {"detector.bias_ua": [10, 9]}
    labctl.run_series(vary=vary, out="night", overrides=overrides, report=False, **options)


def by_hand(put_bias_on):
    def way(overrides):
        with labctl.open_bench(overrides=overrides) as bench:
            put_bias_on(bench)
            bench.tagger.count(1.0)

    return way


def in_a_step(put_bias_on):
    def measure(session):
        put_bias_on(session)
        return {"counts": session.tagger.count(1.0)}

    def way(overrides):
        labctl.step("own")(lambda session: session.take("only", lambda: measure(session)))
        labctl.run_campaign(out="run.h5", overrides=overrides | {"campaign.steps": ["own"]})

    return way


def command(*words):
    with pytest.raises(SystemExit) as leaving:
        main(list(words))
    if leaving.value.code:
        raise leaving.value


WAYS = {
    "run_campaign": lambda overrides: labctl.run_campaign(out="run.h5", overrides=overrides),
    "run_series": series,
    "resume": lambda overrides: labctl.resume(stopped_run(overrides)),
    "resume, a series": lambda overrides: labctl.resume(stopped_series(overrides), report=False),
    "monitor": lambda overrides: labctl.monitor(seconds=5, overrides=overrides),
    "monitor, dark": lambda overrides: labctl.monitor(
        seconds=5, mu=0, threshold_v=0.05, overrides=overrides
    ),
    "open_bench, OpenBench.illuminate": by_hand(lambda bench: bench.illuminate(1)),
    "open_bench, OpenBench.darken": by_hand(lambda bench: bench.darken()),
    "step, Session.illuminate": in_a_step(lambda session: session.illuminate(1)),
    "step, Session.darken": in_a_step(lambda session: session.darken()),
    "step, Session.shine": in_a_step(lambda session: session.shine(session.calibrated(1))),
    "labctl run": lambda overrides: command("run", *sets(overrides)),
    "labctl resume": lambda overrides: command("resume", stopped_run(overrides)),
    "labctl monitor": lambda overrides: command("monitor", "--seconds=5", *sets(overrides)),
}
AT_ZERO_BIAS = {
    "calibrate": lambda overrides: labctl.calibrate(overrides=overrides),
    "check": lambda overrides: labctl.check(light=True, overrides=overrides),
    "make_safe": lambda overrides: labctl.make_safe(overrides=overrides),
    "labctl calibrate": lambda overrides: command("calibrate", *sets(overrides)),
    "labctl check": lambda overrides: command("check", "--light", *sets(overrides)),
    "labctl safe": lambda overrides: command("safe", *sets(overrides)),
}
# These open no instrument, or work within one of the ways above and cannot raise the bias.
NO_BIAS = {
    "": """acquire analyse calibration_history classify dry_run emulate export fit import_files init
        load_run p_matrix plan plots reconstruct replay show tomography trace watch write_report""",
    "labctl ": """analyse classify emulate export fit import init matrix plan reconstruct replay
        report show tomography watch""",
    "Session.": "calibrated keep keep_states sleep take tell turn warn",
}


def test_each_public_name_is_in_one_of_the_lists():
    """A new function, command or method fails here until it is tried below or ruled out above."""
    public = {name for name in labctl.__all__ if inspect.isfunction(getattr(labctl, name))}
    public |= {f"labctl {entry.name}" for entry in app.registered_commands}
    for kind in (OpenBench, labctl.Session):
        methods = dict(inspect.getmembers(kind, inspect.isfunction))
        public |= {f"{kind.__name__}.{name}" for name in methods if not name.startswith("_")}
    tried = {name for way in (*WAYS, *AT_ZERO_BIAS) for name in way.split(", ")}
    ruled_out = {start + name for start, names in NO_BIAS.items() for name in names.split()}
    assert public - tried == ruled_out


class Twins:
    """All that labctl opens. `mishap` strikes in the first count of a fully biased detector."""

    def __init__(self, monkeypatch):
        self.worlds, self.mishap, self.struck, self.thermometer_dead = [], None, False, False
        open_twin = connect.open_twin

        def open_spied(name, world):
            if world not in self.worlds:
                self.worlds.append(world)
            return Spy(name, open_twin(name, world), lambda *call: self._called(world, *call))

        monkeypatch.setattr(connect, "open_twin", open_spied)

    def _called(self, world, name, method, arguments):
        if name == "thermometer" and self.thermometer_dead:
            raise TransientError("The thermometer gave no reply.")
        if method in ("count", "histogram") and world.bias_ua == 10 and not self.struck:
            self.struck = True
            self.mishap(self, world)


def start_warming(world, k_per_s=0.02):
    plan = {"warm_at_s": (world.clock.now_s(),), "warming_k_per_s": k_per_s, "warm_for_s": 1e9}
    world.cryostat = Cryostat(world.simulation.model_copy(update=plan))


def warm_up(twins, world):
    start_warming(world)
    world.clock.sleep(LONG_S)


def dead_thermometer(twins, world):
    twins.thermometer_dead = True
    warm_up(twins, world)


def silent_tagger(twins, world):
    """It waits as on a socket, and not on the bench's clock. The stage warms slowly."""
    start_warming(world, k_per_s=0.0005)
    until_s = world.clock.now_s() + LONG_S
    while world.bias_ua and world.clock.now_s() < until_s:
        time.sleep(0.005)
    raise TransientError("The tagger gave no reply.")


def stop_signal(twins, world):
    """There is no thermometer here, so only the stop can take the bias off before the warmth."""
    signal_in_a_destructor()
    warm_up(twins, world)


MISHAPS = {
    warm_up: THERMOMETER,
    dead_thermometer: THERMOMETER,
    silent_tagger: THERMOMETER | {"simulation.speed": 200},
    stop_signal: {},
}


@pytest.fixture
def twins(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(steps, "_STEPS", dict(steps._STEPS))
    return Twins(monkeypatch)


@pytest.mark.parametrize("mishap", MISHAPS)
@pytest.mark.parametrize("way", WAYS)
def test_the_detector_comes_to_no_harm(twins, way, mishap):
    twins.mishap, ended_well = mishap, False
    with suppress(labctl.LabctlError, labctl.InstrumentError, KeyboardInterrupt, SystemExit):
        WAYS[way](BENCH | MISHAPS[mishap])
        ended_well = True
    assert twins.struck
    for world in twins.worlds:
        world.read_temperature_k()  # brings its record up to now
        seen = world.exposure
        assert not seen.biased_while_warm
        assert not seen.latches
        assert seen.ramp_ua_per_s <= 10
        assert (world.bias_ua, world.emitting) == (0, False)
    # A warm stage only holds a monitor that is running. Nothing else may pass for a success.
    assert not ended_well or ("monitor" in way and mishap in (warm_up, silent_tagger))


@pytest.mark.parametrize("way", AT_ZERO_BIAS)
def test_the_other_users_of_a_bench_never_put_bias_on(twins, way):
    AT_ZERO_BIAS[way](BENCH)
    assert [world.exposure.bias_ua for world in twins.worlds] == [0]
