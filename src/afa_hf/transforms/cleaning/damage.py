"""Cheap tests of whether a history is damaged, each judged against the history's own habits. Shapes: N readings."""

import math
from collections.abc import Iterable

import numpy as np

from afa_hf.data.outliers import departures, isolation, resolution

MIN_READINGS = 30
# The log likelihood ratio at which a gap in a ranking counts. Few undamaged histories reach it.
EVIDENCE = 3.5
MAX_SPIKE_SHARE, TAIL_READINGS, LAST_READINGS = 0.12, 12, 3
# Sales and visits may fall to nothing on a holiday, or reach this many times their usual peak in a promotion.
MAX_PROMOTION = 8.0
MIN_STUCK_READINGS = 8
# In steps. Over a longer gap the filter knows no more than the forecaster, and its smooth line would look too sure.
LONGEST_FILLED = 12


def spike_size(readings: np.ndarray) -> float:
    """The isolation beyond which a reading is a spike, or infinity if the history shows none."""
    sizes = isolation(readings)
    low, lower, median, upper, high = quantiles(readings, 0.05, 0.16, 0.5, 0.84, 0.95)
    # What is small beside the series' swings has little say in a forecast.
    if sizes.max() <= (least := (upper - lower) / 2):
        return np.inf
    heights, rounding = departures(readings), resolution(readings)
    if gap := _gap_in_ranking(sizes, rounding, least):
        size = math.sqrt(gap[0] * gap[1])
        return np.inf if _are_bursts(heights, size) else size
    # Real bursts mostly go up. Faults that they hide still show below, and are taken to be as large above.
    gap = _gap_in_ranking(-heights.clip(max=0), rounding, least)
    if gap and np.count_nonzero(heights <= -gap[0]) >= 3:
        return 0.8 * gap[0]
    # In noise, a few spikes make too small a gap. But if the readings are not skewed, they stand apart by their values.
    std = (high - low) / 3.29 + rounding / 2
    near, far = (np.count_nonzero(np.abs(readings - median) > reach * std) for reach in (3.2, 4.5))
    is_symmetric = abs(high + low - 2 * median) < (high - low) / 4
    return 3.5 * std if std and is_symmetric and far > near - far else np.inf


def _are_bursts(heights: np.ndarray, size: float) -> bool:
    """Faults strike alone. Real bursts, such as an appliance's, all go up and often last into the next reading."""
    ups, downs = heights > size, heights < -size
    in_pairs = 2 * np.count_nonzero(ups[1:] & ups[:-1])
    return bool(downs.sum() < ups.sum() / 4 and in_pairs > max(6, ups.sum() / 4))


def _gap_in_ranking(sizes: np.ndarray, rounding: float, least: float) -> tuple[float, float] | None:
    """The top and the bottom of a gap that parts the largest `sizes` (N,) from the ordinary ones.

    In a tail that falls as a power, k log(size_k / size_(k+1)) is exponential with the same mean for every rank k. So
    bursts of all sizes, as in rain or traffic, leave no gap, and spikes from another cause do.
    """
    ranks = np.arange(1, int(MAX_SPIKE_SHARE * len(sizes)) + 1)
    # Rounding makes ties, and gaps between them. Spreading them evenly over their bin undoes that.
    sizes = sizes + rounding * (np.arange(len(sizes)) * 0.618 % 1)
    sizes = np.sort(sizes[sizes > rounding])[::-1]
    gap_ends = ranks + ranks // 4  # a few spikes and a few real bursts may lie in the gap
    tail_ends = gap_ends + np.maximum(max(TAIL_READINGS, len(sizes) // 30), ranks)
    ranks, gap_ends, tail_ends = (x[tail_ends < len(sizes) - 1] for x in (ranks, gap_ends, tail_ends))
    if not len(ranks):
        return None
    sums = np.append(0, np.cumsum(np.arange(1, len(sizes)) * -np.diff(np.log(sizes))))
    in_gap, in_tail = sums[gap_ends] - sums[ranks - 1], sums[tail_ends] - sums[gap_ends] + 1e-9
    gap, tail = gap_ends - ranks + 1, tail_ends - gap_ends
    ratio = np.maximum(in_gap / gap / (in_tail / tail), 1)
    evidence = (gap + tail) * np.log((gap * ratio + tail) / (gap + tail)) - gap * np.log(ratio)  # a likelihood ratio
    tops, bottoms = sizes[ranks - 1], sizes[gap_ends]
    found = np.flatnonzero((evidence > EVIDENCE + np.log(ranks)) & (tops > 1.5 * bottoms) & (tops > least))
    if not len(found):
        return None
    # One wild reading must not hide the spikes below it, so the lowest gap counts, at its clearest.
    lowest = found[ranks[found] >= ranks[found[-1]] / 2]
    best = lowest[evidence[lowest].argmax()]
    return tops[best], bottoms[best]


def find_suspects(readings: np.ndarray, size: float) -> np.ndarray:
    """(N,) true for the readings that stand out by `size`, alone or in pairs, and are not on a steep slope."""
    changes = np.diff(readings)
    is_on_slope = np.zeros(len(readings), bool)
    is_on_slope[1:-1] = changes[:-1] * changes[1:] > 0
    is_suspect = (np.abs(departures(readings)) > size) | ((isolation(readings) > size) & ~is_on_slope)
    is_suspect[-1] &= not (is_on_slope[-2] and abs(changes[-2]) > max(size, abs(changes[-1]) / 10))
    # Nothing shows yet whether the last jump will last. Earlier ones of its size do, as when a tank is refilled.
    is_alike = (np.abs(changes[:-1] - changes[-1]) < abs(changes[-1]) / 3) & ~is_suspect[:-2]
    returned = int(np.count_nonzero(is_alike & is_suspect[1:-1]))
    is_suspect[-1] &= np.count_nonzero(is_alike) - returned <= max(1, returned)
    return is_suspect


def last_spikes(earlier: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, float]:
    """Which of the `last` few readings leave the series' range with a jump that it hardly ever makes; and that jump.

    They decide where a forecast starts, and are too few to show as a gap in a ranking.
    """
    ending = np.append(earlier[-1], last)
    if np.ptp(ending) <= np.abs(np.diff(earlier[-MIN_READINGS:])).max():  # the usual case, answered quickly
        return np.zeros(len(last), bool), np.inf
    low, high = quantiles(earlier, 0.003, 0.997)
    usual, rare = quantiles(np.abs(np.diff(earlier)), 0.9, 0.995)
    size = (1 + 20 / len(earlier) ** 0.75) * max(rare, 2 * resolution(earlier))  # a short history knows less
    jumps = np.abs(last - np.median(earlier[-3:]))
    is_out = (jumps > size) & (np.abs(last - last.clip(low, high)) > size / 4)
    # Two or more that agree up to the end are a new level, and those that run away ever faster are an onset.
    changes = np.diff(ending[-is_out.sum() - 1 :])
    if is_out[-2:].all():
        agree = (np.abs(changes[1:]) <= max(2.5 * usual, 0.1 * jumps[-1])).all()
        is_out &= not (agree or (changes[1:] * np.sign(changes[0]) >= np.abs(changes[:-1])).all())
    return is_out, float(size)


def may_be_events(readings: np.ndarray, is_spike: np.ndarray) -> np.ndarray:
    """(N,) for daily or slower readings: the spikes that a promotion or a holiday could explain.

    None can if many are impossible, or if they go up and down alike.
    """
    ordinary, sizes = readings[~is_spike], departures(readings)[is_spike]
    is_possible = (readings >= 0) & (readings <= MAX_PROMOTION * quantiles(ordinary, 0.9)) & (ordinary.min() >= 0)
    least = quantiles(np.abs(sizes), 0.95) / 3  # smaller ones may be a weekly peak
    ups, downs = sizes[sizes > least], -sizes[(sizes < -least) & (readings[is_spike] != 0)]
    is_balanced = (
        min(len(ups), len(downs)) >= max(2, (len(ups) + len(downs)) / 5) and 0.7 < ups.mean() / downs.mean() < 1 / 0.7
    )
    if is_balanced or np.mean(~is_possible[is_spike]) > 0.2:
        return np.zeros(len(readings), bool)
    return is_spike & is_possible


def find_stuck(readings: np.ndarray, times: np.ndarray, cycles: Iterable[float]) -> np.ndarray:
    """(N,) true for the repeats of an ordinary reading that go on far longer than the series' repeats usually do."""
    is_stuck, is_repeat = np.zeros(len(readings), bool), readings[1:] == readings[:-1]
    if np.count_nonzero(is_repeat) < MIN_STUCK_READINGS - 1:
        return is_stuck
    starts = np.append(0, 1 + np.flatnonzero(~is_repeat))
    lengths, levels = np.diff(starts, append=len(readings)), readings[starts]
    if lengths.max() < MIN_STUCK_READINGS or len(starts) < MIN_READINGS:
        return is_stuck
    # A series may rest at nothing, near its limits, or at a value to which it has jumped, such as a set point.
    (low, high), entries = quantiles(readings, 0.01, 0.99), np.abs(np.diff(levels, prepend=levels[0]))
    is_rest = (levels == 0) | (np.abs(2 * levels - low - high) >= 0.98 * (high - low))
    if is_rest.all():
        return is_stuck
    is_long = lengths >= MIN_STUCK_READINGS * (usual := quantiles(lengths[~is_rest], 0.95))
    # One that often rests for as long may also pause elsewhere. That is believed if it often repeats itself anyway, or
    # if the pause is still going on.
    if np.count_nonzero(is_rest) >= 3:
        believed = slice(None) if usual > 1 else slice(-1, None)
        is_long[believed] &= lengths[believed] > np.sort(lengths[is_rest])[-3]
    runs = np.flatnonzero(is_long & ~is_rest & (entries <= 2 * quantiles(entries, 0.98)))
    for run in runs:
        is_stuck[starts[run] + 1 : starts[run] + lengths[run]] = True

    # A pause that comes every night or every weekend is no fault.
    middles, run_of_row = times[starts[runs] + lengths[runs] // 2], np.arange(len(starts)).repeat(lengths)
    for cycle in cycles:
        wanted = middles[:, None] + cycle * np.array([-2, -1, 1, 2])
        others = run_of_row[times.searchsorted(wanted).clip(max=len(times) - 1)]
        others = others[(times[0] < wanted) & (wanted < times[-1]) & (others != runs[:, None])]
        if len(others) and np.mean(lengths[others] >= MIN_STUCK_READINGS) > 0.6:
            return np.zeros(len(readings), bool)
    return is_stuck


def is_calm(readings: np.ndarray) -> bool:
    """A quick answer for most histories: no change between readings is much larger than the others."""
    usual, largest = quantiles(np.abs(readings[1:] - readings[:-1]), 0.7, 1.0)
    return bool(largest <= 3.5 * usual)


def quantiles(numbers: np.ndarray, *levels: float) -> np.ndarray:
    """The nearest of the `numbers`. On a short history NumPy's own takes longer than all else here."""
    return np.sort(numbers)[[round(level * (len(numbers) - 1)) for level in levels]]


def short_gaps(times: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """For each step missing from a short gap: the reading before it, and how many steps later it is due.

    Times that keep to no grid have no gaps.
    """
    steps = np.diff(times) / step
    whole = np.rint(steps).astype(int)
    is_on_grid = np.abs(steps - whole) < 0.05
    missing = np.where(is_on_grid & (whole > 1) & (whole <= LONGEST_FILLED + 1), whole - 1, 0)
    if np.count_nonzero(is_on_grid & (whole > 0)) < 0.9 * len(steps):
        missing[:] = 0
    before = np.repeat(np.arange(len(steps)), missing)
    return before, 1 + np.arange(len(before)) - (missing.cumsum() - missing)[before]
