"""The edge's peaks in the report."""

from matplotlib.figure import Figure

from labctl.analysis.classes.result import Classes
from labctl.figures.classes import spectrum_plot
from labctl.figures.section import Plot, Section, Sheet


def sections(classes: Classes) -> list[Section | Sheet]:
    resolved = "none" if classes.resolved is None else f"up to {classes.resolved}"
    row = ("Photons resolved by the edge", resolved, "90 % confidence, in the sweep's light")
    plot = spectrum_plot(classes)

    def draw(figure: Figure) -> None:
        plot.draw(figure)
        if legend := figure.axes[0].get_legend():  # the peaks fill both corners
            legend.remove()

    caption = f"{plot.caption} Dots are measured; each light is first moved onto the peaks."
    items = Plot(plot.name, caption, draw, 0.8), classes.summary_table(), classes.class_table()
    return [Sheet([row]), Section("Photon number from the edge", items)]
