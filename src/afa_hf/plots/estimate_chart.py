"""Describe an estimate: the smoothed signal and its band, among the readings and their outliers."""

import numpy as np

from afa_hf.data.quantities.angles import mean_direction, nearest_turn
from afa_hf.data.quantities.kinds import ANGLE
from afa_hf.data.results import IS_OUTLIER, Estimate
from afa_hf.data.time.clocks import to_wall
from afa_hf.plots.chart import BLUE, GREY, Band, Chart, Dots, Line, Mark, Overview, tint, title_of
from afa_hf.plots.far_readings import outlier_marks, within_reach
from afa_hf.plots.long_records import LONG_RECORD, choose_rows, summarise

# The standard deviations in a 90% band.
BAND = 1.645
# A gap with no rows has no estimate, and a line across it would claim one.
GAP_STEPS = 12
DETAIL_ROWS = 340
OVERVIEW_OUTLIERS = 20


def estimate_chart(estimate: Estimate, max_rows: int) -> Chart:
    series, columns = estimate.series, estimate.columns
    x, observed, smoothed = to_wall(series.instants, series.zone), series.values, columns["smoothed"]
    angle_range = None
    if series.profile.quantity.kind == ANGLE:
        angle_range = np.array([np.fmin.reduce(observed), np.fmax.reduce(observed)])
        smoothed = nearest_turn(smoothed, mean_direction(smoothed))
        observed = nearest_turn(observed, smoothed)
    low, high = smoothed - BAND * columns["smoothed_std"], smoothed + BAND * columns["smoothed_std"]

    outliers = np.flatnonzero(columns[IS_OUTLIER])
    outliers = outliers[np.argsort(-np.abs(observed - smoothed)[outliers], kind="stable")]  # the worst first
    ordinary = np.where(columns[IS_OUTLIER], np.nan, observed)
    detail, detail_caption = _choose_detail(len(x), outliers)
    in_overview = within_reach(observed, low, high, ordinary)
    drawn = in_overview.copy()
    drawn[detail] = within_reach(observed[detail], low[detail], high[detail], ordinary[detail])

    rows = choose_rows(series.elapsed, np.where(np.isnan(ordinary), smoothed, ordinary), detail, max_rows, GAP_STEPS)
    rows = rows if angle_range is None else rows.broken_at_wraps(smoothed)
    in_detail = outliers[(outliers >= detail.start) & (outliers < detail.stop)]
    marked = np.union1d(outliers[: max_rows // 10], in_detail)
    readings = np.union1d(rows.kept, marked)
    readings = readings[drawn[readings] == observed[readings]]
    marks: list[Mark] = [
        Band(rows.times(x), rows.broken(low), rows.broken(high), "90% band", tint(BLUE, 0.25)),
        Dots(x[readings], observed[readings], "observed", GREY, size=2.6 if len(x[detail]) <= 500 else 2),
        Line(rows.times(x), rows.broken(smoothed), "smoothed", BLUE, width=1.1),
        Dots(x[rows.alone], smoothed[rows.alone], "", BLUE, size=2),
        *outlier_marks(x[marked], observed[marked], drawn[marked], "outlier", size=5.5),
    ]

    overview = None
    if len(x) > LONG_RECORD:
        summary, caption = summarise(x, ordinary, smoothed, BLUE, is_angle=angle_range is not None)
        worst = np.sort(outliers[:OVERVIEW_OUTLIERS])
        summary += outlier_marks(x[worst], observed[worst], in_overview[worst], "outlier", size=3.5)
        caption = f"All {np.count_nonzero(~np.isnan(observed)):,} readings: {caption}{_count_outliers(len(outliers))}"
        overview = Overview(summary, caption, detail_caption)
    window = (x[detail].min(), x[detail].max())
    title = title_of(series.id, series.name)
    return Chart(title, marks, window, series.zone, overview, None, angle_range, is_thinned=len(rows.kept) < len(x))


def _choose_detail(length: int, outliers: np.ndarray) -> tuple[slice, str]:
    if length <= LONG_RECORD:
        return slice(0, length), ""
    if not len(outliers):
        return slice(length - DETAIL_ROWS, length), "The latest stretch"
    first = int(np.clip(outliers[0] - DETAIL_ROWS // 2, 0, length - DETAIL_ROWS))
    return slice(first, first + DETAIL_ROWS), "Around the worst outlier"


def _count_outliers(count: int) -> str:
    if count > OVERVIEW_OUTLIERS:
        return f", and the worst {OVERVIEW_OUTLIERS} of {count:,} outliers"
    return f", and {count} {'outlier' if count == 1 else 'outliers'}" if count else ""
