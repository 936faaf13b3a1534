"""Options and printing that the commands share. Importing this must stay quick."""

import json
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labctl.errors import InputError
from labctl.results import Notice, Result, Table

if TYPE_CHECKING:
    from rich.console import Console

_UNBROKEN = 24
"""A cell of up to this many characters stays on one line."""

Json = Annotated[bool, typer.Option("--json", help="Print one JSON document and nothing else.")]
BenchFile = Annotated[
    Path | None, typer.Option("--bench", help="Bench file. Without one: the simulated bench.")
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a setting; repeatable."),
]
Pixels = Annotated[
    int | None, typer.Option(help="Number of pixels, if there are more than thresholds.")
]
MuUncertainty = Annotated[
    float | None, typer.Option(help="Error that every mu shares, as a fraction.")
]
MuScatter = Annotated[
    float | None, typer.Option(help="Error that is new at each mu, as a fraction.")
]
RunFile = Annotated[Path, typer.Argument(metavar="RUN", help="A run file.")]


def console(*, stderr: bool = False) -> "Console":
    from rich.console import Console

    # No markup: a detector may be called "[red]". A pipe gets tables at their full width.
    stream = sys.stderr if stderr else sys.stdout
    width = None if stream.isatty() else 160
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, width=width)


def say(text: str) -> None:
    """A line of progress or advice, on standard error."""
    print(text, file=sys.stderr, flush=True)


def warn(warnings: Iterable[Notice]) -> None:
    for warning in warnings:
        say(f"Warning: {warning.message}")


def emit(result: Result, as_json: bool) -> None:
    """Print a result on standard output and its warnings on standard error."""
    if as_json:
        print(json.dumps(result.to_json(), indent=2, allow_nan=False))
    else:
        for table in result.tables():
            _draw(table)
    warn(result.warnings)


def numbers(text: str, flag: str) -> list[float]:
    """The values of a flag such as `--efficiencies 0.1,0.2`."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {text!r}.") from None


def _draw(table: Table) -> None:
    from rich import box
    from rich.table import Table as RichTable

    out = console()
    out.print(table.title, style="bold")
    for block in _blocks(table, out.width):
        roomy = sum(block.values()) + 2 * len(block) <= out.width
        drawn = RichTable(box=box.SIMPLE_HEAD, show_edge=False, padding=(0, int(roomy), 0, 0))
        drawn.show_header = any(table.columns)
        for index, width in block.items():
            drawn.add_column(table.columns[index], min_width=width, overflow="fold")
        for row in table.rows:
            drawn.add_row(*(row[index] for index in block))
        out.print(drawn)
    if table.note:
        out.print(table.note, style="dim")
    out.print()


def _blocks(table: Table, room: int) -> list[dict[int, int]]:
    """Columns that fit side by side, with their least widths: a broken number reads as another."""
    widths = [
        max(len(cell) if len(cell) <= _UNBROKEN else _UNBROKEN for cell in column)
        for column in zip(table.columns, *table.rows, strict=True)
    ]
    blocks = [{0: widths[0]}]
    for index, width in enumerate(widths[1:], 1):
        if len(blocks[-1]) > 1 and sum(w + 1 for w in (*blocks[-1].values(), width)) > room:
            blocks.append({0: widths[0]})
        blocks[-1][index] = width
    return blocks
