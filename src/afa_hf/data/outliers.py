"""Judge each reading by what the readings on both sides of it lead one to expect. Shapes: T rows, N readings."""

import sys
from typing import NamedTuple

import numpy as np

from afa_hf.data.series import Series

# In standard deviations: how far out an outlier lies, and a certain one; and how near a reading that bears one out.
OUTLYING, DISMISSED, AGREEING = 4.25, 10.0, 3.0
# So many readings in a row make a new level. Fewer may be a patch of outliers.
LEVEL_READINGS = 4
# A reading beyond this many of the filter's deviations has its noise measured, over each of these many readings.
DOUBTFUL, NOISE_READINGS = 2.5, (25, 129)
OTHER_CYCLES, MIN_RECURRENCES = np.array([-3, -2, -1, 1, 2, 3]), 2
# A series that spends more than this share at its lowest value, and has this many events, is intermittent.
RESTING_SHARE, MIN_EVENTS = 2 / 3, 8


class Expectation(NamedTuple):
    """Of a reading at each row, noise included, from all the readings but the row's own. Each is (T,)."""

    value: np.ndarray
    std: np.ndarray

    def is_far(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values - self.value) > OUTLYING * self.std


def refined(series: Series, expectation: Expectation) -> Expectation:
    """With what a filter overlooks: rounding, events, noise that it has misjudged, and sharp peaks that recur."""
    if not series.has_readings:
        return expectation
    rows = series.reading_rows
    readings, least = series.values[rows], sys.float_info.min
    if is_intermittent(readings, series.profile.season):  # no event is expected, and yet each is ordinary
        least = float(np.quantile(readings[readings > readings.min()] - readings.min(), 0.9)) / 2
    least, std = max(least, resolution(readings) / 2), expectation.std.copy()
    std[rows] = _measured_std(np.abs(readings - expectation.value[rows]), np.maximum(std[rows], least))

    expectation, profile = Expectation(expectation.value, np.maximum(std, least)), series.profile
    for cycle in sorted({profile.seasonal_lag or 0.0, *profile.clock.calendar}, reverse=True):
        if 2 * profile.reading_step <= cycle < (series.times[-1] - series.times[0]) / 2:
            expectation = _with_recurring_peaks(series, expectation, cycle)
    return expectation


def find_outliers(values: np.ndarray, expectation: Expectation, smoothed: np.ndarray) -> np.ndarray:
    """(T,) true for the outliers among `values`, which are NaN where missing."""
    rows, is_outlier = np.flatnonzero(~np.isnan(values)), np.zeros(len(values), bool)
    if len(rows) < 3:  # of two readings that differ, neither is the odd one
        return is_outlier
    ranks = np.flatnonzero(expectation.is_far(values)[rows])
    far = rows[ranks]
    distances = np.abs(values[far] - expectation.value[far])
    around = ranks[:, None] + np.arange(-LEVEL_READINGS, LEVEL_READINGS + 1)
    steps = np.append(values[rows], np.nan)[around.clip(-1, len(rows))] - values[far, None]
    agrees = np.abs(steps) <= np.maximum(AGREEING * expectation.std[far], distances / 4)[:, None]
    is_edge = agrees[:, :LEVEL_READINGS].all(axis=1) | agrees[:, -LEVEL_READINGS:].all(axis=1)
    # A filter follows a real peak or shift. At the ends it would follow anything.
    is_followed = (np.abs(values[far] - smoothed[far]) < distances / 4) & ~np.isnan(steps).any(axis=1)
    is_outlier[far[~is_edge & ~is_followed]] = True
    return is_outlier


def lone_outliers(values: np.ndarray, expectation: Expectation) -> np.ndarray:
    """(T,) true for readings that are certainly faults. One that a neighbour bears out may be part of a real burst."""
    distances, rows = np.abs(values - expectation.value), ~np.isnan(values)
    is_lone = distances > DISMISSED * expectation.std
    is_lone[rows] &= isolation(values[rows]) > distances[rows] / 4
    return is_lone & (2 * is_lone.sum() < rows.sum())


def isolation(readings: np.ndarray) -> np.ndarray:
    """(N,) how far each reading lies from the nearer in value of its two neighbours."""
    changes = np.abs(np.diff(readings, prepend=np.inf, append=np.inf))
    return np.minimum(changes[:-1], changes[1:])


def departures(readings: np.ndarray) -> np.ndarray:
    """(N,) from the median of five, which two spikes in a row do not move."""
    if len(readings) < 3:
        return np.zeros(len(readings))
    padded = np.concatenate([readings[2:0:-1], readings, readings[-2:-4:-1]])
    lows, highs = np.minimum(padded[:-1], padded[1:]), np.maximum(padded[:-1], padded[1:])
    # The middle two of the four neighbours, between which the median of five lies.
    one, other = np.maximum(lows[:-3], lows[3:]), np.minimum(highs[:-3], highs[3:])
    return readings - readings.clip(np.minimum(one, other), np.maximum(one, other))


def misleads(values: np.ndarray, expectation: Expectation, is_outlier: np.ndarray) -> bool:
    """Whether an outlier has a neighbour that is far off too. To tell which is bad, expect again without outliers."""
    rows = ~np.isnan(values)
    is_far, is_outlier = expectation.is_far(values)[rows], is_outlier[rows]
    has_pair = (is_far[1:] & is_far[:-1] & (is_outlier[1:] | is_outlier[:-1])).any()
    return bool(has_pair and is_outlier.mean() < 0.5)


def is_intermittent(readings: np.ndarray, season: float | None) -> bool:
    """Such as rain, or the sales of a spare part, but not sunshine in winter. `readings` is (N,), with none missing."""
    is_event = readings > readings.min()
    events, spells = np.count_nonzero(is_event), np.count_nonzero(is_event[1:] & ~is_event[:-1])
    has_regular_spells = season is not None and events >= LEVEL_READINGS * spells
    return bool(MIN_EVENTS <= events < (1 - RESTING_SHARE) * len(readings)) and not has_regular_spells


def resolution(readings: np.ndarray) -> float:
    """The smallest change between `readings` (N,). A few changes may all be faults, and then count for less."""
    changes = np.abs(np.diff(readings))
    changes = changes[changes > 0]
    return float(changes.min() * len(changes) / (len(changes) + 10)) if len(changes) else 0.0


def _measured_std(distances: np.ndarray, std: np.ndarray) -> np.ndarray:
    """(N,) a peak inflates a filter's noise for long after it, but not the usual distance of the readings around."""
    doubtful = np.flatnonzero(distances > DOUBTFUL * std)

    def nearby(column: np.ndarray, width: int, share: float) -> np.ndarray:
        width = min(width, len(column))
        windows = column[(doubtful - width // 2).clip(0, len(column) - width)[:, None] + np.arange(width)]
        return np.sort(windows, axis=1)[:, int(share * width)]

    # 68% of normal errors lie within one deviation. What a gap or an error bar adds to one reading's is kept.
    noise = np.maximum(*(nearby(distances, width, 0.68) for width in NOISE_READINGS))
    measured = std.copy()
    measured[doubtful] = noise * std[doubtful] / nearby(std, 9, 0.5)
    is_short = len(std) < NOISE_READINGS[0]  # and then either estimate may be too low by chance
    return np.maximum(measured, std) * (1 + 4 / len(std)) if is_short else measured


def _with_recurring_peaks(series: Series, expectation: Expectation, cycle: float) -> Expectation:
    """Robust filters dismiss a lone peak every time, even if it comes each night. The other cycles vouch for it."""
    rows = series.reading_rows
    times, is_far = series.times[rows], expectation.is_far(series.values)
    if np.count_nonzero(is_far) < MIN_RECURRENCES:
        return expectation
    heights, slack = departures(series.values[rows]), series.profile.reading_step / 2
    heights_of_peaks = heights * (np.abs(heights) > OUTLYING * np.median(expectation.std))

    def in_other_cycles(asked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the `asked` rows at whose phase most other cycles have a peak, and the sizes (any, 6) of these."""
        wanted = series.times[asked, None] + cycle * OTHER_CYCLES
        found = times.searchsorted(wanted - slack).clip(max=len(times) - 1)
        sizes = np.where(np.abs(times[found] - wanted) <= slack, heights_of_peaks[found], np.nan)
        votes = np.abs(np.nansum(np.sign(sizes), axis=1))
        recurs = (votes >= 2) & (votes > 0.6 * np.isfinite(sizes).sum(axis=1))
        return asked[recurs], sizes[recurs]

    # Among many outliers, a few fall on one phase by chance.
    if len(in_other_cycles(np.flatnonzero(is_far))[0]) < max(MIN_RECURRENCES, is_far.sum() / 10):
        return expectation
    peaks, sizes = in_other_cycles(np.arange(len(series.times)))
    value, std, usual = expectation.value.copy(), expectation.std.copy(), np.nanmedian(sizes, axis=1)
    value[peaks] = usual + np.interp(series.times[peaks], times, series.values[rows] - heights)
    std[peaks] = np.maximum(std[peaks], np.abs(usual) / 6 + np.nanmedian(np.abs(sizes - usual[:, None]), axis=1))
    return Expectation(value, std)
