"""A lab's plain functions as a measurement like labctl's own."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, is_dataclass
from functools import partial
from typing import Any

from pydantic import BaseModel

from labctl.bench.section import Section as SettingsSection
from labctl.campaign import public_run
from labctl.errors import InputError
from labctl.figures.section import Plot, Section
from labctl.measurements.findings import Findings
from labctl.measurements.measurement import Measurement, Procedure
from labctl.results import Notice, Result, Table, plain, with_sigma
from labctl.runs.record import abridged, storable
from labctl.runs.run import Run

Analysis = Callable[[public_run.Run], Mapping[str, Any]]
Draw = Callable[[Any, Any], object]


@dataclass(frozen=True, eq=False)
class OwnResult(Result):
    """`result["name"]` gives what the analysis returned."""

    name: str
    values: Mapping[str, Any]
    warnings: tuple[Notice, ...] = ()

    def __getitem__(self, name: str) -> Any:
        return self.values[name]

    def to_json(self) -> dict[str, Any]:
        return dict(plain(self.values))

    def tables(self) -> list[Table]:
        rows = {name: abridged(value) for name, value in self.values.items()}
        for name, value in self.values.items():
            if isinstance(sigma := self.values.get(f"{name}_sigma"), float) and isinstance(
                value, int | float
            ):
                rows[name] = with_sigma(value, sigma)
                del rows[f"{name}_sigma"]
        return [Table(f"Result of the step {self.name}", ("", ""), list(rows.items()))]


def own_step(
    name: str,
    run: Procedure,
    settings: type | None,
    analysis: Analysis | None,
    figures: Mapping[str, Draw],
) -> Measurement:
    if settings and issubclass(settings, BaseModel):  # which would pass over an unknown key
        settings = type(
            settings.__name__, (settings,), {"model_config": SettingsSection.model_config}
        )
    elif settings and not is_dataclass(settings):
        raise InputError(
            f"The settings of the step {name} must be a dataclass or a pydantic model."
        )
    if wrong := [key for key in figures if not (key.isidentifier() and key.isascii())]:
        raise InputError(f"{wrong[0]!r} cannot name a figure. Use letters, digits and _.")

    def of_run(run: Run, found: Findings) -> OwnResult | None:
        if not analysis:
            return None
        try:
            return OwnResult(name, storable(analysis(public_run.public(run))))
        except Exception as error:  # a slip in it must not cost the rest of the report
            raise InputError(f"Its analysis raised {error!r}.") from error

    def draw(function: Draw, values: object, figure: Any) -> None:
        function(figure.add_subplot(), values)

    def sections(found: Findings) -> list[Section]:
        result = found.steps.get(name)
        if not (result if analysis else found.run and found.run.below(name)):
            return []
        values = result.values if result else found.run
        plots = [
            Plot(
                f"{name}_{key}", (function.__doc__ or key).strip(), partial(draw, function, values)
            )
            for key, function in figures.items()
        ]
        return [Section(f"Step: {name}", [*(result.tables() if result else []), *plots])]

    return Measurement(
        name, run, {name: settings} if settings else {}, of_run, sections, folder=name
    )
