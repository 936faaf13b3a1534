"""Drivers by role and name.

A driver is a class that is built from `(options, context)`, where `options` is an instance of its
own `Options`. Other packages add one with an entry point `role.driver` in `labctl.drivers`.
"""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from pydantic import ValidationError

from labctl_drivers.context import Context
from labctl_drivers.errors import OptionError
from labctl_drivers.transports.locks import claim

_GROUP = "labctl.drivers"
_BUILT_IN = {
    "laser": {
        "pilas": "lasers.pilas:Pilas",
        "keysight33500": "lasers.keysight33500:Keysight33500",
        "manual": "lasers.manual:ManualLaser",
    },
    "attenuator": {
        "keysight": "attenuators.keysight:KeysightAttenuator",
        "hp8156a": "attenuators.hp8156a:Hp8156a",
        "jds_ha9": "attenuators.jds_ha9:JdsHa9",
        "exfo_fva3150": "attenuators.exfo_fva3150:ExfoFva3150",
        "oz_dd100": "attenuators.oz_dd100:OzDd100",
        "aq2200": "attenuators.yokogawa:YokogawaAttenuator",
    },
    "meter": {
        "thorlabs_pm100": "meters.thorlabs_pm100:ThorlabsPm100",
        "keysight": "meters.keysight:KeysightMeter",
        "aq2200": "meters.yokogawa:YokogawaMeter",
    },
    "tagger": {
        "id900": "taggers.id900:Id900",
        "swabian": "taggers.swabian:SwabianTagger",
    },
    "bias": {
        "sim928": "bias.sim928:Sim928",
        "gs200": "bias.gs200:Gs200",
        "websq": "bias.websq:WebSqBias",
        "quantum_opus": "bias.quantum_opus:QuantumOpus",
        "manual": "bias.manual:ManualBias",
    },
    "thermometer": {
        "lakeshore": "thermometers.lakeshore:LakeShore",
        "websq": "thermometers.websq:WebSqThermometer",
    },
    "switch": {
        "keysight": "switches.keysight:KeysightSwitch",
        "thorlabs_osw": "switches.thorlabs_osw:ThorlabsOsw",
    },
    "polarisation": {
        "hp11896a": "polarisation.hp11896a:Hp11896a",
        "thorlabs_mpc320": "polarisation.thorlabs_mpc320:ThorlabsMpc320",
        "manual": "polarisation.manual:ManualPolarisation",
    },
}


def check_options(role: str, driver: str, options: Mapping[str, object]) -> None:
    """Raise OptionError unless this is a valid bench entry. Touches no instrument."""
    _validate(role, driver, driver_class(role, driver), options)


def open_instrument(role: str, driver: str, options: Mapping[str, object], context: Context) -> Any:
    """Connect, and return an object with the role's protocol. Changes nothing on the instrument.

    It stays open, and locked against other users, until `context.cleanup` is closed.
    """
    kind = driver_class(role, driver)
    instrument = kind(_validate(role, driver, kind, options), context)
    who = instrument.identity()
    if not who.manual:
        # One instrument can have several addresses, and one module several slots.
        name = f"{who.maker} {who.model} {who.serial}"
        claim(context, f"{role} {name}", f"The {name}", shared=not context.emulated)
    return instrument


def driver_class(role: str, driver: str) -> Any:
    """The class behind a name, built in or from an entry point."""
    if role not in _BUILT_IN:
        raise OptionError(f"There is no role {role!r}. {_offer(role, _BUILT_IN)}")
    if driver in _BUILT_IN[role]:
        return EntryPoint(driver, f"labctl_drivers.{_BUILT_IN[role][driver]}", _GROUP).load()
    added = {
        point.name.removeprefix(f"{role}."): point
        for point in entry_points(group=_GROUP)
        if point.name.startswith(f"{role}.")
    }
    if driver not in added:
        known = [*_BUILT_IN[role], *added]
        raise OptionError(f"There is no {role} driver {driver!r}. {_offer(driver, known)}")
    try:
        return added[driver].load()
    except (ImportError, AttributeError) as error:
        raise OptionError(
            f"The {role} driver {driver!r} cannot be loaded from {added[driver].value} ({error}). "
            "Mend or reinstall the package that provides it."
        ) from error


def _validate(role: str, driver: str, kind: Any, options: Mapping[str, object]) -> Any:
    name = f"The {role} driver {driver!r}"
    known = kind.Options.model_fields
    for key in options:
        if key not in known:
            raise OptionError(f"{name} has no option {key!r}. {_offer(key, known)}")
    try:
        return kind.Options.model_validate(dict(options))
    except ValidationError as error:
        first = error.errors()[0]
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if not first["loc"]:
            raise OptionError(f"{name} cannot use these options: {reason}.") from None
        key = str(first["loc"][0])
        if first["type"] == "missing":
            raise OptionError(f"{name} needs the option {key!r}. Add it to the entry.") from None
        raise OptionError(f"{name} cannot use {key} = {options[key]!r}: {reason}.") from None


def _offer(name: str, known: Iterable[str]) -> str:
    names = sorted(known)
    if not names:
        return "It takes none."
    nearest = get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(names)}."
