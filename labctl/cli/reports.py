"""The `report` and `watch` commands."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.common import Json, emit
from labctl.cli.table_flags import counts_flags
from labctl.files.table_options import TableOptions


@counts_flags
def report(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="A run or a counts table; several are compared."),
    ],
    *,
    out: Annotated[
        Path | None, typer.Option(help="The HTML file. It replaces only an earlier report.")
    ] = None,
    as_json: Json = False,
    table: TableOptions,
) -> None:
    """Write the HTML report of a run or a counts table, or compare several."""
    from labctl.api.reports import write_report

    emit(write_report(*files, out=out, table=table), as_json)


COMMANDS = (report,)
