"""Draw charts with Plotly, as a page that can be zoomed and needs no network.

Names from the user's file go into the page's own headings. Plotly reads tags in text, so a label's are escaped.
"""

from collections.abc import Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.offline import get_plotlyjs

from afa_hf.plots.chart import GREY, GRID, HIGHLIGHT, INK, PALE_GREY, Band, Chart, Dots, Line, Mark, spread

PIXELS_PER_POINT = 1.6
# The most dots of one kind on screen. Zooming in brings out the rest.
MAX_DOTS_SHOWN = 2500
# The browser itself then refuses to fetch anything.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
_DATE_FORMATS = {
    "D": "%a %-d %b %Y",
    "m": "%a %-d %b %Y, %H:%M",
    "s": "%a %-d %b %Y, %H:%M:%S",
    "us": "%-d %b %Y, %H:%M:%S.%L",
}
_SYMBOLS = {"dot": "circle", "ring": "circle-open", "cross": "x-thin-open"}
_DASHES = {"solid": "solid", "dashed": "dash", "dotted": "dot"}


def html_page(charts: Sequence[Chart]) -> str:
    more = f" and {len(charts) - 1} more" if len(charts) > 1 else ""
    return whole_page(charts[0].title + more, "".join(map(chart_html, charts)))


def whole_page(title: str, body: str) -> str:
    """`title` is text, and `body` HTML that may hold charts."""
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>body {{ max-width: 1200px; margin: 0 auto; padding: 8px; }}
{chart_style()}</style>
<script>{chart_script()}</script>
</head>
<body>
{body}
</body>
</html>
"""


def chart_script() -> str:
    """Plotly, and the definition of the element <afa-chart>."""
    return get_plotlyjs() + "\n" + (files(__package__) / "chart.js").read_text("utf-8")


def chart_style() -> str:
    return (files(__package__) / "chart.css").read_text("utf-8")


def chart_html(chart: Chart) -> str:
    """An element that draws itself in any page that has `chart_script` and `chart_style`."""
    hints = ["Drag sideways to zoom in, and double-click to go back."]
    if chart.overview:
        shown = f"{chart.overview.caption}. Below it: {chart.overview.detail_caption.lower()}."
        hints = [shown, "Click the upper chart to see another stretch.", *hints]
    if chart.is_thinned:
        hints.append(
            "To keep this page small, only the highs and lows of the readings are kept outside the first view."
        )
    # Quotation marks fill the JSON, so it is the apostrophes that delimit it.
    figure = escape(plotly_figure(chart).to_json(), quote=False).replace("'", "&#39;")
    return (
        f"<figure class='afa-figure'><h2>{escape(chart.title)}</h2>"
        f"<afa-chart class='{'with-overview' if chart.overview else ''}' data-figure='{figure}'></afa-chart>"
        f"<figcaption>{escape(' '.join(hints))}</figcaption></figure>\n"
    )


def plotly_figure(chart: Chart) -> go.Figure:
    """The detail is on the axes x and y, and an overview on x2 and y2."""
    start, end = chart.window
    margin = (end - start) / 100
    time_axis: dict[str, Any] = {
        "type": "date" if chart.has_dates else "linear",
        "gridcolor": GRID,
        "linecolor": PALE_GREY,
    }
    time_axis |= {"zeroline": False, "automargin": True, "exponentformat": "none", "tickangle": 0}
    layout: dict[str, Any] = {
        "template": "none",
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "margin": {"l": 40, "r": 12, "t": 28, "b": 30},
        "hovermode": "x unified",
        "hoverdistance": 8,
        "legend": {"orientation": "h", "x": 0.5, "xanchor": "center", "y": 0, "yanchor": "bottom", "yref": "container"},
        "xaxis": time_axis | {"title": {"text": escape(str(chart.zone or "")), "font": {"size": 11}, "standoff": 4}},
        "yaxis": _value_axis(chart, chart.in_window(), 8) | {"domain": [0, 0.68 if chart.overview else 1]},
        "shapes": [],
    }
    if chart.has_dates:
        layout["xaxis"]["hoverformat"] = _DATE_FORMATS[_date_unit(np.concatenate([mark.x for mark in chart.marks]))]
    if margin:
        layout["xaxis"]["range"] = _for_json(np.array([start - margin, end + margin]))
    # Enough decimals to tell a thousandth of the chart's height.
    digits = f",.{int(np.clip(np.ceil(3 - np.log10(spread(chart.in_window()) or 1e-3)), 0, 20))}~f"
    traces = [trace for mark in chart.marks for trace in _traces(chart, mark, digits)]
    if chart.overview:
        layout["xaxis2"] = time_axis | {"anchor": "y2"}
        layout["yaxis2"] = _value_axis(chart, chart.overview.marks, 4) | {"domain": [0.8, 1], "anchor": "x2"}
        highlight = {"fillcolor": _rgba(HIGHLIGHT, 0.3), "line": {"color": HIGHLIGHT, "width": 1}, "opacity": 1}
        layout["shapes"].append(_upright("rect", start, end, "2") | highlight)
        above = {"xaxis": "x2", "yaxis": "y2", "showlegend": False, "hoverinfo": "skip", "hovertemplate": None}
        traces += [trace | above for mark in chart.overview.marks for trace in _traces(chart, mark, digits)]
    if chart.last_reading is not None:
        line = {"line": {"color": GREY, "width": 1, "dash": "dot"}, "opacity": 1}
        layout["shapes"].append(_upright("line", chart.last_reading, chart.last_reading, "") | line)
    return go.Figure([go.Scatter(trace) for trace in traces], layout)


def _value_axis(chart: Chart, marks: list[Mark], ticks: int) -> dict[str, Any]:
    axis = {"gridcolor": GRID, "zeroline": False, "automargin": True, "fixedrange": True, "exponentformat": "none"}
    if chart.angle_range is None:
        return axis | {"nticks": ticks}
    angles = chart.angle_ticks(marks, ticks + 1)
    return axis | {"tickvals": list(angles), "ticktext": list(angles.values())}


def _upright(kind: str, start: Any, end: Any, axes: str) -> dict[str, Any]:
    x0, x1 = _for_json(np.array([start, end]))
    return {"type": kind, "xref": f"x{axes}", "yref": f"y{axes} domain", "x0": x0, "x1": x1, "y0": 0, "y1": 1}


def _traces(chart: Chart, mark: Mark, digits: str) -> list[dict[str, Any]]:
    if not len(mark.x):
        return []
    trace = {
        "name": escape(mark.label, quote=False),
        "showlegend": bool(mark.label),
        "legendrank": 1 if mark.label == "observed" else 2,
    }
    trace |= {"legendgroup": mark.label or None, "x": _for_json(mark.x)}
    if isinstance(mark, Band):
        return _band_traces(chart, mark, trace, digits)
    trace["y"] = mark.y
    shown = mark.y if isinstance(mark, Line) or mark.true_y is None else mark.true_y
    if not mark.label:
        trace["hoverinfo"] = "skip"
    elif chart.angle_range is None and shown is mark.y:
        trace["hovertemplate"] = f"%{{y:{digits}}}"
    else:
        trace |= {"customdata": chart.as_read(shown), "hovertemplate": f"%{{customdata:{digits}}}"}
    if isinstance(mark, Dots):
        marker = {"color": mark.colour, "size": mark.size * PIXELS_PER_POINT, "symbol": _SYMBOLS[mark.shape]}
        marker |= {"maxdisplayed": MAX_DOTS_SHOWN, "line": {"width": 0 if mark.shape == "dot" else 1.5}}
        return [trace | {"mode": "markers", "marker": marker}]
    line = {"color": mark.colour, "width": mark.width * PIXELS_PER_POINT, "dash": _DASHES[mark.dash]}
    return [trace | {"mode": "lines", "line": line}]


def _band_traces(chart: Chart, band: Band, trace: dict[str, Any], digits: str) -> list[dict[str, Any]]:
    """Each unbroken piece is an outline of its own, since Plotly's fill between two lines runs across their gaps."""
    count = len(band.x)
    pieces = np.split(np.arange(count), np.flatnonzero(np.isnan(band.low)))
    pieces = [piece[~np.isnan(band.low[piece])] for piece in pieces]
    # Positions in the low edge, then the high edge, then one NaN.
    outline = np.concatenate([np.concatenate([piece, count + piece[::-1], [2 * count]]) for piece in pieces])
    x, y = band.x[outline % count], np.concatenate([band.low, band.high, [np.nan]])[outline]
    look = {"mode": "none", "fill": "toself", "fillcolor": _rgba(band.colour, band.opacity), "hoverinfo": "skip"}
    traces = [trace | look | {"x": _for_json(x), "y": y}]
    if chart.last_reading is not None and band.label and band.opacity == 1:
        # An outline has nothing to say under the pointer, and a forecast's band is what people look up.
        edges = chart.as_read(np.column_stack([band.low, band.high]))
        words = {"customdata": edges, "hovertemplate": f"%{{customdata[0]:{digits}}} to %{{customdata[1]:{digits}}}"}
        unseen = {"mode": "lines", "line": {"width": 0, "color": band.colour}, "showlegend": False}
        traces.append(trace | words | unseen | {"y": band.high})
    return traces


def _for_json(x: np.ndarray) -> Any:
    """Dates go as text, which Plotly shows as written, whatever the viewer's time zone."""
    if x.dtype.kind != "M":
        return x.astype(np.float64)
    return np.datetime_as_string(x, _date_unit(x)).tolist()


def _date_unit(x: np.ndarray) -> Any:
    """The coarsest that holds every time."""
    return next((unit for unit in _DATE_FORMATS if (x == x.astype(f"datetime64[{unit}]")).all()), "us")


def _rgba(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour[1:])
    return f"rgba({red},{green},{blue},{opacity})"
