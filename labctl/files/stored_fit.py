"""The whole fit that a detector file holds, for tables and figures."""

import dataclasses
import json
import math
import types
import typing
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.fitting.fit_result import Fit
from labctl.errors import InputError
from labctl.files.detector_file import FORMAT, read_detector
from labctl.files.text import read_bytes

_IDS = {
    "light between pulses": "light_between_pulses",
    "late light and echoes": "late_light",
    "meter's range steps": "meter_ranges",
    "attenuators' interaction": "attenuator_interaction",
    "light round the attenuators": "leak",
    "loss that only the detector sees": "polarisation_loss",
    "drift": "drift",
    "noise in the pulse energy": "pulse_energy",
    "pulse heights": "pulse_heights",
    "windows": "windows",
    "dead time and pile-up": "dead_time",
    "overlap of the edge's peaks": "edge_overlap",
}


def is_detector_file(path: Path) -> bool:
    """Also one that is damaged. The zeros of UTF-16 are dropped."""
    if not path.is_file():
        return False
    data = read_bytes(path).replace(b"\0", b"")
    return b"{" in data[:64] and (f'"{FORMAT}"'.encode() in data or b'"efficiencies"' in data)


def read_fit(path: Path) -> Fit:
    detector = read_detector(path)
    document, hints = json.loads(read_bytes(path)), typing.get_type_hints(Fit)
    if "model" not in document:
        raise InputError(
            f"{path} gives only efficiencies, and an export needs a whole fit. Make one with "
            "`labctl fit --out`, or print P with `labctl matrix --json`."
        )
    del hints["detector"], hints["model_name"]  # version 1 may lack the name
    values, document = {}, _with_ids(_with_later_keys(document))
    for name, hint in hints.items():
        try:
            values[name] = _rebuilt(hint, document[name])
        except (KeyError, TypeError, ValueError):
            raise _damaged(path, name) from None
    fit = Fit(**values, model_name=detector.model.name, detector=detector)
    if not np.array_equal(fit.efficiencies, detector.efficiencies):
        raise _damaged(path, "efficiencies")
    if fit.p_matrix.shape != fit.p_matrix_sigma.shape or fit.p_matrix.shape[:-1] != (
        fit.most_clicks + 1,
    ):
        raise _damaged(path, "p_matrix")
    if fit.readout_matrix is not None and (
        fit.confusion is None or fit.confusion.shape[1:] != fit.p_matrix.shape[:1]
    ):
        raise _damaged(path, "confusion")
    return fit


def _with_later_keys(document: dict[str, Any]) -> dict[str, Any]:
    """A file from before the bench's checks took its bench for perfect."""
    if "health" in document or not isinstance(samples := document.get("samples"), list):
        return document
    return document | {
        "samples": [{"corrected_mu": s.get("mu")} | s for s in samples if isinstance(s, dict)],
        "shares_statistical_sigma": document.get("shares_sigma"),
        "readout_matrix": None,
        "confusion": None,
        "check_samples": [],
        "health": [],
        "assumes": "The errors assume a bench without faults.",
    }


def _with_ids(document: dict[str, Any]) -> dict[str, Any]:
    """Release 0.2 knew each effect only by its title."""
    if not isinstance(rows := document.get("health"), list):
        return document
    for row in rows:
        if isinstance(row, dict) and "id" not in row:
            row |= {"id": _IDS.get(str(row.get("check")), ""), "sizes": {}}
    return document


def _damaged(path: Path, key: str) -> InputError:
    return InputError(
        f"The detector file {path} is damaged in {key}. Make it again with `labctl fit --out`."
    )


def _rebuilt(hint: Any, value: Any) -> Any:
    """Undoes `results.plain`."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if value is None else _rebuilt(arguments[0], value)
    if origin is tuple:
        return tuple(_rebuilt(arguments[0], item) for item in value)
    if origin is dict:
        return {name: _rebuilt(arguments[1], item) for name, item in dict(value).items()}
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        hints = typing.get_type_hints(hint)
        return hint(**{name: _rebuilt(inner, value[name]) for name, inner in hints.items()})
    if hint is float:
        return math.nan if value is None else float(value)
    return hint(value) if hint in (int, bool, str) else np.array(value, float)
