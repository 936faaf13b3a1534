from pathlib import Path

import pytest

from labctl.limits import LIMITS


@pytest.mark.parametrize("name", LIMITS)
def test_each_limit_is_in_the_manual(name):
    page = Path(__file__).parents[2] / "docs" / "import-export.md"
    rows = page.read_text(encoding="utf-8").lower().splitlines()
    assert any(
        row.startswith(f"| {name.lower()}") and f" {LIMITS[name]:,} |" in row for row in rows
    )
