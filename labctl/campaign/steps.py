"""The measurements that there are: labctl's own, and a lab's."""

import difflib
import re
from collections.abc import Callable, Iterable, Mapping
from importlib.metadata import entry_points
from typing import Any

from labctl.bench.settings import Settings
from labctl.campaign.own_steps import Analysis, Draw, own_step
from labctl.errors import InputError
from labctl.measurements import (
    bias,
    imported,
    jitter,
    polarisation,
    rate,
    readout,
    recovery,
    source,
    sweep,
)
from labctl.measurements.measurement import Measurement, Procedure
from labctl.runs.run import Run

# In the order of a report.
_BUILT_IN = (
    bias.MEASUREMENT,
    polarisation.MEASUREMENT,
    recovery.MEASUREMENT,
    rate.MEASUREMENT,
    jitter.MEASUREMENT,
    sweep.MEASUREMENT,
    readout.RESULT,
    source.MEASUREMENT,
    readout.SET_UP,
    imported.MEASUREMENT,
)
_LABCTL = {measurement.name: measurement for measurement in _BUILT_IN}
_STEPS = dict(_LABCTL)
# Fixed by the first release: a lab's step may take the place of any that labctl has added since.
_RESERVED = {"bias", "polarisation", "recovery", "jitter", "sweep", "source", "thresholds"}
_RESERVED |= {"imported", "campaign", "sittings", "log", "spoilt", "retaken", "plan"}


def step(
    name: str,
    *,
    settings: type | None = None,
    analysis: Analysis | None = None,
    figures: Mapping[str, Draw] | None = None,
) -> Callable[[Procedure], Procedure]:
    """Make a function of a `Session` a step that `campaign.steps` can list as `name`.

    Thresholds and windows are set before it runs. Its records are stored under `name/`.

    Args:
        settings: A dataclass or a pydantic model, which becomes the campaign file's `[name]`.
        analysis: Takes the `Run`, and returns numbers, texts and arrays by name.
        figures: By name, functions that take Matplotlib axes and what `analysis` returned, or
            without one the `Run`. A docstring is the caption.
    """
    if name in _RESERVED or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise InputError(f"{name!r} is taken, or is not a plain lower-case name for a step.")
    taken = {section for m in _STEPS.values() if m.name != name for section in m.settings}
    if settings and (name in taken or name in Settings.model_fields or hasattr(Settings, name)):
        raise InputError(f"[{name}] is a section of labctl's settings. Name the step otherwise.")

    def register(procedure: Procedure) -> Procedure:
        _STEPS[name] = own_step(name, procedure, settings, analysis, figures or {})
        return procedure

    return register


def measurements(*names: str) -> dict[str, Measurement]:
    """All of them, once those of `names` that an installed package offers are loaded."""
    for name in names:
        for entry in entry_points(group="labctl.steps", name=name) if _is_free(name) else ():
            procedure = entry.load()
            if _is_free(name):  # it may have registered itself
                step(name)(procedure)
    return _STEPS


def _is_free(name: str) -> bool:
    return name not in _RESERVED and _STEPS.get(name) is _LABCTL.get(name)


def measurements_of(run: Run) -> dict[str, Measurement]:
    """Those that can read a run. A step of labctl's took its records only if it left settings."""
    known = dict(measurements(*run.settings.get("campaign", {}).get("steps", ())))
    for name in _LABCTL.keys() - _RESERVED:
        if _LABCTL[name].settings.keys() <= run.settings.keys():
            known[name] = _LABCTL[name]
        elif known[name] is _LABCTL[name]:
            del known[name]
    return known


def check_same_steps(run: Run) -> None:
    """Refuse to go on with another step that has the same name."""
    then = measurements_of(run)
    for name in run.settings["campaign"]["steps"]:
        if then.get(name) is not _STEPS.get(name):
            whose, way = ("labctl's", "Leave out") if name in then else ("a lab's", "Give")
            raise InputError(f"{run.path} was begun with {whose} own step {name}. {way} --plugin.")


def sections_for(sections: Mapping[str, Any]) -> dict[str, type]:
    """The measurements' sections of the settings; those of a lab's only where they are used."""
    listed = sections.get("campaign", {}).get("steps")
    names = (
        [name for name in listed if isinstance(name, str)]
        if isinstance(listed, list | tuple)
        else []
    )
    for name in names:
        _find(name)
    used = [m for m in _LABCTL.values() if m.name not in names or _STEPS[m.name] is m]
    used += [m for m in _STEPS.values() if m.folder and m.name in (*names, *sections)]
    return {name: kind for found in used for name, kind in found.settings.items()}


def twin_defaults(settings: Settings) -> dict[str, Any]:
    return {name: keys for m in _STEPS.values() for name, keys in m.on_twins(settings).items()}


def steps_of(settings: Settings) -> list[Measurement]:
    """The campaign's steps in order, each checked against the limits."""
    ordered: list[Measurement] = []
    for name in settings.campaign.steps:
        found = _find(name)
        if found.needs_thresholds and _STEPS["thresholds"] not in ordered:
            ordered.append(_STEPS["thresholds"])
        if found in ordered or (not found.needs_thresholds and _STEPS["thresholds"] in ordered):
            raise InputError(
                f"campaign.steps lists {name} twice or too late. What sets the working point or "
                "the thresholds comes before the steps that use them."
            )
        ordered.append(found)
    for found in ordered:
        found.check(settings)
    return ordered


def has_own_steps(names: Iterable[str]) -> bool:
    """Whether any of these steps is a lab's, and so unknown to a plain `labctl resume`."""
    return any(_STEPS.get(name) is not _LABCTL.get(name) for name in names)


def _find(name: str) -> Measurement:
    steps = {known: found for known, found in measurements(name).items() if found.run}
    if name not in steps:
        nearest = difflib.get_close_matches(name, steps, 1, 0)[0]
        raise InputError(
            f"There is no step {name!r}. Did you mean {nearest}? "
            "For a step of your own, name its Python file with --plugin."
        )
    return steps[name]
