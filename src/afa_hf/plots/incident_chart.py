"""Describe a watched sensor: its readings, what was expected of them, and its incidents as shaded spans."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from afa_hf.plots.chart import BLUE, GREY, HIGHLIGHT, INK, ORANGE, RED, Band, Chart, Dots, Line, Mark, tint, title_of
from afa_hf.plots.long_records import choose_rows

COLOURS = {
    "spike": RED,
    "shift": ORANGE,
    "drift": HIGHLIGHT,
    "stuck": "#7b5ea7",
    "cycle": "#2a9d8f",
    "noise": "#c2569b",
}
GAP_STEPS = 12
NARROWEST_SPAN = 1 / 400  # of the chart, so that a spike shows


class WatchedSensor(NamedTuple):
    title: str
    readings: pd.DataFrame  # the time, and then the columns of an update's readings
    incidents: pd.DataFrame


def watched_sensors(readings: pd.DataFrame, incidents: pd.DataFrame) -> list[WatchedSensor]:
    """From a monitor's two tables. Those with the most severe incidents come first."""
    *ids, time = readings.columns[: readings.columns.get_loc("target_name")]

    def by_sensor(table: pd.DataFrame) -> dict[tuple[str, ...], pd.DataFrame]:
        return dict(iter(table.groupby([table[name].astype(str) for name in (*ids, "target_name")], sort=False)))

    sensors, found = [], by_sensor(incidents)
    for key, own in by_sensor(readings).items():
        theirs = found.get(key, incidents[:0])
        shown = theirs[~(theirs["end"] < own[time].iloc[0])]
        sensors.append(WatchedSensor(title_of("/".join(key[:-1]) or None, key[-1]), own.drop(columns=ids), shown))
    return sorted(sensors, key=lambda sensor: -max(sensor.incidents["severity"], default=0))


def incident_chart(sensor: WatchedSensor, max_rows: int) -> Chart:
    readings, times = sensor.readings, sensor.readings.iloc[:, 0]
    x, observed = _wall(times), readings["observed"].to_numpy()
    rows = choose_rows((x - x[0]).astype(np.float64), observed, slice(0), max_rows, GAP_STEPS)
    room = 0.08 * (np.ptp(observed) or abs(observed[0]) or 1.0)
    bottom, top = observed.min() - room, observed.max() + room
    low, high = (rows.broken(readings[name].to_numpy().clip(bottom, top)) for name in ("lower", "upper"))

    marks: list[Mark] = []
    for kind, own in sensor.incidents.groupby("kind", sort=False):
        start, end = (_wall(own[name].fillna(times.iloc[-1]).clip(lower=times.iloc[0])) for name in ("start", "end"))
        least = (x[-1] - x[0]) * NARROWEST_SPAN
        edges = np.stack([start - least, end + least, end + least], 1).ravel().clip(x[0], x[-1])
        heights = (np.tile([edge, edge, np.nan], len(own)) for edge in (bottom, top))
        marks.append(Band(edges, next(heights), next(heights), str(kind), COLOURS.get(str(kind), GREY), opacity=0.3))
    alarms = readings["alarm"].to_numpy()
    marks += [
        Band(rows.times(x), low, high, "99% band", tint(BLUE, 0.45), opacity=0.55),
        Line(rows.times(x), rows.broken(observed), "observed", INK, width=0.6),
        Dots(x[rows.alone], observed[rows.alone], "", INK, size=2),
        Dots(x[alarms], observed[alarms], "alarm", RED, size=7, shape="ring"),
    ]
    zone = times.dt.tz if times.dtype.kind == "M" else None
    return Chart(sensor.title, marks, (x.min(), x.max()), zone, is_thinned=len(rows.kept) < len(x))


def _wall(times: pd.Series) -> np.ndarray:
    return times.dt.tz_localize(None).to_numpy() if times.dtype.kind == "M" else times.to_numpy(np.float64)
