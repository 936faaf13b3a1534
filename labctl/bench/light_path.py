"""The filters, shutters, switch and fibre: moving them, and remembering where they are.

The guard decides when they may move.
"""

import math
from collections.abc import Sequence

from labctl.bench.settings import Settings
from labctl_drivers.clock import Clock
from labctl_drivers.roles import Attenuator, AttenuatorSpec, Operator, Request, Switch

Dials = Sequence[float]
"""Each attenuator's setting in dB, counted from its position of least loss."""

_FIBRE = {
    "meter": "Take the attenuators' output off the detector's fibre and put it on the meter.",
    "detector": "Connect the detector's fibre to the bench's output and to the detector.",
    "ratio": "Connect the detector's fibre to the bench's output, and its far end to the meter.",
    "unplugged": "Unplug the fibre from the cryostat and cap the port.",
    "source": "Connect the unknown source to the detector, and its trigger to the sync input.",
}


class LightPath:
    def __init__(
        self,
        settings: Settings,
        attenuators: Sequence[Attenuator],
        switch: Switch | None,
        operator: Operator,
        clock: Clock,
    ) -> None:
        self.attenuators, self.switch = attenuators, switch
        self.shutters = [i for i, each in enumerate(attenuators) if _may_have_shutter(each)]
        """The indices of the attenuators that have one."""
        self._optics, self._operator, self._clock = settings.optics, operator, clock
        self._fibre = "" if settings.optics.layout == "manual" else "detector"
        self._least_db = [0.0] * len(attenuators)
        """For each filter, the least loss that it may have if it has stuck on its way."""
        self._last_move: dict[int, tuple[bool | None, float]] = {}
        """For each shutter, whether its last move opened it (None if that failed), and when."""
        self.forget()

    def forget(self) -> None:
        self.dials_db: list[float | None] = [None] * len(self.attenuators)
        self.route = ""
        self._open: dict[int, bool] = {}
        self._specs: dict[int, AttenuatorSpec] = {}  # a range can depend on the wavelength

    def spec(self, index: int) -> AttenuatorSpec:
        if index not in self._specs:
            self._specs[index] = self.attenuators[index].spec()
        return self._specs[index]

    @property
    def darkest(self) -> tuple[float, ...]:
        specs = map(self.spec, range(len(self.attenuators)))
        return tuple(spec.max_db - spec.min_db for spec in specs)

    def loss_if_stuck_db(self, dials_db: Dials) -> float:
        """The least loss at these dials, if any one filter has stuck or now sticks."""
        shortfalls_db = [dial - least for dial, least in zip(dials_db, self._least_db, strict=True)]
        return sum(dials_db) - max(*shortfalls_db, 0.0)

    def confirm(self, dials_db: Dials, shortfall_db: float) -> None:
        """The meter has shown that these dials gave their loss, less `shortfall_db` at most."""
        for index, dial_db in enumerate(dials_db):
            self._least_db[index] = max(self._least_db[index], dial_db - shortfall_db)

    def lead(self, route: str) -> None:
        """Switch or replug, in the dark. The caller has brought the bias to zero."""
        if route == self.route:
            return
        optics = self._optics
        fibre = "detector" if route == "meter" and optics.layout != "manual" else route
        self.route = ""
        if self.switch or fibre != self._fibre:
            self.shut()
        if self.switch:
            self.switch.set_port(optics.meter_port if route == "meter" else optics.port)
        if fibre != self._fibre:
            back = self._fibre == "ratio" and optics.layout != "manual"
            text = _FIBRE[fibre] + (" Put the meter's own fibre back on it." if back else "")
            self._fibre = ""
            self._operator.ask(Request(text, "fibre", fibre))
            self._fibre = fibre
        self.route = route

    def fibre_as_at_first(self) -> None:
        if self._optics.layout == "manual":
            self._fibre = ""
        elif self._fibre != "detector":
            self.lead("detector")

    def shut(self, *, at_once: bool = False) -> None:
        """Block the light: with the shutters, or without any, with the filters."""
        for index in self.shutters:
            self.set_shutter(index, False, at_once=at_once)
        if not self.shutters:
            self.move(self.darkest)

    def open_shutters(self) -> None:
        for index in self.shutters:
            self.set_shutter(index, True)

    def set_shutter(self, index: int, shutter_open: bool, *, at_once: bool = False) -> None:
        """Some shutters wear unless they rest between two moves. `at_once` is for making safe."""
        if self._open.pop(index, None) != shutter_open:
            was_open, moved_at_s = self._last_move.get(index, (None, -math.inf))
            if was_open != shutter_open and not at_once:
                rest_s = moved_at_s + self.spec(index).shutter_rest_s - self._clock.now_s()
                self._clock.sleep(max(rest_s, 0.0))
            try:
                self.attenuators[index].set_shutter_open(shutter_open)
            except BaseException:  # it may have moved all the same
                self._last_move[index] = None, self._clock.now_s()
                raise
            if was_open != shutter_open:
                self._last_move[index] = shutter_open, self._clock.now_s()
        self._open[index] = shutter_open

    def move(self, dials_db: Dials) -> None:
        """Every increase of attenuation comes before any decrease."""
        for index in sorted(
            range(len(dials_db)), key=lambda i: (self.dials_db[i] or 0.0) - dials_db[i]
        ):
            self.set_dial(index, dials_db[index])

    def set_dial(self, index: int, dial_db: float) -> None:
        """Infinity stands for its maximum."""
        spec = self.spec(index)
        most_db = spec.max_db - spec.min_db
        dial_db = most_db if dial_db == math.inf else dial_db
        if self.dials_db[index] != dial_db:
            self.dials_db[index] = None
            self._least_db[index] = min(self._least_db[index], dial_db)
            setting_db = spec.max_db if dial_db == most_db else spec.min_db + dial_db
            self.attenuators[index].set_attenuation_db(setting_db)
            self.dials_db[index] = dial_db


def _may_have_shutter(attenuator: Attenuator) -> bool:
    try:
        return attenuator.spec().has_shutter
    except Exception:  # making safe must go on, and will name the fault
        return True
