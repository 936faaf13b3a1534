"""The steps that a campaign can list: labctl's own, and a lab's."""

import difflib
import re
from collections.abc import Callable
from importlib.metadata import entry_points

from labctl.bench.settings import Settings
from labctl.errors import InputError
from labctl.procedures import datasheet, source, sweep, thresholds
from labctl.procedures.step import Procedure, Step

_BUILT_IN = (*datasheet.STEPS, thresholds.STEP, sweep.STEP, *source.STEPS)
_STEPS = {step.name: step for step in _BUILT_IN}
_RESERVED = {*_STEPS, "campaign", "sittings", "log", "spoilt", "retaken", "plan", "imported"}


def step(name: str) -> Callable[[Procedure], Procedure]:
    """Make a function of a `Session` a step that `campaign.steps` can list as `name`.

    Thresholds and windows are set before it runs. Its records are stored under `name/`.
    """
    if name in _RESERVED or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        raise InputError(f"{name!r} is taken, or is not a plain lower-case name for a step.")

    def register(procedure: Procedure) -> Procedure:
        _STEPS[name] = Step(name, procedure, folder=name)
        return procedure

    return register


def steps_of(settings: Settings) -> list[Step]:
    """The campaign's steps in order, each checked against the limits."""
    ordered: list[Step] = []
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


def _find(name: str) -> Step:
    if name not in _STEPS:
        for entry in entry_points(group="labctl.steps", name=name):
            step(name)(entry.load())
    if name not in _STEPS:
        nearest = difflib.get_close_matches(name, _STEPS, 1, 0)[0]
        raise InputError(
            f"There is no step {name!r}. Did you mean {nearest}? "
            "For a step of your own, name its Python file with --plugin."
        )
    return _STEPS[name]
