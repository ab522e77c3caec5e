"""Running totals, such as meters: score them against a level, take out their resets, and find their rise in each step.

`times` and `values` are (T,), in order, with none missing.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from afa_hf.data.contest import Verdict, compete, event_score, recency, size_scores
from afa_hf.data.reading.names import words
from afa_hf.data.time.clocks import as_numbers
from afa_hf.data.time.durations import DAY, MONTH, WEEK, YEAR

# Log prior odds against a level that wanders: of a total, of a level that keeps growing, and what a name adds.
TOTAL_PRIOR, GROWTH_PRIOR, NAME_PRIOR = -6.5, -7.0, 3.5
# A total is expected to fall at this share of its moves, as firmly as if that had been seen in this many.
FAULT_CHANCE, FAULT_STRENGTH = 0.01, 50
# The median size of a fall, in usual rises: of a total's correction, and of a level's dip.
CORRECTION_SIZE, DIP_SIZE = 0.05, 0.3
BY_CHANCE, AT_A_LEVEL, ON_SCHEDULE = "resets by chance", "resets at a level", "resets on a schedule"
RECURRENCE_PRIOR = -2.0
_TOTAL_WORDS = {"meter", "odometer", "counter", "cumulative", "cum", "total", "register", "mileage", "kwh", "mwh"}
_LEVEL_WORDS = {"revenue", "sales", "turnover", "profit", "income", "cost", "costs", "price", "orders", "gdp", "mrr"}
# A rate that passes the highest usual one by this many times that one's lead over the median is no consumption.
JUMP_SPREADS = 10
# A fall of this many large steps is no correction.
RESET_STEPS = 5
MAX_GLITCH_READINGS = 100
# A gap of more steps than this, in which the total also rose by as many usual rises, hides when it rose.
OUTAGE_STEPS = 4
# A rate drifts if the means of the record's quarters hold this share of its variance, and more than chance gives
# them in one record of twenty, which is the second number over the count of steps.
DRIFT_SHARE, CHANCE_DRIFT = 0.15, 7.8
# In a longer record a step is too small a part of the total's range for a model to see it.
MAX_SMOOTH_READINGS = 300
MAX_STEPS = 200_000  # of history


class Faults(NamedTuple):
    is_reset: np.ndarray  # (T,) the count started again since the reading before
    is_glitch: np.ndarray  # (T,) the reading is off the count, which later goes on where it was


def total_score(name: str, instants: np.ndarray, values: np.ndarray) -> float | None:
    """How much better a total predicts the series' falls than a level does. None unless it mostly rises."""
    rises, falls = np.count_nonzero(values[1:] > values[:-1]), np.count_nonzero(values[1:] < values[:-1])
    if rises <= 2 * falls + 1:
        return None
    faults = find_faults(values)
    kept = ~faults.is_glitch
    steps, is_reset = np.diff(values[kept]), faults.is_reset[kept][1:]
    if not (steps > 0).any():
        return None
    lengths = np.diff(as_numbers(instants[kept]))
    rates = (steps / np.where(lengths > 0, lengths, lengths.mean() or 1.0))[~is_reset]
    rates = rates.clip(max=np.quantile(rates[rates > 0], 0.95, method="lower"))
    roughness = np.abs(np.diff(rates, prepend=rates[0])).mean() / np.abs(rates).mean()
    rise = np.median(steps[steps > 0])

    # Standing still says nothing for either. A glitch is one fall, however long it lasts.
    moves, is_reset, landings = (own[steps != 0] for own in (steps, is_reset, values[kept][1:]))
    landings[-2:] = np.inf  # a period that has only begun is also near zero
    weights, is_fall = recency(len(moves)), moves < 0
    glitches = np.count_nonzero(faults.is_glitch[1:] & kept[:-1]) * weights.mean()
    down, up = weights[is_fall].sum() + glitches, weights[~is_fall].sum()
    sizes = -moves[is_fall] / rise
    # A reset lands within a step or so of zero, or else is of any order of magnitude.
    as_reset = np.logaddexp(size_scores(np.abs(landings[is_fall]) / rise, 1.0), -np.log(10 * sizes)) - math.log(2)
    as_fault = np.where(is_reset[is_fall], as_reset, size_scores(sizes, CORRECTION_SIZE))
    total = TOTAL_PRIOR + event_score(down, up, FAULT_CHANCE, FAULT_STRENGTH)
    total += weights[is_fall] @ (as_fault - size_scores(sizes, DIP_SIZE))

    # The rougher a level's growth, the more often it dips. If it is smooth, no history can tell it from a total.
    dip_chance = max(0.1 * roughness, down / (down + up), 1e-3)
    growing, wandering = GROWTH_PRIOR + event_score(down, up, min(dip_chance, 0.5)), event_score(down, up, 0.5)
    return float(total - np.logaddexp(growing, wandering)) + NAME_PRIOR * _names_a_total(name)


def weigh_resets(instants: np.ndarray, values: np.ndarray) -> tuple[Verdict, tuple[float, float]] | None:
    """What predicts each reset from the one before, with the level at which they come and that which they leave."""
    faults = find_faults(values)
    kept = ~faults.is_glitch
    times, values, rows = as_numbers(instants)[kept], values[kept], np.flatnonzero(faults.is_reset[kept])
    if len(rows) < 2 or not (intervals := np.diff(times[rows])).all():
        return None
    # On average, half a step is lost on each side of a reset.
    half_step, tops, bottom = np.diff(values).clip(min=0).mean() / 2, values[rows - 1], float(np.median(values[rows]))
    top = float(np.median(tops[-5:]) + half_step)
    if top <= bottom:
        return None
    # The calendar predicts the first interval, and the series' present value counts once it has passed the level.
    cycles = np.array([DAY, WEEK, MONTH, YEAR] if instants.dtype.kind == "M" else [intervals[0] / 2])
    early_or_late = np.diff(intervals, prepend=cycles[np.abs(cycles - intervals[0]).argmin()]) / np.median(intervals)
    high_or_low = np.diff(np.append(tops, values[-1]) if values[-1] > top else tops) / (top - bottom)
    scores = {BY_CHANCE: 0.0, ON_SCHEDULE: _recurrence_score(early_or_late)}
    if values[-1] < top + (top - bottom) / 4:
        scores[AT_A_LEVEL] = _recurrence_score(high_or_low)
    return compete(scores), (top, bottom)


def _recurrence_score(errors: np.ndarray) -> float:
    """`errors` are shares of what was predicted. By chance they are about a half."""
    errors, precisions = np.abs(errors[-20:]), np.array([0.003, 0.01, 0.03])
    scores = size_scores(errors, precisions[:, None]).sum(axis=1) - size_scores(errors, 0.5).sum()
    return RECURRENCE_PRIOR + float(np.logaddexp.reduce(scores)) - math.log(len(precisions))


@lru_cache(maxsize=1024)
def _names_a_total(name: str) -> int:
    """1 if it does, -1 if it names a level, and 0 if it does neither or both."""
    return _LEVEL_WORDS.isdisjoint(words(name)) - _TOTAL_WORDS.isdisjoint(words(name))


def find_jumps(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(T - 1,): the steps that rise far faster than any other, as to a mistyped reading or to another meter's count."""
    lengths = np.diff(times)
    rates = np.diff(values) / np.maximum(lengths, np.median(lengths) or 1.0) if len(lengths) else lengths
    if np.count_nonzero(rates > 0) < 8:
        return np.zeros(len(rates), bool)
    high = np.quantile(rates[rates > 0], 0.99, method="lower")
    return rates > high + JUMP_SPREADS * max(high - np.median(rates), high / 5)


def grows_smoothly(instants: np.ndarray, values: np.ndarray) -> bool:
    """Whether a total is a slow curve, as a population or an epidemic is, with no usual rate to return to."""
    lengths, rises = np.diff(as_numbers(instants)), np.diff(values)
    if np.count_nonzero(lengths) < 8 or any(flags.any() for flags in find_faults(values)):
        return False
    if find_jumps(as_numbers(instants), values).any():
        return False
    step = np.median(lengths) if instants.dtype.kind == "M" else DAY
    if step < 0.9 * DAY or (step < WEEK and len(values) > MAX_SMOOTH_READINGS):
        return False
    rates = rises[lengths > 0] / lengths[lengths > 0]
    share = max(DRIFT_SHARE, CHANCE_DRIFT / len(rates))
    return bool(np.var([part.mean() for part in np.array_split(rates, 4)]) > share * rates.var())


def find_faults(values: np.ndarray) -> Faults:
    faults = Faults(np.zeros(len(values), bool), np.zeros(len(values), bool))
    steps = np.diff(values)
    if not (steps < 0).any():
        return faults
    large_step = np.quantile(steps[steps > 0], 0.9, method="lower") if (steps > 0).any() else 0.0
    is_steep = -steps > np.where(values[1:] < values[:-1] / 2, 1, RESET_STEPS) * large_step
    for row in np.flatnonzero(is_steep).tolist():
        before, fall = values[row], -steps[row]
        later = slice(row + 1, row + 1 + MAX_GLITCH_READINGS)
        returns = np.flatnonzero((steps[later] >= 0.9 * fall) & (values[1:][later] >= before))
        jumps = np.flatnonzero(steps[max(0, row - MAX_GLITCH_READINGS) : row][::-1] >= 0.9 * fall)
        start = row - jumps[0] if len(jumps) else 0  # of a spike that this fall may end
        if start and values[start - 1] <= values[row + 1] and not faults.is_glitch[start - 1]:
            faults.is_glitch[start : row + 1] = True
        elif len(returns):
            faults.is_glitch[row + 1 : row + 2 + returns[0]] = True
        else:
            faults.is_reset[row + 1] = True
    return faults


def lost_at_resets(times: np.ndarray, values: np.ndarray, faults: Faults) -> np.ndarray:
    """What to add to each reading (T,) for a total that was never reset. Across a reset it rises at its mean rate."""
    is_good = ~faults.is_glitch
    is_reset, rises, lengths = faults.is_reset[is_good][1:], np.diff(values[is_good]), np.diff(times[is_good])
    rate = rises[~is_reset].sum() / (lengths[~is_reset].sum() or np.inf)
    lost = np.zeros(len(values))
    lost[np.flatnonzero(is_good)[1:]] = np.where(is_reset, rate * lengths - rises, 0.0)
    return lost.cumsum()


def rise_per_step(times: np.ndarray, values: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """The ends of even steps up to the last reading, and the total's rise in each, NaN where that is unknown.

    Rates between the readings themselves would mislead: a logger that writes on every change has many short, busy
    intervals and few long, idle ones.
    """
    faults = find_faults(values)
    kept = ~faults.is_glitch
    times, values, is_reset = times[kept], values[kept], faults.is_reset[kept][1:]
    is_reset = is_reset | find_jumps(times, values)
    span = times[-1] - times[0]
    if not span:
        return times[-1:], np.zeros(1)
    lengths, rises = np.diff(times), np.where(is_reset, 0.0, np.diff(values))
    is_outage = (lengths > OUTAGE_STEPS * step) & (rises > OUTAGE_STEPS * rises.mean())
    if lengths[is_outage].sum() > span / 4:  # such gaps are the rule, as nights may be, and would never be learned
        is_outage[:] = False

    count = int(np.clip(span / step + 1e-6, 1, MAX_STEPS))
    edges = _snap(np.maximum(times[-1] - step * np.arange(count, -1, -1), times[0]), times, 1e-6 * step)

    def in_each_step(amounts: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(edges, times, np.append(0, amounts.cumsum())))

    unknown = in_each_step(lengths * (is_reset | is_outage))
    known = np.diff(edges) - unknown
    rise = in_each_step(rises * ~is_outage) * step / np.where(known > unknown, known, np.nan)
    return edges[1:], np.zeros(count) if np.isnan(rise).all() else rise


def _snap(edges: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
    """Steps of 0.1 do not add up to the readings' own times exactly."""
    nearest = times[np.searchsorted(times, edges - tolerance).clip(max=len(times) - 1)]
    return np.where(np.abs(nearest - edges) <= tolerance, nearest, edges)
