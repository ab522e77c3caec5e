"""The statistics that a fault drives up, each judged against its own past. Shapes: R sensors, T readings, K lags.

The readings are counted off in stretches, and each statistic's peak in each stretch is kept. Its limit lies a margin
above the peaks so far. One or two high peaks raise it only a little, so that another such event is reported too.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from afa_hf.model.denoiser.same_phase import SEASONS
from afa_hf.monitor.history import BLOCK, KEPT, RING, Block, Lagged, Layout, known_median

STRETCH, STRETCHES = 32, 256  # readings in each, and how many are remembered


class Symptom(NamedTuple):
    window: int  # the readings that it looks at
    margin: float  # in the statistic's usual peaks
    is_signed: bool = False
    floor: float = 1.0  # the least that counts as a usual peak: one step of a coarse sensor is no event
    delay: int = 1  # the latest stretches, which do not count yet: a fault that builds up must not raise its own limit
    warm_up: int = 4  # stretches
    counts_events: bool = False  # an event that spans several stretches is one peak


SYMPTOMS = {
    "level": Symptom(1, 1.3, is_signed=True),
    "surprise": Symptom(1, 2.0, counts_events=True),  # the filter's error
    "departure": Symptom(1, 1.0, is_signed=True),  # from the same phase of the usual cycle
    "mean level": Symptom(16, 2.0, is_signed=True, delay=0),
    "unlike any cycle": Symptom(32, 0.7),  # the mean departure from the earlier cycle that is nearest
    "shape": Symptom(24, 0.7, delay=0),  # the mean size of the departures
    "lost cycle": Symptom(24, 1.0, warm_up=12, counts_events=True),
    "trend": Symptom(32, 6.0, is_signed=True, floor=0.2, delay=6, warm_up=8),
    "noise": Symptom(24, 0.4, counts_events=True),
    "quiet": Symptom(32, 2.5, floor=0, delay=2),
    "stuck": Symptom(1, 2.0, floor=0, warm_up=2, counts_events=True),
    "resting": Symptom(1, 1.0, floor=0),  # stuck at its lowest, as many sensors are by night
    "apart": Symptom(7, 1.5, is_signed=True, floor=0.3, delay=3),  # from its peers
}
NAMES = list(SYMPTOMS)
_WINDOW, _MARGIN, _IS_SIGNED, _FLOOR, _DELAY, _WARM_UP, _COUNTS_EVENTS = map(
    np.array, zip(*SYMPTOMS.values(), strict=True)
)
_LEVELS = [NAMES.index("level"), NAMES.index("mean level")]
# Peaks have a column for each symptom, and then one for the negative of each that is signed.
_OWNER = np.append(np.arange(len(NAMES)), np.flatnonzero(_IS_SIGNED))
_OPPOSITE = np.arange(len(_OWNER))
_OPPOSITE[np.flatnonzero(_IS_SIGNED)], _OPPOSITE[len(NAMES) :] = _OPPOSITE[len(NAMES) :].copy(), _OWNER[len(NAMES) :]

LONE_PEAK = 0.5  # by what share of the third highest peak the highest may raise a limit
EARLY_MARGIN = 2.0  # over the number of stretches: few peaks say little about the next
HEAVY_TAIL_MARGIN = 0.05  # of the third highest peak
LEARNING_STRETCHES = 12  # in which the filter is surprised by cycles that it has yet to learn
FAR_LAG = 200  # steps
LONGEST_CYCLE_WINDOW, CYCLE_SAMPLES = 1024, 24
SHORTEST_RUN = 3

LAYOUT: Layout = {
    "peaks": ("f4", (len(_OWNER), STRETCHES)),
    "limits": ("f8", (2, len(_OWNER))),  # the middle of the statistic's range, and how far above that it may go
    "misses": ("f4", (STRETCH - 1, 17)),
    "usual": ("f4", (LONGEST_CYCLE_WINDOW + BLOCK, 2)),  # the signal by the usual season, and by the usual long cycle
    "errors": ("f4", (STRETCH - 1,)),
    "run": ("f8", (2,)),  # the repeats of the latest value, and the lowest value
}
APART: Layout = {"apart": ("f4", (RING,))}  # see `peers.py`


class Statistics(NamedTuple):
    values: np.ndarray  # (R, T, symptoms), in typical changes if they have a unit; NaN where unknown
    runs: np.ndarray  # (R, T) the readings before each that have its value


def measure(block: Block, errors: np.ndarray, lagged: Lagged, lags: np.ndarray) -> Statistics:
    """`errors` (R, T) are the filter's, and `lags` (K, R, 1) are in steps."""
    centre, scale, ages = block.own("centre"), block.own("scale"), block.ages
    levels = ((block.with_earlier("signal", 15) - centre) / scale).clip(-1e30, 1e30)
    level, earlier = (
        levels[:, 15:],
        np.where(lagged.is_known, (lagged.values - centre) / scale, np.nan).clip(-1e30, 1e30),
    )
    by_season, by_long_cycle = known_median(earlier[:SEASONS]), known_median(earlier[SEASONS:])
    # A weekend is unlike the days before it, so judgements of shape wait for the long cycle if that is soon to come.
    by_long_cycle = np.where(np.isnan(by_long_cycle) & (lags[SEASONS] > LONGEST_CYCLE_WINDOW), by_season, by_long_cycle)
    usual, misses = np.stack([by_season, by_long_cycle]), level - earlier
    slope = known_median(np.where(lags >= FAR_LAG, misses * FAR_LAG / lags, np.nan))
    terms = np.concatenate([misses, np.abs(level - usual), slope[None]]).transpose(1, 2, 0)
    terms = block.extend("misses", terms).astype(np.float64)
    means, sizes = _means(terms, STRETCH), _means(terms[..., -3:-1], SYMPTOMS["shape"].window)[:, -ages.shape[1] :]
    error_sizes = sliding_window_view(block.extend("errors", np.abs(errors / scale).clip(max=1e30)), STRETCH, axis=1)
    runs, is_lowest = _runs(block)
    apart = sliding_window_view(block.with_earlier("apart", SYMPTOMS["apart"].window - 1), SYMPTOMS["apart"].window, 1)

    found = {
        "level": level,
        "surprise": error_sizes[..., -1],
        "departure": level - by_season,
        "mean level": _means(levels, SYMPTOMS["mean level"].window),
        "unlike any cycle": np.fmin.reduce(np.abs(means[..., :-3]), -1),
        "shape": sizes.min(-1),
        "lost cycle": _lost_cycle(block, usual, lags[0]),
        "trend": means[..., -1],
        "noise": _middle(error_sizes[..., -SYMPTOMS["noise"].window :]),
        "quiet": 1 / (_middle(error_sizes) + 1e-3),
        "stuck": SHORTEST_RUN + runs * ~is_lowest,
        "resting": SHORTEST_RUN + runs * is_lowest,
        "apart": np.median(apart, -1) / scale,
    }
    values = np.stack([found[name] for name in NAMES], -1).clip(-1e30, 1e30).astype(np.float32)
    values[ages[..., None] < np.maximum(_WINDOW, 8)] = np.nan
    return Statistics(values, runs)


def judge(block: Block, statistics: np.ndarray, sensitivity: float) -> np.ndarray:
    """(R, T, symptoms) each statistic over its limit, 0 where it has none. This also keeps the peaks and the limits."""
    state, rows = block.state, block.rows
    columns, ratios = np.concatenate([statistics, -statistics[..., _IS_SIGNED]], -1), np.zeros(statistics.shape)
    for first in range(0, columns.shape[1], STRETCH):
        part, (stretch, place) = columns[:, first : first + STRETCH], np.divmod(block.ages[:, first], STRETCH)
        if (is_new := place == 0).any():
            state["limits"][rows[is_new]] = _limits(state["peaks"][rows[is_new]], stretch[is_new], sensitivity)
        middle, reach = state["limits"][rows].transpose(1, 0, 2)[:, :, None]
        over = np.nan_to_num((part - middle) / reach).clip(min=0)
        ratios[:, first : first + STRETCH] = np.maximum(over, over[..., _OPPOSITE])[..., : len(NAMES)]
        so_far = np.where(is_new[:, None], np.nan, state["peaks"][rows, :, stretch % STRETCHES])
        state["peaks"][rows, :, stretch % STRETCHES] = np.fmax(so_far, np.fmax.reduce(part, 1))
    # Until a whole season has passed, a new level may be only a new phase.
    season = block.own("cycles")[..., 0]
    ratios[..., _LEVELS] *= (block.ages >= np.where(season <= KEPT / 2, season, 0) + 2 * STRETCH)[..., None]
    return ratios


def _limits(ring: np.ndarray, stretch: np.ndarray, sensitivity: float) -> np.ndarray:
    """(R, 2, columns) for the `stretch` (R,) that begins, from the peaks (R, columns, STRETCHES) of those before."""
    back = np.arange(1, int(np.clip(stretch.max(), 4 + _DELAY.max(), STRETCHES)) + 1)
    peaks = np.take_along_axis(ring, ((stretch[:, None] - back) % STRETCHES)[:, None], -1)  # the latest first
    peaks[(back > stretch[:, None, None]) | (back <= _DELAY[_OWNER, None])] = np.nan
    is_early = stretch[:, None] - back < np.minimum(stretch // 4, LEARNING_STRETCHES)[:, None]
    peaks[:, NAMES.index("surprise")][is_early] = np.nan

    def ranked(values: np.ndarray, *ranks: np.ndarray) -> np.ndarray:
        found = -np.take_along_axis(np.sort(-values, -1), np.stack(ranks, -1), -1)
        return found.transpose(2, 0, 1).astype(np.float64)

    def half_range(sides: np.ndarray) -> np.ndarray:
        return (sides + sides[:, _OPPOSITE]) / 2

    count = np.count_nonzero(~np.isnan(peaks), -1)
    highest, usual = ranked(peaks, 0 * count, count // 2)
    summits, rises = peaks.copy(), np.diff(peaks) * _COUNTS_EVENTS[_OWNER, None]
    summits[..., 1:][rises < 0] = summits[..., :-1][rises > 0] = np.nan
    third = np.fmax(ranked(summits, np.minimum(count // 4, 2))[0], usual)
    record = np.minimum(highest, third + LONE_PEAK * half_range(third) / sensitivity)
    # What has lasted is the new normal.
    latest = np.take_along_axis(peaks, (_DELAY[_OWNER, None] + np.arange(3))[None], -1)
    record = np.fmax(record, np.sort(latest, -1)[..., 1])

    margin = _MARGIN[_OWNER] * np.maximum(half_range(usual), _FLOOR[_OWNER])
    margin += HEAVY_TAIL_MARGIN * half_range(third) + EARLY_MARGIN * half_range(record) / count.clip(min=1)
    middle = np.where(_IS_SIGNED[_OWNER], usual - half_range(usual), 0.0)
    reach = np.where(count >= _WARM_UP[_OWNER], record - middle + margin / sensitivity, np.inf)
    return np.stack([middle, reach], 1)


def _lost_cycle(block: Block, usual: np.ndarray, season: np.ndarray) -> np.ndarray:
    """How much of the usual swing over the latest cycle is missing, if that is most of it."""
    block.write("usual", usual.transpose(1, 2, 0))
    stride = np.maximum(season.clip(max=LONGEST_CYCLE_WINDOW) / 2 / CYCLE_SAMPLES, 1)
    ranks = block.ranks - (np.arange(CYCLE_SAMPLES)[:, None, None] * stride).astype(np.int64)
    signal = ((block.read("signal", ranks) - block.own("centre")) / block.own("scale")).clip(-1e30, 1e30)
    expected = np.ascontiguousarray(block.read("usual", ranks).transpose(3, 1, 2, 0), np.float64)
    expected -= expected.mean(-1, keepdims=True)
    power = (expected**2).mean(-1) + 1e-6
    lost = 1 - (expected * (signal - signal[0]).transpose(1, 2, 0)).mean(-1) / power
    missing = (lost.clip(0, 1) ** 2 * power**0.5).min(0)
    return np.where(block.own("has_season") & (ranks[-1] >= block.own("origin")), missing, np.nan)


def _runs(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The readings before each that have its value, and whether that is the lowest so far."""
    signal, (run, lowest) = block.with_earlier("signal", 1), block.own("run").transpose(2, 0, 1)
    is_first, places = block.ages[:, :1] == 0, np.arange(block.ranks.shape[1])
    changed = np.where(signal[:, 1:] != signal[:, :-1], places, -1 - run)
    runs = places - np.maximum.accumulate(changed, 1)
    lowest = np.minimum(np.minimum.accumulate(signal[:, 1:], 1), np.where(is_first, np.inf, lowest))
    block.state["run"][block.rows] = np.stack([runs[:, -1], lowest[:, -1]], 1)
    return runs, signal[:, 1:] <= lowest


def _means(values: np.ndarray, window: int) -> np.ndarray:
    """Along axis 1, over each whole window. The order of the additions is the same wherever a block starts."""
    total, parts, width = 0.0, values, 1
    length = values.shape[1] - window + 1
    while width <= window:
        if window & width:
            total = total + parts[:, (start := window % width) : start + length]
        parts, width = parts[:, :-width] + parts[:, width:], 2 * width
    return np.asarray(total) / window


def _middle(windows: np.ndarray) -> np.ndarray:
    return np.sort(windows, -1)[..., windows.shape[-1] // 2]
