"""The charts of a backtest's report. `rows` are some of the backtest's readings, all of one target."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from afa_hf.data.quantities.angles import mean_direction, nearest_turn
from afa_hf.data.quantities.kinds import ANGLE
from afa_hf.data.series import Series
from afa_hf.data.time.clocks import to_wall
from afa_hf.evaluation.cases import BARE_MODEL, DRIFT, MEAN, MODEL, NAIVE, SEASONAL, Case
from afa_hf.evaluation.results import Backtest
from afa_hf.evaluation.verdict import absolute_errors
from afa_hf.plots.chart import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE_GREY,
    RED,
    Band,
    Chart,
    Dots,
    Line,
    Mark,
    Overview,
    tint,
    title_of,
)
from afa_hf.plots.forecast_chart import MAX_FORECAST_DOTS, READABLE_ROWS, UNEVEN_GAP_STEPS
from afa_hf.plots.long_records import choose_rows, summarise

# For each method: its name in the report, and its colour.
METHODS = {
    MODEL: ("The model", BLUE),
    MEAN: ("The model's mean", tint(BLUE, 0.6)),
    BARE_MODEL: ("The model without covariates or holidays", RED),
    NAIVE: ("The last value", GREY),
    SEASONAL: ("The last season", ORANGE),
    DRIFT: ("The last season plus the trend", INK),
}
MAX_ROWS = 10_000  # of a record
BAND_COLOUR, BAND_LABEL = tint(BLUE, 0.22), "10% to 90%"


def past_forecasts(record: Series, cases: Sequence[Case]) -> Chart:
    """Those of the series' forecasts that do not overlap, over its readings."""
    shown: list[Case] = []
    for case in reversed(cases):
        if not shown or case.asked[-1] < shown[0].asked[0]:
            shown.insert(0, case)

    def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
        """With a gap after each part."""
        return np.concatenate([np.append(part, np.nan) for part in parts])

    x = to_wall(
        np.concatenate([np.append(one.forecast.instants, one.forecast.instants[-1:]) for one in shown]), record.zone
    )
    low, median, high = (joined([one.methods[MODEL].deciles[:, decile] for one in shown]) for decile in (0, 4, 8))
    observed, overview, window, angles = joined([one.observed for one in shown]), None, (x[0], x[-1]), None
    if record.profile.quantity.kind == ANGLE:
        angles, centre = (
            np.array([np.nanmin(record.values), np.nanmax(record.values)]),
            mean_direction(median[~np.isnan(median)]),
        )
        turns = nearest_turn(median, centre) - median
        low, median, high = low + turns, median + turns, high + turns
    title, readings, is_thinned = title_of(record.id, record.name), list[Mark](), False
    if shown[0].forecast.period is not None:
        title += ", total of each period"
        readings += [Line(x, observed, "", INK, 0.9), Dots(x, observed, "observed", INK, 3.5)]
    else:
        record = record.observed()
        first, end = record.instants.searchsorted([shown[0].asked[0], shown[-1].asked[-1]])
        record = record.take(slice(max(0, first - max(len(shown[0].asked), (end - first) // 5)), end + 1))
        times, y = to_wall(record.instants, record.zone), record.values
        y = y if angles is None else nearest_turn(y, centre)
        detail = slice(max(0, len(y) - max(READABLE_ROWS, 2 * len(shown[-1].asked))), None)
        rows = choose_rows(record.times, y, detail, MAX_ROWS, UNEVEN_GAP_STEPS)
        readings += [
            Line(rows.times(times), rows.broken(y), "observed", INK, 0.9),
            Dots(times[rows.alone], y[rows.alone], "", INK),
        ]
        window, is_thinned = (times[detail][0], times[-1]), len(rows.kept) < len(y)
        if detail.start:
            summary, caption = summarise(times, y, y, INK, is_angle=angles is not None)
            overview = Overview([*summary, Line(x, median, "", BLUE)], f"Above: {caption}", "The latest forecasts")

    marks: list[Mark] = [Band(x, low, high, BAND_LABEL, BAND_COLOUR)]
    if all(len(one.observed) == 1 for one in shown):  # the band of a single time has no area
        marks = [
            Line(
                x[::2].repeat(3), np.column_stack([low[::2], high[::2], high[1::2]]).ravel(), BAND_LABEL, BAND_COLOUR, 6
            )
        ]
    marks += [*readings, Line(x, median, "median forecast", BLUE, 1.4)]
    if len(shown[0].observed) <= MAX_FORECAST_DOTS:
        marks.append(Dots(x, median, "", BLUE, 3))
    return Chart(title, marks, window, record.zone, overview, angle_range=angles, is_thinned=is_thinned)


def error_by_step(backtest: Backtest, rows: np.ndarray) -> Chart:
    errors = pd.DataFrame(absolute_errors(backtest, rows)).groupby(backtest.readings["step"].to_numpy()[rows]).mean()
    curves = [(*METHODS[method], own.to_numpy()) for method, own in errors.items()]
    return _by_step("Mean absolute error, by step ahead", errors.index.to_numpy(), curves[::-1], top=0.0)


def coverage_by_step(backtest: Backtest, rows: np.ndarray) -> Chart:
    readings, deciles = backtest.readings.iloc[rows], backtest.predictions[MODEL].deciles[rows]
    shares = 100 * readings["observed"].between(deciles[:, 0], deciles[:, -1]).groupby(readings["step"]).mean()
    curves = [("Promised", GREY, np.full(len(shares), 80.0)), ("Held", BLUE, shares.to_numpy())]
    return _by_step("Percent of readings inside the 80% band, by step ahead", shares.index.to_numpy(), curves, 100.0)


def _by_step(title: str, steps: np.ndarray, curves: Sequence[tuple[str, str, np.ndarray]], top: float) -> Chart:
    """Pale lines keep 0 and `top` in view."""
    marks: list[Mark] = [Line(steps, np.full(len(steps), edge), "", PALE_GREY, 0.5) for edge in {0.0, top}]
    for label, colour, y in curves:
        marks.append(Line(steps, y, label, colour, 1.8 if colour == BLUE else 1.1))
        if len(steps) <= MAX_FORECAST_DOTS:
            marks.append(Dots(steps, y, "", colour, 3.5))
    return Chart(title, marks, (steps[0], steps[-1]))
