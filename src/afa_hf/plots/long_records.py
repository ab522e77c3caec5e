"""Make a long or gappy record drawable: find its gaps, thin it, and summarise it. Shapes: T rows, K rows kept."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from afa_hf.data.quantities.angles import HALF_TURN, nearest_turn
from afa_hf.plots.chart import PALE_GREY, Band, Dots, Line, Mark

# With more rows than this, a picture of them all is a block of ink.
LONG_RECORD = 1200
# A step is judged against this many around it, because a logger's rate may change over the years.
_NEARBY_STEPS = 21
_MAX_BINS = 450
# Bins of whole days keep a daily cycle from beating against them.
_BINS = {
    "second": "1s",
    "10 seconds": "10s",
    "minute": "1min",
    "5 minutes": "5min",
    "15 minutes": "15min",
    "hour": "1h",
    "3 hours": "3h",
    "day": "1D",
    "week": "7D",
    "4 weeks": "28D",
    "13 weeks": "91D",
    "year": "8766h",
}


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows to draw, and the gaps among them."""

    kept: np.ndarray  # (K,) positions in the record
    gaps: np.ndarray  # the positions in `kept` that follow a gap

    def broken(self, column: np.ndarray) -> np.ndarray:
        """The kept rows of `column` (T,), with a NaN in each gap."""
        return np.insert(column[self.kept], self.gaps, np.nan)

    def times(self, x: np.ndarray) -> np.ndarray:
        """The times (T,) that go with `broken`."""
        return np.insert(x[self.kept], self.gaps, x[self.kept][self.gaps])

    def broken_at_wraps(self, angles: np.ndarray) -> "Rows":
        """A line of `angles` (T,) that leaves at the top comes back at the bottom."""
        wraps = 1 + np.flatnonzero(np.abs(np.diff(angles[self.kept])) > HALF_TURN)
        return Rows(self.kept, np.union1d(self.gaps, wraps))

    @property
    def alone(self) -> np.ndarray:
        """The rows between two gaps, which have no line to show them."""
        edges = np.concatenate([[0], self.gaps, [len(self.kept)]])
        return self.kept[edges[:-1][np.diff(edges) == 1]]


def choose_rows(times: np.ndarray, values: np.ndarray, detail: slice, max_rows: int, gap_steps: float) -> Rows:
    """Up to about `max_rows` rows of the record, and as many of its `detail`. A gap is over `gap_steps` usual steps."""
    rows = np.arange(len(times))
    kept = np.union1d(_extremes(values, max_rows), rows[detail][_extremes(values[detail], max(max_rows, LONG_RECORD))])
    steps = np.diff(times)
    if len(kept) < 2 or not steps.any():
        return Rows(kept, kept[:0])
    from scipy.ndimage import median_filter  # here, because every command that may plot imports this file

    usual = np.zeros(len(steps))
    usual[steps > 0] = median_filter(steps[steps > 0], _NEARBY_STEPS, mode="mirror")
    longest_gap = np.maximum.reduceat(np.where(steps > gap_steps * usual, steps, 0), kept[:-1])
    # Between thinned rows, a gap shows only if it takes most of the way.
    return Rows(kept, 1 + np.flatnonzero(longest_gap > np.diff(times[kept]) / 2))


def _extremes(values: np.ndarray, max_rows: int) -> np.ndarray:
    """The ends, and the lowest and highest row of each run. Taking every n-th row would lose the peaks."""
    if len(values) <= max_rows:
        return np.arange(len(values))
    length = math.ceil(2 * len(values) / max_rows)
    runs = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    starts = length * np.arange(len(runs))
    return np.unique(np.concatenate([[0, len(values) - 1], starts + runs.argmin(1), starts + runs.argmax(1)]))


def summarise(
    x: np.ndarray, readings: np.ndarray, signal: np.ndarray, colour: str, is_angle: bool
) -> tuple[list[Mark], str]:
    """The range of the `readings` and the mean of the `signal` in equal bins of time, and words for that."""
    elapsed = x - x.min()
    name, width = "stretch of time", elapsed.max() / _MAX_BINS
    if x.dtype.kind == "M":
        round_widths = ((name, pd.Timedelta(text).to_timedelta64()) for name, text in _BINS.items())
        name, width = next((each for each in round_widths if width <= each[1] < 24 * width), (name, width))
        elapsed = x - x.min().astype("datetime64[D]")
    bins = (elapsed // width).astype(np.int64) if width else np.zeros(len(x), np.int64)
    if is_angle:  # the mean of 359 and 1 is 0
        directions = pd.Series(np.exp(1j * np.radians(signal))).groupby(bins).transform("sum")
        centres = nearest_turn(np.angle(directions, deg=True), (signal.min() + signal.max()) / 2)
        readings, signal = nearest_turn(readings, centres), centres
    groups = pd.DataFrame({"x": x, "readings": readings, "signal": signal}).groupby(bins)
    middles, low, high = groups["x"].mean(), groups["readings"].min(), groups["readings"].max()
    times, means = middles.to_numpy(), groups["signal"].mean().to_numpy()
    rows = choose_rows(middles.index.to_numpy(float), means, slice(0), len(times), gap_steps=3)
    rows = rows.broken_at_wraps(means) if is_angle else rows
    marks: list[Mark] = [
        Band(rows.times(times), rows.broken(low.to_numpy()), rows.broken(high.to_numpy()), "", PALE_GREY),
        Line(rows.times(times), rows.broken(means), "", colour, width=0.8),
        Dots(times[rows.alone], means[rows.alone], "", colour, size=1.5),
    ]
    return marks, f"range and mean by {name}"
