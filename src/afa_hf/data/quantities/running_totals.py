"""Running totals, such as meters: recognise them, take out their resets, and find their rise in each step.

`times` and `values` are (T,), in order, with none missing.
"""

from typing import NamedTuple

import numpy as np

from afa_hf.data.time.clocks import as_numbers
from afa_hf.data.time.durations import DAY, MONTH, WEEK, YEAR

# A level with a trend often rises fewer times than this in a row. It seldom stands still so often, as a count does.
MIN_RISES, MIN_RISES_WITH_STALLS, MIN_STALLS = 20, 8, 20
# For each reset or glitch, and for each small correction downwards, a total has at least this many rises.
RISES_PER_FAULT, RISES_PER_CORRECTION = 10, 50
# A fall of this many large steps is no correction.
RESET_STEPS = 5
MAX_GLITCH_READINGS = 100
# A gap of more steps than this, in which the total also rose by as many usual rises, hides when it rose.
OUTAGE_STEPS = 4
# A rate drifts if the means of the record's quarters hold this share of its variance.
DRIFT_SHARE = 0.15
# In a longer record a step is too small a part of the total's range for a model to see it.
MAX_SMOOTH_READINGS = 300
MAX_STEPS = 200_000  # of history


class Faults(NamedTuple):
    is_reset: np.ndarray  # (T,) the count started again since the reading before
    is_glitch: np.ndarray  # (T,) the reading is off the count, which later goes on where it was


def is_running_total(instants: np.ndarray, values: np.ndarray) -> bool:
    """Whether the series keeps rising or standing still, but for rare faults."""
    rises, falls = np.count_nonzero(values[1:] > values[:-1]), np.count_nonzero(values[1:] < values[:-1])
    stalls = len(values) - 1 - rises - falls
    if rises < (MIN_RISES_WITH_STALLS if stalls >= MIN_STALLS else MIN_RISES) or falls * RISES_PER_FAULT > rises:
        return False
    faults = find_faults(values)
    kept = ~faults.is_glitch
    corrections = int(np.sum((np.diff(values[kept]) < 0) & ~faults.is_reset[kept][1:]))
    return corrections * RISES_PER_CORRECTION <= int(rises) and not _resets_on_schedule(instants, faults.is_reset)


def grows_smoothly(instants: np.ndarray, values: np.ndarray) -> bool:
    """Whether a total is a slow curve, as a population or an epidemic is, with no usual rate to return to."""
    lengths, rises = np.diff(as_numbers(instants)), np.diff(values)
    if np.count_nonzero(lengths) < 8 or find_faults(values).is_reset.any():
        return False
    step = np.median(lengths) if instants.dtype.kind == "M" else DAY
    if step < 0.9 * DAY or (step < WEEK and len(values) > MAX_SMOOTH_READINGS):
        return False
    rates = rises[lengths > 0] / lengths[lengths > 0]
    return bool(np.var([part.mean() for part in np.array_split(rates, 4)]) > DRIFT_SHARE * rates.var())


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


def _resets_on_schedule(instants: np.ndarray, is_reset: np.ndarray) -> bool:
    """A count such as "energy today" will be reset again, so it is a seasonal level."""
    times = as_numbers(instants)
    intervals = np.diff(times[is_reset])
    if len(intervals) < 2:
        return False
    period, step = np.median(intervals), np.median(np.diff(times))
    cycles = (DAY, WEEK, MONTH, YEAR) if instants.dtype.kind == "M" else ()
    if any(np.mean(np.abs(intervals / cycle - 1) < 0.09) >= 0.8 for cycle in cycles):
        return True
    return len(intervals) >= 5 and np.mean(np.abs(intervals - period) < step / 2) >= 0.8
