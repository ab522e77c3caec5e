"""Describe an estimate: the smoothed signal and its band, among the readings and their anomalies."""

import numpy as np

from afa_hf.data.quantities.angles import mean_direction, nearest_turn
from afa_hf.data.quantities.kinds import ANGLE
from afa_hf.data.results import Estimate
from afa_hf.data.time.clocks import to_wall
from afa_hf.plots.chart import BLUE, GREY, RED, Band, Chart, Dots, Line, Mark, Overview, crop, tint, title_of
from afa_hf.plots.long_records import LONG_RECORD, choose_rows, summarise

# The score that marks an anomaly, and the standard deviations in a 90% band.
ANOMALY, BAND = 4.0, 1.645
# A gap with no rows has no estimate, and a line across it would claim one.
GAP_STEPS = 12
DETAIL_ROWS = 340
OVERVIEW_ANOMALIES = 20


def estimate_chart(estimate: Estimate, max_rows: int) -> Chart:
    series, columns = estimate.series, estimate.columns
    x, observed, smoothed = to_wall(series.instants, series.zone), series.values, columns["smoothed"]
    angle_range = None
    if series.profile.quantity.kind == ANGLE:
        angle_range = np.array([np.fmin.reduce(observed), np.fmax.reduce(observed)])
        smoothed = nearest_turn(smoothed, mean_direction(smoothed))
        observed = nearest_turn(observed, smoothed)
    low, high = smoothed - BAND * columns["smoothed_std"], smoothed + BAND * columns["smoothed_std"]

    scores = columns["anomaly_score"]
    anomalies = np.flatnonzero(scores > ANOMALY)
    anomalies = anomalies[np.argsort(-scores[anomalies], kind="stable")]  # the worst first
    ordinary = np.where(scores > ANOMALY, np.nan, observed)
    detail, detail_caption = _choose_detail(len(x), anomalies)
    in_overview = _within_reach(observed, low, high, ordinary)
    drawn = in_overview.copy()
    drawn[detail] = _within_reach(observed[detail], low[detail], high[detail], ordinary[detail])

    rows = choose_rows(series.elapsed, np.where(np.isnan(ordinary), smoothed, ordinary), detail, max_rows, GAP_STEPS)
    rows = rows if angle_range is None else rows.broken_at_wraps(smoothed)
    in_detail = anomalies[(anomalies >= detail.start) & (anomalies < detail.stop)]
    marked = np.union1d(anomalies[: max_rows // 10], in_detail)
    readings = np.union1d(rows.kept, marked)
    readings = readings[drawn[readings] == observed[readings]]
    marks: list[Mark] = [
        Band(rows.times(x), rows.broken(low), rows.broken(high), "90% band", tint(BLUE, 0.25)),
        Dots(x[readings], observed[readings], "observed", GREY, size=2.6 if len(x[detail]) <= 500 else 2),
        Line(rows.times(x), rows.broken(smoothed), "smoothed", BLUE, width=1.1),
        Dots(x[rows.alone], smoothed[rows.alone], "", BLUE, size=2),
        *_anomaly_marks(x[marked], observed[marked], drawn[marked], size=5.5),
    ]

    overview = None
    if len(x) > LONG_RECORD:
        summary, caption = summarise(x, ordinary, smoothed, BLUE, is_angle=angle_range is not None)
        worst = np.sort(anomalies[:OVERVIEW_ANOMALIES])
        summary += _anomaly_marks(x[worst], observed[worst], in_overview[worst], size=3.5)
        caption = f"All {np.count_nonzero(~np.isnan(observed)):,} readings: {caption}{_count_anomalies(len(anomalies))}"
        overview = Overview(summary, caption, detail_caption)
    window = (x[detail].min(), x[detail].max())
    title = title_of(series.id, series.name)
    return Chart(title, marks, window, series.zone, overview, None, angle_range, is_thinned=len(rows.kept) < len(x))


def _choose_detail(length: int, anomalies: np.ndarray) -> tuple[slice, str]:
    if length <= LONG_RECORD:
        return slice(0, length), ""
    if not len(anomalies):
        return slice(length - DETAIL_ROWS, length), "The latest stretch"
    first = int(np.clip(anomalies[0] - DETAIL_ROWS // 2, 0, length - DETAIL_ROWS))
    return slice(first, first + DETAIL_ROWS), "Around the worst anomaly"


def _within_reach(observed: np.ndarray, *ordinary: np.ndarray) -> np.ndarray:
    """One wild reading must not flatten the rest, so it is drawn at the edge."""
    bottom, top = np.nanmin(ordinary), np.nanmax(ordinary)
    reach = (top - bottom) / 2 or np.inf
    return observed.clip(bottom - reach, top + reach)


def _anomaly_marks(x: np.ndarray, observed: np.ndarray, drawn: np.ndarray, size: float) -> list[Mark]:
    rings = Dots(x, drawn, f"anomaly (score above {ANOMALY:g})", RED, size, "ring")
    crosses = Dots(x, drawn, "anomaly off the scale", RED, size, "cross", true_y=observed)
    return [crop(rings, drawn == observed), crop(crosses, drawn != observed)]


def _count_anomalies(count: int) -> str:
    if count > OVERVIEW_ANOMALIES:
        return f", and the worst {OVERVIEW_ANOMALIES} of {count:,} anomalies"
    return f", and {count} {'anomaly' if count == 1 else 'anomalies'}" if count else ""
