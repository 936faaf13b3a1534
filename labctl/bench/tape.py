"""Notes every instrument call with the conditions under which it was made, for replay."""

import json
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, is_dataclass
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from labctl.errors import MeasurementError
from labctl.results import plain
from labctl.runs.record import Record
from labctl_drivers.errors import OverRangeError

MEASUREMENTS = frozenset(
    {"read_power_w", "sync_rate_hz", "count", "histogram", "fine_histogram", "intervals"}
    | {"now_s", "read_temperature_k"}
)
OVER_RANGE = "over range"
_LIGHT = ("laser.", "attenuator", "switch.", "operator.fibre")
_INLINE_NUMBERS = 32

T = TypeVar("T")


class Tape:
    def __init__(self) -> None:
        self.key = ""
        """The record being measured; empty between records."""
        self._commanded: dict[str, Any] = {}
        self._calls: list[dict[str, Any]] = []

    def wrap(self, name: str, instrument: T) -> T:
        return cast(T, _Taped(self, name, instrument))

    def begin(self, key: str) -> None:
        self.key, self._calls = key, []

    def forget(self) -> None:
        """Begin a sitting as its replay will: with nothing commanded."""
        self._commanded.clear()

    def cut(self, data: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        """The calls since `begin` as JSON, and their large answers that `data` does not hold."""
        stacks: dict[tuple[Any, ...], tuple[str, list[Any]]] = {}

        def encode(value: Any) -> Any:
            if isinstance(value, np.ndarray) and value.size > _INLINE_NUMBERS:
                for kept_as, kept in data.items():
                    if _is_same(kept, value):
                        return {"dataset": kept_as}
                # A scan has hundreds, and a dataset for each would be slow to write and to read.
                kind = value.shape, value.dtype
                name, rows = stacks.setdefault(kind, (f"answer{len(stacks) + 1}", []))
                rows.append(value)
                return {"dataset": name, "row": len(rows) - 1}
            return vars(value) if is_dataclass(value) else plain(value)

        calls, self.key, self._calls = self._calls, "", []
        text = json.dumps(calls, default=encode, separators=(",", ":"))
        return text, {name: np.stack(rows) for name, rows in stacks.values()}

    def conditions(self, name: str, method: str) -> dict[str, Any]:
        """What has been commanded, as far as it bears on this measurement."""
        if method in ("sync_rate_hz", "now_s", "read_temperature_k"):
            return {}
        if method == "read_power_w":
            bearing = (f"{name}.", *(("laser.",) if name == "monitor" else _LIGHT))
        else:
            bearing = (*_LIGHT, "tagger.", "bias.", "polarisation.", "operator.cabling")
        found = {key: v for key, v in sorted(self._commanded.items()) if key.startswith(bearing)}
        if any(key.endswith(".shutter_open") and not is_open for key, is_open in found.items()):
            # In the dark it does not matter where the filters are.
            return {key: v for key, v in found.items() if not key.endswith(".attenuation_db")}
        return found

    def note(self, name: str, method: str, arguments: Sequence[Any], answer: Any) -> None:
        call = {"instrument": name, "call": method, "arguments": list(arguments), "answer": answer}
        if method in MEASUREMENTS:
            call["conditions"] = self.conditions(name, method)
        elif method == "set_range_w":
            self._commanded[f"{name}.range_w"] = answer
        elif method.startswith("set_"):
            setting = "".join([method.removeprefix("set_"), *map(str, arguments[:-1])])
            self._commanded[f"{name}.{setting}"] = plain(arguments[-1])
        elif method == "ask":
            request = asdict(arguments[0])
            self._commanded[f"{name}.{request['action']}"] = request["value"]
        else:
            return
        if self.key:
            # A copy, since a step may go on to change an array in place.
            self._calls.append(call | {"answer": deepcopy(answer)})


def _is_same(kept: object, answer: NDArray[Any]) -> bool:
    if not isinstance(kept, np.ndarray) or kept.dtype != answer.dtype:
        return False
    return np.array_equal(kept, answer)


class _Taped:
    def __init__(self, tape: Tape, name: str, instrument: object) -> None:
        self._tape, self._name, self._instrument = tape, name, instrument

    def __getattr__(self, method: str) -> Any:
        function = getattr(self._instrument, method)

        def call(*arguments: Any) -> Any:
            try:
                answer = function(*arguments)
            except OverRangeError:
                self._tape.note(self._name, method, arguments, OVER_RANGE)
                raise
            self._tape.note(self._name, method, arguments, answer)
            return answer

        return call


class NotRecordedError(MeasurementError):
    """Today's procedure asks what a recording cannot answer."""

    instead: Record | None = None
    """The record as an older labctl stored it."""
