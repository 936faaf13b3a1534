"""Counts and results as CSV, JSON, MATLAB and NumPy files."""

import csv
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.fitting.fit_result import Fit
from labctl.disk import replacing, write_text
from labctl.errors import InputError
from labctl.files.tables.counts_table import inert, write_counts
from labctl.inference.counts import Counts
from labctl.results import Notice, Result, is_simulated, plain
from labctl.runs.imported import Acquisition
from labctl.version import __version__

FORMAT, VERSION = "labctl export", 1

Writers = dict[str, Callable[[Path], None]]
"""For each file's name, what writes it. The main file comes first."""


@dataclass(frozen=True, eq=False)
class Content:
    """All that is known of a source."""

    name: str
    warnings: tuple[Notice, ...]
    counts: Counts | None = None
    fit: Fit | None = None
    run: Result | None = None
    acquisitions: tuple[Acquisition, ...] = ()

    @property
    def simulated(self) -> bool:
        return is_simulated(self.warnings)

    def needed_fit(self) -> Fit:
        if self.fit is None:
            why = [w.message for w in self.warnings if w.code in ("not_analysed", "not_fitted")]
            lack = f"{self.name} has no fit, which this format needs: try csv, json or mat."
            raise InputError(" ".join([lack, *why]))
        return self.fit

    def document(self) -> dict[str, Any]:
        """The fit's keys are at the top, where MATLAB makes each a variable."""
        document = {"format": FORMAT, "format_version": VERSION, "labctl_version": __version__}
        document |= {"name": self.name, "simulated": self.simulated}
        document |= self.fit.to_json() if self.fit else {}
        if self.counts:
            names = ("label", "mu", "mu_scatter", "pulses", "levels", "clicks")
            document["counts"] = {n: [getattr(s, n) for s in self.counts.samples] for n in names}
        if self.run:
            shown = self.run.to_json()
            document |= {key: shown[key] for key in ("status", "origin", "budget", "steps")}
        return dict(plain(document | {"warnings": self.warnings}))


def json_files(content: Content) -> Writers:
    text = json.dumps(content.document(), indent=1, allow_nan=False) + "\n"
    return {"results": partial(write_text, text=text)}


def mat_files(content: Content) -> Writers:
    from scipy.io import savemat

    document = content.document()
    # As variables, these two would hide functions of MATLAB.
    document["file_format"], document["fit_method"] = (
        document.pop("format"),
        document.pop("method", ""),
    )
    if timed := [a for a in content.acquisitions if a.histograms is not None]:
        keys = ("name", "channels", "time_ps", "histograms")
        document["histograms"] = plain([{key: getattr(a, key) for key in keys} for a in timed])

    def write(path: Path) -> None:
        with replacing(path) as scratch, scratch.open("wb") as file:
            savemat(file, _matlab(document), long_field_names=True, do_compression=True)

    return {"results": write}


def povm_files(content: Content) -> Writers:
    fit = content.needed_fit()
    arrays: dict[str, Any] = {
        "povm": fit.p_matrix[:, :, None] * np.eye(fit.p_matrix.shape[1]),
        "p_matrix": fit.p_matrix,
        "p_matrix_sigma": fit.p_matrix_sigma,
        "efficiencies": fit.efficiencies,
        "model_name": fit.model_name,
        "name": content.name,
        "simulated": content.simulated,
        "warnings": np.array([warning.message for warning in content.warnings], str),
        "format_version": VERSION,
    }
    if fit.readout_matrix is not None:
        arrays |= {"readout_matrix": fit.readout_matrix, "confusion": fit.confusion}

    def write(path: Path) -> None:
        with replacing(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, **arrays)

    return {"povm": write}


def csv_files(content: Content) -> Writers:
    tables: dict[str, tuple[Sequence[str], Iterable[Sequence[object]]]] = {}
    if fit := content.fit:
        photons = [f"m={m}" for m in range(fit.p_matrix.shape[1])]
        for name in ("p_matrix", "p_matrix_sigma", "readout_matrix"):
            if (matrix := getattr(fit, name)) is not None:
                body = [[n, *row] for n, row in enumerate(matrix.tolist())]
                tables[name] = ["clicks", *photons], body
        columns = (fit.efficiencies, fit.efficiencies_sigma, fit.shares, fit.shares_sigma)
        blurred = {index for group in fit.inseparable_pixels for index in group}
        if fit.has_pixels:
            tables["pixels"] = (
                ["pixel", "efficiency", "efficiency_sigma", "share", "share_sigma", "separable"],
                [
                    [i + 1, *row, i not in blurred]
                    for i, row in enumerate(np.transpose(columns).tolist())
                ],
            )
        if fit.has_pixels and fit.health:
            tables["shares_budget"] = (
                ["source", *(f"pixel {i + 1}" for i in range(fit.pixels))],
                [[name, *part.tolist()] for name, part in fit.shares_budget.items()],
            )
    for number, found in enumerate(content.acquisitions, 1):
        if found.histograms is not None and found.time_ps is not None:
            heads = ["time_ps", *(f"counts {c}" if c.isdigit() else c for c in found.channels)]
            rows = zip(found.time_ps.tolist(), *found.histograms.tolist(), strict=True)
            tables[f"histograms_{number}"] = heads, rows
    long = ("counts", "samples", "check_samples")
    summary = {k: v for k, v in content.document().items() if k not in long}
    tables["summary"] = ["quantity", "value"], _single_values(summary, "")
    writers: Writers = {"counts": partial(write_counts, content.counts)} if content.counts else {}
    return writers | {
        name: partial(write_csv, *table, content.simulated) for name, table in tables.items()
    }


def write_csv(
    heads: Sequence[str], rows: Iterable[Sequence[object]], simulated: bool, path: Path
) -> None:
    def cell(value: object) -> object:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return inert(value) if isinstance(value, str) else value

    # Excel needs the byte-order mark to know UTF-8.
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(cell, [*heads, *["simulated"] * simulated]))
        writer.writerows(map(cell, [*row, *[True] * simulated]) for row in rows)


def _single_values(value: Any, path: str) -> Iterator[tuple[str, object]]:
    """Every value of a document that is not in an array of numbers, with its place."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            yield from _single_values(item, f"{path}.{key}".lstrip("."))
    elif not isinstance(value, list):
        yield path, value
    elif all(isinstance(item, Mapping | str) for item in value):
        yield from _single_values(dict(enumerate(value, 1)), path)


def _matlab(value: Any) -> Any:
    """JSON values as structs, double arrays and cell arrays. Null becomes NaN."""
    if isinstance(value, Mapping):
        return {_field_name(key): _matlab(item) for key, item in value.items()}
    if isinstance(value, str | bool):
        return value
    if _is_numeric(value):
        try:
            return np.array(value, float)  # MATLAB rounds all arithmetic on integers
        except ValueError:
            pass  # rows of unequal length
    cells = np.empty(len(value), object)
    for i, item in enumerate(value):
        cells[i] = _matlab(item)
    return cells


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_numeric, value))
    return value is None or isinstance(value, int | float)


def _field_name(key: str) -> str:
    return re.sub(r"^(?![A-Za-z])", "x", re.sub(r"[^A-Za-z0-9_]", "_", key))[:63]
