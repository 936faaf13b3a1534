"""A Single Quantum Atlas with four channels: the detector is on the second, others on the rest."""

import json
import math
from datetime import datetime, timedelta
from typing import Any

from labctl_drivers.emulators.device import Device, Stage

CHANNEL = 2
_MOST_UA = 90.9
_LOG_ENTRIES = 20  # the real log has 200
_SWEEP_UA = 30.0  # where the maker's client ends a scan, unless told otherwise
_SWITCHED_ON = datetime(2025, 1, 1, 12)


class WebSq(Device):
    """It is taken to clear a latch by itself, which is the worse case for a measurement."""

    reply_end = "\x17"

    def __init__(self, stage: Stage, section: str, serial: str) -> None:
        super().__init__(stage)
        self.values: dict[str, Any] = {
            "NumberOfDetectors": 4,
            "BiasCurrent": [12.5, 0.0, -17.25, 9.0],
            "BiasVoltage": [0.0] * 4,
            "TriggerLevel": [150.0] * 4,
            "DetectorEnable": True,
            "InptMeasurementPeriod": 100,
            "IVScanEnable": False,
            "StartAutoIV": False,
        }
        self.log_interval_s = 5.0  # no source gives it
        self.log_stopped_at_s = math.inf
        self.nonsense = ""
        """Sent in the middle of each description of the labels. The maker's client skips it."""
        detectors = len(self.world.simulation.detector_couplings)
        self._ours = slice(CHANNEL - 1, CHANNEL - 1 + detectors)
        self.values["BiasCurrent"][self._ours] = [0.0] * detectors

    def take_on(self, section: str, model: str, serial: str) -> dict[str, object]:
        if section == "bias":
            self.world.auto_reset_s = 0.5
        return {}

    def cut(self, received: str) -> tuple[str, str] | None:
        """Requests have no terminator."""
        received = received.lstrip()
        try:
            end = json.JSONDecoder().raw_decode(received)[1]
        except ValueError:
            return None
        return received[:end], received[end:]

    def garble(self, reply: str) -> str:
        return reply.replace(":", "\xff", 1)

    def answer(self, message: str) -> str | None:
        try:
            asked = json.loads(message)
        except ValueError:
            asked = None
        match asked:
            case {"request": "labelProps"}:
                described = [_news(label, {"value": v}) for label, v in self.values.items()]
                described[1] = self.nonsense + described[1]
                return self.reply_end.join(described)
            case {"request": "TemperatureHistory"}:
                return _news("temperature_long_memory", self._log())
            case {"request": str(label)} if label in self.values:
                return _news(label, self.values[label])
            case {"command": "SetAllBiasCurrents", "value": list(levels_ua)} if _possible(
                levels_ua
            ):
                return self._set(message, "BiasCurrent", levels_ua)
            case {"command": "DetectorEnable", "value": bool(enabled)}:
                return self._set(message, "DetectorEnable", enabled)
            case {"command": "IVScanEnable", "value": bool(running)}:
                return self._set(message, "IVScanEnable", running)
            case {"command": "AutoCaliBiasCurrents", "value": True}:
                return self._set(message, "StartAutoIV", True)
        return _news("Error", "Command not understood")

    def _set(self, message: str, label: str, value: object) -> str | None:
        if not self.obeys(message):
            return None
        self.values[label] = value
        levels_ua = self.values["BiasCurrent"][self._ours]
        if self.values["IVScanEnable"] or self.values["StartAutoIV"]:
            levels_ua = [_SWEEP_UA] * len(levels_ua)  # the worst moment of a sweep, held
        self.world.set_biases_ua([self.values["DetectorEnable"] * ua for ua in levels_ua])
        return _news(label, value)

    def _log(self) -> dict[str, object]:
        last = int(min(self.stage.now_s(), self.log_stopped_at_s) / self.log_interval_s)
        times_s = [n * self.log_interval_s for n in range(last - _LOG_ENTRIES + 1, last + 1)]
        stamps = [_SWITCHED_ON + timedelta(seconds=time_s) for time_s in times_s]
        steady = {"T2": 40.0, "V_avrg": 0.0, "BoardTemp1": 35.0, "BoardTemp2": 36.0}
        return {
            "x": [f"{stamp:%d-%b-%y %H:%M:%S.%f}" for stamp in stamps],
            "T": [round(self.world.cryostat.temperature_k(time_s), 3) for time_s in times_s],
        } | {name: [value] * _LOG_ENTRIES for name, value in steady.items()}


def _news(label: str, value: object) -> str:
    return json.dumps({"label": label, "value": value})


def _possible(levels_ua: list[Any]) -> bool:
    return len(levels_ua) == 4 and all(
        isinstance(ua, int | float) and abs(ua) <= _MOST_UA for ua in levels_ua
    )
