"""Thorlabs PM100D, PM100USB and PM400."""

from labctl_drivers.context import Context
from labctl_drivers.driver import Requirement, check_range, must_be_off, must_be_zero
from labctl_drivers.errors import InstrumentError
from labctl_drivers.meters.base import ZERO_S, Averaging, Meter, reading
from labctl_drivers.options import LinkOptions
from labctl_drivers.roles import State
from labctl_drivers.transports import replies
from labctl_drivers.transports.text import Dialect

_PHOTODIODE = "1"
_RANGE_CHANGE_S = 0.01


class ThorlabsPm100(Meter):
    class Options(LinkOptions):
        averaging_s: Averaging = 0.1

    dialect = Dialect("Thorlabs power meter", r"THORLABS, *PM(100|101|400)\w*,")
    requirements = (
        Requirement("unit", "SENS:POW:UNIT?", replies.word, "W", "SENS:POW:UNIT W", "reads in dBm"),
        must_be_zero("correction_db", "SENS:CORR:LOSS", "scales its readings by a correction"),
        must_be_off("relative", "SENS:POW:REF:STAT", "is in relative mode"),
    )

    def __init__(self, options: Options, context: Context) -> None:
        super().__init__(options, context)
        self._sample_s = 0.001 if "400" in self.identity().model else 0.003
        self._samples = max(1, round(options.averaging_s / self._sample_s))
        self._head = self.link.query("SYST:SENS:IDN?", replies.printable)
        fields = [field.strip(' "') for field in self._head.split(",")]
        if len(fields) != 6 or not fields[5].isdigit() or not int(fields[5]) & 1:
            raise InstrumentError(
                f"{self.name} answered 'SYST:SENS:IDN?' with {self._head!r}, which is not a head "
                "that measures power. Plug one in."
            )
        self._photodiode = fields[3] == _PHOTODIODE

    def state(self) -> State:
        return {
            "head": self._head,
            "wavelength_nm": self.number("SENS:CORR:WAV?"),
            "averaging_s": self._averaging_s(),
            "auto_range": self.flag("SENS:POW:RANG:AUTO?"),
            "range_w": self._full_scale_w(),
            **super().state(),
        }

    def prepare(self, wavelength_nm: float) -> None:
        low_nm, high_nm = (self.number(f"SENS:CORR:WAV? {end}") for end in ("MIN", "MAX"))
        check_range(self.name, wavelength_nm, low_nm, high_nm, " nm")
        super().prepare(wavelength_nm)
        self.set_number("SENS:CORR:WAV", wavelength_nm, 0.51)
        self.set_number("SENS:AVER:COUN", self._samples)
        if self._photodiode:
            # Low bandwidth, for the mean power of a train of pulses.
            self.set_number("INP:PDI:FILT:LPAS:STAT", 1)

    def zero(self) -> None:
        command = "SENS:CORR:COLL:ZERO:INIT"
        self.send(command)
        self.wait(lambda: not self.flag("SENS:CORR:COLL:ZERO:STAT?"), ZERO_S, command)
        if errors := self.take_errors():
            raise InstrumentError(
                f"{self.name} failed {command!r}: {errors[0][1]}. Keep all light off its head."
            )

    def _hold_range(self, power_w: float) -> None:
        low_w, high_w = (self.number(f"SENS:POW:RANG? {end}") for end in ("MIN", "MAX"))
        self.set_number("SENS:POW:RANG:AUTO", 0)
        # Just inside the ends, whose replies are rounded.
        wanted_w = min(max(power_w, low_w * 1.001), high_w * 0.999)
        value = "MIN" if power_w <= low_w else f"{wanted_w:.6e}"
        self.send(f"SENS:POW:RANG {value}")
        self.clock.sleep(_RANGE_CHANGE_S)
        wanted_w = low_w if power_w <= low_w else wanted_w
        got_w = self._full_scale_w()
        # Its ranges are decades, or a little more.
        if not wanted_w * 0.999 <= got_w < wanted_w * (1.01 if value == "MIN" else 11):
            self.confirm(f"SENS:POW:RANG {value}", got_w, wanted_w)

    def _full_scale_w(self) -> float:
        return self.number("SENS:POW:RANG?")

    def _averaging_s(self) -> float:
        return round(self.number("SENS:AVER:COUN?") * self._sample_s, 6)

    def _measure(self) -> str:
        return self.link.query("MEAS:POW?", reading, extra_s=1.5 * self._averaging_s())
