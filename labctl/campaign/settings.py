"""Both settings files and their overrides, merged and checked."""

import difflib
import json
import re
import tomllib
import typing
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import ValidationError, create_model

from labctl.bench.bench_settings import BenchSettings, InstrumentEntry
from labctl.bench.settings import CampaignSettings, Settings
from labctl.campaign.steps import sections_for, twin_defaults
from labctl.campaign.wavelengths import Layer, at_wavelength, laid_over
from labctl.disk import StrPath
from labctl.errors import InputError
from labctl.files.text import read_text
from labctl.readouts.kinds import readout_of
from labctl_drivers.twins.simulation import Simulation

FORMAT_VERSION = 1
_MISPLACED = ("series", "bench")

Overrides = Mapping[str, Any] | Iterable[str] | None
"""`{"sweep.mu": [1, 2]}`, or texts as `--set` takes them: `["sweep.mu=[1, 2]"]`."""
Sections = dict[str, dict[str, Any]]

# What the simulated bench's owner believes: K is a measurement, and is off by about 0.1 %.
_SIMULATED_RATIO = {"tap": 0.01083, "switch": 0.9538, "manual": 0.9703}
_SIMULATED_FIXED_DB = {1: 45.0, 2: 5.0}  # what so few attenuators need to reach a faint μ
_SIMULATED_BIAS_UA, _SIMULATED_MAX_BIAS_UA = 10.0, 13.0


def load_settings(
    campaign: StrPath | None = None, bench: StrPath | None = None, overrides: Overrides = None
) -> Settings:
    sections, series = read_files(campaign, bench)
    if series:
        raise InputError(f"{campaign} has a [series]. Use `labctl run`, or in Python `run_series`.")
    return stated_settings(sections, overrides)


def read_files(campaign: StrPath | None, bench: StrPath | None) -> tuple[Sections, dict[str, Any]]:
    """The sections of both files, and apart from them the campaign file's [series]."""
    sections = _read(bench, "bench")
    for name, keys in _read(campaign, "campaign").items():
        sections[name] = sections.get(name, {}) | keys
    # A lab's own step may have had that name first.
    own = "series" in sections and "series" in sections_for(sections)
    return sections, {} if own else sections.pop("series", {})


def stated_settings(
    sections: Sections, overrides: Overrides = None, parts: Sequence[Layer] = ()
) -> Settings:
    """Settings as a user gives them, where a value may be for another wavelength."""
    files = {f"{name}.{key}": v for name, keys in sections.items() for key, v in keys.items()}
    merged = laid_over(files, parse_overrides(overrides), parts=parts)
    return build_settings({name: {} for name in sections}, merged)


def moved_instruments(bench: StrPath | None, wavelength_nm: float) -> Sections:
    """A bench file's instruments, for a run whose addresses have changed."""
    if bench is None:
        return {}
    stated = _read(bench, "bench")
    return {
        name: entry.model_dump()
        | {
            k: at_wavelength(f"{name}.{k}", v, wavelength_nm)
            for k, v in stated.get(name, {}).items()
        }
        for name, entry in stated_settings(stated).instruments.items()
    }


def build_settings(sections: Mapping[str, Any], overrides: Overrides = None) -> Settings:
    """Settings from their sections, as read from files or from a run."""
    merged: Sections = {name: dict(keys) for name, keys in sections.items() if keys is not None}
    for dotted, value in parse_overrides(overrides).items():
        section, _, key = dotted.partition(".")
        if not key:
            raise InputError(f"{dotted!r} is not SECTION.KEY. {_nearest(dotted)}")
        merged.setdefault(section, {})[key] = value
    implied = readout_of(merged).implied
    settings = _validate(merged := implied(merged))
    if all(entry.driver == "twin" for entry in settings.instruments.values()):
        settings = _validate(implied(_with_twins(merged, settings)))
    _check_together(settings)
    return settings


def parse_overrides(
    overrides: Overrides, flag: str = "--set", example: str = "sweep.mu=[1,2]"
) -> dict[str, Any]:
    if isinstance(overrides, Mapping):
        return dict(overrides)
    parsed = {}
    for text in [overrides] if isinstance(overrides, str) else overrides or ():
        key, equals, value = text.partition("=")
        if not equals:
            raise InputError(f"{flag} takes SECTION.KEY=VALUE, such as {example}, not {text!r}.")
        value = value.lower() if value in ("True", "False") else value  # as Python writes them
        try:
            (parsed[key.strip()],) = tomllib.loads(f"value = {value}").values()
        except ValueError:
            parsed[key.strip()] = value  # a shell has eaten the quotes; the type is checked later
    return parsed


def _read(path: StrPath | None, kind: str) -> Sections:
    if path is None:
        return {}
    text = read_text(Path(path), limit="bytes in a settings file")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # "C:\new\table" is even valid TOML, for a text with a newline and a tab in it.
    if lone := re.search(r'^[^#\'"\n]*("(?:[A-Za-z]:|\.\.?)\\(?!\\)[^"\n]*")', text, re.MULTILINE):
        raise InputError(
            f"{path}: in {lone[1]}, TOML reads each backslash as an escape. Put a Windows path in "
            f"single quotes: '{lone[1][1:-1]}'."
        )
    try:
        sections = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        hint = " Put text with backslashes in 'single quotes'." if "\\" in text else ""
        raise InputError(f"{path} is not valid TOML: {error}.{hint}") from None
    if (version := sections.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version!r}; this labctl reads the number {FORMAT_VERSION}."
        )
    for name, keys in sections.items():
        if not isinstance(keys, dict):
            raise InputError(f"{path}: {name} belongs under a [section]. {_nearest(name)}")
        own = BenchSettings.model_fields if kind == "bench" else _campaign_sections()
        if (name in _model().model_fields and name not in own) or (name, kind) == _MISPLACED:
            other = "campaign file" if kind == "bench" else "bench file (--bench)"
            raise InputError(
                f"{path} is read as a {kind} file, but [{name}] belongs in the {other}."
            )
    return sections


def _campaign_sections() -> list[str]:
    return [*CampaignSettings.model_fields, *sections_for({})]


@cache
def _model(**extra: type) -> type[Settings]:
    fields: dict[str, Any] = {
        name: (kind, ...) for name, kind in (extra or sections_for({})).items()
    }
    return create_model("Settings", __base__=Settings, **fields)


def _validate(sections: Sections) -> Settings:
    own = sections_for(sections)
    model, text = _model(**own), json.dumps({name: {} for name in own} | sections, default=_json)
    try:
        # Through JSON, strict mode takes a list for a tuple, yet no text or true for a number.
        return model.model_validate_json(text, strict=True)
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(str(part) for part in problem["loc"][:2])
        if problem["type"] in ("extra_forbidden", "unexpected_keyword_argument"):
            raise InputError(f"There is no setting {where}. {_nearest(where, model)}") from None
        reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if problem["type"] == "tuple_type":
            reason = "it should be a list such as [0.5, 1], with a digit before each point"
        given = "" if isinstance(problem["input"], dict) else f" (given: {problem['input']!r:.60})"
        raise InputError(f"The setting {where} cannot be used: {reason}{given}.") from None


def _json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def known_keys(model: type[Settings] | None = None) -> list[str]:
    keys = []
    for section, field in (model or _model()).model_fields.items():
        kind = (*typing.get_args(field.annotation), field.annotation)[0]
        names = getattr(kind, "model_fields", getattr(kind, "__dataclass_fields__", ()))
        keys += [f"{section}.{key}" for key in names]
    return keys


def _nearest(wrong: str, model: type[Settings] | None = None) -> str:
    keys = known_keys(model)
    misplaced = [key for key in keys if key.endswith(f".{wrong.rpartition('.')[2]}")]
    known = keys if "." in wrong else list((model or _model()).model_fields)
    return f"Did you mean {difflib.get_close_matches(wrong, misplaced or known, 1, 0)[0]}?"


def _with_twins(sections: Sections, settings: Settings) -> Sections:
    """Complete a bench that names no real instrument."""
    simulation, layout = settings.simulation or Simulation(), settings.optics.layout
    defaults: Sections = {name: {"driver": "twin"} for name in settings.required} | {
        "simulation": {},
        "detector": {
            "name": "simulated detector",
            "pixels": len(simulation.pixel_efficiencies),
            "bias_ua": _SIMULATED_BIAS_UA,
        },
        "optics": {"detector_ratio": _SIMULATED_RATIO[layout]},
        "limits": {"max_bias_ua": _SIMULATED_MAX_BIAS_UA},
    }
    if settings.thermometer:
        defaults["limits"]["max_temperature_k"] = round(simulation.base_temperature_k + 0.3, 6)
    if fixed_db := _SIMULATED_FIXED_DB.get(len(settings.attenuators)):
        defaults["optics"]["fixed_loss_db"] = fixed_db + 20 * (layout != "tap")
    if (defaults["optics"] | sections.get("optics", {})).get("fixed_loss_db"):
        defaults["uncertainty"] = {"fixed_loss": 0.002}
    if settings.detector.model == "loss":
        del defaults["detector"]["pixels"]
    defaults |= twin_defaults(settings.model_copy(update={"simulation": simulation}))
    return sections | {name: keys | sections.get(name, {}) for name, keys in defaults.items()}


def _check_together(settings: Settings) -> None:
    twins = [name for name, entry in settings.instruments.items() if entry.driver == "twin"]
    if len(twins) < len(settings.instruments) and (twins or settings.simulation):
        raise InputError(
            f"The bench has real instruments, so it cannot have {twins[0] if twins else 'a'} "
            f"{'as a twin' if twins else '[simulation] section'}: simulated readings must never "
            "steer real light."
        )
    if missing := [name for name in settings.required if name not in settings.instruments]:
        fewer = " If it has fewer, set optics.attenuators." * (
            missing[0] in settings.attenuators[1:]
        )
        raise InputError(f"The bench has no [{missing[0]}].{fewer} `labctl init` writes examples.")
    for name, entry in settings:
        if isinstance(entry, InstrumentEntry) and name not in settings.instruments:
            raise InputError(
                f"The bench has an [{name}], but optics.attenuators is "
                f"{settings.optics.attenuators}. Set that to their number."
            )
    if settings.thermometer and settings.limits.max_temperature_k is None:
        raise InputError("The bench has a [thermometer], so set limits.max_temperature_k.")
    if bool(settings.optics.fixed_loss_db) != (settings.uncertainty.fixed_loss is not None):
        raise InputError(
            "Give optics.fixed_loss_db and uncertainty.fixed_loss together, or neither."
        )
    if settings.switch and settings.optics.layout != "switch":
        raise InputError('The bench has a [switch], so it needs optics.layout = "switch".')
    if settings.optics.layout == "switch" and settings.optics.port == settings.optics.meter_port:
        raise InputError("optics.detector_port is the meter's port. Give each its own.")
