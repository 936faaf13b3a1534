"""What a procedure may rely on, one protocol for each role.

`set_x(value)` refuses a value out of range with LimitError before anything is sent, waits until
the instrument has settled, reads the setting back, and raises if it did not take. `x()` reads it
and changes nothing. Replay depends on that pairing of names.
"""

import math
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from numpy.typing import NDArray

State = dict[str, float | int | str | bool]


@dataclass(frozen=True)
class Identity:
    maker: str
    model: str
    serial: str
    """Tells this instrument from all others; includes the slot where slots share one number."""
    firmware: str = ""
    manual: bool = False
    """A person works it: setting asks the operator, and reading gives what was last confirmed."""


class Instrument(Protocol):
    """It may also have `cautions() -> list[str]`: what its owner should know, a sentence each,
    though it does not stop a measurement. That changes nothing either.
    """

    def identity(self) -> Identity: ...

    def state(self) -> State:
        """Read back the settings that bear on a measurement. Changes nothing."""

    def problems(self) -> list[str]:
        """Leftover state that would spoil a measurement, a sentence each. Changes nothing."""

    def prepare(self, wavelength_nm: float) -> None:
        """Set or refuse leftover state. Called with the light off and the bias at zero."""


class Laser(Instrument, Protocol):
    def set_rate_hz(self, rate_hz: float) -> float:
        """Give pulses at this rate."""

    def set_continuous(self, continuous: bool) -> None:
        """Give continuous light, or pulses again. Asks the operator if the model cannot."""

    def set_emitting(self, emitting: bool) -> None:
        """The sync may stop with the light. Switching off works in any state, unprepared too."""

    def emitting(self) -> bool | None:
        """None if nobody knows: a manual laser before its first confirmation."""


@dataclass(frozen=True)
class AttenuatorSpec:
    min_db: float
    """The dial's setting of least loss: "zero", though some dials count their insertion loss."""
    max_db: float
    step_db: float
    has_shutter: bool
    shutter_rest_s: float = 0.0
    """Leave this long between any two moves of the shutter, except when making safe."""


class Attenuator(Instrument, Protocol):
    def spec(self) -> AttenuatorSpec: ...

    def set_attenuation_db(self, attenuation_db: float) -> float:
        """Returns the read-back. On its way the filter may pass through less attenuation."""

    def attenuation_db(self) -> float:
        """NaN if the instrument does not know, as before homing."""

    def set_shutter_open(self, shutter_open: bool) -> None:
        """Only if the spec has a shutter. Shutting works in any state, unprepared too."""

    def shutter_open(self) -> bool:
        """True unless known to be shut."""


class PowerMeter(Instrument, Protocol):
    def zero(self) -> None:
        """Null the offset. The caller has blocked the light."""

    def set_range_w(self, power_w: float) -> float:
        """Hold the most sensitive range that reads `power_w`, and return its full scale.

        Unlike other settings, a power above every range gives the top one: callers start there.
        """

    def read_power_w(self) -> float:
        """A fresh reading, which is noise of either sign in the dark. Raises OverRangeError.

        A meter that lags the light gives `settling_s` in its state, and the guard waits so long.
        """


@dataclass(frozen=True)
class TaggerSpec:
    inputs: int
    """Detector inputs, numbered from 1. The sync has its own."""
    bin_ps: int
    """The bins of `histogram` and `intervals` are multiples of this."""
    max_bins: int
    max_threshold_v: float
    fine_cabling: str = ""
    """What the operator must change before `fine_histogram`; empty if nothing."""
    max_rate_cps: float = math.inf
    """The most tags a second, of the sync and all inputs together; infinite if none is known."""


@dataclass(frozen=True)
class Histograms:
    counts: NDArray[np.int64]
    """A row for each input, a column for each bin."""
    bin_ps: int
    duration_s: float
    starts: int
    """Start events in that time: sync pulses, or for intervals all clicks."""


class TimeTagger(Instrument, Protocol):
    def spec(self) -> TaggerSpec: ...

    def set_threshold_v(self, input_number: int, threshold_v: float) -> float:
        """A pulse height, never negative: the driver knows the pulses' polarity."""

    def sync_rate_hz(self) -> float:
        """Measured now; 0 without a sync."""

    def count(self, duration_s: float) -> NDArray[np.int64]:
        """Events on each input, whenever they come. Needs no sync."""

    def histogram(self, duration_s: float, bin_ps: int, period_ps: int) -> Histograms:
        """Delay after the sync on every input, in ceil(period / bin) bins, each event once.

        Raises TransientError if the sync or any tags were lost meanwhile, as in a flood of noise.
        """

    def fine_histogram(self, duration_s: float, period_ps: int) -> Histograms:
        """One row: the delay of clicks above input 1's threshold, in the finest bins.

        Covers the period, or as much of it round the peak as the tagger has bins for.
        """

    def intervals(self, duration_s: float, bin_ps: int, bins: int) -> Histograms:
        """One row: the times between consecutive events on input 1."""


class BiasSource(Instrument, Protocol):
    """One that may clear a latch unasked has the attribute `may_reset_latches = True`.

    Two more methods are optional, and change nothing. `hazards() -> list[str]` gives a sentence
    for each reason why current may flow at a level of zero. `other_channels_ua() ->
    dict[Identity, float]` gives the other channels of its box that carry a current.
    """

    def set_current_ua(self, current_ua: float) -> float:
        """One jump; the caller makes the ramp. Works unprepared too, so as to reach zero."""

    def current_ua(self) -> float:
        """The set level, with the output on or off. NaN if nobody knows."""

    def set_output_on(self, output_on: bool) -> None: ...

    def output_on(self) -> bool: ...


class Thermometer(Instrument, Protocol):
    def read_temperature_k(self) -> float:
        """Of the detector's stage; infinite above the sensor's range. Raises if it is unknown."""


class Switch(Instrument, Protocol):
    """A 1×N optical switch. It leaks, so it is not a shutter."""

    def set_port(self, port: int) -> None:
        """Counted from 1."""

    def port(self) -> int: ...


@dataclass(frozen=True)
class PolarisationSpec:
    paddles: int
    max_angle_deg: float


class PolarisationController(Instrument, Protocol):
    def spec(self) -> PolarisationSpec: ...

    def set_angles_deg(self, angles_deg: tuple[float, ...]) -> tuple[float, ...]:
        """One angle for each paddle, from 0 to the spec's largest."""

    def angles_deg(self) -> tuple[float, ...]: ...


@dataclass(frozen=True)
class Request:
    """Something that only a person can do. `action` and `value` let a simulated one do it."""

    text: str
    action: Literal[
        "rate",
        "continuous",
        "emitting",
        "bias",
        "fibre",
        "cabling",
        "angles",
        "wavelength",
        "detector",
    ]
    value: float | bool | str | tuple[float, ...]
    """For "fibre": "meter", "detector", "unplugged", "ratio" (the detector's fibre on the
    meter) or "source" (unknown light on the detector).
    For "cabling": "fine" or "normal". For "bias": µA. For "wavelength": nm.
    For "detector": its name."""


class Operator(Protocol):
    def ask(self, request: Request) -> None:
        """Return once it is done; raise if nobody is there or they decline."""
