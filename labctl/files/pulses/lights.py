"""The pulses of several files as lights, and those as histograms of one value."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from labctl.analysis.classes.histograms import Histograms, between_edges, of_values
from labctl.analysis.classes.projection import best_line, plane_pairs, projected
from labctl.analysis.classes.sorting import MOST_LIGHTS, check_lights
from labctl.analysis.classes.traces import Chunk, Filters, learn_filters
from labctl.detector import Array
from labctl.errors import InputError
from labctl.files.pulses.contents import Binned, Choice, Content, Plane, Traces, Values
from labctl.files.pulses.reading import read_pulses
from labctl.files.screen import TraceScreen, refuse_change_of_unit, refuse_mixed_units
from labctl.files.zeros import ZeroTraces
from labctl.limits import check_limit

KINDS = {Values: "values", Binned: "histogram", Plane: "histogram2d", Traces: "traces"}


@dataclass(frozen=True, eq=False)
class Part:
    name: str
    content: Content
    lights: dict[float | None, int]
    """The light of each μ that it holds."""


class Lights:
    """A file is a light, or one for each μ or column of counts. An oscilloscope's files join."""

    def __init__(self, paths: Sequence[Path], choice: Choice, mu: Sequence[float] | None) -> None:
        contents, self.warnings = read_pulses(paths, choice)
        self.unit = next(filter(None, (getattr(c, "unit", "") for _, c in contents)), "")
        self._files = len(paths)
        self._screened: int | None = None  # the pulses that passed the screen, once all were read
        if mu is not None and len(mu) not in (1, len(contents)):
            raise InputError(
                f"--mu has {len(mu)} values for {len(contents)} files or columns of counts. Give "
                "one for each, in their order."
            )
        numbers: dict[object, int] = {}
        self.parts: list[Part] = []
        self.labels: list[str] = []
        known = []
        for i, (name, content) in enumerate(contents):
            own = getattr(content, "mu", None)
            levels = [None if mu is None else mu[i % len(mu)]] if own is None else np.unique(own)
            check_lights(len(levels))
            self.parts.append(Part(name, content, {}))
            for level in [None if level is None else float(level) for level in levels]:
                key = (None if getattr(content, "from_scope", False) else i, level)
                if key not in numbers:
                    numbers[key] = len(numbers)
                    detail = getattr(content, "label", "") if own is None else f"μ = {level:g}"
                    self.labels.append(f"{name}, {detail}" if detail else name)
                    known += [] if level is None else [level]
                self.parts[-1].lights[level] = numbers[key]
        self.mu = known or None
        self.kind, self.width = _form(self.parts[0].content)
        if self.kind != "traces" and len(paths) > MOST_LIGHTS and choice.holds is None:
            raise InputError(
                f"{len(paths):,} files are past the limit of {MOST_LIGHTS} lights. If each is one "
                "trace, give --holds traces. Otherwise join those of one μ, or take fewer."
            )
        check_lights(len(numbers))
        if self.mu is None:
            values = {name: c.values[:1000] for name, c in contents if isinstance(c, Values)}
            sizes = {name: np.quantile(np.abs(start), 0.9) for name, start in values.items()}
            refuse_mixed_units(sizes)
        for part in self.parts:
            if _form(part.content) != (self.kind, self.width):
                raise InputError(
                    f"{self.parts[0].name} holds {describe(self.kind, self.width)}, and "
                    f"{part.name} {describe(*_form(part.content))}. Give files of one kind."
                )

    @property
    def names(self) -> list[str]:
        """Of the one or two values."""
        content = self.parts[0].content
        if isinstance(content, Values | Binned):
            return list(content.names) if isinstance(content, Values) else [content.name]
        return ["column", "row"]

    def text(self) -> str:
        """How the files were read: `300 traces of 40 samples, in mV`."""
        contents = [part.content for part in self.parts]
        first, details = contents[0], list[str]()
        if isinstance(first, Traces):
            count = self._screened or sum(c.count for c in contents if isinstance(c, Traces))
            details += [
                f"{count:,} {'trace' if count == 1 else 'traces'} of {self.width:,} samples",
                first.layout,
            ]
        elif isinstance(first, Values):
            count = sum(len(content.values) for content in contents if isinstance(content, Values))
            values = "two values" if self.width == 2 else "a value"
            one = f"1 pulse with {values}"
            details.append(one if count == 1 else f"{count:,} pulses with {values} each")
        else:
            number = "a histogram" if len(contents) == 1 else f"{len(contents)} histograms"
            details.append(f"{number} of {' by '.join(f'{n:,}' for n in first.counts.shape)} bins")
        if self.unit:
            details.append(f"in {self.unit}")
        if self._files > 1:
            details.append(f"from {self._files:,} files")
        return ", ".join(filter(None, details))

    def filters(self) -> Filters:
        traces = [(p.name, p.content) for p in self.parts if isinstance(p.content, Traces)]
        screen = TraceScreen(remembers=True)

        def chunks() -> Iterator[Chunk]:
            for name, content in traces:
                for chunk in content.chunks():
                    kept, overloaded, _ = screen.sift(chunk, name)
                    if (usable := kept & ~overloaded).any():
                        yield chunk[usable]

        return learn_filters(chunks(), sum(content.count for _, content in traces), self.width)

    def line(self) -> Array | None:
        """The weights that make one value of two."""
        contents = [part.content for part in self.parts]
        pairs = [plane_pairs(c.counts) for c in contents if isinstance(c, Plane)]
        pairs += [c.values for c in contents if isinstance(c, Values) and self.width == 2]
        return best_line(np.concatenate(pairs)) if pairs else None

    def histograms(
        self, line: Array | None, filters: Filters | None, edges: Array | None = None
    ) -> tuple[list[Histograms], list[int]]:
        """Those of each value, and each light's clipped traces. With `edges`, no value is kept."""
        contents, size = [part.content for part in self.parts], len(self.labels)
        if line is not None and (planes := [c.counts for c in contents if isinstance(c, Plane)]):
            return [replace(projected(planes, line), mu=self.mu)], []
        if binned := [content for content in contents if isinstance(content, Binned)]:
            return [replace(_on_one_axis(binned, self.labels), mu=self.mu)], []
        clipped, kept = [0] * size, [list[Array]() for _ in range(size)]
        counts = np.zeros((size, 0 if edges is None else len(edges) + 1))
        screen = TraceScreen(remembers=edges is None)
        screened = 0
        for light, values, set_aside in self._values(line, filters, screen):
            screened += len(values) + set_aside
            clipped[light] += set_aside
            if edges is None:
                kept[light].append(values)
            else:
                counts[light] += between_edges(edges, values[:, 0])
        self._screened = screened
        self.warnings += screen.notices()
        clipped = clipped if filters else []
        if edges is not None:
            return [Histograms(edges, counts[:, 1:-1], self.mu, counts[:, [0, -1]])], clipped
        lights = [np.concatenate(pieces) if pieces[1:] else pieces[0] for pieces in kept]
        for light_values, label in zip(lights, self.labels, strict=True) if filters else ():
            refuse_change_of_unit(light_values[:, 0], label)
        columns = range(lights[0].shape[1])
        return [of_values([light[:, i] for light in lights], self.mu) for i in columns], clipped

    def _values(
        self, line: Array | None, filters: Filters | None, screen: TraceScreen
    ) -> Iterator[tuple[int, Array, int]]:
        """Pieces of [pulse, value], each with its light and the traces that were clipped."""
        zeros, rng = ZeroTraces(), np.random.default_rng(0)
        for part in self.parts:
            content, start = part.content, 0
            if isinstance(content, Values):
                values = content.values if line is None else content.values @ line[:, None]
                for level, light in part.lights.items():
                    yield light, values if content.mu is None else values[content.mu == level], 0
                continue
            assert isinstance(content, Traces)
            assert filters
            for chunk in content.chunks():
                kept, overloaded, is_zero = screen.sift(chunk, part.name)
                with np.errstate(over="ignore", invalid="ignore"):  # overloads are set aside
                    values, clipped = filters.values(chunk)
                clipped |= overloaded
                mu = None if content.mu is None else content.mu[start : start + len(chunk)]
                start += len(chunk)
                for level, light in part.lights.items():
                    own = kept if mu is None else kept & (mu == level)
                    zeros.add(light, is_zero if mu is None else is_zero[mu == level])
                    usable = values.compress(own & ~clipped, axis=0)
                    yield light, filters.off_grid(usable, rng), int(np.count_nonzero(own & clipped))
        if filters:
            for light, count in zeros.empty_pulses().items():
                empty = np.zeros((count, filters.weights.shape[1]))
                yield light, filters.off_grid(empty, rng), 0
            self.warnings += zeros.notices()


def describe(kind: str, width: int) -> str:
    return {
        "values": f"{'two values' if width == 2 else 'a value'} for each pulse",
        "histogram": "a histogram",
        "histogram2d": "a histogram in two dimensions",
        "traces": f"traces of {width:,} samples",
    }[kind]


def _form(content: Content) -> tuple[str, int]:
    if isinstance(content, Values | Traces):
        width = content.samples if isinstance(content, Traces) else content.values.shape[1]
        return KINDS[type(content)], width
    return KINDS[type(content)], 2 if isinstance(content, Plane) else 1


def _on_one_axis(lights: list[Binned], labels: list[str]) -> Histograms:
    """Bins may come in any order, and empty ones may be left out."""
    centres = np.unique(lights[0].centres)
    if len(centres) < 8:
        raise InputError(f"{labels[0]} has {len(centres)} bins, too few to show peaks.")
    gaps = np.diff(centres)
    step = np.ptp(centres) / np.rint(gaps / np.quantile(gaps, 0.1, method="lower")).sum()
    places = [(light.centres - centres[0]) / step for light in lights]
    low, high = round(min(map(np.min, places))), round(max(map(np.max, places)))
    check_limit("bins", high - low + 1)
    counts = np.zeros((len(lights), high - low + 1))
    for row, light, place, label in zip(counts, lights, places, labels, strict=True):
        index = np.rint(place).astype(np.intp)
        if np.abs(place - index).max() > 0.1 or len(np.unique(index)) < len(index):
            raise InputError(
                f"The bins of {label} are uneven, repeated, or not those of the other lights. Give "
                "all the same even bins, and name their column with --value."
            )
        row[index - low] = light.counts
    return Histograms(centres[0] + step * (np.arange(low, high + 2) - 0.5), counts)
