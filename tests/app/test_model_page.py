"""docs/model.md says what the code does."""

import re
from importlib import import_module

from labctl.effects.effect import Allowance
from labctl.effects.table import EFFECTS
from scripts.tools.model_page import PAGE, page


def test_the_page_is_as_the_code_would_write_it():
    assert PAGE.read_text(encoding="utf-8") == page(), "Run scripts/tools/model_page.py."


def test_the_page_says_how_each_effect_enters():
    rows = re.findall(r"^\| `(\w+)` \|", PAGE.read_text(encoding="utf-8"), re.M)
    assert rows == [effect.id for effect in EFFECTS]


def test_each_effect_has_a_module_of_its_name_and_declares_all_its_allowances():
    for effect in EFFECTS:
        module = import_module(f"labctl.effects.{effect.id}")
        assert module.EFFECT is effect
        used = {value for value in vars(module).values() if isinstance(value, Allowance)}
        assert used == set(effect.allowances)
        assert all(re.match("derived|a convention|a judgement", each.source) for each in used)
