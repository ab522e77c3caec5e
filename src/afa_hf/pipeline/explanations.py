"""A forecast as a sum of parts: a level, cycles, effects and a rest. They describe it, and are no causes.

The network has no such parts inside it. The cycles are found afterwards, in the history and the forecast together.
Shapes: T readings, H times, P periods, N readings and times.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from afa_hf.data.quantities.kinds import ANGLE, TOTAL
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.series import Series
from afa_hf.transforms.distributions import Distribution

LEVEL, REST = "level", "rest"
CALENDAR = ("cycle_day", "cycle_week", "cycle_year")
CYCLES = (*CALENDAR, "cycle_season")  # the last is a season that the calendar lacks
MEMORY, REPEATS_BACK = 4, 12  # in cycles: a reading's weight falls by e in the first, and none is older than the second
MIN_REPEATS = 1.9
MIN_AGREEMENT = 0.6  # the correlation between a cycle's odd and even repeats, unless it is the series' season
MAX_PHASES, PASSES = 2016, 5


class _Cycle(NamedTuple):
    length: float
    phases: int
    is_season: bool


def explain(
    forecast: Distribution, series: Series, times: np.ndarray, starts: np.ndarray | None, shown: np.ndarray
) -> dict[str, np.ndarray]:
    """Parts that add up to `shown`: the median at `times`, or of the totals of the periods that begin at `starts`."""
    if series.profile.quantity.kind == ANGLE:
        return {LEVEL: shown, REST: np.zeros(len(shown))}
    past, readings = _history(forecast, series)
    effects = {f"effect_{name}": effect for name, effect in forecast.effects.items()}
    remainder = forecast.quantiles([0.5])[:, 0] - sum(effects.values())
    cycles = _candidates(series, past[-1] - past[0])
    shapes = _find_cycles(np.append(past, times), np.append(readings, remainder), len(past), cycles)
    parts = {name: shape[len(past) :] for name, shape in shapes.items()} | effects
    if starts is not None and series.profile.quantity.kind == TOTAL:  # a period's total is its rise
        ends = np.append(starts[1:], len(times)) - 1
        before = {name: shape[len(past) - 1] for name, shape in shapes.items()}
        parts = {name: np.diff(part[ends], prepend=before.get(name, 0.0)) for name, part in parts.items()}
    elif starts is not None:
        parts = {name: np.add.reduceat(part, starts) for name, part in parts.items()}

    left = shown - sum(parts.values())
    longest = max((cycles[name].length for name in shapes), default=0.0)
    level = _local_line(times if starts is None else times[starts], left, longest) if longest else left
    return {LEVEL: level, **parts, REST: left - level}


def with_same_parts(explanations: Sequence[Mapping[str, np.ndarray]]) -> list[dict[str, np.ndarray]]:
    """The series of a table share its columns, so each gets zeros for the parts that only others have."""
    found = dict.fromkeys(name for parts in explanations for name in parts)
    names = dict.fromkeys(
        [LEVEL, *(name for name in CYCLES if name in found), *(name for name in found if name != REST), REST]
    )
    return [{name: parts.get(name, np.zeros(len(parts[LEVEL]))) for name in names} for parts in explanations]


def _history(forecast: Distribution, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """The times and readings (T,), without faults, resets, and what the effects explain."""
    if forecast.past_effect is not None:
        series = series.as_level(series.values - forecast.past_effect)
    kept = (series if forecast.set_aside is None else series.without(forecast.set_aside)).observed()
    if series.profile.quantity.kind != TOTAL:
        return kept.times, kept.values
    lost = lost_at_resets(kept.times, kept.values, find_faults(kept.values))
    return kept.times, kept.values + lost - lost[-1]


def _candidates(series: Series, span: float) -> dict[str, _Cycle]:
    """The shortest first."""
    profile = series.profile
    if profile.is_season_given and profile.season is None:
        return {}
    lengths = dict(zip(CALENDAR, profile.clock.calendar, strict=False))
    season = next((name for name, one in lengths.items() if abs((profile.season or 0) / one - 1) < 0.01), CYCLES[-1])
    lengths |= {season: profile.season} if profile.season else {}
    cycles = {}
    for name, length in sorted(lengths.items(), key=lambda item: item[1]):
        steps = length / profile.reading_step
        if (name == season and span >= length) or (steps >= 2 and span >= MIN_REPEATS * length):
            # A cycle that is no whole number of steps shows more phases than it has steps.
            phases = round(steps) if abs(steps - round(steps)) < 0.01 else max(round(steps), 24)
            cycles[name] = _Cycle(
                length, int(np.clip(phases, 2, 52 if name == CALENDAR[2] else MAX_PHASES)), name == season
            )
    return cycles


def _find_cycles(times: np.ndarray, values: np.ndarray, known: int, cycles: dict[str, _Cycle]) -> dict[str, np.ndarray]:
    """Each cycle's part (N,) of `values`, of which the first `known` are readings. This is backfitting."""
    order = np.argsort(times, kind="stable")
    times, is_reading = times[order] - times[known - 1], order < known
    values = values[order] - values[known - 1]
    shapes = {name: np.zeros(len(times)) for name in cycles}
    for done in range(PASSES):
        for name in list(shapes):
            cycle = cycles[name]
            rows = slice(min(times.searchsorted(-REPEATS_BACK * cycle.length), times.searchsorted(0)), None)
            left = (values - sum(shapes.values()))[rows]
            own = left - _local_line(times[rows], left, cycle.length) + shapes[name][rows]
            shorter = [cycles[other].length for other in shapes if cycles[other].length < cycle.length]
            profile, agreement = _profile(times[rows], own, is_reading[rows], cycle, shorter)
            shapes[name] = np.interp(
                times / cycle.length * cycle.phases, range(cycle.phases), profile, period=cycle.phases
            )
            if done == 1 and not cycle.is_season and not agreement >= MIN_AGREEMENT:
                del shapes[name]
    return {name: shape[order.argsort()] for name, shape in shapes.items()}


def _profile(
    times: np.ndarray, values: np.ndarray, is_reading: np.ndarray, cycle: _Cycle, shorter: Sequence[float]
) -> tuple[np.ndarray, float]:
    """The mean at each phase, and how well the history's odd and even repeats agree on it. The last reading is at 0."""
    turns, slots = np.divmod(np.rint(times / cycle.length * cycle.phases).astype(int), cycle.phases)
    # The more of a cycle the forecast covers, the more it decides the shape.
    covered = min(1.0, max(times[-1], 0) / cycle.length)
    weights = np.where(is_reading, np.exp(times.clip(max=0) / (MEMORY * cycle.length)), MEMORY * covered**2)

    def means(weights: np.ndarray) -> np.ndarray:
        sums, totals = (np.bincount(slots, each, cycle.phases) for each in (weights * values, weights))
        if not len(filled := np.flatnonzero(totals)):
            return np.zeros(cycle.phases)
        whole = np.interp(range(cycle.phases), filled, sums[filled] / totals[filled], period=cycle.phases)
        return whole - whole[filled].mean()

    odd, even = (means(weights * is_reading * (turns % 2 == parity)) for parity in (0, 1))
    # Where the halves differ as much as a harmonic is large, it is noise.
    noise = np.abs(np.fft.rfft((odd - even) / 2 * weights[is_reading].sum() / weights.sum())) ** 2
    noise = np.convolve(np.pad(noise, 3, "edge"), np.ones(7) / 7, "valid")
    harmonics = np.fft.rfft(means(weights))
    gains = (1 - 2 * noise / np.maximum(np.abs(harmonics) ** 2, 1e-300)).clip(min=0)
    for ratio in (cycle.length / length for length in shorter):
        if abs(ratio - round(ratio)) < 1e-6:  # what is alike on every day of the week belongs to the day
            gains[:: round(ratio)] = 0
    agreement = odd @ even / (np.linalg.norm(odd) * np.linalg.norm(even) or np.inf)
    return np.fft.irfft(harmonics * gains, cycle.phases), agreement


def _local_line(times: np.ndarray, values: np.ndarray, window: float) -> np.ndarray:
    """At each of the sorted `times`, the least-squares line through a `window` around it, or next to it at an end."""
    x = (times - times[0]) / window
    start = (x - 0.5).clip(0, max(x[-1] - 1, 0))
    first, end = x.searchsorted(start - 1e-9), x.searchsorted(start + 1 + 1e-9)
    sums = np.pad(np.stack([x, x * x, values, x * values]).cumsum(axis=1), ((0, 0), (1, 0)))
    mean_x, mean_xx, mean_y, mean_xy = (sums[:, end] - sums[:, first]) / (end - first)
    variance = mean_xx - mean_x**2
    return mean_y + (x - mean_x) * (mean_xy - mean_x * mean_y) / np.where(variance > 1e-12, variance, np.inf)
