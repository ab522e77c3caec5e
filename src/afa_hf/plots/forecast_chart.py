"""Describe a forecast: its bands and median, after the readings that led to it."""

from dataclasses import replace

import numpy as np

from afa_hf.data.profile import Profile
from afa_hf.data.quantities.angles import mean_direction, nearest_turn
from afa_hf.data.quantities.kinds import ANGLE, TOTAL
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.results import Forecast
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import to_wall
from afa_hf.plots.chart import BLUE, GREY, INK, ORANGE, Band, Chart, Dots, Line, Mark, Overview, tint, title_of
from afa_hf.plots.far_readings import outlier_marks, within_reach
from afa_hf.plots.long_records import LONG_RECORD, choose_rows, summarise

# A longer step than this many usual ones is drawn as a gap.
GAP_STEPS, UNEVEN_GAP_STEPS = 1.5, 4
# Readings are drawn as dots too, if the window has no more than this many. Uneven times are worth more ink.
MAX_DOTS, MAX_UNEVEN_DOTS = 120, 1000
MAX_FORECAST_DOTS, MAX_PATHS = 30, 10
READABLE_ROWS = 700


def forecast_chart(forecast: Forecast, max_rows: int) -> Chart:
    forecast = _with_past_totals(forecast)
    series, profile, zone = forecast.series, forecast.series.profile, forecast.series.zone
    is_faulty = np.zeros(len(series.values), bool) if forecast.set_aside is None else forecast.set_aside
    history, faults = series.without(is_faulty).observed(), series.take(is_faulty)
    x, y, future = to_wall(history.instants, zone), history.values, to_wall(forecast.instants, zone)
    angle_range = None
    if profile.quantity.kind == ANGLE:
        # Within half a turn of the usual direction, a north wind is one line and not two.
        angle_range, centre = np.array([y.min(), y.max()]), mean_direction(forecast.median)
        y, forecast = nearest_turn(y, centre), _turned_to(forecast, centre)

    first = _first_recent_row(history, profile.clock.read(forecast.instants))
    if profile.quantity.kind == TOTAL:  # the fall at a reset would flatten all that follows
        first = max(first, _last_reset(y))
    recent = slice(first, None)
    steps = np.diff(history.times[recent]) / profile.spacing
    is_even = np.sum(np.abs(steps - 1) < 0.05) >= 0.9 * len(steps)
    rows = choose_rows(history.times, y, recent, max_rows, GAP_STEPS if is_even else UNEVEN_GAP_STEPS)
    rows = rows if angle_range is None else rows.broken_at_wraps(y)
    dots = rows.kept if len(x[recent]) <= (MAX_DOTS if is_even else MAX_UNEVEN_DOTS) else rows.alone
    readings: list[Mark] = [
        Line(rows.times(x), rows.broken(y), "observed", INK, 0.9 if is_even else 0.6),
        Dots(x[dots], y[dots], "", INK, 2.8 if len(x[recent]) <= 400 else 2),
    ]

    if len(faults.values):
        drawn = within_reach(faults.values, y[recent], forecast.quantiles.ravel())
        readings += outlier_marks(to_wall(faults.instants, zone), faults.values, drawn, "set aside", size=5.5)

    overview = None
    if len(x) > max(LONG_RECORD, 2 * len(x[recent])):
        summary, caption = summarise(x, y, y, INK, is_angle=angle_range is not None)
        summary.append(Line(future, forecast.median, "", BLUE, 0.8))
        overview = Overview(summary, f"All {len(x):,} readings: {caption}", "The latest readings, and the forecast")
    return Chart(
        title_of(history.id, history.name),
        _bands(future, forecast) + readings + _lines(future, forecast),
        window=(min(x[recent].min(), future.min()), max(x.max(), future.max())),
        zone=zone,
        overview=overview,
        last_reading=x[-1],
        angle_range=angle_range,
        is_thinned=len(rows.kept) < len(x),
    )


def _first_recent_row(history: Series, future: np.ndarray) -> int:
    """Enough history to judge the forecast by, without squeezing it into a corner."""
    season, spacing = history.profile.season or 0, history.profile.spacing
    ahead = max(future[-1] - history.times[-1], spacing)
    back = max(4 * ahead, min(3 * season, 12 * ahead), 40 * spacing)
    back = min(back, max(1.5 * ahead, READABLE_ROWS * spacing))
    first = np.searchsorted(history.times, min(history.times[-1], future[0]) - back)
    return min(int(first), max(0, len(history.times) - 10))


def _last_reset(totals: np.ndarray) -> int:
    """The first row of the present count."""
    return int(np.flatnonzero(find_faults(totals).is_reset).max(initial=0))


def _with_past_totals(forecast: Forecast) -> Forecast:
    """A forecast of period totals follows the totals of earlier periods, not the single readings."""
    if forecast.period is None:
        return forecast
    series, profile, period = forecast.series.observed(), forecast.series.profile, forecast.period
    times, values = series.times, series.values
    if forecast.set_aside is not None:  # a fault would count towards its period
        kept = forecast.series.without(forecast.set_aside).observed()
        values = np.interp(times, kept.times, kept.values)
    if profile.quantity.kind == TOTAL:
        values = np.diff(values + lost_at_resets(times, values, find_faults(values)), prepend=values[0])
    numbers = np.floor((times - profile.clock.read(forecast.instants[:1])) / period + 1e-9)
    starts = np.unique(numbers, return_index=True)[1]
    totals = np.add.reduceat(values, starts)
    whole = slice(1 if len(starts) > 1 else 0, None)  # the first period may have begun before the readings
    summed = replace(series.take(starts), name=f"{series.name}, total of each period", values=totals)
    summed = replace(summed.take(whole), profile=Profile(profile.clock, period, period))
    return replace(forecast, series=summed, set_aside=None)


def _turned_to(forecast: Forecast, centre: float) -> Forecast:
    median = nearest_turn(forecast.median, centre)
    return replace(
        forecast,
        median=median,
        parts={},  # an angle's level is its median
        quantiles=forecast.quantiles + (median - forecast.median)[:, None],
        mean=None if forecast.mean is None else nearest_turn(forecast.mean, centre),
    )


def _bands(x: np.ndarray, forecast: Forecast) -> list[Mark]:
    """A band for each pair of levels, from the outside in, and a line for a level that is left over."""
    quantiles = dict(zip(forecast.levels, forecast.quantiles.T, strict=True))
    levels = sorted(level for level in quantiles if level != 0.5)
    count = len(levels) // 2
    marks: list[Mark] = []
    for band in range(count):
        low, high = levels.pop(0), levels.pop()
        colour = tint(BLUE, 0.22 + 0.3 * band / max(1, count - 0.5))
        label = f"{100 * low:g}% to {100 * high:g}%"
        if len(x) > 1:
            marks.append(Band(x, quantiles[low], quantiles[high], label, colour))
        else:  # the band of a single time has no area
            marks.append(Line(x.repeat(2), np.concatenate([quantiles[low], quantiles[high]]), label, colour, width=8))
    return marks + [curve(Line(x, quantiles[level], f"{100 * level:g}%", BLUE, dash="dashed")) for level in levels]


def _lines(x: np.ndarray, forecast: Forecast) -> list[Mark]:
    marks: list[Mark] = []
    if forecast.samples is not None:
        paths = forecast.samples.T[:MAX_PATHS] if forecast.series.profile.quantity.kind != ANGLE else np.empty((0, 0))
        marks += [curve(Line(x, path, "sample paths" * (not number), GREY, 0.5)) for number, path in enumerate(paths)]
    if forecast.parts:
        marks.append(curve(Line(x, forecast.parts["level"], "level", INK, 1.2, "dashed")))
    elif forecast.covariate_share is not None and forecast.covariate_share.any():
        usual = forecast.series.profile.quantity.clip(forecast.median - forecast.covariate_share)
        marks.append(curve(Line(x, usual, "if covariates kept their recent mean", ORANGE, dash="dashed")))
        marks.append(Band(x, usual, forecast.median, "effect of covariates", ORANGE, opacity=0.3))
    if forecast.mean is not None:
        marks.append(curve(Line(x, forecast.mean, "mean", BLUE, 1.3, "dotted")))
    marks.append(curve(Line(x, forecast.median, "median forecast", BLUE, 1.6 if len(x) <= 200 else 1.0)))
    if 1 < len(x) <= MAX_FORECAST_DOTS:
        marks.append(Dots(x, forecast.median, "", BLUE, size=3))
    return marks


def curve(line: Line) -> Mark:
    """A line through one point would not show."""
    if len(line.x) > 1:
        return line
    return Dots(line.x, line.y, line.label, line.colour, size=5, shape="dot" if line.dash == "solid" else "ring")
