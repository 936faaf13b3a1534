"""The units of pulses, so that files which differ in them can be sorted together."""

import re
from dataclasses import replace

from labctl.errors import InputError
from labctl.files.pulses.contents import Binned, Content, Plane, Traces, Values
from labctl.files.tables import headings

_PREFIXES = {"": 1.0, "m": 1e-3, "µ": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_BASES = {"v": "V", "a": "A", "s": "s", "vs": "Vs", "wb": "Vs", "c": "C"}
_UNIT = re.compile(r"([munpf]?)(vs|wb|v|a|s|c)")


def unit_named(text: str) -> str:
    """`mV` for `millivolts` or `mv`; empty for what labctl cannot convert."""
    found = _UNIT.fullmatch(re.sub("volts?", "v", "".join(headings.words(text))))
    return found[1].replace("u", "µ") + _BASES[found[2]] if found else ""


def unit_in(heading: str) -> str:
    """Of `Channel A (mV)`, `height_mV`, `CH1V` or `Volt`."""
    if inside := headings.bracketed(heading):
        return unit_named(inside)
    last = "".join(headings.words(heading)[-1:])
    # The A of `Channel A` is no ampere.
    return unit_named(last) if len(last) > 1 or last == "v" else ""


def in_unit(content: Content, unit: str, name: str) -> Content:
    if isinstance(content, Plane) or content.unit in ("", unit):
        return content
    (scale, base), (wanted_scale, wanted_base) = _parts(content.unit), _parts(unit)
    if base != wanted_base:
        raise InputError(
            f"{name} is in {content.unit}, and the other files or the cuts in {unit}. Give files "
            "of one quantity."
        )
    factor = scale / wanted_scale
    if isinstance(content, Values):
        return replace(content, values=factor * content.values, unit=unit)
    if isinstance(content, Binned):
        return replace(content, centres=factor * content.centres, unit=unit)
    traces: Traces = content
    return replace(
        traces, chunks=lambda: (factor * c.astype(float) for c in traces.chunks()), unit=unit
    )


def _parts(unit: str) -> tuple[float, str]:
    prefix = unit[0] if unit[0] in _PREFIXES else ""
    return _PREFIXES[prefix], unit.removeprefix(prefix)
