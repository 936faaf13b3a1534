"""Which models there are, how each is linked, and the bench entry that reaches it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

from labctl_drivers.emulators import attenuators, bias, keysight, lasers, routing, websq
from labctl_drivers.emulators.device import Device, Stage
from labctl_drivers.emulators.id900 import TimeController
from labctl_drivers.emulators.lakeshore import LakeShore
from labctl_drivers.emulators.meters import Pm100
from labctl_drivers.emulators.quantum_opus import AmpSim
from labctl_drivers.emulators.swabian_hardware import Hardware
from labctl_drivers.emulators.yokogawa import Aq2212
from labctl_drivers.twins.simulation import MOST_ATTENUATORS


@dataclass(frozen=True)
class Box:
    driver: str
    link: Literal["visa", "serial", "zeromq", "library"]
    build: Callable[[Stage, str, str], Device]
    """From the stage, the section and the serial number."""
    options: Mapping[str, object] = field(default_factory=dict)
    shared: bool = False
    """All sections with this driver are served by one box."""


@dataclass(frozen=True)
class Plugin:
    """A module of a Keysight frame. An N77xx is a frame of its own."""

    build: type[keysight.Module]
    options: Mapping[str, object] = field(default_factory=dict)


def _time_controller(model: str, dialect: str) -> Box:
    return Box("id900", "zeromq", partial(TimeController, model=model, dialect=dialect))


def _lake_shore(model: str, link: Literal["visa", "serial"], first_input: str | int) -> Box:
    return Box("lakeshore", link, partial(LakeShore, model=model), {"input": first_input})


def _aq2200(**options: float) -> Box:
    return Box("aq2200", "visa", Aq2212, options, shared=True)


_AVERAGING = {"averaging_s": 0.01}
_METERS: dict[str, Box | Plugin] = {
    **{
        name: Box("thorlabs_pm100", "visa", partial(Pm100, model=name.upper()), _AVERAGING)
        for name in ("pm100d", "pm100usb", "pm400")
    },
    **{
        f"{name}_ge": Box(
            "thorlabs_pm100", "visa", partial(Pm100, model=name.upper(), material="Ge")
        )
        for name in ("pm100d", "pm400")
    },
    "81635a": Plugin(keysight.Sensor, _AVERAGING),
    "n7744a": Plugin(keysight.Sensor, _AVERAGING),
    "aq2200_211": _aq2200(**_AVERAGING),
}
CATALOGUE: dict[str, dict[str, Box | Plugin]] = {
    "laser": {
        "pilas": Box("pilas", "serial", lasers.Pilas),
        "33522b": Box("keysight33500", "visa", partial(lasers.Generator, model="33522B")),
        "33622a": Box("keysight33500", "visa", partial(lasers.Generator, model="33622A")),
    },
    "attenuator": {
        "81571a": Plugin(keysight.Attenuator),
        "n7764a": Plugin(keysight.Attenuator),
        "hp8156a": Box("hp8156a", "visa", attenuators.Hp8156a),
        "ha9_native": Box("jds_ha9", "serial", attenuators.Ha9Native, {"command_set": "native"}),
        "ha9_scpi": Box("jds_ha9", "visa", attenuators.Ha9Scpi, {"command_set": "scpi"}),
        "fva3150": Box("exfo_fva3150", "visa", attenuators.Fva3150, {"settle_s": 0.2}),
        "dd100": Box("oz_dd100", "serial", attenuators.Dd100),
        "aq2200_311": _aq2200(),
        "aq2200_331": _aq2200(),
        "aq2200_332": _aq2200(),
        "aq2200_342": _aq2200(),
    },
    "meter": _METERS,
    "monitor": _METERS,
    "tagger": {
        "id900": _time_controller("ID900", "C"),
        "id900_a": _time_controller("ID900", "A"),
        "id900_b": _time_controller("ID900", "B"),
        "id1000": _time_controller("ID1000", "C"),
        "swabian": Box("swabian", "library", partial(Hardware, model="Ultra")),
        "swabian_20": Box("swabian", "library", partial(Hardware, model="20")),
        "swabian_x": Box("swabian", "library", partial(Hardware, model="X")),
    },
    "bias": {
        "sim928": Box(
            "sim928",
            "serial",
            bias.Sim900,
            {"slot": bias.SIM928_SLOT, "resistance_ohm": bias.SERIES_OHM},
        ),
        "gs200": Box("gs200", "visa", bias.Gs200),
        "websq": Box("websq", "visa", websq.WebSq, {"channel": websq.CHANNEL}, shared=True),
        "quantum_opus": Box(
            "quantum_opus",
            "serial",
            partial(bias.Sim900, module=AmpSim),
            {"slot": bias.SIM928_SLOT},
        ),
    },
    "thermometer": {
        "lakeshore336": _lake_shore("336", "visa", "A"),
        "lakeshore335": _lake_shore("335", "serial", "A"),
        "lakeshore218": _lake_shore("218S", "serial", 1),
        "websq": Box("websq", "visa", websq.WebSq, shared=True),
    },
    "switch": {
        "81591b": Plugin(keysight.Switch),
        "81595b": Plugin(keysight.FourWaySwitch, {"ports": 4}),
        "osw22": Box("thorlabs_osw", "serial", routing.Osw),
    },
    "polarisation": {
        "hp11896a": Box("hp11896a", "visa", routing.Hp11896a),
        "mpc320": Box("thorlabs_mpc320", "serial", routing.Mpc320),
    },
}
SECTIONS = (
    *("laser", "attenuator1", "attenuator2", "attenuator3", "meter", "monitor"),
    *("tagger", "bias", "switch", "polarisation", "thermometer"),
    *(f"attenuator{number}" for number in range(4, MOST_ATTENUATORS + 1)),
)
MODELS = {role: tuple(models) for role, models in CATALOGUE.items()}
DEFAULT_MODELS = {
    "laser": "pilas",
    "attenuator1": "81571a",
    "attenuator2": "81571a",
    "attenuator3": "81571a",
    "meter": "pm100d",
    "tagger": "id900",
    "bias": "sim928",
}
