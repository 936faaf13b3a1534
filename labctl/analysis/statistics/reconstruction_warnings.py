"""What a reader of reconstructed photon statistics must be told."""

from collections.abc import Mapping, Sequence

from labctl.analysis.detector import Detector
from labctl.inference.counts import Counts
from labctl.results import Notice

_NAMED = 5
_FAULTS = {
    "too_bright": (
        "The light of {} is too bright for this detector to tell: quite different distributions "
        "give the same counts, and the errors may be too small as well. Attenuate it by a known "
        "factor, which leaves g² as it is."
    ),
    "one_threshold": (
        "The counts of {} only tell a click from none, so they give no g² or Q, and the chance of "
        "two or more photons is assumed. That takes at least two pixels and two thresholds."
    ),
    "shape_assumed": (
        "Much of the light of {} has more photons than there are thresholds. Its single "
        "probabilities are those of a smooth distribution, and their errors do not cover a narrow "
        "or uneven one."
    ),
    "no_light": (
        "The light of {} cannot be told from none, so it has no g² or Q. Count for longer, or "
        "check that light reaches the detector."
    ),
    "counts_unexplained": (
        "No light would give the counts of {} on this detector, so do not trust the result. Check "
        "that the detector and its bias are those of the counts, and any --max-photons."
    ),
    "several_passes": (
        "The counts of {} were taken in several passes, and the errors assume that the light was "
        "steady. A drift would put a kink in the distribution where two passes meet."
    ),
    "negative_probability": "Inversion gives {} a negative probability. Use eme.",
    "inversion_cut_off": (
        "Inversion ignores photons beyond the highest level, which moves the mean or g² of {} by "
        "more than 3 %. The errors allow for it; eme does better."
    ),
    "regulariser_large": (
        "The regulariser may move the mean or g² of {} by more than 3 %. The errors allow for it; "
        "a lower --entropy-weight, or more counts, may reduce it."
    ),
}


def reconstruction_warnings(
    counts: Counts, detector: Detector, faults: Mapping[str, Sequence[str]], top_level: int
) -> tuple[Notice, ...]:
    """`faults` has the labels of the states, by the code of what is wrong with them."""
    notices = [*counts.warnings, *detector.repeated_warnings(counts.warnings)]
    filled = any(sample.clicks[-1] for sample in counts.samples if sample.levels[-1] == top_level)
    if filled if detector.top_class else top_level < detector.pixels:
        of_all = "" if detector.top_class else f" of {detector.pixels}"
        text = (
            f"The counts tell up to {top_level} clicks{of_all}. They give the weight "
            f"of the distribution from about {top_level} detected photons up, but not its shape."
        )
        notices.append(Notice("top_class_open", text))
    for code, labels in faults.items():
        more = f" and {len(labels) - _NAMED:,} more" * (len(labels) > _NAMED)
        notices.append(Notice(code, _FAULTS[code].format(", ".join(labels[:_NAMED]) + more)))
    return tuple(notices)
