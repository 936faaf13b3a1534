"""Saved cuts: how a pulse becomes a value, the peaks of that value, and the cuts between them."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from labctl.analysis.classes.cuts import Cuts
from labctl.analysis.classes.ladder import Ladder
from labctl.analysis.classes.traces import Filters
from labctl.detector import Array
from labctl.disk import write_text
from labctl.errors import InputError
from labctl.files.text import decode
from labctl.limits import check_limit
from labctl.results import plain
from labctl.version import __version__

FORMAT, VERSION = "labctl cuts", 1

_WAY_OUT = "Make one with `labctl classify FILE --save-cuts cuts.json`."


@dataclass(frozen=True, eq=False)
class SavedCuts:
    cuts: Cuts
    value: str
    """The name of what is cut."""
    names: list[str]
    """The columns or arrays that were chosen, if any."""
    line: Array | None
    filters: Filters | None
    unit: str = ""
    """Of the files that the cuts were found in, if those gave one."""


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class _Ladder(_Strict):
    origin: float
    step: float
    short_tails: bool
    parameters: list[list[float]]
    root: list[list[float]]
    hump: tuple[list[float], list[Annotated[float, Field(gt=0)]]]
    edges: Annotated[list[float], Field(min_length=3, max_length=20_000)]


class _Filters(_Strict):
    weights: list[tuple[float]]
    negative: bool
    rail: float | None
    grid_step: Annotated[float, Field(ge=0)] = 0.0


class _Document(_Strict):
    format: Literal["labctl cuts"]
    value: str
    names: list[str]
    levels: list[Annotated[int, Field(ge=0, le=1000)]]
    cuts: Annotated[list[float], Field(min_length=1)]
    line: tuple[float, float] | None
    filters: _Filters | None
    peaks: _Ladder
    unit: str = ""


def write_cuts(path: Path, saved: SavedCuts) -> None:
    entries = {"format": FORMAT, "format_version": VERSION, "labctl_version": __version__} | {
        "value": saved.value,
        "names": saved.names,
        "unit": saved.unit,
        "levels": saved.cuts.levels,
        "cuts": saved.cuts.values,
        "line": saved.line,
        "filters": saved.filters,
        "peaks": {name: getattr(saved.cuts.ladder, name) for name in _Ladder.model_fields},
    }
    lines = (f"  {json.dumps(k)}: {json.dumps(plain(v))}" for k, v in entries.items())
    write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")


def is_cuts_file(path: Path) -> bool:
    with path.open("rb") as file:
        return json.dumps(FORMAT).encode() in file.read(200).replace(b"\0", b"")


def read_cuts(path: Path) -> SavedCuts:
    check_limit("bytes in a table", path.stat().st_size)
    text = decode(path.read_bytes(), path.name)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a file of cuts, or its JSON is damaged. {_WAY_OUT}")
    if (version := document.get("format_version")) != VERSION:
        raise InputError(
            f"{path} has format version {version!r:.20}, and this labctl reads version {VERSION}. "
            "Update labctl, or find the cuts again."
        )
    try:
        return _saved(_Document.model_validate_json(text))
    except ValidationError as error:
        first = error.errors()[0]
        fault = f"{'.'.join(map(str, first['loc']))}: {first['msg']}."
    except ValueError:
        fault = "Its cuts, classes and peaks do not match, or are out of order."
    raise InputError(f"The file of cuts {path} is damaged. {fault} {_WAY_OUT}")


def _filters(stored: _Filters) -> Filters:
    return Filters(np.array(stored.weights), stored.negative, stored.rail, stored.grid_step)


def _saved(stored: _Document) -> SavedCuts:
    peaks, values, filters = stored.peaks, np.array(stored.cuts), stored.filters
    parameters, root = np.array(peaks.parameters), np.array(peaks.root)
    hump, edges = np.array(peaks.hump), np.array(peaks.edges)
    ladder = Ladder(peaks.origin, peaks.step, parameters, root, hump, edges, peaks.short_tails)
    kinds, size = ladder.parameters.shape
    rising = np.concatenate([np.diff(values) * peaks.step, np.diff(edges), np.diff(stored.levels)])
    fits = kinds in (3, 5) and ladder.root.shape == (kinds * size,) * 2 and peaks.step
    if not (fits and len(values) + 1 == len(stored.levels) <= size and (rising > 0).all()):
        raise ValueError
    return SavedCuts(
        Cuts(ladder, values, tuple(stored.levels)),
        stored.value,
        stored.names,
        None if stored.line is None else np.array(stored.line),
        _filters(filters) if filters else None,
        stored.unit,
    )
