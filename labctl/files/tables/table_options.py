"""What a user can say about a table. Importing this must stay quick."""

from dataclasses import dataclass
from typing import Literal

from labctl.errors import InputError

_CHOICES = {
    "decimal": ("point", "comma"),
    "clicks": ("exact", "cumulative"),
    "states_in": ("rows", "columns"),
}


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """Picks data from a table, or settles what the file leaves open. Most files need none.

    Each field is also a flag: `states_in="columns"` is `--states-in columns`.
    """

    rows: str | None = None
    """Rows to keep, such as `1-20,25,30-`. Row 1 is the first row of numbers."""
    columns: str | None = None
    """Columns to keep, by heading, start of heading or number from 1: `mu,3-7`."""
    sheet: str | None = None
    """The sheet of a workbook, by name or number from 1; or one array of a .mat or .npz file."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, which settles `1,234`."""
    clicks: Literal["exact", "cumulative"] | None = None
    """Whether counts are of exactly n clicks, or of at least n."""
    pulses: int | None = None
    """Pulses in each light state, for probabilities or cumulative counts that lack them."""
    states_in: Literal["rows", "columns"] | None = None
    """Whether each light state has a row or a column."""
    has_mu: bool | None = None
    """Whether each state of a table without headings begins with μ."""
    unit: str | None = None
    """The unit of a curve's bias or time, if its heading gives none: `uA`, `ns`."""
    where: str | None = None
    """Keeps the rows that have this value in this column: `CHANNEL=0`."""

    def condition(self) -> tuple[str, str]:
        """The column and the value of `where`."""
        column, _, value = (self.where or "").rpartition("=")
        return column.strip(), value.strip()

    def __post_init__(self) -> None:
        if self.where is not None and not all(self.condition()):
            raise InputError(f"--where is a column and a value, as CHANNEL=0, not {self.where!r}.")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in (None, *choices):
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} is {' or '.join(choices)}, not {value!r}.")
        if self.pulses is not None and not (1 <= self.pulses <= 2**53 and self.pulses % 1 == 0):
            raise InputError(f"--pulses is a whole number from 1 to 9e15, not {self.pulses}.")
