"""A dry run: the campaign itself, on twins with a virtual clock."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from labctl.bench.connect import build_world, check_entries
from labctl.bench.settings import Settings
from labctl.campaign.series_attendant import Attendant, asking_first
from labctl.campaign.series_file import Series
from labctl.campaign.settings import build_settings
from labctl.campaign.sitting import begin_run, sit
from labctl.campaign.steps import steps_of
from labctl.errors import MeasurementError
from labctl.readouts.thresholds.settings import Thresholds
from labctl.rerun.attended_twins import attended_bench
from labctl.rerun.twin_settings import heights_between, on_twins
from labctl.results import SIMULATED, Notice, Result, Table, duration, plain
from labctl.session import stored
from labctl.session.progress import Progress
from labctl_drivers.errors import InstrumentError
from labctl_drivers.roles import Operator, Request
from labctl_drivers.twins.world import World

_MOST_PIXELS, _MOST_INPUTS = 128, 18
_TYPICAL_POWER_W = 1e-4
_TYPICAL_RATIO = {"tap": 0.01, "switch": 1.0, "manual": 1.0}


@dataclass
class RehearsedStep:
    name: str
    duration_s: float = 0.0
    records: int = 0
    stops: list[str] = field(default_factory=list)
    """What the operator will be asked."""


@dataclass(frozen=True)
class Rehearsal(Result):
    steps: tuple[RehearsedStep, ...]
    warnings: tuple[Notice, ...]

    @property
    def duration_s(self) -> float:
        return sum(step.duration_s for step in self.steps)

    def to_json(self) -> dict[str, Any]:
        return dict(plain({"status": "dry_run", "duration_s": self.duration_s, **vars(self)}))

    def tables(self) -> list[Table]:
        rows = [
            (s.name, str(s.records), duration(s.duration_s), str(len(s.stops))) for s in self.steps
        ]
        rows.append(("total", "", duration(self.duration_s), ""))
        note = "It keeps within the bench's limits. Nothing was touched."
        tables = [Table("Dry run", ("step", "records", "time", "stops"), rows, note)]
        stops = [(step.name, text) for step in self.steps for text in step.stops]
        asked = [
            (name, text, str(stops.count((name, text)))) for name, text in dict.fromkeys(stops)
        ]
        if asked:
            columns = ("step", "request", "times")
            tables.append(Table("The run will wait for the operator", columns, asked))
        return tables


class _Stops:
    """An operator who notes each request in the latest step."""

    def __init__(self) -> None:
        self.steps: list[RehearsedStep] = []

    def ask(self, request: Request) -> None:
        self.steps[-1].stops.append(request.text)


@dataclass
class _Both:
    """The twins do all that they are asked, whether or not a person would hear of it."""

    world: World
    operator: Operator

    def ask(self, request: Request) -> None:
        self.world.ask(request)
        self.operator.ask(request)


def rehearse(settings: Settings) -> Rehearsal:
    stops = _Stops()
    warnings = _rehearse(settings, stops, stops)
    return Rehearsal(tuple(stops.steps), tuple(warnings))


def rehearse_series(series: Series) -> Rehearsal:
    """Each member is a step of the whole."""
    stops, members, warnings = _Stops(), [], []
    attendant = Attendant(stops)
    for member in series.members:
        settings = build_settings(member.settings)
        attendant.begin(settings)
        try:
            found = _rehearse(settings, stops, attendant, member.requests)
        except MeasurementError as error:
            found = [Notice("rehearsal_stopped", str(error))]
        attendant.cut_short()
        if member is series.members[-1]:
            attendant.finish()
        for notice in found:
            own = notice.code not in (SIMULATED.code, "estimate")
            warnings.append(Notice(notice.code, f"Member {member.name}: " * own + notice.message))
        members.append(
            RehearsedStep(
                f"member {member.name}",
                sum(step.duration_s for step in stops.steps),
                sum(step.records for step in stops.steps),
                [text for step in stops.steps for text in step.stops],
            )
        )
    return Rehearsal(tuple(members), tuple(dict.fromkeys(warnings)))


def _rehearse(
    settings: Settings, stops: _Stops, operator: Operator, requests: Sequence[Request] = ()
) -> list[Notice]:
    check_entries(settings)
    steps_of(settings)
    twins, warnings = _stand_in_settings(settings)
    world = build_world(twins)
    bench = attended_bench(twins, world, like=settings, operator=_Both(world, operator))
    steps = stops.steps = [RehearsedStep("start")]
    since_s = 0.0

    def follow(progress: Progress) -> None:
        nonlocal since_s
        steps[-1].duration_s += world.clock.now_s() - since_s
        since_s = world.clock.now_s()
        if progress.kind == "step":
            steps.append(RehearsedStep(progress.text))
        elif progress.kind == "stored":
            steps[-1].records += 1

    with (
        tempfile.TemporaryDirectory() as folder,
        begin_run(Path(folder, "dry-run.h5"), bench, stored.choose(bench)) as writer,
    ):
        try:
            sit(bench, writer, asking_first(steps_of(twins), requests), follow)
        except (MeasurementError, InstrumentError) as error:
            if settings.simulation:  # these are the very twins that the run would meet
                raise MeasurementError(f"The run would fail. {error}") from None
            text = (
                f"The rehearsal stopped in the step {steps[-1].name}, so the time and the stops "
                f"are those up to there. Your detector may do better than its stand-in: {error}"
            )
            warnings.append(Notice("rehearsal_stopped", text))
    follow(Progress("end", "", 0.0))
    return warnings


def _stand_in_settings(settings: Settings) -> tuple[Settings, list[Notice]]:
    if settings.simulation:
        return build_settings(settings.model_dump(), {"simulation.speed": 0}), [SIMULATED]
    pixels, given = min(settings.detector.pixels, _MOST_PIXELS), settings.of(Thresholds)
    shares = np.linspace(1, 3, pixels)
    truth: dict[str, Any] = {"pixel_efficiencies": 0.8 * shares / shares.sum()}
    if given.levels_v:
        truth |= {"pulse_heights_v": heights_between(given.levels_v, pixels), "input_gains": [1]}
    tagger = settings.instruments["tagger"].model_dump()
    if inputs := tagger.get("channels") or tagger.get("inputs"):  # fewer take more passes
        truth["tagger_inputs"] = min(len(inputs), _MOST_INPUTS)
    sections = on_twins(
        settings,
        bias_ua=settings.detector.bias_ua or 0.75 * (settings.limits.max_bias_ua or 0.0),
        full_power_w=_TYPICAL_POWER_W,
        ratio=settings.optics.detector_ratio or _TYPICAL_RATIO[settings.optics.layout],
        **truth,
    )
    text = (
        "The times are those of twins, and leave out the operator's: slow attenuators will add to "
        "them. The twins have 100 µW at the meter; what your bench can reach is checked when the "
        "run starts."
    )
    twins = build_settings(sections, {"thresholds.window_centres_ns": None})
    return twins, [Notice("estimate", text), *stored.surely_missing(settings)]
