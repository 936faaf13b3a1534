"""Benches to test on: one model among twins, or a lab's own instruments."""

import math
import tempfile
import tomllib
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from labctl.bench import shared_folder
from labctl.disk import home
from labctl_drivers.clock import Clock, RealClock
from labctl_drivers.context import Context
from labctl_drivers.emulators import Emulators, serve
from labctl_drivers.emulators.models import SECTIONS
from labctl_drivers.registry import open_instrument
from labctl_drivers.twins.instruments import open_twin
from labctl_drivers.twins.simulation import Simulation
from labctl_drivers.twins.world import World

ATTENUATORS = ("attenuator1", "attenuator2", "attenuator3")
RATE_HZ = 1e6
PERIOD_PS = 1_000_000


def role_of(section):
    return "meter" if section == "monitor" else section.rstrip("0123456789")


def section_for(role):
    return "attenuator1" if role == "attenuator" else role


@dataclass
class Rig:
    instruments: dict
    clock: Clock
    wavelength_nm: float = 1550.0
    max_bias_ua: float = 1.0
    max_ramp_ua_per_s: float = 10.0
    world: World | None = None
    emulators: Emulators | None = None

    def ramp(self, target_ua):
        assert 0 <= target_ua <= self.max_bias_ua
        bias = self.instruments["bias"]
        start_ua = bias.current_ua()
        if bias.identity().manual or math.isnan(start_ua) or not bias.output_on():
            return bias.set_current_ua(target_ua)
        steps = max(1, math.ceil(abs(target_ua - start_ua) / 0.25))
        for done in range(1, steps + 1):
            self.clock.sleep(1.5 * abs(target_ua - start_ua) / steps / self.max_ramp_ua_per_s)
            got_ua = bias.set_current_ua(start_ua + (target_ua - start_ua) * done / steps)
        return got_ua

    def make_safe(self):
        """Each step is tried even if another fails. Filters move only once all have worked."""
        attenuators = [each for name, each in self.instruments.items() if "attenuator" in name]
        with ExitStack() as last_first:
            last_first.callback(self.instruments["bias"].set_output_on, False)
            last_first.callback(self.ramp, 0.0)
            for attenuator in attenuators:
                last_first.callback(shut, attenuator)
            last_first.callback(self.instruments["laser"].set_emitting, False)
        for attenuator in attenuators:
            if not abs(attenuator.attenuation_db() - attenuator.spec().max_db) < 0.1:
                attenuator.set_attenuation_db(attenuator.spec().max_db)

    def prepare(self):
        self.make_safe()
        for instrument in self.instruments.values():
            instrument.prepare(self.wavelength_nm)

    def start_sync(self):
        """Run the laser into the blocked path."""
        self.instruments["laser"].set_rate_hz(RATE_HZ)
        self.instruments["laser"].set_emitting(True)


def shut(attenuator):
    if attenuator.spec().has_shutter:
        attenuator.set_shutter_open(False)


@contextmanager
def simulated(section, model, *, layout="tap", ptys=True, simulation=None, **options):
    """`model` is an emulated one behind its driver, "manual" or "twin"."""
    world = World(Simulation(**{"speed": 100, **(simulation or {})}), layout)
    with ExitStack() as cleanup:
        locks = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        names = {"laser", *ATTENUATORS, "meter", "tagger", "bias", section}
        rig = Rig({name: open_twin(name, world) for name in names}, world.clock, world=world)
        entry = {"driver": model}
        if model not in ("twin", "manual"):
            rig.emulators = cleanup.enter_context(serve(world, {section: model}, ptys=ptys))
            entry = rig.emulators.entries[section] | options
        if model != "twin":
            context = Context(world.clock, world, locks, cleanup)
            rig.instruments[section] = _open(section, entry, context)
        yield rig


class Terminal:
    def ask(self, request):
        input(f"\n{request.text} Then press Enter. ")


@contextmanager
def from_bench_file(path):
    bench = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    count = bench.get("optics", {}).get("attenuators", len(ATTENUATORS))
    attenuators = [f"attenuator{number + 1}" for number in range(count)]
    if missing := [name for name in ("laser", *attenuators, "bias") if name not in bench]:
        raise ValueError(f"{path} lacks {', '.join(missing)}, so the bench cannot be made safe.")
    limits = bench.get("limits", {})
    with ExitStack() as cleanup:
        context = Context(RealClock(), Terminal(), home() / "locks", cleanup)
        context.shared_lock_folder = shared_folder.usable(shared_folder.LOCKS)
        context.emulated = bench.get("bench", {}).get("simulated", False)
        yield Rig(
            {name: _open(name, bench[name], context) for name in SECTIONS if name in bench},
            context.clock,
            bench.get("optics", {}).get("wavelength_nm", Rig.wavelength_nm),
            min(Rig.max_bias_ua, limits.get("max_bias_ua", 0.0)),
            limits.get("max_ramp_ua_per_s", Rig.max_ramp_ua_per_s),
        )


def _open(section, entry, context):
    options = {key: value for key, value in entry.items() if key != "driver"}
    return open_instrument(role_of(section), entry["driver"], options, context)
