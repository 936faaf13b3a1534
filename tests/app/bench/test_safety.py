import signal
import threading
import time
from types import SimpleNamespace

import pytest

from labctl.bench.bench import Bench
from labctl.bench.safe import Undone, left_undone
from labctl.bench.signals import Interrupted, console_handler
from labctl.campaign.sitting import sit
from labctl.campaign.steps import steps_of
from labctl.errors import InputError, LabctlError, SafetyError
from labctl.session.stored import Stored
from labctl_drivers.errors import InstrumentError, TransientError
from tests.app.helpers import NO_CHECKS, SHORT, Lab

BRIEF = {
    "simulation.pixel_efficiencies": [0.8],
    "sweep.mu": [1],
    "thresholds.levels_v": [0.05],
    "thresholds.scan_mu": 1,
    "calibration.readings": 2,
    "limits.max_ramp_ua_per_s": 80,
    "simulation.tagger_inputs": 1,
    "optics.rate_hz": 1e8,
}
BENCHES = {
    "tap": {},
    "switch, no shutters": {
        "optics.layout": "switch",
        "simulation.attenuator_shutters": [False] * 3,
    },
    "one attenuator, a thermometer": {"optics.attenuators": 1, "limits.max_temperature_k": 1},
}


class Nowhere:
    """A run file that keeps nothing, since these tests are about the bench."""

    sitting = 1
    earlier = SimpleNamespace(
        below=lambda folder: [],
        records={"campaign": {"calibrations": Stored({}, "").dumps()}},
        status="running",
        warnings=(),
    )

    def store(self, record, sync=True):
        return type(record)(record.key, record.data, sitting=1)

    def note(self, *arguments, **values):
        pass

    end = note


def campaign(lab):
    sit(lab.bench, Nowhere(), steps_of(lab.settings))


def assert_never_at_risk(lab, *, ramped=True):
    seen, limits = lab.world.exposure, lab.settings.limits
    assert seen.biased_power_w <= limits.max_biased_power_w
    assert seen.bias_ua <= limits.max_bias_ua
    assert not seen.latches
    assert not ramped or seen.ramp_ua_per_s <= limits.max_ramp_ua_per_s


@pytest.mark.parametrize("fault", ["glitch", "interrupt", "dead"])
@pytest.mark.parametrize("bench", BENCHES)
def test_a_fault_at_any_call_never_harms_the_detector_and_ends_safe(bench, fault):
    fail_calls(BRIEF | BENCHES[bench] | NO_CHECKS, fault)
    fail_calls(BRIEF | BENCHES[bench], fault, every=47)  # scripts/checks/faults.py fails them all


def fail_calls(overrides, fault, every=1):
    calls = []
    campaign(Lab(overrides, lambda *call: calls.append(call)))
    assert len(calls) > 100
    for index, (victim, method, _) in list(enumerate(calls))[::every]:
        count = iter(range(10**6))

        def hook(name, *_, count=count, index=index, victim=victim):
            number = next(count)
            if fault == "dead" and number >= index and name == victim:
                raise InstrumentError("dead")
            if number == index:
                raise TransientError("glitch") if fault == "glitch" else Interrupted(signal.SIGINT)

        lab, error = Lab(overrides, hook), None
        try:
            campaign(lab)
        except (InstrumentError, LabctlError, Interrupted) as caught:
            error = caught
        where, world, dead = (index, victim, method), lab.world, victim * (fault == "dead")
        assert_never_at_risk(lab)
        assert error or fault == "glitch", where
        assert not world.emitting or dead == "laser", where
        assert world.bias_ua == 0 or dead == "bias", where
        for number, blade in enumerate(world.filters, 1):
            assert not (blade.has_shutter and blade.shutter_open) or dead == f"attenuator{number}"
        if not lab.is_dark():
            assert "MAY NOT BE SAFE" in "".join(error.__notes__), where


def test_further_interrupts_and_a_failing_laser_do_not_stop_the_clean_up():
    def hook(name, method, arguments):
        if method == "histogram":
            lab.hook = cleaning
            raise KeyboardInterrupt

    def cleaning(name, method, arguments):
        if name == "laser":
            raise InstrumentError("no answer")
        if (name, method) not in interrupted:
            interrupted.add((name, method))
            raise KeyboardInterrupt

    lab, interrupted = Lab(BRIEF, hook), set()
    with pytest.raises(KeyboardInterrupt) as stop:
        campaign(lab)
    assert "switch the laser off (no answer)" in stop.value.__notes__[0]
    assert left_undone(stop.value) == (Undone("switch the laser off (no answer)", "laser", False),)
    assert lab.world.bias_ua == 0
    assert not any(blade.shutter_open for blade in lab.world.filters)


def test_a_bench_found_hot_is_brought_down_before_anything_moves():
    lab = Lab(BRIEF)
    lab.world.set_emitting(True)
    bias = lab.bench.guard._bias.source
    bias.set_output_on(True)
    bias.set_current_ua(11)
    lab.world.exposure.ramp_ua_per_s = 0
    campaign(lab)
    assert_never_at_risk(lab)
    assert lab.is_dark()


def test_a_stuck_shutter_is_found_by_the_meter_before_any_bias():
    lab = Lab(BRIEF)
    lab.world.filters[1].shutter_stuck = True
    with pytest.raises(SafetyError, match="shutter of attenuator2"):
        campaign(lab)
    assert lab.world.exposure.bias_ua == 0


@pytest.fixture(params=["tap", "switch", "manual"])
def surveyed(request):
    lab = Lab({"optics.layout": request.param})
    lab.bench.guard.start_laser()
    lab.bench.guard.survey(lab.settings.optics.detector_ratio)
    return lab


def test_the_guard_refuses_what_a_procedure_should_not_ask(surveyed):
    guard = surveyed.bench.guard
    with pytest.raises(SafetyError, match="max_biased_power_w"):
        guard.expose((10, 10, 10), 10)
    with pytest.raises(InputError, match="max_bias_ua"):
        guard.expose((30, 30, 30), 13.1)
    with pytest.raises(InputError, match="max_bias_ua"):
        guard.darken(float("nan"))
    guard.expose((30, 30, 30), 10)
    guard.expose((50, 5, 35), 10)
    guard.to_meter(guard.zero)
    assert surveyed.world.bias_ua == 0
    assert_never_at_risk(surveyed)


def test_a_filter_that_only_claims_to_have_moved_is_caught(surveyed):
    surveyed.world.filters[0].move = lambda dial_db: None
    with pytest.raises(SafetyError, match="By the meter"):
        surveyed.bench.guard.expose((40, 20, 20), 10)
    assert surveyed.world.exposure.bias_ua == 0


def test_a_zero_that_has_drifted_neither_stops_faint_light_nor_hides_bright():
    lab = Lab({"optics.layout": "switch"})
    guard, head = lab.bench.guard, lab.world.meter
    guard.start_laser()
    guard.survey(0.95)
    head._offset_w += 2e-9
    guard.expose((30, 30, 30), 10)
    head._offset_w -= 4e-9
    guard.to_meter(guard.zero)
    lab.world.filters[0].move = lambda dial_db: None
    with pytest.raises(SafetyError, match="By the meter"):
        guard.expose((30, 25, 25), 10)  # 0.9 nW
    assert_never_at_risk(lab)


def test_light_that_nothing_blocks_is_not_taken_for_the_dark(surveyed):
    for blade in surveyed.world.filters:
        blade.move, blade.shutter_stuck = lambda dial_db: None, True
    with pytest.raises(SafetyError, match="With the light blocked"):
        surveyed.bench.guard.expose((30, 30, 30), 10)
    assert surveyed.world.exposure.bias_ua == 0


def test_the_only_shutter_is_not_compared_with_itself():
    lab = Lab(BRIEF | {"simulation.attenuator_shutters": [False, True, False]})
    lab.world.filters[1].shutter_stuck = True
    with pytest.raises(SafetyError, match=r"attenuator2 .* sees (100\.\d|99\.\d)%"):
        campaign(lab)


@pytest.mark.parametrize("victim", ["laser", "attenuator1", "attenuator2"])
def test_making_safe_goes_on_past_any_exception_of_a_driver(victim):
    def hook(name, method, arguments):
        if name == victim and method != "identity":
            raise ZeroDivisionError

    lab = Lab({"simulation.attenuator_shutters": [True, False, False]})
    lab.world.set_emitting(True)
    lab.bench.guard.darken(10)
    lab.bench.guard._path.move((0, 0, 0))
    lab.hook = hook
    guard = Bench(lab.settings, lab.bench._instruments, lab.world.clock, lab.bench.relay).guard
    assert ["ZeroDivisionError" in failure for failure in guard.make_safe()] == [True]
    assert any(guard.hazards().values())
    assert (lab.world.bias_ua, lab.world.emitting) == (0, victim == "laser")
    assert lab.world.filters[2].dial_db == 60


def test_no_light_reaches_a_biased_detector_before_the_guard_has_measured_it():
    with pytest.raises(SafetyError, match="not been measured"):
        Lab().bench.guard.expose((60, 60, 60), 10)


def test_a_closed_console_stops_the_campaign_and_waits_for_the_clean_up():
    finished, dark_when_killed = threading.Event(), []

    def windows():
        while lab.hook:  # a signal must not land inside threading's own locks
            time.sleep(0.01)
        assert console_handler(finished)(2)
        dark_when_killed.append(lab.is_dark())

    def hook(name, method, arguments):
        if method == "histogram":
            lab.hook = None
            for _ in range(500):
                time.sleep(0.01)

    closer, lab = threading.Thread(target=windows, daemon=True), Lab(SHORT, hook)
    closer.start()
    with pytest.raises(Interrupted):
        campaign(lab)
    finished.set()
    closer.join()
    assert dark_when_killed == [True]
