"""Characterise a photon-number-resolving detector.

The names in `__all__` are the public API, which docs/python.md describes. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from labctl.version import __version__

if TYPE_CHECKING:
    from labctl.analysis.fitting.fit_result import Fit
    from labctl.api.by_hand import open_bench
    from labctl.api.calibration import calibrate, calibration_history
    from labctl.api.campaigns import dry_run, resume, run_campaign, show
    from labctl.api.checks import check, make_safe
    from labctl.api.classifying import classify
    from labctl.api.curves import analyse
    from labctl.api.emulation import emulate
    from labctl.api.exporting import export
    from labctl.api.fitting import fit, p_matrix
    from labctl.api.importing import import_files
    from labctl.api.monitoring import monitor
    from labctl.api.planning import plan
    from labctl.api.replays import replay
    from labctl.api.reports import plots, watch, write_report
    from labctl.api.series import run_series
    from labctl.api.starter import init
    from labctl.api.statistics import reconstruct, tomography
    from labctl.api.tracing import trace
    from labctl.campaign.public_run import Run, load_run
    from labctl.campaign.steps import step
    from labctl.campaign.summary import RunResult
    from labctl.errors import InputError, LabctlError, MeasurementError, SafetyError
    from labctl.files.tables.table_options import TableOptions
    from labctl.runs.point import Point
    from labctl.runs.record import Record
    from labctl.session.acquire import acquire
    from labctl.session.progress import Progress
    from labctl.session.session import Session
    from labctl_drivers.errors import InstrumentError

# Each is imported on first use, so that `labctl --help` need not wait for NumPy.
_NAMES = {
    "labctl.api.campaigns": "run_campaign dry_run resume show",
    "labctl.api.series": "run_series",
    "labctl.api.replays": "replay",
    "labctl.api.calibration": "calibrate calibration_history",
    "labctl.api.checks": "check make_safe",
    "labctl.api.starter": "init",
    "labctl.api.emulation": "emulate",
    "labctl.api.tracing": "trace",
    "labctl.api.by_hand": "open_bench",
    "labctl.api.monitoring": "monitor",
    "labctl.api.fitting": "fit p_matrix",
    "labctl.api.reports": "write_report plots watch",
    "labctl.api.statistics": "reconstruct tomography",
    "labctl.api.planning": "plan",
    "labctl.api.curves": "analyse",
    "labctl.api.classifying": "classify",
    "labctl.api.importing": "import_files",
    "labctl.api.exporting": "export",
    "labctl.campaign.public_run": "load_run Run",
    "labctl.campaign.summary": "RunResult",
    "labctl.runs.point": "Point",
    "labctl.runs.record": "Record",
    "labctl.analysis.fitting.fit_result": "Fit",
    "labctl.campaign.steps": "step",
    "labctl.session.session": "Session",
    "labctl.session.acquire": "acquire",
    "labctl.session.progress": "Progress",
    "labctl.files.tables.table_options": "TableOptions",
    "labctl.errors": "LabctlError InputError MeasurementError SafetyError",
    "labctl_drivers.errors": "InstrumentError",
}
__all__ = [
    "Fit",
    "InputError",
    "InstrumentError",
    "LabctlError",
    "MeasurementError",
    "Point",
    "Progress",
    "Record",
    "Run",
    "RunResult",
    "SafetyError",
    "Session",
    "TableOptions",
    "__version__",
    "acquire",
    "analyse",
    "calibrate",
    "calibration_history",
    "check",
    "classify",
    "dry_run",
    "emulate",
    "export",
    "fit",
    "import_files",
    "init",
    "load_run",
    "make_safe",
    "monitor",
    "open_bench",
    "p_matrix",
    "plan",
    "plots",
    "reconstruct",
    "replay",
    "resume",
    "run_campaign",
    "run_series",
    "show",
    "step",
    "tomography",
    "trace",
    "watch",
    "write_report",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name):
        for module, names in _NAMES.items():
            if name in names.split():
                return getattr(import_module(module), name)
        raise AttributeError(f"labctl has no {name!r}")
