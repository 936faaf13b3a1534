"""A Yokogawa AQ2212 frame with its attenuators and sensors, as other people's clients know it."""

import math
import re
from collections.abc import Callable

from labctl_drivers.emulators.attenuators import Dial, add_attenuator
from labctl_drivers.emulators.device import Stage
from labctl_drivers.emulators.meters import Head, to_dbm
from labctl_drivers.emulators.scpi import (
    DB,
    METRES_IN_NM,
    ON_OFF,
    SECONDS,
    Choice,
    Commands,
    Number,
    Refusal,
    ScpiDevice,
    Setting,
    exponent,
)

_CHANNEL = "[:CHANnel1]"
_MOST_DB = {"AQ2200-332": 45, "AQ2200-342": 40}  # the others reach 60
_AVERAGING_S = [step * 10.0**power for power in range(-4, 1) for step in (1, 2, 5)] + [10.0]


class Aq2212(ScpiDevice):
    """Slot 9 holds a laser that is not in the light path. `*OPC?` does not wait for a filter."""

    reply_end = "\r\n"
    sensors_tell_mode = True
    """No client shows whether they do."""

    def __init__(self, stage: Stage, section: str, serial: str) -> None:
        super().__init__(stage, f"YOKOGAWA,AQ2212,{serial},03.09")
        self._modules: dict[int, Commands] = {}
        self.dials: dict[str, Dial] = {}
        self.shutter_moves_s: dict[str, list[float]] = {}
        """When each section's shutter moved. Clients warn of damage if it is twice within 4 s."""
        for slot in range(1, 10):
            self._add_vacancy(slot)
        self._new_module(9, "AQ2200-131", f"{serial}-9")

    def take_on(self, section: str, model: str, serial: str) -> dict[str, object]:
        slot, model = len(self._modules), model.upper().replace("_", "-")
        commands = self._new_module(slot, model, serial)
        if model.startswith("AQ2200-2"):
            _Sensor(self.stage, commands, section, self.sensors_tell_mode)
        else:
            self._add_attenuator(commands, section, model)
        return {"slot": slot}

    def _add_attenuator(self, commands: Commands, section: str, model: str) -> None:
        self.dials[section] = dial = Dial(self.stage, section, _MOST_DB.get(model, 60), decimals=3)
        dial.speed_db_per_s = 4.0  # the slowest setting of a -342, and so the worst case
        add_attenuator(commands, dial, (1200, 1700), slot=_CHANNEL)
        self.shutter_moves_s[section] = []

        def set_shutter(shutter_open: bool) -> None:
            if shutter_open != dial.filter.shutter_open:
                self.shutter_moves_s[section].append(self.stage.now_s())
            dial.filter.set_shutter(shutter_open)

        commands.control(
            f"OUTPut{_CHANNEL}[:STATe]", ON_OFF, lambda: dial.filter.shutter_open, set_shutter
        )
        if model in ("AQ2200-331", "AQ2200-342"):
            commands.setting(f"OUTPut{_CHANNEL}:POWer:CONTRol", ON_OFF, False)
        if model == "AQ2200-342":
            commands.control(
                f"INPut{_CHANNEL}:ATTenuation:SPEed",
                Number(4, 80, exponent),
                lambda: dial.speed_db_per_s,
                lambda speed: setattr(dial, "speed_db_per_s", speed),
            )

    def handler(self, header: str) -> Callable[[str], str | None]:
        if handler := self.commands.find(header):
            return handler
        found = re.fullmatch(r"([A-Z]+)(\d{0,2})(.*)", header)
        module = self._modules.get(int(found[2] or 1)) if found else None
        if found and module and (handler := module.find(found[1] + found[3])):
            return handler
        raise Refusal(-113)

    def _new_module(self, slot: int, model: str, serial: str) -> Commands:
        self._modules[slot] = commands = Commands()
        commands.reading("SLOT:IDN", lambda: f"YOKOGAWA,{model},{serial},01.04")
        return commands

    def _add_vacancy(self, slot: int) -> None:
        self.commands.reading(f"SLOT{slot}:EMPTy", lambda: int(slot not in self._modules))


class _Sensor:
    """It is taken to run freely, to clip with no error, and to hold replies while it zeroes."""

    _ZEROING_S = 8.0

    def __init__(self, stage: Stage, commands: Commands, section: str, tells_mode: bool) -> None:
        self._stage, self._head = stage, Head(stage, section)
        self._range_dbm, self._averaging_s = 10, 0.1
        self._result_w, self._stale_at_s = 0.0, -math.inf
        sense = f"SENSe{_CHANNEL}"
        self._wavelength_nm = commands.setting(
            f"{sense}:POWer:WAVelength",
            Number(800, 1700, lambda nm: exponent(nm * 1e-9), METRES_IN_NM),
            stage.world.wavelength_nm,
        )
        units = Choice({"0": "+0", "DBM": "+0", "1": "+1", "Watt": "+1"})
        self._unit = commands.setting(f"{sense}:POWer:UNIT", units, "+0")
        self._auto = commands.setting(f"{sense}:POWer:RANGe:AUTO", ON_OFF, True)
        commands.control(
            f"{sense}:POWer:RANGe[:UPPer]",
            Number(-50, 10, exponent, {"": 1.0, "DBM": 1.0}),
            lambda: self._range_dbm,
            lambda dbm: setattr(self, "_range_dbm", round(dbm / 10) * 10),
        )
        commands.control(
            f"{sense}:POWer:ATIMe",
            Number(1e-4, 10, exponent, SECONDS),
            lambda: self._averaging_s,
            self._set_averaging_s,
        )
        self._loss_db = commands.setting(f"{sense}:CORRection", Number(-180, 200, exponent, DB), 0)
        self._mode = Setting("0", "0")
        if tells_mode:
            modes = Choice({mode: mode for mode in "012"})
            self._mode = commands.setting(f"{sense}:POWer:REFerence:STATe", modes, "0")
        commands.action(f"{sense}:CORRection:COLLect:ZERO", self._zero)
        commands.reading(f"READ{_CHANNEL}:POWer", self._fetch)
        commands.reading(f"FETCh{_CHANNEL}:POWer", self._fetch)
        stage.watchers.append(self._run_on)

    def _set_averaging_s(self, time_s: float) -> None:
        self._averaging_s = min(_AVERAGING_S, key=lambda step_s: abs(step_s - time_s))

    def _zero(self) -> None:
        self._head.zero()
        self._stage.wait_until(self._stage.now_s() + self._ZEROING_S)

    def _run_on(self) -> None:
        if self._stage.now_s() < self._stale_at_s:
            return
        if self._auto.value:
            fitting = (dbm for dbm in range(-50, 10, 10) if self._head.fits(_clips_at_w(dbm)))
            self._range_dbm = next(fitting, 10)
        top_w = _clips_at_w(self._range_dbm)
        self._head.hold(top_w)
        self._result_w = min(self._head.read_w(self._wavelength_nm.value), top_w)
        self._stale_at_s = self._stage.now_s() + self._averaging_s

    def _fetch(self) -> str:
        self._run_on()
        power_w = self._result_w * 10 ** (self._loss_db.value / 10)
        logarithmic = self._mode.value == "1" or self._unit.value == "+0"
        return exponent(max(to_dbm(power_w), -200) if logarithmic else power_w)


def _clips_at_w(range_dbm: int) -> float:
    return 1.2e-3 * math.pow(10, range_dbm / 10)
