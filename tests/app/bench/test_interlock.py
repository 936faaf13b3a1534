"""The interlock outside a campaign's sleeps: by hand, in the monitor, and in its own thread."""

import threading
import time
from contextlib import suppress
from unittest.mock import patch

import pytest

import labctl
from labctl.bench import connect
from labctl.campaign import steps
from labctl.campaign.sitting import sit
from labctl.campaign.steps import steps_of
from labctl.rerun.attended_twins import attended_bench
from labctl_drivers.errors import TransientError
from labctl_drivers.trace import replay
from labctl_drivers.twins.cryostat import Cryostat
from labctl_drivers.twins.simulation import Simulation
from tests.app.bench.test_safety import Nowhere
from tests.app.helpers import NO_CHECKS, SHORT, Lab, sets

LIMIT = {"limits.max_temperature_k": 1.1}
REAL_CLOCK = LIMIT | {"simulation.speed": 100}
ONE_PIXEL = {"simulation.pixel_efficiencies": [0.8], "thresholds.levels_v": [0.05]}


@pytest.fixture
def worlds(monkeypatch):
    built, build = [], connect.build_world
    monkeypatch.setattr(connect, "build_world", lambda *how: built.append(build(*how)) or built[-1])
    return built


def set_stage(world, temperature_k):
    world.read_temperature_k()
    world.cryostat = Cryostat(Simulation(base_temperature_k=temperature_k))


def wait_for(done):
    """As a person's own script waits: labctl gets no call meanwhile."""
    for _ in range(1000):
        if done():
            return
        time.sleep(0.01)
    pytest.fail("It never happened.")


def test_a_long_count_by_hand_is_cut_short_and_the_bench_can_be_used_again(worlds):
    warming = LIMIT | {"simulation.warm_at_s": [200]}
    with labctl.open_bench(overrides=warming) as bench:
        (world,) = worlds
        bench.illuminate(0.1)
        for call in (lambda: bench.tagger.count(900), bench.tagger.sync_rate_hz, bench.darken):
            with pytest.raises(labctl.SafetyError, match=r"above limits\.max_temperature_k"):
                call()
            assert world.bias_ua == 0
        world.clock.sleep(3600)
        with pytest.raises(labctl.SafetyError):  # cold again, but the detector has no bias
            bench.tagger.count(1)
        bench.illuminate(0.1)
        bench.tagger.set_threshold_v(1, 0.05)
        assert bench.tagger.count(1)[0] > 5e5
    # At 0.02 K/s: two seconds to notice, and one to ramp down.
    assert 1.1 < world.exposure.biased_temperature_k < 1.17


@pytest.mark.parametrize("then", ["count", "darken", "nothing"])
def test_the_bias_goes_off_during_a_persons_own_sleep_and_they_are_told(worlds, then):
    with (  # noqa: PT012
        pytest.raises(labctl.SafetyError, match=r"at 1\.2 K"),
        labctl.open_bench(overrides=REAL_CLOCK) as bench,
    ):
        (world,) = worlds
        bench.darken()
        set_stage(world, 1.2)
        wait_for(lambda: world.bias_ua == 0)
        set_stage(world, 0.8)
        if then != "nothing":
            bench.tagger.count(0.1) if then == "count" else bench.darken()
            pytest.fail("The call went through.")
    assert world.exposure.ramp_ua_per_s <= 10
    assert "labctl interlock" not in [thread.name for thread in threading.enumerate()]


def test_a_run_waits_out_a_trip_during_a_count_that_never_sleeps_and_replays(tmp_path):
    def hook(name, method, arguments):
        if (lab.bench.tape.key, method) == ("sweep/0002", "histogram"):
            lab.hook = None
            set_stage(lab.world, 1.2)
            wait_for(lambda: lab.world.bias_ua == 0)
            set_stage(lab.world, 0.8)

    lab = Lab(REAL_CLOCK | ONE_PIXEL | SHORT | NO_CHECKS | {"campaign.cold_settle_s": 20}, hook)
    run = lab.run(tmp_path / "run.h5")
    assert (run.status, run.sittings) == ("complete", 2)
    assert [record.key for record in run.spoilt] == ["sweep/0002"]
    assert not labctl.replay(run.path).differences


def test_a_step_that_swallows_the_trip_stores_no_counts_without_bias(tmp_path):
    def hook(name, method, arguments):
        if (lab.bench.tape.key, method) == ("sweep/0001", "histogram"):
            lab.hook = None
            set_stage(lab.world, 1.2)
            with suppress(Exception):
                lab.world.clock.sleep(10)
            set_stage(lab.world, 0.8)

    lab = Lab(LIMIT | ONE_PIXEL | SHORT | NO_CHECKS, hook)
    run = lab.run(tmp_path / "run.h5")
    assert [record.key for record in run.spoilt] == ["sweep/0001"]


def test_a_person_is_called_at_once_to_a_bias_that_is_worked_by_hand(capsys):
    def ask(request):
        asked.append((request.value, threading.current_thread()))
        lab.world.ask(request)

    def called():
        printed.append(capsys.readouterr().err)
        return "Bring the bias current slowly to zero NOW" in "".join(printed)

    lab, asked, printed = Lab(REAL_CLOCK), [], []
    manual = lab.settings.bias.model_copy(update={"driver": "manual"})
    like = lab.settings.model_copy(update={"bias": manual})
    bench = attended_bench(lab.settings, lab.world, like, type("Person", (), {"ask": ask}))
    bench.guard.darken(10)
    set_stage(lab.world, 1.2)
    wait_for(called)
    with pytest.raises(labctl.SafetyError):
        bench.tagger.count(1)
    assert asked[-2:] == [(10, threading.main_thread()), (0, threading.main_thread())]
    assert not bench.guard.make_safe()


def test_a_bias_that_will_not_ramp_down_after_a_trip_is_switched_off():
    def hook(name, method, arguments):
        if method == "set_current_ua":
            raise TransientError("no reply")

    lab = Lab(REAL_CLOCK)
    lab.bench.guard.darken(10)
    lab.hook = hook
    set_stage(lab.world, 1.2)
    wait_for(lambda: lab.world.bias_ua == 0)
    assert lab.bench.guard.make_safe() == ["ramp the bias to zero (no reply)"]


def test_a_silent_thermometer_does_not_hold_up_a_ramp_to_zero():
    def hook(name, method, arguments):
        if name == "thermometer":
            reading.set()
            answer.wait(10)

    lab, reading, answer = Lab(REAL_CLOCK), threading.Event(), threading.Event()
    lab.bench.guard.darken(10)
    lab.hook = hook
    assert reading.wait(10)
    lab.hook = lambda name, method, arguments: None
    lab.bench.guard.block()
    still_reading = "labctl interlock" in [thread.name for thread in threading.enumerate()]
    answer.set()
    assert (lab.world.bias_ua, still_reading) == (0, True)
    assert not lab.bench.guard.make_safe()


@pytest.mark.parametrize("failures", [2, 4])
def test_a_run_tries_again_after_a_thermometer_that_was_silent_for_a_while(failures):
    def hook(name, method, arguments):
        if name == "thermometer" and lab.bench.tape.key == "sweep/0002" and lab.world.bias_ua == 10:
            failed.append(method)
            if len(failed) <= failures:
                raise TransientError("silent")

    lab, failed, told = Lab(LIMIT | ONE_PIXEL | NO_CHECKS | {"sweep.mu": [1, 2]}, hook), [], []
    sit(lab.bench, Nowhere(), steps_of(lab.settings), told.append)
    assert sum(progress.kind == "retry" for progress in told) == failures // 2


@pytest.mark.parametrize("fault", ["missing", "garbled"])
@pytest.mark.parametrize("times", [2, 1000])
def test_the_monitor_treats_an_unknown_temperature_as_a_run_does(cli, mocker, fault, times):
    def spoil(live):
        if len(live.readings) == 1:
            emulators.inject("thermometer", fault, match="KRDG", times=times)
        biases_ua.append(emulators.world.bias_ua)

    biases_ua, models = [], {"thermometer": "lakeshore336"}
    mocker.patch("labctl.cli.monitor._line", spoil)
    with labctl.emulate(
        "bench.toml", models=models, overrides={"simulation.speed": 0}
    ) as emulators:
        quick = sets({"thermometer.timeout_s": 0.3 if fault == "missing" else 5})
        outcome = cli("monitor", "--bench=bench.toml", "--seconds=8", "--mu=0", *quick)
    assert "The stage's temperature is unknown" in outcome.err
    if times == 2:
        assert (outcome.status, biases_ua[-1]) == (0, pytest.approx(10, abs=0.1))
    else:
        assert (outcome.status, "failed 4 times running" in outcome.err) == (1, True)
        assert len(biases_ua) * 0.25 <= 2  # no reading after the first look that failed


def test_a_websq_is_cut_over_the_link_that_it_shares_and_its_trace_replays(tmp_path):
    bench, path = tmp_path / "bench.toml", tmp_path / "trace.jsonl"
    models = {"bias": "websq", "thermometer": "websq"}
    with labctl.emulate(bench, models=models, overrides={"simulation.speed": 50}) as emulators:
        with (  # noqa: PT012
            pytest.raises(labctl.SafetyError, match="max_temperature_k"),
            labctl.trace(path),
            labctl.open_bench(bench) as opened,
        ):
            opened.darken()
            set_stage(emulators.world, 1.4)
            for _ in range(200):
                opened.tagger.count(0.05)
        assert emulators.world.bias_ua == 0
    for section in ("bias", "thermometer"):
        assert {call.same for call in replay(path, section)} == {True}


CALLED = "Bring the bias current to zero by hand NOW"
NOT_CUT = r"The stage is at 1\.4 K.* could not ramp the bias to zero"


@pytest.fixture
def emulators(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    models, overrides = {"thermometer": "lakeshore336"}, {"simulation.speed": 50}
    with labctl.emulate("bench.toml", models=models, overrides=overrides) as running:
        yield running
        running.clear()
        assert labctl.make_safe("bench.toml").safe


def warm_up_with_a_deaf_source(emulators, match=""):
    emulators.inject("bias", "ignored", match=match, times=9999)
    set_stage(emulators.world, 1.4)


def test_a_person_is_called_to_a_bias_that_cannot_be_cut_and_the_cut_is_tried_again(
    emulators, capsys
):
    def called():
        printed.append(capsys.readouterr().err)
        return CALLED in "".join(printed)

    printed = []
    with (  # noqa: PT012
        pytest.raises(labctl.SafetyError, match=r"at 1\.4 K"),
        labctl.open_bench("bench.toml") as bench,
    ):
        bench.darken()
        warm_up_with_a_deaf_source(emulators)
        wait_for(called)
        with pytest.raises(labctl.SafetyError, match=NOT_CUT):
            bench.tagger.count(0.1)
        assert emulators.world.bias_ua == pytest.approx(10, abs=0.1)
        emulators.clear()
        wait_for(lambda: emulators.world.bias_ua == 0)
    assert called()
    assert "".join(printed).count(CALLED) == 1


@pytest.mark.parametrize(("match", "left_ua"), [("", 10), ("VOLT", 0)])
@pytest.mark.parametrize(
    "way", ["open_bench", pytest.param("run", marks=pytest.mark.long), "monitor"]
)
def test_a_failed_cut_ends_the_work_and_does_not_hide_the_warm_up(
    emulators, capsys, way, match, left_ua
):
    def by_hand():
        with labctl.open_bench("bench.toml") as bench:
            bench.darken()
            warm_up_with_a_deaf_source(emulators, match)
            wait_for(lambda: bench._bench.guard.interlock.trip)

    def in_a_step(session):
        session.darken()
        warm_up_with_a_deaf_source(emulators, match)
        session.sleep(600)

    def run():
        labctl.step("deaf")(lambda session: session.take("a", lambda: in_a_step(session)))
        overrides = NO_CHECKS | {"campaign.steps": ["deaf"], "thresholds.levels_v": [0.05]}
        labctl.run_campaign(bench="bench.toml", out="run.h5", overrides=overrides, report=False)

    def keys(live):
        if len(live.readings) == 1:
            warm_up_with_a_deaf_source(emulators, match)

    def monitor():
        # The search for the noise's level is slow on the wire, and has no part in this.
        with patch("labctl.session.single_photons.noise_floor", return_value={"floor_v": 0.0}):
            labctl.monitor("bench.toml", seconds=600, mu=0, threshold_v=0.05, keys=keys)

    with patch.dict(steps._STEPS), pytest.raises(labctl.SafetyError, match=NOT_CUT):
        {"open_bench": by_hand, "run": run, "monitor": monitor}[way]()
    assert CALLED in capsys.readouterr().err
    assert emulators.world.bias_ua == pytest.approx(left_ua, abs=0.1)


def test_a_run_outlasts_a_short_silence_of_both_thermometer_and_bias():
    """They may be one box, whose network fails for a moment."""

    def hook(name, method, arguments):
        in_point = lab.bench.tape.key == "sweep/0002" and lab.world.bias_ua == 10
        retried = any(progress.kind == "retry" for progress in told)
        if name == "thermometer" and in_point and not retried:
            silent.append(method)
        if name in ("thermometer", "bias") and silent and not retried:
            raise TransientError("silent")

    lab, silent, told = Lab(LIMIT | ONE_PIXEL | NO_CHECKS | {"sweep.mu": [1, 2]}, hook), [], []
    sit(lab.bench, Nowhere(), steps_of(lab.settings), told.append)
    retries = [progress.text for progress in told if progress.kind == "retry"]
    assert "temperature is unknown" in retries[0]
    assert "could not ramp the bias to zero" in retries[0]


def test_a_thermometer_that_turns_garbled_is_not_blamed_on_the_bench_file(emulators):
    with (  # noqa: PT012
        pytest.raises(labctl.SafetyError, match="answered rightly earlier") as stop,
        labctl.open_bench("bench.toml") as bench,
    ):
        bench.darken()
        emulators.inject("thermometer", "garbled", times=9999)
        wait_for(lambda: emulators.world.bias_ua == 0)
    assert "bench file" not in str(stop.value)
