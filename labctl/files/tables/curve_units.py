"""The units of a curve's columns, from their headings."""

import re

import numpy as np

from labctl.errors import InputError
from labctl.files.tables import headings
from labctl.files.tables.grid import Column, Floats, Grid
from labctl.results import Notice

# A program that cannot write µ leaves `time_?s`, which is not in seconds.
_LOST_PREFIX = re.compile(r"[?\ufffd][sA]\b")
_RATE_UNIT = re.compile(
    r"\b((x 10+|(x )?(1 e|10) \d+) (cps|hz)|[kmg]?(cps|hz)|cpm|[km]c s|([km] ?)?(counts|cts) per s"
    r"|[km] ?(counts|cts)|(counts|cts) (ms|us|min|h)$|per .*|\d+ [mu]?s)\b"
)
_PER_SECOND = re.compile(
    r"([km]?) ?(?:1|c|cts|counts?|#? ?clicks|#)? ?(?:/ ?s(?:ec)?|s\^?[-−]1|per s|(?<=c )s)"
)
_NO_RATE_UNIT = re.compile(r"#? ?(counts|cts|clicks|events|photons)?|dark|light|a|-")
_VOLTS = {"v": 1.0, "volt": 1.0, "volts": 1.0, "mv": 1e-3, "uv": 1e-6}
_SAYS_VOLTS = re.compile(r"(?i)(bias|source)\W{0,3}([(\[]m?V[)\]]|volt)|\bV_?bias|\bbias_m?V\b")
_CHOICES = {"bias": "A, mA, uA, nA, V or mV", "time": "s, ms, us, ns or ps"}


def unit_of(column: Column, quantity: str) -> str:
    """The unit in brackets, or the word of the heading that is a unit."""
    heading = headings.unlabelled(column.heading)
    if inside := headings.bracketed(heading):
        return " ".join(headings.words(inside)) if re.fullmatch(r"[\w ]+", inside) else inside
    words = headings.words(heading)
    if quantity == "rate":
        found = _RATE_UNIT.search(" ".join(words))
        return found[0] if found else ""
    if _LOST_PREFIX.search(heading):
        return ""
    known = (*headings.SCALES[quantity], *_VOLTS)
    voltage = re.search(r"^[vu] ?(bias|b\b|source|src|set)|voltage", " ".join(words))
    return next((w for w in reversed(words[1:]) if w in known), "voltage" if voltage else "")


def is_voltage(column: Column) -> bool:
    return unit_of(column, "bias") in (*_VOLTS, "voltage")


def bias_ua(
    grid: Grid, column: Column, given: str | None, resistance_ohm: float | None
) -> tuple[Floats, tuple[Notice, ...]]:
    scales, where = headings.SCALES["bias"], f"{grid.name}, {column.place}"
    unit, values = _unit_and_values(grid, column, "bias", given, scales | _VOLTS)
    if unit in scales:
        if resistance_ohm is not None:
            raise InputError(f"{where} is a current already. Drop --resistance-ohm.")
        return values * scales[unit], ()
    if resistance_ohm is not None:
        assumed = () if unit in _VOLTS else _assumed(where, "V")
        return values * _VOLTS.get(unit, 1.0) * 1e6 / resistance_ohm, assumed
    if unit:
        stated = [text for text in grid.preamble if re.search(r"(?i)resist|ohm|Ω", text)]
        raise InputError(
            f"{where} is in volts. Convert it to µA, or give the resistor that sets the current "
            "with --resistance-ohm."
            + "".join(f" The file says {text[:80]!r}." for text in stated[:1])
        )

    largest = np.abs(values).max()
    # Nanowires take from about one to a few hundred µA; a thousandth of that is no bias at all.
    if any(map(_SAYS_VOLTS.search, grid.preamble)) or not (largest < 5e-4 or 0.5 <= largest <= 500):
        raise InputError(
            f"{where} has no unit. Give it with --unit: A, mA, uA or nA. If it is in volts, give "
            "--resistance-ohm."
        )
    return values * (1e6 if largest < 5e-4 else 1), _assumed(where, "A" if largest < 5e-4 else "uA")


def time_ps(
    grid: Grid, column: Column, given: str | None, bin_ps: float | None
) -> tuple[Floats, tuple[Notice, ...]]:
    scales, where = headings.SCALES["time"], f"{grid.name}, {column.place}"
    unit, values = _unit_and_values(grid, column, "time", given, scales)
    # Daisy, the program of qutools' taggers, heads its columns X and Y, and has their units above.
    stated = (
        re.fullmatch(r"(?i)(?:x|time)[-_ ]?units?\W+(\w+)\W*", text) for text in grid.preamble
    )
    unit = unit or next(("".join(headings.words(each[1])) for each in stated if each), "")
    if unit in scales:
        return values * scales[unit], ()
    step = np.median(np.abs(np.diff(values)))
    for scale in scales.values():
        if bin_ps and abs(step * scale / bin_ps - 1) < 0.01:
            return values * scale, ()
    if column.heading or bin_ps or np.ptp(values) < len(values) / 2 - 1:
        numbers = " If it numbers the bins, give their width with --bin-ps." * bool(step == 1)
        raise InputError(f"{where} has no unit. Give it with --unit: {_CHOICES['time']}.{numbers}")
    return values, _assumed(where, "ps")


def rate_cps(grid: Grid, column: Column, *, may_be_net: bool = False) -> Floats:
    """A rate from which dark counts were subtracted scatters about 0 where there is no signal."""
    unit = unit_of(column, "rate")
    if per_second := _PER_SECOND.fullmatch(unit):
        unit = f"{per_second[1]}cps"
    elif "mHz" in column.heading:  # not MHz, though headings are read in any case
        unit = "mHz"
    if unit not in headings.SCALES["rate"] and not _NO_RATE_UNIT.fullmatch(unit):
        raise InputError(
            f"{grid.name}, {column.place} is in {unit!r}, but labctl needs a count rate. Convert "
            "it to cps, Hz, kHz or MHz, and head it so. If that is no unit, end the heading with "
            "one, as in (cps)."
        )
    values = grid.numbers(column)
    good = values >= 0
    if may_be_net and not good.all():
        # Amid high rates, a negative one is a script's mark for a failed reading.
        around = np.pad(values, 1, constant_values=np.inf)
        low = np.minimum(around[:-2], around[2:]) < 0.5 * values.max()
        good |= low & (values > -values.max())
    grid.require(column, good, ", but a count rate is not negative. Give raw rates.")
    return values * headings.SCALES["rate"].get(unit, 1.0)


def _unit_and_values(
    grid: Grid, column: Column, quantity: str, given: str | None, scales: dict[str, float]
) -> tuple[str, Floats]:
    unit, where = unit_of(column, quantity), f"{grid.name}, {column.place}"
    if given is not None:
        wanted = "".join(headings.words(given))
        if wanted not in scales:
            raise InputError(f"--unit is {_CHOICES[quantity]} here, not {given!r}.")
        same = (scales.get(unit), unit in _VOLTS) == (scales[wanted], wanted in _VOLTS)
        if unit and not same and not (unit == "voltage" and wanted in _VOLTS):
            raise InputError(f"{where} is in {unit}, not {given}. Drop --unit or mend the heading.")
        unit = wanted
    if unit and unit not in scales and (unit, quantity) != ("voltage", "bias"):
        raise InputError(
            f"{where} is in {unit!r}. Convert it to {_CHOICES[quantity]}, and head it so."
        )
    return unit, grid.numbers(column)


def _assumed(where: str, unit: str) -> tuple[Notice]:
    message = f"{where} has no unit, and was read in {unit}. Confirm or change that with --unit."
    return (Notice("assumed_unit", message),)
