"""Pictures of results: forecasts after their recent history, and estimates among their readings."""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates, rc_context
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from afa_hf.data.forecasts import Forecast
from afa_hf.data.notes import note, warn
from afa_hf.data.quantities.angles import mean_direction, nearest_turn, wrap
from afa_hf.data.quantities.kinds import ANGLE, TOTAL
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.sensor_records import Estimate
from afa_hf.data.time.clocks import to_wall
from afa_hf.data.writing import atomic_path, check_writable
from afa_hf.errors import InputError

FORMATS = (".png", ".svg", ".pdf")
PANELS_PER_PAGE = 8
MAX_PDF_PAGES = 12
MAX_TITLE = 60
# A longer step than this many typical ones is drawn as a gap.
GAP_STEPS = 1.5
UNEVEN_GAP_STEPS = 4
# Of an estimate: the most rows drawn one by one, the score that marks an anomaly, and deviations in a 90% band.
MAX_POINTS, ANOMALY, BAND = 30_000, 4.0, 1.645

HISTORY_COLOUR, FORECAST_COLOUR, ANOMALY_COLOUR = "#333333", "#1f6fb4", "#d1495b"
COVARIATE_COLOUR = "#e08a1e"
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # "$ per $" is a column's name, not a formula
    "text.usetex": False,
    "svg.fonttype": "none",
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "savefig.dpi": 130,
}


def check_plot_path(path: str | Path) -> None:
    if Path(path).suffix.lower() not in FORMATS:
        raise InputError(f"Cannot tell which kind of picture to write to {path}. End it in {', '.join(FORMATS)}.")
    check_writable(path)


def save_plot(results: Sequence[Forecast | Estimate], path: str | Path) -> None:
    """Draw the first results: one page of them as PNG or SVG, or several pages as PDF."""
    check_plot_path(path)
    is_pdf = Path(path).suffix.lower() == ".pdf"
    shown = results[: PANELS_PER_PAGE * (MAX_PDF_PAGES if is_pdf else 1)]
    if len(shown) < len(results):
        cure = "" if is_pdf else " A PDF holds more."
        note(f"The plot shows the first {len(shown)} of {len(results):,} series.{cure}")
    with rc_context(_STYLE), atomic_path(path) as temporary, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Glyph")
        if is_pdf:
            with PdfPages(temporary) as pdf:
                for first in range(0, len(shown), PANELS_PER_PAGE):
                    pdf.savefig(draw_page(shown[first : first + PANELS_PER_PAGE]))
        else:
            draw_page(shown).savefig(temporary)
    if Path(path).suffix.lower() != ".svg" and any("Glyph" in str(warning.message) for warning in caught):
        warn("The plot's font lacks some characters of the names. An .svg leaves the choice of font to its viewer.")


def draw_page(results: Sequence[Forecast | Estimate]) -> Figure:
    columns = 1 if len(results) <= 4 else 2
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(7 + 3 * columns, 1.8 + 2.1 * rows), layout="constrained")
    for position, result in enumerate(results, start=1):
        axes = figure.add_subplot(rows, columns, position)
        if isinstance(result, Estimate):
            _draw_estimate(axes, _centre_estimate(axes, result))
        else:
            _draw_panel(axes, _centre_forecast(axes, _with_past_totals(result)))
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=min(6, len(labels)), frameon=False)
    return figure


def _with_past_totals(forecast: Forecast) -> Forecast:
    """A forecast of period totals follows the totals of earlier periods, not the single readings."""
    if forecast.period is None:
        return forecast
    series, target, period = forecast.series, forecast.target, forecast.period
    times, values = series.readings(target)
    instants = np.sort(series.instants[series.target_rows[target]])
    if series.quantity(target).kind == TOTAL:
        values = np.diff(values + lost_at_resets(times, values, find_faults(values)), prepend=values[0])
    numbers = np.floor((times - series.clock.read(forecast.instants[:1])) / period + 1e-9)
    starts = np.unique(numbers, return_index=True)[1]
    totals = np.add.reduceat(values, starts)
    whole = slice(1 if len(starts) > 1 else 0, None)  # the first period may have begun before the readings
    rows: dict[str, Any] = {"instants": instants[starts], "times": times[starts], "values": totals[:, None]}
    name = f"{series.target_names[target]}, total of each period"
    summed = replace(series, **rows, covariates=np.empty((len(starts), 0)), target_names=(name,), quantities=())
    return replace(forecast, series=replace(summed.take(whole), spacing=period, season=None), target=0)


def _centre_forecast(axes: Axes, forecast: Forecast) -> Forecast:
    """Draw an angle within half a turn of its usual direction, so that a north wind is one line and not two."""
    series = forecast.series
    if series.quantity(forecast.target).kind != ANGLE:
        return forecast
    _label_as_angles(axes, series.values[:, forecast.target])
    centre = mean_direction(forecast.median)
    median = nearest_turn(forecast.median, centre)
    return replace(
        forecast,
        series=replace(series, values=nearest_turn(series.values, centre)),
        median=median,
        quantiles=forecast.quantiles + (median - forecast.median)[:, None],
        mean=None if forecast.mean is None else nearest_turn(forecast.mean, centre),
    )


def _centre_estimate(axes: Axes, estimate: Estimate) -> Estimate:
    record, columns = estimate.record, estimate.columns
    if record.quantity(record.target_names.index(estimate.target_name)).kind != ANGLE:
        return estimate
    _label_as_angles(axes, columns["observed"])
    smoothed = nearest_turn(columns["smoothed"], mean_direction(columns["smoothed"]))
    moved = {"smoothed": smoothed, "observed": nearest_turn(columns["observed"], smoothed)}
    return replace(estimate, columns=columns | moved)


def _label_as_angles(axes: Axes, readings: np.ndarray) -> None:
    axes.yaxis.set_major_formatter(lambda angle, _: f"{wrap(np.array(angle), readings):g}°")


def _draw_panel(axes: Axes, forecast: Forecast) -> None:
    series, zone = forecast.series, forecast.series.clock.zone
    _draw_history(axes, forecast)
    _draw_forecast(axes, to_wall(forecast.instants, zone), forecast)
    _label(axes, series.id, series.target_names[forecast.target], forecast.instants, zone)


def _label(axes: Axes, id: Hashable, name: str, instants: np.ndarray, zone: tzinfo | None) -> None:
    title = " ".join(str(name if id is None else f"{id}: {name}").split())
    half = MAX_TITLE // 2
    axes.set_title(title if len(title) <= MAX_TITLE else f"{title[:half]}…{title[-half:]}", loc="left")
    axes.margins(x=0.01)
    if instants.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=4, maxticks=9)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        axes.set_xlabel("" if zone is None else str(zone))


def _draw_history(axes: Axes, forecast: Forecast) -> None:
    series = forecast.series
    history = series.take(~np.isnan(series.values[:, forecast.target]))
    future = series.clock.read(forecast.instants)
    # Enough to judge the forecast by, without squeezing it into a corner.
    ahead = max(future[-1] - history.times[-1], series.spacing)
    back = max(4 * ahead, min(3 * (series.season or 0), 12 * ahead), 40 * series.spacing)
    first = np.searchsorted(history.times, min(history.times[-1], future[0]) - back)
    history = history.take(slice(min(int(first), max(0, len(history.times) - 10)), None))

    x, y = to_wall(history.instants, series.clock.zone), history.values[:, forecast.target]
    steps = np.diff(history.times) / series.spacing
    is_even = np.sum(np.abs(steps - np.rint(steps)) < 0.01) >= 0.9 * len(steps)
    gaps = 1 + np.flatnonzero(steps > (GAP_STEPS if is_even else UNEVEN_GAP_STEPS))
    line = np.insert(x, gaps, x[gaps]), np.insert(y, gaps, np.nan)
    axes.plot(*line, color=HISTORY_COLOUR, linewidth=0.9, label="observed")
    # A reading between two gaps has no line to show it.
    edges = np.concatenate([[0], gaps, [len(x)]])
    dots = slice(None) if len(x) <= 120 else edges[:-1][np.diff(edges) == 1]
    axes.plot(x[dots], y[dots], ".", color=HISTORY_COLOUR, markersize=3)
    axes.axvline(x[-1], color="#999999", linewidth=0.7, linestyle=":")


def _draw_forecast(axes: Axes, x: np.ndarray, forecast: Forecast) -> None:
    axes.plot(x, forecast.median, color=FORECAST_COLOUR, marker="." if len(x) <= 30 else "", label="median forecast")
    if forecast.mean is not None:
        axes.plot(x, forecast.mean, ":", color=FORECAST_COLOUR, label="mean")
    if forecast.covariate_share is not None and forecast.covariate_share.any():
        usual = forecast.series.quantity(forecast.target).clip(forecast.median - forecast.covariate_share)
        axes.plot(x, usual, "--", color=COVARIATE_COLOUR, linewidth=1, label="with covariates as of late")
        axes.fill_between(
            x, usual, forecast.median, color=COVARIATE_COLOUR, alpha=0.3, linewidth=0, zorder=1.5, label="their share"
        )
    quantiles = dict(zip(forecast.levels, forecast.quantiles.T, strict=True))
    levels = sorted(level for level in quantiles if level != 0.5)
    bands = len(levels) // 2
    for band in range(bands):
        low, high = levels.pop(0), levels.pop()
        # Opaque, so that nested bands have the shades that the legend shows.
        shade = 1 - (0.2 + 0.3 * band / max(1, bands - 0.5)) * (1 - np.array(to_rgb(FORECAST_COLOUR)))
        label = f"{100 * low:g}% to {100 * high:g}%"
        outline = 8 if len(x) == 1 else 0  # the band of a single time has no area
        axes.fill_between(x, quantiles[low], quantiles[high], color=tuple(shade), linewidth=outline, label=label)
    for level in levels:
        marker = "_" if len(x) == 1 else ""
        axes.plot(x, quantiles[level], "--", color=FORECAST_COLOUR, marker=marker, label=f"{100 * level:g}%")


def _draw_estimate(axes: Axes, estimate: Estimate) -> None:
    record, columns = estimate.record, estimate.columns
    x, observed, smoothed = to_wall(record.instants, record.zone), columns["observed"], columns["smoothed"]
    stride = math.ceil(len(x) / MAX_POINTS)
    shown, groups = slice(None, None, stride), np.arange(0, len(x), stride)
    low = np.minimum.reduceat(smoothed - BAND * columns["smoothed_std"], groups)
    high = np.maximum.reduceat(smoothed + BAND * columns["smoothed_std"], groups)
    # A gap with no rows has no estimate, and a line across it would claim one.
    steps = np.diff(record.times[shown])
    typical = np.median(steps[steps > 0]) if steps.any() else np.inf
    gaps = 1 + np.flatnonzero(steps > 2 * UNEVEN_GAP_STEPS * typical)
    line_x = np.insert(x[shown], gaps, x[shown][gaps])
    line, band_low, band_high = (np.insert(y, gaps, np.nan) for y in (smoothed[shown], low, high))

    dots: dict[str, Any] = {"linestyle": "", "rasterized": len(x) > 2000}
    size = 3.5 if len(x) <= 1000 else 2
    axes.plot(x[shown], observed[shown], marker=".", markersize=size, color="#888888", label="observed", **dots)
    axes.fill_between(line_x, band_low, band_high, color=FORECAST_COLOUR, alpha=0.25, linewidth=0, label="90% band")
    axes.plot(line_x, line, color=FORECAST_COLOUR, linewidth=0.8, label="smoothed")

    # One wild reading must not flatten the rest, so it is drawn at the edge.
    is_anomaly = columns["anomaly_score"] > ANOMALY
    ordinary = np.concatenate([low, high, observed[~is_anomaly]])
    bottom, top = np.nanmin(ordinary), np.nanmax(ordinary)
    marks = observed[is_anomaly].clip(bottom - (top - bottom) / 2, top + (top - bottom) / 2)
    label = f"anomaly score above {ANOMALY:g}"
    axes.plot(
        x[is_anomaly], marks, marker="o", markersize=4, fillstyle="none", color=ANOMALY_COLOUR, label=label, **dots
    )
    _label(axes, record.id, estimate.target_name, record.instants, record.zone)
