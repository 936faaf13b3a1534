"""Literal conversations. Each says where its lines come from."""

import json
import math
from contextlib import contextmanager
from unittest.mock import patch

import pytest

from labctl_drivers.errors import InstrumentError, OptionError, OverRangeError, TransientError
from labctl_drivers.registry import check_options, open_instrument
from tests.drivers.transcript import Transcript, transcript

# The 335 manual's example (p108), and a 218's own reply in the notes of NASA's IRTF.
LS335 = ("*IDN?", "LSCI,MODEL335,1234567/1234567,1.0")
LS218 = ("*IDN?", "LSCI,MODEL218E,21EA4F,042109")


def lake_shore(context, lines, name):
    return transcript(context, "thermometer.lakeshore", lines, sends="\r\n", input=name)


def test_a_lake_shore_is_only_asked_and_gets_its_pauses(context):
    lines = [LS218, ("KRDG? 5", "+01.000"), ("RDGST? 5", "000")]
    with lake_shore(context, lines, 5) as thermometer:
        assert thermometer.read_temperature_k() == 1.0
        assert thermometer.identity().serial == "21EA4F"
    assert context.clock.now_s() == pytest.approx(2 * 0.05)  # 218 manual, 6.2.5


@pytest.mark.parametrize(
    ("status", "error", "text"),  # 218 manual, p6-29, and the maker's Python package
    [
        ("000", InstrumentError, "is on and has a curve"),
        ("001", TransientError, "no valid reading"),
        ("016", InstrumentError, "below the end"),
        ("064", InstrumentError, "sensor's wires"),
        ("128", InstrumentError, "sensor's wires"),
    ],
)
def test_a_lake_shores_zero_never_passes_for_cold(context, status, error, text):
    lines = [LS335, ("KRDG? B", "+0.0000"), ("RDGST? B", status)]
    with lake_shore(context, lines, "B") as thermometer, pytest.raises(error, match=text):
        thermometer.read_temperature_k()


def test_above_its_curve_a_lake_shore_is_warm(context):
    with lake_shore(context, [LS335, ("KRDG? A", "+0.0000"), ("RDGST? A", "032")], "A") as sensor:
        assert sensor.read_temperature_k() == math.inf


def test_a_335_has_no_input_c(context):
    with (
        pytest.raises(InstrumentError, match="Choose from A, B"),
        lake_shore(context, [LS335], "C"),
    ):
        pass


@pytest.mark.parametrize(("name", "baud"), [("A", 57_600), (1, 9600)])
def test_a_lake_shores_line_has_seven_bits_and_odd_parity(context, name, baud):
    with patch("serial.serial_for_url", side_effect=OSError) as port, pytest.raises(TransientError):
        open_instrument("thermometer", "lakeshore", {"address": "COM3", "input": name}, context)
    line = port.call_args.kwargs
    assert (line["baudrate"], line["bytesize"], line["parity"]) == (baud, 7, "O")


@pytest.mark.parametrize(
    ("role", "driver", "options"),
    [
        ("thermometer", "lakeshore", {"input": "A;*RST"}),
        ("thermometer", "lakeshore", {"input": "A\n"}),
        ("thermometer", "lakeshore", {"input": 0}),
        ("thermometer", "lakeshore", {"input": True}),
        ("bias", "websq", {"channel": 1}),
        ("meter", "aq2200", {"slot": 1, "averaging_s": 0.3}),
    ],
)
def test_bad_options_are_refused(role, driver, options):
    with pytest.raises(OptionError):
        check_options(role, driver, {"address": "COM3", **options})


# Commands as in pyinst and lab-wizard. The identities are made up.
AQ2212 = ("*IDN?", "YOKOGAWA,AQ2212,91A000001,03.09")


def aq2200(context, role, model, lines, **options):
    opening = [
        AQ2212,
        ("SLOT3:EMPT?", "0"),
        ("SLOT3:IDN?", f"YOKOGAWA,{model},91B000002,01.04"),
    ]
    return transcript(context, f"{role}.aq2200", opening + lines, sends="\r\n", slot=3, **options)


def test_an_aq2200_moves_only_its_own_channel_and_waits(context):
    lines = [
        ("INP3:CHAN2:ATT? MAX", "+4.00000000E+001"),
        ("INP3:CHAN2:ATT? MIN", "+0.00000000E+000"),
        ("INP3:CHAN2:ATT?", "+3.25000000E+001"),
        ("INP3:CHAN2:OFFS?", "+0.00000000E+000"),
        ("INP3:CHAN2:ATT:SPE?", "+1.00000000E+001"),
        ("INP3:CHAN2:OFFS?", "+0.00000000E+000"),
        ("INP3:CHAN2:ATT 12.500", None),
        ("*OPC?", "0"),
        ("*OPC?", "1"),
        ("*OPC?", "1"),
        ("INP3:CHAN2:ATT?", "+1.25000000E+001"),
        ("INP3:CHAN2:OFFS?", "+0.00000000E+000"),
    ]
    with aq2200(context, "attenuator", "AQ2200-342", lines, channel=2) as attenuator:
        assert attenuator.set_attenuation_db(12.5) == 12.5
    assert context.clock.now_s() == pytest.approx(20 / 10 + 0.5)


def test_an_aq2200s_shutter_shuts_at_once_and_rests_before_it_opens(context):
    lines = [
        ("OUTP3:CHAN1:STAT 0", None),
        *[("OUTP3:CHAN1:STAT?", "0")] * 2,
        ("OUTP3:CHAN1:STAT 1", None),
        *[("*OPC?", "1")] * 2,
        ("OUTP3:CHAN1:STAT?", "1"),
    ]
    with aq2200(context, "attenuator", "AQ2200-311A", lines) as attenuator:
        attenuator.set_shutter_open(False)
        assert context.clock.now_s() < 0.2
        attenuator.set_shutter_open(True)
        assert context.clock.now_s() >= 4


def test_an_aq2200s_laser_is_never_taken_for_an_attenuator(context):
    with (
        pytest.raises(InstrumentError, match="holds AQ2200-131"),
        aq2200(context, "attenuator", "AQ2200-131", []),
    ):
        pass


def test_an_aq2200s_reading_past_its_range_is_refused(context):
    lines = [
        ("SENS3:CHAN1:POW:REF:STAT?", "0"),
        AQ2212,
        ("SENS3:CHAN1:POW:UNIT?", "+1"),
        ("SENS3:CHAN1:CORR?", "+0.00000000E+000"),
        ("SENS3:CHAN1:POW:REF:STAT?", "0"),
        ("READ3:CHAN1:POW?", "+1.20000000E-005"),
        ("SENS3:CHAN1:POW:RANG?", "-2.00000000E+001"),
    ]
    with aq2200(context, "meter", "AQ2200-215", lines) as meter, pytest.raises(OverRangeError):
        meter.read_power_w()


@pytest.mark.parametrize("model", ["AQ2200-202", "AQ2200-221", "AQ2200-222"])
def test_a_dual_sensor_has_a_second_channel_though_its_first_reply_is_lost(context, model):
    mode = "SENS3:CHAN2:POW:REF:STAT?"
    lines = [(mode, None), AQ2212, (mode, "0"), AQ2212]
    with aq2200(context, "meter", model, lines, channel=2) as meter:
        assert (meter.identity().serial, meter.cautions()) == ("91B000002 channel 2", [])


# Commands and scale as in QMI's driver: 65535 is 25 µA. The module's identity is made up.
def opus(command, reply, *before):
    sent = [(f'SNDT 6,"{text}"', None) for text in (*before, command)]
    return [*sent, ("GETN? 6,128", f"#3{len(reply) + 1:03d}{reply}\n")]


def test_a_quantum_opus_has_its_reset_off_until_the_bench_is_closed(context):
    frame = ("*IDN?", "Stanford_Research_Systems,SIM900,s/n000112,ver3.4")
    lines = [
        frame,
        *[(command, None) for command in ("CONS OFF", "RPER 0", "REQT OFF", "REQF OFF")],
        frame,
        ("CTCR?", "15424"),
        *[(command, None) for command in ("RDDR 6,0", "TERM 6,LF", "BAUD 6,9600", "PARI 6,NONE")],
        frame,
        ("FLSH 6", None),
        *opus("+A?", "QO module"),
        *opus("+E?", "1"),
        *opus("+E?", "0", "+E0;"),
        *opus("+B?", "26214.0", "+B26214;"),
        *opus("+B?", "0", "+B0;"),
        *opus("+E?", "1", "+E1;"),
    ]
    with transcript(context, "bias.quantum_opus", lines, slot=6) as bias:
        bias.set_output_on(True)
        assert bias.set_current_ua(10) == 10
        bias.set_output_on(False)
        context.cleanup.close()


# Messages as the maker's WebSQControl.py sends and reads them.
ASK = b'{"request": "labelProps", "value": "None"}'


def labels(levels, enabled="true"):
    return ASK, (
        b'{"label": "NumberOfDetectors", "value": {"value": 3}}'
        b'{"label": "BiasCurrent", "value": {"value": %b, "unit": "uA"}}\x17'
        b'{"label": "DetectorEnable", "value": {"value": %b}}\x17'
    ) % (levels.encode(), enabled.encode())


class JsonTranscript(Transcript):
    def write(self, message):
        super().write([message])

    def read_line(self, timeout_s):
        return self.read_bytes(self._waiting.find(b"\x17") + 1 or 10**9, timeout_s)[:-1]


@contextmanager
def websq(context, role, lines, **options):
    wire, address = JsonTranscript(lines, "", ""), "TCPIP0::127.0.0.1::12000::SOCKET"
    with patch("labctl_drivers.transports.websq.JsonWire", return_value=wire):
        yield open_instrument(role, "websq", {"address": address, **options}, context)
    assert not wire.lines


def test_a_websq_sends_the_other_channels_back_as_they_are_now(context):
    command = (
        b'{"command": "SetAllBiasCurrents", "label": "BiasCurrent", "value": [7.125, -9.5, 3]}'
    )
    lines = [
        labels("[12.0, -9.0, 3]"),
        labels("[12.0, -9.0, 3]"),
        labels("[7.125, -9.0, 3]"),  # a colleague has just moved channel 1
        (command, b'{"label": "InptMeasurementPeriod", "value": 100}\x17'),
        labels("[7.125, -9.0, 3]"),  # not yet taken
        labels("[7.125, -9.5, 3]"),
    ]
    with websq(context, "bias", lines, channel=2, polarity="negative") as bias:
        assert bias.set_current_ua(9.5) == 9.5


def test_a_websq_is_not_enabled_if_that_would_bias_another_channel(context):
    lines = [labels("[12.0, 0, 0]", "false")] * 3
    with (
        websq(context, "bias", lines, channel=2) as bias,
        pytest.raises(InstrumentError, match="also bias channel 1"),
    ):
        bias.set_output_on(True)


def temperatures(*stamps):
    log = {"T": [2.5] * len(stamps), "T2": [40] * len(stamps), "x": stamps}
    reply = json.dumps({"label": "temperature_long_memory", "value": log})
    return b'{"request": "TemperatureHistory"}', reply.encode() + b"\x17"


def test_one_pause_in_a_websqs_log_does_not_excuse_the_next(context):
    stamps = [f"01-Jan-25 {time}.00" for time in ("06:00:00", "06:00:05", "06:00:10", "12:00:10")]
    lines = [labels("[0, 0, 0]"), temperatures(*stamps[:3]), *[temperatures(*stamps)] * 2]
    with websq(context, "thermometer", lines) as thermometer:
        assert thermometer.read_temperature_k() == 2.5
        context.clock.sleep(60)
        with pytest.raises(InstrumentError, match="logged no temperature since"):
            thermometer.read_temperature_k()


def test_a_websqs_log_that_has_stopped_is_not_believed(context):
    first = temperatures("31-Dec-24 23:59:10.50", "31-Dec-24 23:59:40.50")
    log = temperatures("31-Dec-24 23:59:40.50", "01-Jan-25 00:00:10.50")
    with websq(
        context, "thermometer", [labels("[0, 0, 0]"), log, first, *[log] * 3]
    ) as thermometer:
        assert thermometer.state() == {"log_interval_s": 30}
        assert thermometer.read_temperature_k() == 2.5
        context.clock.sleep(60)
        assert thermometer.read_temperature_k() == 2.5
        context.clock.sleep(60)
        with pytest.raises(InstrumentError, match="logged no temperature since"):
            thermometer.read_temperature_k()
