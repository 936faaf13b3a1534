"""Click statistics against the mean photon number, and the detector that fits them."""

from labctl.measurements.measurement import Measurement, drawn_by
from labctl.measurements.sweep import analysis, procedure, settings

MEASUREMENT = Measurement(
    "sweep",
    procedure.run,
    {"sweep": settings.Sweep, "passes": settings.Passes},
    analysis.of_run,
    drawn_by(__name__),
    plan_s=procedure.plan_s,
    check=procedure.check_limits,
    put_back=procedure.put_back,
)
