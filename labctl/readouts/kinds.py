"""The readouts that there are."""

from collections.abc import Mapping
from typing import Any

from labctl.bench.settings import Settings
from labctl.readouts.edge.readout import EdgeReadout
from labctl.readouts.readout import Readout
from labctl.readouts.settings import ReadoutSettings
from labctl.readouts.thresholds.readout import ThresholdReadout

READOUTS: dict[str, Readout] = {"thresholds": ThresholdReadout(), "edge": EdgeReadout()}


def readout_of(settings: Settings | Mapping[str, Any]) -> Readout:
    """Takes stored or unchecked sections too. Checking them refuses a kind that is unknown."""
    section = dict(settings).get("readout")
    kind = section.kind if isinstance(section, ReadoutSettings) else (section or {}).get("kind")
    return READOUTS.get(str(kind), READOUTS["thresholds"])
