"""A detector that the user describes by its efficiencies alone."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.detector import Detector, checked_efficiencies
from labctl.detector import Array, LossModel
from labctl.errors import InputError
from labctl.inference.counts import check_model
from labctl.results import Notice

# Until counts or a plan say otherwise: as many classes as a four-input tagger gives.
_TOP_CLASS = 4
_UNKNOWN = Notice(
    "detector_uncertainty_unknown",
    "Only its efficiencies are given, so its uncertainty is unknown and is left out of the errors. "
    "`labctl fit --out` writes a detector file that has it.",
)


def given_detector(efficiencies: Sequence[float] | Array, model: str | None = None) -> Detector:
    """It has no dark counts or crosstalk, and its replicas are itself."""
    values = checked_efficiencies(efficiencies)
    top = _TOP_CLASS if model and check_model(model) == LossModel.name else None
    if top and len(values) > 1:
        raise InputError(f"The loss model has one efficiency, not {len(values)}. Give the total.")
    replicas = np.array([values, values])
    return Detector(values, 0.0, 0.0, replicas, np.zeros(2), "", (_UNKNOWN,), top_class=top)


def check_same_model(detector: Detector, model: str | None) -> None:
    if model and check_model(model) != detector.model.name:
        raise InputError(
            f"This detector was fitted with --model {detector.model.name}. Leave --model out, or "
            f"make a detector file with `labctl fit --model {model} --out FILE`."
        )
