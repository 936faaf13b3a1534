"""A series' report: each figure of merit against what was varied, and all of them as a table."""

import json
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from labctl.campaign.series_names import unit_of, value_text
from labctl.campaign.series_plan import name_of
from labctl.campaign.series_result import Outcome, SeriesResult, title_of
from labctl.figures.drawing import PALETTE, colour
from labctl.figures.section import Plot, Section
from labctl.files.exports import write_csv

_MOST_IN_LEGEND = 12


def series_title(varied: tuple[str, ...]) -> str:
    return f"Series over {' and '.join(map(name_of, varied))}"


def series_sections(result: SeriesResult) -> list[Section]:
    members, *merits = result.tables()
    numeric = [key for key in result.varied if _numeric(result, key)]
    changing = [key for key in numeric if len({run.values[key] for run in result.runs}) > 1]
    sections = [
        Section(
            f"Against {name_of(key)}", [_plot(result, key, figure) for figure in result.figures]
        )
        for key in changing or result.varied[-1:]
    ]
    return [*sections, Section("Members", [*merits, members])]


def write_table(result: SeriesResult, path: Path) -> None:
    """A row for each member. Efficiencies are fractions."""
    settings = list(dict.fromkeys(key for run in result.runs for key in run.values))
    columns = []
    for key in result.figures:
        common = any(key in run.figures and run.figures[key].common_sigma for run in result.runs)
        columns += [
            (key, part)
            for part in ("value", "sigma", "own_sigma", "common_sigma")[: 2 + 2 * common]
        ]

    def row(run: Outcome) -> list[object]:
        by_key = run.member.by_key
        values = [by_key.get(key) for key in settings]
        return [
            run.path.name,
            run.status,
            *(json.dumps(value) if isinstance(value, list | dict) else value for value in values),
            *(getattr(run.figures.get(key), part, None) for key, part in columns),
            " ".join(dict.fromkeys(w.code for w in run.warnings if w.code != "simulated")),
        ]

    heads = [f"{key}_{part}".removesuffix("_value") for key, part in columns]
    heads = ["file", "status", *settings, *heads, "warnings"]
    write_csv(heads, map(row, result.runs), result.simulated, path)


def _numeric(result: SeriesResult, key: str) -> bool:
    return all(type(run.values[key]) in (int, float) for run in result.runs)


def _plot(result: SeriesResult, key: str, figure: str) -> Plot:
    runs = [run for run in result.runs if figure in run.figures]
    caption = f"{title_of(figure)[0]}."
    if any(run.figures[figure].common_sigma for run in runs):
        caption += (
            " The dark bar is each run's own error. The pale bar adds the meter's and K's, which "
            "moves all points of one wavelength and port alike."
        )
    caption += " Open points have warnings." * any(run.doubted for run in runs)
    name = f"{figure}_against_{key}".replace(".", "_")
    return Plot(name, caption, partial(_draw, result, key, figure))


def _draw(result: SeriesResult, key: str, figure: str, canvas: Figure) -> None:
    axes, (title, scale) = canvas.subplots(), title_of(figure)
    numeric, per = _numeric(result, key), 1e6 if key == "optics.rate_hz" else 1
    names = list(dict.fromkeys(str(run.values[key]) for run in result.runs))
    # Every member has its curve, measured or not, so that colours stay as a series grows.
    curves: dict[str, list[Outcome]] = defaultdict(list)
    for run in result.runs:
        label = ", ".join(value_text(k, run.values[k]) for k in result.varied if k != key)
        curves[label] += [run] * (figure in run.figures)
    handles = []
    for number, runs in enumerate(curves.values()):
        shade, aside = colour(number + 1, len(curves)), 0.5 * ((number + 0.5) / len(curves) - 0.5)
        places = [
            run.values[key] / per if numeric else names.index(str(run.values[key])) + aside
            for run in runs
        ]
        points = sorted(zip(places, runs, strict=True), key=lambda point: point[0])
        heights = [scale * run.figures[figure].value for _, run in points]
        style = ("-", "--", ":")[number // len(PALETTE) % 3] if numeric else ""
        look: dict[str, Any] = {"color": shade, "linewidth": 0.6, "marker": "o", "linestyle": style}
        handles += axes.plot([place for place, _ in points], heights, **look)
        for (place, run), height in zip(points, heights, strict=True):
            merit = run.figures[figure]
            if merit.common_sigma and merit.sigma:
                whole = scale * merit.sigma
                axes.errorbar(place, height, whole, color=shade, elinewidth=5, alpha=0.25)
            if merit.own_sigma:
                axes.errorbar(place, height, scale * merit.own_sigma, color=shade, capsize=2.5)
            if run.doubted:
                axes.plot(place, height, "o", color=shade, mfc="white", zorder=3)
    if not numeric:
        slanted: dict[str, Any] = (
            {"rotation": 30, "ha": "right"} if len("".join(names)) > 40 else {}
        )
        axes.set_xticks(range(len(names)), [name[:24] for name in names], **slanted)
        axes.set_xlim(-0.6, len(names) - 0.4)
    else:  # the whole range, so that a member that is missing leaves a gap
        every = [run.values[key] / per for run in result.runs]
        axes.set_xscale("log" if 0 < 50 * min(every) < max(every) else "linear")
        axes.update_datalim([(min(every), 0), (max(every), 0)], updatey=False)
        axes.autoscale_view()
    if 1 < len(curves) <= _MOST_IN_LEGEND:
        labels = [label[:40] for label in curves]
        columns = max(1, min(4, 44 // max(map(len, labels))))
        above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0}
        axes.legend(handles, labels, ncols=columns, **above)
    unit = "MHz" if per > 1 else unit_of(key)
    name = key if name_of(key) == key else name_of(key).capitalize()
    axes.set(xlabel=name + f" ({unit})" * bool(unit), ylabel=title)
