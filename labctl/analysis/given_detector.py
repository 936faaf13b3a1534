"""A detector that the user describes by its efficiencies alone."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.detector import Detector, checked_efficiencies
from labctl.detector import Array
from labctl.results import Notice

_UNKNOWN = Notice(
    "detector_uncertainty_unknown",
    "Only its efficiencies are given, so its uncertainty is unknown and is left out of the errors. "
    "`labctl fit --out` writes a detector file that has it.",
)


def given_detector(efficiencies: Sequence[float] | Array) -> Detector:
    """It has no dark counts or crosstalk, and its replicas are itself."""
    values = checked_efficiencies(efficiencies)
    return Detector(values, 0.0, 0.0, np.array([values, values]), np.zeros(2), "", (_UNKNOWN,))
