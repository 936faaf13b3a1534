"""The settings that instruments write above, between and beside their numbers."""

import re
from collections.abc import Sequence

from labctl.files.tables.cells import Line
from labctl.files.tables.numbers import is_number

SETTING = re.compile(r"\[[^\[\]]+\]|[^\W\d][^:=,;\t|]{0,60}[:=].*")
"""`[section]`, `name: value` or `name=value`."""


def stated(preamble: Sequence[str], names: str) -> str | None:
    """The first word after a setting whose name fits the pattern `names`."""
    pattern = re.compile(rf"(?i)(?:^|\d )(?:{names})[\s:=,;]+([^\s,;]+)")
    return next((found[1] for text in preamble if (found := pattern.search(text))), None)


def is_one_column(sample: Sequence[str]) -> bool:
    """Whether the lines are single numbers with settings among them, as a digitiser logs them."""
    others = [text.strip() for text in sample if not SETTING.fullmatch(text.strip())]
    # `4,120` and `4 120` may be two numbers.
    numbers = sum(is_number(text) and not re.search("[, ]", text) for text in others)
    return len(sample) - len(others) > 1 and numbers > max(0.8 * len(others), 8)


def is_named_setting(line: Line) -> bool:
    """`XInc:,2e-9`. A colon shows that the first cell is no heading, and no damaged number."""
    return line.comment is None and str(line.cells[0]).endswith((":", "="))
