"""The `classify` command."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.cli.common import Json, MuScatter, MuUncertainty, emit, numbers, say
from labctl.cli.curves import new_figure
from labctl.cli.table_flags import pulse_flags
from labctl.files.tables.table_options import TableOptions


@pulse_flags
def classify(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Tables, arrays or waveforms.")
    ],
    *,
    value: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="One or two columns; for traces height, area or pc1."),
    ] = None,
    counts: Annotated[
        str | None, typer.Option(metavar="NAME", help="Columns of a histogram's counts.")
    ] = None,
    holds: Annotated[
        str | None,
        typer.Option(metavar="KIND", help="values, histogram, histogram2d or traces, if unclear."),
    ] = None,
    first: Annotated[
        int | None, typer.Option(metavar="0|1", help="The photon number of the first peak.")
    ] = None,
    descending: Annotated[
        bool | None,
        typer.Option("--descending/--ascending", help="More photons give smaller values."),
    ] = None,
    mu: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B,...", help="Each file's mean photon number; then it fits."),
    ] = None,
    mu_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="The column that holds mu instead.")
    ] = None,
    model: Annotated[
        str, typer.Option(metavar="pixels|loss", help="The detector to fit.")
    ] = "pixels",
    pixels: Annotated[
        int | None, typer.Option(help="Number of pixels, if there are more than classes.")
    ] = None,
    mu_uncertainty: MuUncertainty = None,
    mu_scatter: MuScatter = None,
    cuts: Annotated[Path | None, typer.Option(help="Apply these saved cuts.")] = None,
    save_cuts: Annotated[Path | None, typer.Option(help="Save the cuts here.")] = None,
    out: Annotated[Path | None, typer.Option(help="Write the counts table here.")] = None,
    figure: Annotated[
        Path | None, typer.Option(help=".png, .pdf or .svg. Without it: a new PNG in this folder.")
    ] = None,
    as_json: Json = False,
    table: TableOptions,
) -> None:
    """Sort pulses by photon number, from their heights, areas, edge times or traces."""
    from labctl.api import classifying

    result = classifying.classify(
        files,
        value=value,
        counts=counts,
        holds=holds,
        first=first,
        descending=descending,
        mu=numbers(",".join(mu), "--mu") if mu else None,
        mu_column=mu_column,
        model=model,
        pixels=pixels,
        mu_uncertainty=mu_uncertainty,
        mu_scatter=mu_scatter,
        cuts=cuts,
        save_cuts=save_cuts,
        out=out,
        figure=figure or new_figure(f"{files[0].stem}-classes"),
        table=table,
    )
    emit(result, as_json)
    for name, path in {"Figure": result.figure, "Cuts": save_cuts, "Counts table": out}.items():
        if path is not None:
            say(f"{name}: {path}")


COMMANDS = (classify,)
