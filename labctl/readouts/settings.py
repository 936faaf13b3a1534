"""The section `[readout]`."""

from typing import Literal

from labctl.bench.section import Section


class ReadoutSettings(Section):
    kind: Literal["thresholds", "edge"] = "thresholds"
