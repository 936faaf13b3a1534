"""What a series' member and its file are called, from the values that set it apart."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

_UNITS = {"ua": "µA", "nm": "nm", "hz": "Hz", "s": "s", "ns": "ns", "v": "V", "db": "dB", "k": "K"}


def unit_of(key: str) -> str:
    return "" if "_per_" in key or "_" not in key else _UNITS.get(key.rpartition("_")[2], "")


def value_text(key: str, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if unit_of(key) == "Hz" and value >= 1e5:
        return f"{value / 1e6:.9g} MHz"
    return f"{value:.9g} {unit_of(key)}".rstrip()


def member_name(place: str, varied: Sequence[str], values: Mapping[str, Any]) -> str:
    """`place` is such as 2/5."""
    return f"{place} ({', '.join(value_text(key, values[key]) for key in varied)})"


def member_file(number: str, varied: Sequence[str], values: Mapping[str, Any]) -> str:
    text = "-".join(value_text(key, values[key]) for key in varied).replace("µ", "u")
    slug = re.sub(r"[^A-Za-z0-9.]+", "-", text)[:60].strip("-.")
    return f"{number}-{slug}.h5" if slug else f"{number}.h5"
