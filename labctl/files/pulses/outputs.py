"""The files that `classify` writes replace only its own earlier ones."""

from pathlib import Path

from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.pulses.cuts_file import is_cuts_file
from labctl.results import Notice

CORRECTED = Notice(
    "corrected_counts",
    "These counts were corrected for the overlap of their classes. Errors that are taken from "
    "them leave that correction's out; `labctl classify --mu` includes it.",
)


def check_outputs(
    inputs: list[Path], save_cuts: StrPath | None, out: StrPath | None, figure: StrPath | None
) -> None:
    def is_our_table(path: Path) -> bool:
        with path.open("rb") as file:
            return CORRECTED.code.encode() in file.readline(10_000)

    if figure is not None and Path(figure).suffix.lower() not in (".pdf", ".svg", ".png"):
        raise InputError(f"{figure} cannot hold a figure. End its name in .pdf, .svg or .png.")
    taken = {path.resolve() for path in inputs}
    outputs = (save_cuts, is_cuts_file), (out, is_our_table), (figure, Path.is_file)
    for path, is_ours in [(Path(name), test) for name, test in outputs if name is not None]:
        free = not path.exists() or (path.is_file() and (not path.stat().st_size or is_ours(path)))
        if path.resolve() in taken or not free:
            raise InputError(f"{path} holds something else, and stays. Choose another name.")
        taken.add(path.resolve())
