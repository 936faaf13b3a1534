"""The flags of every command that reads a table.

    @counts_flags
    def fit(file: Path, *, table: TableOptions, as_json: Json = False) -> None: ...

The command shows the flags in place of `table`, and receives them in it.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from labctl.files.tables.table_options import TableOptions

Command = Callable[..., None]


def _text(metavar: str, meaning: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=meaning)]


def _count(text: str) -> float:
    """Lets `1e8` through; `TableOptions` refuses what is not whole."""
    value = float(text)
    return int(value) if value.is_integer() else value


_ANY_TABLE = {
    "rows": _text("1-20,25", "Rows of the table to keep; 1 is the first row of numbers."),
    "columns": _text("NAME,3-7", "Columns to keep, by heading, start of heading or number."),
    "where": _text("NAME=0", "Keep the rows with this value in this column."),
    "sheet": _text("NAME", "Sheet of a workbook, or matrix of a .mat or .npz file."),
    "decimal": _text("point|comma", "The table's decimal mark, which settles 1,234."),
}
_COUNTS = {
    "clicks": _text("exact|cumulative", "The table counts exactly n clicks, or at least n."),
    "pulses": Annotated[
        int | None,
        typer.Option(parser=_count, metavar="N", help="Pulses per state, if the table lacks them."),
    ],
    "states_in": _text("rows|columns", "Where the table has its light states."),
    "has_mu": Annotated[
        bool | None,
        typer.Option("--has-mu/--no-mu", help="Whether a table without headings begins with mu."),
    ],
}
_CURVE = {"unit": _text("uA|ns|...", "Unit of the bias or time, if its heading gives none.")}


def counts_flags(command: Command) -> Command:
    """For a command that reads click counts."""
    return _with_flags(command, _ANY_TABLE | _COUNTS)


def curve_flags(command: Command) -> Command:
    """For a command that reads a bias curve or histograms."""
    return _with_flags(command, _ANY_TABLE | _CURVE)


def pulse_flags(command: Command) -> Command:
    """For a command that reads a value for each pulse."""
    return _with_flags(command, _ANY_TABLE | {"pulses": _COUNTS["pulses"]})


def _with_flags(command: Command, flags: dict[str, Any]) -> Command:
    @functools.wraps(command)
    def wrapper(*arguments: Any, **values: Any) -> None:
        table = TableOptions(**{name: values.pop(name, None) for name in flags})
        command(*arguments, table=table, **values)

    own = inspect.signature(command, eval_str=True).parameters.values()
    parameters = [parameter for parameter in own if parameter.name != "table"] + [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in flags.items()
    ]
    # Typer reads both.
    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
