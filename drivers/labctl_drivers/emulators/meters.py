"""A meter's head, and Thorlabs' meters."""

import math

from labctl_drivers.emulators.device import Stage
from labctl_drivers.emulators.scpi import DB, ON_OFF, Choice, Number, Refusal, ScpiDevice
from labctl_drivers.twins.optics import Photodiode


def to_dbm(power_w: float) -> float:
    return 10 * math.log10(power_w / 1e-3) if power_w > 0 else -math.inf


class Head:
    ZEROING_S = 0.05
    _DARK_W = 1e-7

    def __init__(self, stage: Stage, section: str) -> None:
        self._true_nm = stage.world.wavelength_nm
        self._diode: Photodiode = getattr(stage.world, section)

    def zero(self) -> bool:
        """Fails if the head is lit."""
        dark = self._diode.light_w() < self._DARK_W
        if dark:
            self._diode.zero()
        return dark

    def fits(self, full_scale_w: float) -> bool:
        return self._diode.light_w() < 0.6 * full_scale_w

    def read_w(self, full_scale_w: float, wavelength_nm: float) -> float:
        """A photodiode's responsivity rises with wavelength, so a wrong one misleads."""
        return self._diode.read_w(full_scale_w) * self._true_nm / wavelength_nm


class Pm100(ScpiDevice):
    _RANGES_W = (5e-8, 5e-7, 5e-6, 5e-5, 5e-4, 5e-3)

    def __init__(self, stage: Stage, section: str, serial: str, model: str) -> None:
        super().__init__(stage, f"THORLABS,{model},{serial},2.8.0")
        self._head, self._pm400 = Head(stage, section), model == "PM400"
        self._range_w = self._RANGES_W[-1]
        self._zeroed_at_s = -math.inf
        self._result: str | None = None
        commands, show, whole = self.commands, "{:.9E}".format, "{:.0f}".format
        commands.reading("SYSTem:SENSor:IDN", lambda: f"S154C,{serial}H,01-Jan-2025,1,18,289")
        correction, power = "[SENSe]:CORRection", "[SENSe]:POWer[:DC]"
        self._wavelength_nm = commands.setting(
            f"{correction}:WAVelength",
            Number(800, 1700, show, {"": 1.0, "NM": 1.0}),
            self.world.wavelength_nm,
        )
        self._loss_db = commands.setting(
            f"{correction}[:LOSS][:INPut][:MAGNitude]", Number(-60, 60, show, DB), 0.0
        )
        self._count = commands.setting("[SENSe]:AVERage[:COUNt]", Number(1, 10000, whole), 1)
        self._unit = commands.setting(f"{power}:UNIT", Choice({"W": "W", "DBM": "DBM"}), "W")
        self._auto = commands.setting(f"{power}:RANGe:AUTO", ON_OFF, True)
        self._relative = commands.setting(f"{power}:REFerence:STATe", ON_OFF, False)
        watts = {"": 1.0, "W": 1.0, "MW": 1e-3, "UW": 1e-6, "NW": 1e-9}
        self._reference_w = commands.setting(f"{power}:REFerence", Number(0, 1, show, watts), 1e-6)
        commands.control(
            f"{power}:RANGe[:UPPer]",
            Number(0, self._RANGES_W[-1], lambda w: show(max(w, self._RANGES_W[0])), watts),
            lambda: self._range_w,
            self._hold_range,
        )
        commands.setting("INPut[:PDIode]:FILTer[:LPASs][:STATe]", ON_OFF, False)
        zero = f"{correction}:COLLect:ZERO"
        commands.action(f"{zero}[:INITiate]", self._zero)
        commands.action(f"{zero}:ABORt", lambda: setattr(self, "_zeroed_at_s", -math.inf))
        commands.reading(f"{zero}:STATe", lambda: int(self._zeroing()))
        commands.reading(f"{zero}:MAGNitude", lambda: show(4e-10 * (self._zeroed_at_s > 0)))
        commands.action("CONFigure[:SCALar][:POWer]", lambda: setattr(self, "_result", None))
        commands.reading("CONFigure", lambda: "POW")
        commands.action("INITiate[:IMMediate]", self._measure)
        commands.reading("MEASure[:SCALar][:POWer]", self._measure)
        commands.reading("READ", self._measure)
        commands.reading("FETCh", self._fetch)
        if self._pm400:
            commands.reading(
                "STATus:OPERation:CONDition",
                lambda: 128 * self._zeroing() + 512 * (self._result is not None),
            )

    def _hold_range(self, power_w: float) -> None:
        self._range_w = next(range_w for range_w in self._RANGES_W if range_w >= power_w)
        if self._pm400:  # of the others, that is not documented
            self._auto.value = False

    def _zeroing(self) -> bool:
        return self.stage.now_s() < self._zeroed_at_s

    def _zero(self) -> None:
        self._zeroed_at_s = self.stage.now_s() + Head.ZEROING_S
        if not self._head.zero():
            raise Refusal(-200)

    def _measure(self) -> str:
        averaging_s = round(self._count.value) * (1e-3 if self._pm400 else 3e-3)
        self.stage.wait_until(max(self.stage.now_s(), self._zeroed_at_s) + averaging_s)
        if self._auto.value:
            self._range_w = next(filter(self._head.fits, self._RANGES_W), self._RANGES_W[-1])
        reading = self._head.read_w(self._range_w, self._wavelength_nm.value)
        reading *= 10 ** (self._loss_db.value / 10)
        if self._relative.value:
            reading -= self._reference_w.value
        if self._unit.value == "DBM":
            reading = to_dbm(reading)
        if math.isinf(reading):
            self._result = "-" * (reading < 0) + ("INFINITY" if self._pm400 else "9.9E37")
        else:
            self._result = f"{reading:.9E}"
        return self._result

    def _fetch(self) -> str:
        if self._result is None:
            raise Refusal(-230)
        return self._result
