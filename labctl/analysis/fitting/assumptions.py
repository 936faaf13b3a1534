"""What a fit takes for granted if its counts bring no evidence of their bench."""

from collections.abc import Collection

_ASSUMED = {
    "pulse_energy": "pulses of equal energy (--g2)",
    "light_between_pulses": "no light between them (--light-between)",
    "windows": "no lost tags (--tags-lost)",
}


def assumptions(stated: Collection[str] = ()) -> str:
    """`stated` has the ids of the effects whose size the user gave."""
    assumed = [text for effect_id, text in _ASSUMED.items() if effect_id not in stated]
    listed = ", ".join([*assumed, "no drift"])
    return f"The errors assume {listed}, and every pulse in its right class."
