"""Write the last section of docs/model.md anew, from the table of effects."""

import textwrap
from pathlib import Path

from labctl.effects.effect import Effect
from labctl.effects.table import EFFECTS

PAGE = Path(__file__).resolve().parents[2] / "docs" / "model.md"
LAST_WRITTEN_BY_HAND = "by `scripts/tools/model_page.py`.\n"
WIDTH = 118


def section(effect: Effect) -> str:
    paragraphs = [
        f"### `{effect.id}`",
        f"**Title:** {effect.title}. **Cause:** {effect.cause}",
        f"**Estimator:** {effect.estimator}",
        f"**`value`:** {effect.value}",
    ]
    rows = ["| Allowance | Where it comes from |", "|---|---|"]
    for each in effect.allowances:
        rows.append(
            f"| {each.value:g} {each.meaning} | {each.source[0].upper()}{each.source[1:]} |"
        )
    return "\n\n".join([*(textwrap.fill(text, WIDTH) for text in paragraphs), "\n".join(rows)])


def page() -> str:
    by_hand, mark, _ = PAGE.read_text(encoding="utf-8").partition(LAST_WRITTEN_BY_HAND)
    return by_hand + mark + "".join(f"\n{section(effect)}\n" for effect in EFFECTS)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
