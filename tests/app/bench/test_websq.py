"""A Single Quantum box that acts by itself, stops logging, talks nonsense, or is a Retina."""

import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

import labctl
from labctl_drivers.errors import InstrumentError, TransientError
from tests.drivers.rigs import simulated

VIRTUAL = {"simulation.speed": 0}
OTHERS_UA = [12.5, 0, -17.25, 9]
# As the maker's WebSQControl.py starts each.
SWEEPS = {
    "scan": '{"command": "IVScanEnable", "label": "IVScanEnable", "value": true}',
    "search": '{"command": "AutoCaliBiasCurrents", "value": true}',
}


@pytest.fixture
def bench(tmp_path):
    return tmp_path / "bench.toml"


@pytest.fixture
def box(bench):
    models = {"bias": "websq", "thermometer": "websq"}
    with labctl.emulate(bench, models=models, overrides=VIRTUAL) as emulators:
        yield emulators._devices["bias"]


def set_ours(box, level_ua):
    box.exchange(f'{{"command": "SetAllBiasCurrents", "value": [12.5, {level_ua}, -17.25, 9]}}')


@pytest.mark.parametrize("sweep", SWEEPS)
def test_a_box_that_sweeps_by_itself_is_not_safe_at_a_level_of_zero(cli, bench, box, sweep):
    set_ours(box, 10)
    box.exchange(SWEEPS[sweep])
    for command in ("safe", "check"):
        outcome = cli(command, "--bench", bench, "--json")
        assert (outcome.status, outcome.json["safe"]) == (1, False)
        assert f"is in a {sweep}" in outcome.json["hazards"][0]
    assert box.values["BiasCurrent"] == OTHERS_UA
    assert box.world.bias_ua
    box.values |= {"IVScanEnable": False, "StartAutoIV": False}
    assert cli("safe", "--bench", bench).status == 0


def test_a_scan_that_begins_during_the_work_keeps_the_bright_light_out(bench, box):
    with pytest.raises(InstrumentError, match="in a scan") as stop:  # noqa: PT012, SIM117
        with labctl.open_bench(bench) as opened:
            opened.illuminate(1)
            box.exchange(SWEEPS["scan"])
            opened.illuminate(2)  # by way of the meter
    assert "MAY NOT BE SAFE" in stop.value.__notes__[0]
    assert box.world.exposure.biased_power_w < 1e-10


def test_a_log_that_stopped_before_labctl_came_allows_no_bias(bench, box):
    box.log_stopped_at_s = box.stage.now_s()
    (failed,) = [entry for entry in labctl.check(bench).instruments if not entry.ok]
    assert "logged no temperature since" in failed.problems[0]
    with (
        pytest.raises((InstrumentError, labctl.SafetyError), match="logged no temperature"),
        labctl.open_bench(bench) as opened,
    ):
        opened.darken()
    assert box.world.exposure.bias_ua == 0


def test_an_entry_that_came_while_nobody_looked_is_not_taken_for_a_new_one():
    with simulated("thermometer", "websq", simulation={"speed": 0}) as rig:
        thermometer, box = rig.instruments["thermometer"], rig.emulators._devices["thermometer"]
        assert thermometer.read_temperature_k() == 0.8
        box.log_stopped_at_s = rig.clock.now_s() + 60
        rig.clock.sleep(3600)
        with pytest.raises(InstrumentError, match="logged no temperature since"):
            thermometer.read_temperature_k()


def test_a_log_too_slow_to_guard_the_detector_is_refused_until_it_is_allowed(bench, box):
    box.log_interval_s = 600
    (failed,) = [entry for entry in labctl.check(bench).instruments if not entry.ok]
    assert "only every 600 s" in failed.problems[0]
    assert labctl.check(bench, overrides={"thermometer.max_interval_s": 600}).ok


@pytest.mark.parametrize(
    "nonsense", ['{"label": "Uptime", "value": 1.2.3}', "{'label': 'Uptime'}", "busy\x17"]
)
def test_a_bad_message_about_something_else_does_not_keep_the_bias_on(bench, box, nonsense):
    set_ours(box, 10)
    box.nonsense = nonsense
    assert labctl.make_safe(bench).safe
    assert (box.values["BiasCurrent"], box.world.bias_ua) == (OTHERS_UA, 0)


def test_currents_that_cannot_be_read_are_never_written_back():
    with simulated("bias", "websq", simulation={"speed": 0}, timeout_s=1) as rig:
        bias, box = rig.instruments["bias"], rig.emulators._devices["bias"]
        set_ours(box, 10)
        assert bias.current_ua() == 10
        box.values["BiasCurrent"][0] = 3.0  # a colleague's change, of which labctl is not told
        answer = box.answer
        box.answer = lambda message: answer(message).replace("[3.0", "[3.0.0")
        with pytest.raises(TransientError, match="makes no sense"):
            bias.set_output_on(False)
        assert box.values["BiasCurrent"] == [3, 10, -17.25, 9]


def test_a_scan_whose_flag_cannot_be_read_is_not_ruled_out(bench, box):
    del box.values["IVScanEnable"]
    box.nonsense = '{"label": "IVScanEnable", "value": {"value": tru}}'
    found = labctl.check(bench)
    assert found.safe is False
    assert "may be in a scan" in found.hazards[0]


def test_a_retina_is_recognised(bench):
    class Retina(BaseHTTPRequestHandler):
        def log_message(self, *arguments):
            """Quiet."""

    with (
        labctl.emulate(bench, models={"bias": "websq"}, overrides={"simulation.speed": 100}),
        ThreadingHTTPServer(("127.0.0.1", 0), Retina) as server,
    ):
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"TCPIP0::127.0.0.1::{server.server_port}::SOCKET"
        found = labctl.check(bench, overrides={"bias.address": address, "bias.timeout_s": 1})
        server.shutdown()
    (bias,) = [entry for entry in found.instruments if entry.name == "bias"]
    assert "answers as a web server, as a Retina does" in bias.problems[0]
    assert "timeout_s" not in bias.problems[0]
