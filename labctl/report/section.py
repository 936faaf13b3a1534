"""The pieces of a report. The page, the live page and `export` each draw them their own way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from matplotlib.figure import Figure

from labctl.results import Table


@dataclass(frozen=True)
class Plot:
    name: str
    """A plain word that can be a file's name: `staircase`."""
    caption: str
    draw: Callable[[Figure], None]
    """Fills an empty figure, whose size, style and SIMULATED mark the caller sees to."""
    aspect: float = 0.62
    """Height over width."""


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Table | Plot | str]
    """A text is a paragraph."""
