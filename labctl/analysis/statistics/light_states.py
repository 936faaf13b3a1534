"""The samples that saw the same light: one acquisition, or one for each pass of the tagger."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.detector import Array, pooling_matrix
from labctl.errors import InputError
from labctl.inference.counts import Sample

_SAME_MU = 0.05


@dataclass(frozen=True, eq=False)
class LightState:
    """Arrays by class have the classes of each pass, one pass after another."""

    label: str
    samples: tuple[Sample, ...]

    @property
    def mu(self) -> float | None:
        known = [sample.mu for sample in self.samples if sample.mu is not None]
        return sum(known) / len(known) if known else None

    @property
    def pulses(self) -> int:
        return sum(sample.pulses for sample in self.samples)

    @property
    def clicks(self) -> Array:
        return np.array([count for sample in self.samples for count in sample.clicks], float)

    @property
    def levels(self) -> tuple[int, ...]:
        """Those of all passes together."""
        return (0, *(level for sample in self.samples for level in sample.levels[1:]))

    @property
    def passes(self) -> list[slice]:
        ends = np.cumsum([0, *(len(sample.levels) for sample in self.samples)])
        return list(map(slice, ends[:-1], ends[1:]))

    def pooling(self, pixels: int) -> Array:
        """[class, clicks]: turns P into the chance of each class, among all pulses."""
        parts = [pooling_matrix(s.levels, pixels).T * s.pulses for s in self.samples]
        return np.asarray(np.concatenate(parts) / float(self.pulses))

    def joined(self, by_class: Array) -> Array:
        """The fraction of pulses at each of `levels`, as if one pass had counted them all.

        Where two passes meet, noise can make it negative.
        """
        parts = [by_class[..., part][..., ::-1].cumsum(axis=-1)[..., ::-1] for part in self.passes]
        at_least = np.concatenate([part[..., 1:] / part[..., :1] for part in parts], axis=-1)
        return np.asarray(-np.diff(at_least, prepend=1, append=0))


def light_states(samples: Sequence[Sample]) -> list[LightState]:
    """A sample continues the one before if it counts only higher levels, at the same μ."""
    groups: list[list[Sample]] = []
    for number, sample in enumerate(samples, 1):
        if not sample.pulses:
            raise InputError(f"{sample.label or f'Sample {number}'} has no pulses. Leave it out.")
        if groups and _continues(groups[-1][-1], sample):
            groups[-1].append(sample)
        else:
            groups.append([sample])
    if not groups:
        raise InputError("There are no counts.")
    return [
        LightState(_label(group) or f"state {number}", tuple(group))
        for number, group in enumerate(groups, 1)
    ]


def _continues(last: Sample, sample: Sample) -> bool:
    mu, last_mu = sample.mu or 0.0, last.mu or 0.0
    return sample.levels[1] > last.levels[-1] and abs(mu - last_mu) <= _SAME_MU * last_mu


def _label(group: Sequence[Sample]) -> str:
    return " to ".join(dict.fromkeys((group[0].label, group[-1].label)))
