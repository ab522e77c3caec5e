"""Draw charts with matplotlib, as PNG, SVG or PDF."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib import dates, rc_context, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from afa_hf.data.notes import warn
from afa_hf.plots.chart import GREY, GRID, HIGHLIGHT, INK, PALE_GREY, Band, Chart, Dots, Line, Mark

CAPTION_COLOUR = "#5b6675"
# In inches, with their titles and labels.
DETAIL_HEIGHT, LONE_DETAIL_HEIGHT, OVERVIEW_HEIGHT, LEGEND_HEIGHT = 2.4, 3.5, 1.35, 0.35
MAX_VALUE_LABELS = 4
_MARKERS = {"dot": "o", "ring": "o", "cross": "x"}
# For ticks that are years, months, days, hours, minutes and seconds apart.
_TICK_DATES = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S.%f"]
_ROUND_TICK_DATES = ["", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M"]
_CORNER_DATES = ["", "%Y", "%Y", "%Y", "%d %b %Y", "%d %b %Y %H:%M"]
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # "$ per $" is a column's name, not a formula
    "text.usetex": False,
    "text.color": INK,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.edgecolor": PALE_GREY,
    "axes.labelcolor": CAPTION_COLOUR,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 9),
    "grid.color": GRID,
    "xtick.color": PALE_GREY,
    "xtick.labelcolor": CAPTION_COLOUR,
    "ytick.labelcolor": CAPTION_COLOUR,
    "ytick.major.size": 0,
    "savefig.dpi": 130,
}


def save_pages(pages: Sequence[Sequence[Chart]], path: Path) -> None:
    """Only a PDF takes more than one page."""
    with rc_context(_STYLE), warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        if path.suffix.lower() == ".pdf":
            with PdfPages(path) as pdf:
                for page in pages:
                    pdf.savefig(draw_charts(page))
        else:
            draw_charts(pages[0]).savefig(path)
    if path.suffix.lower() != ".svg" and any("Glyph" in str(warning.message) for warning in caught):
        warn("The plot's font lacks some characters of the names. An .svg or .html leaves the font to its viewer.")


@rc_context(_STYLE)
def draw_charts(charts: Sequence[Chart]) -> Figure:
    columns = 1 if len(charts) <= 4 else 2
    rows = [charts[first : first + columns] for first in range(0, len(charts), columns)]
    detail = LONE_DETAIL_HEIGHT if len(charts) == 1 else DETAIL_HEIGHT
    heights = [[OVERVIEW_HEIGHT, detail] if any(chart.overview for chart in row) else [detail] for row in rows]
    ratios = [height for row in heights for height in row]
    figure = Figure(figsize=(6 + 4 * columns, sum(ratios) + LEGEND_HEIGHT), layout="constrained")
    # The titles and labels take the same room in a low panel as in a high one.
    grid = figure.add_gridspec(len(ratios), columns, height_ratios=[height - 0.55 for height in ratios])
    top = 0
    for row, panels in zip(rows, map(len, heights), strict=True):
        for column, chart in enumerate(row):
            if chart.overview:
                _draw_overview(figure.add_subplot(grid[top, column]), chart)
            _draw_detail(figure.add_subplot(grid[top + bool(chart.overview) : top + panels, column]), chart)
        top += panels

    entries: dict[str, Artist] = {}
    for axes in reversed(figure.axes):
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    labels = sorted(entries, key=lambda label: label != "observed")
    per_row = math.ceil(len(labels) / math.ceil(len(labels) / 6))
    figure.legend(
        [entries[label] for label in labels], labels, loc="outside lower center", ncols=per_row, frameon=False
    )
    return figure


def _draw_overview(axes: Axes, chart: Chart) -> None:
    assert chart.overview is not None
    _draw_marks(axes, chart, chart.overview.marks, is_detail=False)
    axes.axvspan(*chart.window, facecolor=(HIGHLIGHT, 0.3), edgecolor=HIGHLIGHT, linewidth=0.8, zorder=0.9)
    axes.margins(y=0.1)
    _name(axes, chart, chart.overview.caption)


def _draw_detail(axes: Axes, chart: Chart) -> None:
    marks = chart.in_window()
    _draw_marks(axes, chart, marks, is_detail=True)
    for mark in marks:
        if isinstance(mark, Dots) and mark.true_y is not None and len(mark.x) <= MAX_VALUE_LABELS:
            for x, y, value in zip(mark.x, mark.y, chart.as_read(mark.true_y), strict=True):
                place: dict[str, Any] = {"xytext": (6, 0), "textcoords": "offset points", "va": "center"}
                axes.annotate(f"{value:.7g}", (x, y), **place, fontsize=8, color=mark.colour, in_layout=False)
    if chart.last_reading is not None:
        axes.axvline(chart.last_reading, color=GREY, linewidth=0.7, linestyle=":")
    if chart.overview:
        key = {"facecolor": (HIGHLIGHT, 0.3), "linewidth": 0, "boxstyle": "round,pad=0.25"}
        axes.set_title(chart.overview.detail_caption, loc="left", fontsize=8.5, x=0.004, bbox=key)
    else:
        _name(axes, chart)


def _name(axes: Axes, chart: Chart, caption: str = "") -> None:
    axes.set_title(chart.title, loc="left", fontsize=11, fontweight="bold", pad=18 if caption else 8)
    if caption:
        place: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (0, 5), "textcoords": "offset points"}
        axes.annotate(caption, (0, 1), **place, fontsize=8.5, color=CAPTION_COLOUR)


def _draw_marks(axes: Axes, chart: Chart, marks: list[Mark], is_detail: bool) -> None:
    y_ticks = 7 if is_detail else 3
    for order, mark in enumerate(mark for mark in marks if len(mark.x)):
        common: dict[str, Any] = {"color": mark.colour, "label": mark.label, "zorder": 2 + order / 100}
        match mark:
            case Band():
                axes.fill_between(mark.x, mark.low, mark.high, alpha=mark.opacity, linewidth=0, **common)
            case Line():
                axes.plot(mark.x, mark.y, linewidth=mark.width, linestyle=mark.dash, solid_capstyle="butt", **common)
            case Dots():
                is_solid = mark.shape == "dot"
                look: dict[str, Any] = {
                    "fillstyle": "full" if is_solid else "none",
                    "markeredgewidth": 0 if is_solid else 1,
                }
                axes.plot(mark.x, mark.y, _MARKERS[mark.shape], markersize=mark.size, **look | common)
    if chart.has_dates:
        locator = dates.AutoDateLocator(minticks=4, maxticks=9)
        axes.xaxis.set_major_locator(locator)
        zone = "" if chart.zone is None else f"  ({chart.zone})".replace("%", "%%")
        corner = [(text + zone).strip() for text in _CORNER_DATES]
        formatter = dates.ConciseDateFormatter(locator, None, _TICK_DATES, corner, _ROUND_TICK_DATES, is_detail)
        axes.xaxis.set_major_formatter(formatter)
    if chart.angle_range is None:
        axes.yaxis.set_major_locator(ticker.MaxNLocator(y_ticks, steps=[1, 2, 2.5, 5, 10]))
    else:
        ticks = chart.angle_ticks(marks, y_ticks + 2)
        axes.yaxis.set_major_locator(ticker.FixedLocator(list(ticks)))
        axes.yaxis.set_major_formatter(lambda angle, _: ticks.get(angle, ""))
