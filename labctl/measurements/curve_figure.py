"""The figure of a curve that was measured elsewhere."""

from dataclasses import replace
from pathlib import Path

from labctl.analysis.curves.curve_analysis import CurveAnalysis
from labctl.measurements.measurement import Measurement
from labctl.results import Notice, is_simulated


def with_figure(kind: Measurement, result: CurveAnalysis, out: Path) -> CurveAnalysis:
    from labctl.figures import curves, drawing  # matplotlib is slow to import

    assert kind.draw_curve
    plot = curves.curves_plot(result.columns, kind.draw_curve)
    drawing.save(plot, out, simulated=is_simulated(result.warnings), width_in=7.5)
    text = f"The figure shows the first {curves.MOST_DRAWN} columns. Choose others with --columns."
    cut = (Notice("not_drawn", text),) * (len(result.columns) > curves.MOST_DRAWN)
    return replace(result, figure=out, table_warnings=result.table_warnings + cut)
