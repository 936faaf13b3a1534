"""The `labctl` command: the list of commands, and errors turned into exit statuses."""

import json
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from labctl.bench.signals import catching_signals, obey_signals
from labctl.cli import (
    bench,
    campaigns,
    classify,
    curves,
    exchange,
    fitting,
    monitor,
    planning,
    reports,
    statistics,
)
from labctl.cli.common import prepare_streams, say
from labctl.disk import HELD_ADVICE, expand, wait_for
from labctl.errors import InputError, LabctlError
from labctl.version import __version__
from labctl.waiting import showing_work
from labctl_drivers.errors import InstrumentError, OptionError

app = typer.Typer(
    help="Characterise a photon-number-resolving detector.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _finding_files(command: Callable[..., None]) -> Callable[..., None]:
    """Expand the wildcards in every list of paths, and wait for files held for a moment."""

    @wraps(command)
    def call(**arguments: Any) -> None:
        for name, value in arguments.items():
            if isinstance(value, Path):
                wait_for([value])
            elif value and isinstance(value, list) and isinstance(value[0], Path):
                arguments[name] = [found for path in value for found in expand(path)]
                wait_for(arguments[name])
        command(**arguments)

    return call


for command in (
    *campaigns.COMMANDS,
    *bench.COMMANDS,
    *monitor.COMMANDS,
    *fitting.COMMANDS,
    *statistics.COMMANDS,
    *planning.COMMANDS,
    *curves.COMMANDS,
    *classify.COMMANDS,
    *reports.COMMANDS,
    *exchange.COMMANDS,
):
    app.command(command.__name__.rstrip("_"))(_finding_files(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"labctl {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
    verbose: Annotated[
        bool, typer.Option("--verbose", help="Show a traceback with an error.")
    ] = False,
    trace: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write down every message to and from the instruments."),
    ] = None,
) -> None:
    if context.invoked_subcommand == "safe":  # which may well put it right
        context.call_on_close(_tell_of_unsafe_benches)
    else:
        _tell_of_unsafe_benches()
    if trace:
        from labctl.api import tracing

        context.with_resource(tracing.trace(trace))


def _tell_of_unsafe_benches() -> None:
    from labctl.bench import open_notes

    for text in open_notes.reminders():
        say(text)


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    prepare_streams()
    # Held until the last word is out: a second Ctrl-C must not swallow a warning about safety.
    with catching_signals() as signals, showing_work():
        try:
            _dispatch(arguments)
        except (Exception, KeyboardInterrupt) as error:
            signals.hold = True
            with suppress(OSError):  # the terminal may be gone
                _tell(error, verbose="--verbose" in arguments, as_json="--json" in arguments)
            sys.exit(_exit_status(error))


def _dispatch(arguments: list[str]) -> None:
    try:
        # --verbose and --trace are welcome before and after the command's name.
        app(_trace_first([word for word in arguments if word != "--verbose"]), prog_name="labctl")
    except SystemExit as leaving:
        # Typer turns any KeyboardInterrupt into status 130, and drops what it has to say.
        cause: BaseException | None = leaving
        while cause and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__context__
        if cause is None:
            obey_signals()  # one that was swallowed must not end in success
        raise cause or leaving from None


def _trace_first(words: list[str]) -> list[str]:
    for start, word in enumerate(words):
        if word.partition("=")[0] == "--trace":
            end = start + 1 + (word == "--trace")
            if end > len(words) or words[end - 1].removeprefix(word).startswith("-"):
                raise InputError("--trace needs the name of a file to write.")
            return [*words[start:end], *words[:start], *words[end:]]
    return words


def _tell(error: BaseException, *, verbose: bool, as_json: bool) -> None:
    if verbose:
        traceback.print_exception(error)
    text = "\n".join([_sentence(error), *getattr(error, "__notes__", [])])
    say(f"Error: {text}" if isinstance(error, Exception) else text)
    if as_json:
        print(json.dumps({"error": text}))


def _exit_status(error: BaseException) -> int:
    if isinstance(error, KeyboardInterrupt):
        return int(getattr(error, "exit_status", 130))
    return 2 if isinstance(error, InputError | OptionError | OSError) else 1


def _sentence(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return str(error) or "Stopped."
    if isinstance(error, LabctlError | InstrumentError):
        return str(error)
    if isinstance(error, OSError):
        text = f"{error.filename or 'A file'} cannot be used: {error.strerror or error}."
        return f"{text} {HELD_ADVICE}" if isinstance(error, PermissionError) else text
    return f"Something unforeseen happened: {error!r}. Run again with --verbose to see where."
