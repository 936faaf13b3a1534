"""What a file of pulses can hold, and what a user can say about it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from labctl.analysis.classes.traces import Chunk
from labctl.detector import Array
from labctl.files.tables.table_options import TableOptions

HOLDS = ("values", "histogram", "histogram2d", "traces")
FEWEST_SAMPLES = 8


@dataclass(frozen=True)
class Choice:
    value: Sequence[str]
    counts: str | None
    mu_column: str | None
    holds: str | None
    table: TableOptions
    unit: str = ""
    """That of saved cuts, to which the files are converted."""
    samples: int | None = None
    """In each trace, if saved cuts are for traces."""


@dataclass(frozen=True, eq=False)
class Series:
    """One row of numbers that may be values, a histogram's counts or a trace."""

    name: str
    numbers: Array
    unit: str = ""
    axis: Array | None = None
    """The even times, bins or row numbers beside them."""
    axis_name: str = ""
    axis_unit: str = ""
    suggests: str | None = None
    """The one of `HOLDS` that its headings and its axis speak for."""
    source: str = ""
    """Which column it is, if it was chosen."""


@dataclass(frozen=True, eq=False)
class Values:
    names: Sequence[str]
    values: Array
    """[pulse, 1 or 2]"""
    mu: Array | None
    """Of each pulse."""
    unit: str = ""


@dataclass(frozen=True, eq=False)
class Binned:
    """One light's histogram."""

    name: str
    """Of the value."""
    label: str
    centres: Array
    counts: Array
    mu: float | None
    unit: str = ""
    """Of the centres."""


@dataclass(frozen=True, eq=False)
class Plane:
    counts: Array
    """[row, column]"""


@dataclass(frozen=True, eq=False)
class Traces:
    count: int
    samples: int
    chunks: Callable[[], Iterator[Chunk]]
    mu: Array | None = None
    """Of each trace."""
    from_scope: bool = False
    """Whether the file is one of an oscilloscope's many, and not a light of its own."""
    unit: str = ""
    layout: str = ""
    """Where the traces were found, if the file could have had them elsewhere."""


Content = Values | Binned | Plane | Traces


def in_memory(traces: Chunk, *, from_scope: bool, unit: str = "", layout: str = "") -> Traces:
    count, samples = traces.shape
    return Traces(count, samples, lambda: iter([traces]), None, from_scope, unit, layout)
