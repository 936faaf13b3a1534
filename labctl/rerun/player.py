"""Simulated instruments that answer from a run's recording.

An answer is found by what is asked and under which conditions, never by its place in the order of
calls. So a procedure may reorder, repeat or drop calls, and old runs still replay.
"""

import json
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from labctl.bench.bench import Bench
from labctl.bench.bench_settings import Optics
from labctl.bench.operator import Relay
from labctl.bench.settings import Settings
from labctl.bench.tape import MEASUREMENTS, OVER_RANGE, NotRecordedError, Tape
from labctl.results import plain
from labctl.runs.point import Point
from labctl.runs.record import Record
from labctl.runs.run import Run, label_of
from labctl_drivers import roles
from labctl_drivers.clock import VirtualClock
from labctl_drivers.errors import OverRangeError

_SPECS = {"tagger": roles.TaggerSpec, "polarisation": roles.PolarisationSpec}
_AT_REST = {"state": {}, "problems": [], "current_ua": 0.0, "output_on": False}

Answers = dict[str, list[tuple[Record, Any]]]


class RecordingEnds(BaseException):
    """The sitting that is being replayed got no further than this."""


class Player:
    """Plays one sitting."""

    def __init__(self, run: Run, sitting: int) -> None:
        self._run, self._sitting, self._tape = run, sitting, Tape()
        self._key = self._last_key = self._followed_key = ""
        self._own: Answers = {}
        self._asked: Counter[str] = Counter()
        self._anywhere: Answers | None = None

    def bench(self, settings: Settings) -> Bench:
        instruments = {name: _StandIn(self, name) for name in self._run.instruments}
        clock: Any = _StandIn(self, "clock")
        guard_clock = VirtualClock()
        clock.sleep = guard_clock.sleep
        operator: Any = _StandIn(self, "operator")
        return Bench(settings, instruments, clock, Relay(operator), self._tape, guard_clock)

    def answer(self, name: str, method: str, arguments: tuple[Any, ...]) -> Any:
        if method in ("identity", "spec"):
            kind = (
                roles.Identity if method == "identity" else _SPECS.get(name, roles.AttenuatorSpec)
            )
            return kind(**self._run.instruments[name][method])
        measures = method in MEASUREMENTS
        if not (measures or method.startswith("set_")):
            return _AT_REST.get(method)
        if not self._tape.key:  # between records: making safe, or timing a step
            return arguments[-1] if arguments else 0.0
        self._turn_to(self._tape.key)
        conditions = self._tape.conditions(name, method) if measures else None
        question = _question(name, method, arguments, conditions)
        # A retry may have skipped what its spoilt attempt had done, so look there too.
        if answers := self._own.get(question) or self._everything().get(question):
            self._asked[question] += 1
            return _decode(*answers[(self._asked[question] - 1) % len(answers)])
        if method == "set_range_w":
            return self._range_w(name, arguments[0])
        if not measures:
            return arguments[-1]
        error = NotRecordedError(
            f"In {self._key}, today's procedure asks the {name} for {method}{plain(arguments)} "
            f"with {conditions}, which the recording does not hold."
        )
        # A recording holds no failed call, so a procedure that went on after one is followed too.
        # So is the next, if it relied on the state in which that one left the bench.
        astray = self._followed_key and self._followed_key == self._last_key
        if self._run.older or astray or "cut_short" in self._run.records[self._key].data:
            error.instead, self._followed_key = self._as_stored(), self._key
        raise error

    def _as_stored(self) -> Record:
        """The present record, with what follows from its raw values worked out again."""
        record = self._run.records[self._key]
        data = {**record.data, "followed": True}
        if "clicks" in data:
            point = Point(label_of(record.key), data)
            data |= {"at_least": point.at_least, "clicks": point.clicks}
        if "losses_db" in data:
            loss_db = data["losses_db"].sum() + data.get("interaction_db", 0.0)
            passed = data["detector_ratio"] * 10 ** (-loss_db / 10)
            data["mu"] = (
                data["full_power_w"] * passed / Optics(**self._run.settings["optics"]).watts_per_mu
            )
        return replace(record, data=data)

    def _turn_to(self, key: str) -> None:
        if key != self._key:
            record = self._run.records.get(key)
            if record is None or record.sitting > self._sitting:
                raise RecordingEnds(f"The recording of this sitting ends before {key}.")
            self._last_key = self._key
            self._key, self._own, self._asked = key, _answers([record]), Counter()

    def _everything(self) -> Answers:
        if self._anywhere is None:
            records = [*self._run.records.values(), *self._run.spoilt]
            self._anywhere = _answers([r for r in records if r.sitting == self._sitting])
        return self._anywhere

    def _range_w(self, name: str, power_w: float) -> float:
        start = json.dumps([name, "set_range_w"])[:-1]
        known_w = {
            a[0][1] for question, a in self._everything().items() if question.startswith(start)
        }
        return float(min((w for w in known_w if w >= power_w), default=max(known_w)))


class _StandIn:
    def __init__(self, player: Player, name: str) -> None:
        self._player, self._name = player, name

    def __getattr__(self, method: str) -> Any:
        return lambda *arguments: self._player.answer(self._name, method, arguments)


def _question(name: str, method: str, arguments: Any, conditions: Any) -> str:
    """Numbers are rounded, because another computer's last digit may differ."""
    text = json.dumps(plain([name, method, arguments, conditions]))
    rounded = json.loads(text, parse_float=_rounded, parse_int=_rounded)
    return json.dumps(rounded, sort_keys=True)


def _rounded(number: str) -> float:
    return float(f"{float(number):.9g}")


def _answers(records: list[Record]) -> Answers:
    found: Answers = defaultdict(list)
    for record in records:
        for call in json.loads(record.tape or "[]"):
            asked = call["instrument"], call["call"], call["arguments"], call.get("conditions")
            found[_question(*asked)].append((record, call["answer"]))
    return dict(found)


def _decode(record: Record, answer: Any) -> Any:
    if answer == OVER_RANGE:
        raise OverRangeError("The meter was over range.")
    if isinstance(answer, list):
        return np.array(answer)
    if not isinstance(answer, dict):
        return answer
    if "dataset" in answer:
        return record[answer["dataset"]][answer.get("row", ...)]
    return roles.Histograms(**answer | {"counts": _decode(record, answer["counts"])})
