"""Pictures of results: forecasts after their recent history, and estimates among their readings.

`forecast_chart` and `estimate_chart` describe a result as a `Chart`. `static` draws that with matplotlib, and
`interactive` with Plotly.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from afa_hf.data.notes import note
from afa_hf.data.results import Estimate, Forecast
from afa_hf.data.writing import atomic_path, check_writable
from afa_hf.errors import InputError
from afa_hf.plots.chart import Chart
from afa_hf.plots.estimate_chart import estimate_chart
from afa_hf.plots.forecast_chart import forecast_chart
from afa_hf.plots.incident_chart import WatchedSensor, incident_chart
from afa_hf.plots.parts_chart import parts_chart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = (".png", ".svg", ".pdf", ".html")
PANELS_PER_PAGE = 8
MAX_PAGES = {".pdf": 12, ".html": 3}
# The rows that one file holds, shared among its charts. This keeps an HTML file near 10 MB, whatever the records.
MAX_ROWS = 40_000


def check_plot_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"Cannot tell which kind of picture to write to {path}. End it in {', '.join(FORMATS)}.")
    check_writable(path)


def save_plot(results: Sequence[Forecast | Estimate | WatchedSensor], path: str | Path) -> None:
    """Draw the first results: one page of them as PNG or SVG, several pages as PDF, or zoomable charts as HTML."""
    check_plot_path(path)
    suffix = Path(path).suffix.lower()
    panels = 2 if any(isinstance(result, Forecast) and result.parts for result in results[:1]) else 1
    shown = results[: PANELS_PER_PAGE * MAX_PAGES.get(suffix, 1) // panels]
    if len(shown) < len(results):
        cure = "" if suffix == ".pdf" else " A PDF holds more."
        note(f"The plot shows the first {len(shown)} of {len(results):,} series.{cure}")
    charts = describe(shown)
    with atomic_path(path) as temporary:
        if suffix == ".html":
            from afa_hf.plots.interactive import html_page

            temporary.write_text(html_page(charts), encoding="utf-8")
        else:
            from afa_hf.plots.static import save_pages

            starts = range(0, len(charts), PANELS_PER_PAGE)
            save_pages([charts[start : start + PANELS_PER_PAGE] for start in starts], temporary)


def draw_page(results: Sequence[Forecast | Estimate]) -> "Figure":
    """A matplotlib figure of the results, for a caller who wants to add to it."""
    from afa_hf.plots.static import draw_charts

    return draw_charts(describe(results))


def describe(results: Sequence[Forecast | Estimate | WatchedSensor]) -> list[Chart]:
    if not results:
        raise InputError("There is nothing to draw. Give one or more forecasts or estimates.")
    max_rows, charts = MAX_ROWS // len(results), []
    for result in results:
        if isinstance(result, Estimate):
            charts.append(estimate_chart(result, max_rows))
        elif isinstance(result, WatchedSensor):
            charts.append(incident_chart(result, max_rows))
        else:
            charts += [forecast_chart(result, max_rows), *([parts_chart(result)] if result.parts else [])]
    return charts
