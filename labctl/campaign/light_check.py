"""A walk along the light path at zero bias, to find what would stop a campaign."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from statistics import stdev

from labctl.bench.bench import Bench
from labctl.bench.guard import DIAL_MARGIN
from labctl.bench.metering import find_range, floor_w
from labctl.bench.safe import left_safe
from labctl.bench.signals import catching_signals
from labctl.campaign.steps import steps_of
from labctl.errors import LabctlError, MeasurementError
from labctl.measurements.sweep.settings import Sweep
from labctl.readouts.thresholds.settings import Thresholds
from labctl.results import Notice, Table
from labctl.session import stored
from labctl.session.light import Light
from labctl.session.photometer import Photometer
from labctl_drivers.errors import InstrumentError

_DARK_READINGS = 10


@dataclass
class LightCheck:
    """None stands for what was not reached."""

    full_power_w: float | None = None
    """At the meter, with the attenuators at zero."""
    meter_noise_w: float | None = None
    """The scatter of dark readings on the lowest range that works."""
    lowest_range_w: float | None = None
    shutter_leaks: dict[str, float] = field(default_factory=dict)
    mu_range: tuple[float, float] | None = None
    sync_rate_hz: float | None = None
    max_rate_cps: float | None = None
    """Also None if the tagger has no known limit."""
    stops: list[str] = field(default_factory=list)
    """What would stop the campaign."""

    def tables(self) -> list[Table]:
        def shown(form: str, *values: float | None) -> str:
            return "not measured" if None in values else form.format(*values)

        dark = self.meter_noise_w, self.lowest_range_w
        limit = f"{self.max_rate_cps:,.0f} tags/s" if self.max_rate_cps else "none known"
        rows = [
            ("power at the meter", shown("{:.3g} W", self.full_power_w)),
            ("meter's noise", shown("{:.2g} W, on its lowest usable range of {:.2g} W", *dark)),
            *(
                (f"{name}'s shutter", f"passes {leak:.2%}" if leak > 1e-4 else "blocks")
                for name, leak in self.shutter_leaks.items()
            ),
            ("μ within reach", shown("{:.3g} to {:.3g}", *self.mu_range or [None])),
            ("sync", shown("{:,.0f} Hz", self.sync_rate_hz)),
            ("tagger's rate limit", limit),
        ]
        stops = self.stops or ["Nothing that shows at zero bias."]
        return [
            Table("Light path", ("", ""), rows),
            Table("What would stop the campaign", ("",), [(stop,) for stop in stops]),
        ]


def walk(bench: Bench) -> tuple[LightCheck, list[Notice]]:
    """Each part goes on past the faults of those that it does not need. Leaves the bench safe."""
    found, settings, guard = LightCheck(), bench.settings, bench.guard
    warnings: list[Notice] = []

    @contextmanager
    def part() -> Iterator[None]:
        try:
            yield
        except (LabctlError, InstrumentError) as error:
            text = " ".join([str(error), *getattr(error, "__notes__", [])])
            found.stops += [text] * (text not in found.stops)

    light = None
    with part():
        steps_of(settings)
    with part():
        light = Light(bench, stored.choose(bench))
    with catching_signals() as signals, part(), left_safe(bench, signals):
        with part():
            if light:
                found.full_power_w = light.start()
            else:  # K is not needed for this much
                photometer = Photometer(bench)
                photometer.start(ratio=1.0)
                found.full_power_w = photometer.read({}).power_w
        found.shutter_leaks = guard.leaks
        with part():
            guard.block()
            warnings += _meter(bench, found)
        with part():
            warnings += _tagger(bench, found)
        if light and found.full_power_w:
            with part():
                _reach(bench, light, found)
    return found, warnings


def _mus(bench: Bench) -> list[float]:
    """Those of the threshold scan and of a listed sweep."""
    settings = bench.settings
    listed = settings.of(Sweep).mu if "sweep" in settings.campaign.steps else None
    return sorted({settings.of(Thresholds).scan_mu, *(listed or ())})


def _meter(bench: Bench, found: LightCheck) -> list[Notice]:
    stated_w = bench.settings.optics.meter_floor_w
    found.lowest_range_w = range_w = find_range(bench.meter, stated_w)[0]
    found.meter_noise_w = noise_w = stdev(bench.meter.read_power_w() for _ in range(_DARK_READINGS))
    if 2 * noise_w <= floor_w(stated_w, range_w):
        return []
    text = (
        f"In the dark the meter's readings scatter by {noise_w:.2g} W, which the guard may take "
        f"for light. Set optics.meter_floor_w = {4 * noise_w:.1g}, or average for longer."
    )
    return [Notice("meter_noisy", text)]


def _tagger(bench: Bench, found: LightCheck) -> list[Notice]:
    spec, rate_hz = bench.tagger.spec(), bench.settings.optics.rate_hz
    limit_cps = spec.max_rate_cps
    found.max_rate_cps = limit_cps if limit_cps < math.inf else None
    if rate_hz >= limit_cps:
        raise MeasurementError(
            f"The tagger carries {limit_cps:,.0f} tags a second, which the sync alone would use "
            "up. Lower optics.rate_hz."
        )
    found.sync_rate_hz = sync_hz = bench.tagger.sync_rate_hz()
    if not math.isclose(sync_hz, rate_hz, rel_tol=5e-4, abs_tol=20):
        raise MeasurementError(
            f"The tagger sees a sync of {sync_hz:,.0f} Hz, but optics.rate_hz is {rate_hz:,.0f}. "
            "Check the laser's rate, the cable from its trigger output, and the sync threshold."
        )
    # A perfect detector sends a tag for each photon, as far as there are inputs.
    mu = min(_mus(bench)[-1], 100)
    lacking = sum((spec.inputs - n) * mu**n / math.factorial(n) for n in range(spec.inputs))
    tags = 1 + spec.inputs - lacking * math.exp(-mu)
    if rate_hz * tags <= limit_cps:
        return []
    text = (
        f"At μ = {mu:g} an efficient detector and the sync give up to {rate_hz * tags:.2g} tags a "
        f"second, more than the tagger carries. Keep optics.rate_hz below {limit_cps / tags:.2g}."
    )
    return [Notice("tagger_rate", text)]


def _reach(bench: Bench, light: Light, found: LightCheck) -> None:
    settings = bench.settings
    if settings.calibration.mode == "stored":
        light.use_curves()
    least, most = light.mu_range()
    allowed = settings.limits.max_biased_power_w / settings.optics.watts_per_mu / DIAL_MARGIN
    if least <= min(most, allowed):
        found.mu_range = least, min(most, allowed)
    light.shares_db(_mus(bench)[-1])
    light.find(_mus(bench)[0])  # the faintest asks the most of filters and meter
