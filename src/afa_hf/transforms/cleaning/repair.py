"""Test a history, and if it seems damaged, have the filter confirm its spikes and fill its gaps.

Shapes: N readings, R recent readings that are not stuck, G steps to fill.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from afa_hf.data.outliers import Expectation, departures, is_intermittent, lone_outliers, refined
from afa_hf.data.series import Series
from afa_hf.data.time.durations import DAY
from afa_hf.transforms.cleaning.damage import (
    LAST_READINGS,
    MIN_READINGS,
    find_stuck,
    find_suspects,
    is_calm,
    last_spikes,
    may_be_events,
    short_gaps,
    spike_size,
)

# The tests and the filter see only the latest readings, on which a forecast mostly rests. That bounds their cost.
RECENT_READINGS = 2048
# Fewer missing steps than this share do a forecast no harm, and nor do fewer gaps than this.
MIN_MISSING_SHARE, MIN_GAPS = 0.15, 5
# In the filter's deviations. A suspect that it expects this well is part of a pattern.
EXPLAINED = 3.0
MIN_SPIKES = 3
# Seasons, in steps, that show plain numbers to count quarters, days, months or weeks.
CALENDAR_SEASONS = (4, 7, 12, 52)


@dataclass(eq=False)
class Damage:
    """What is wrong with a `series` that has no empty rows. `find_damage` has suspicions, and `repair` settles them."""

    series: Series
    is_faulty: np.ndarray  # (N,)
    recent: np.ndarray  # (R,) their rows
    limits: np.ndarray  # (R,) a reading within this distance of what is expected is no spike
    is_suspect: np.ndarray  # (R,)
    is_spike: np.ndarray  # (R,) the suspects that are hidden from the filter
    has_gaps: bool
    filled: Series  # (G,)

    def repaired(self) -> Series:
        kept = self.series.take(~self.is_faulty)
        return _inserted(kept, kept.times.searchsorted(self.filled.times), self.filled)

    def is_unexplained(self, expectation: Expectation) -> np.ndarray:
        distances = np.abs(self.series.values[self.recent] - expectation.value)
        return distances > np.maximum(self.limits, EXPLAINED * expectation.std)


def find_damage(series: Series, as_read: np.ndarray, is_forced: bool) -> Damage | None:
    """The cheap tests. `as_read` (N,) are the series' values before any other transform."""
    profile, latest = series.profile, slice(-RECENT_READINGS, None)
    if len(as_read) < MIN_READINGS or is_intermittent(as_read[latest], profile.season):
        return None
    is_stuck, cycles = np.zeros(len(as_read), bool), [*filter(None, (profile.seasonal_lag, *profile.clock.calendar))]
    if find_stuck(as_read[latest], series.times[latest], cycles).any():
        is_stuck = find_stuck(as_read, series.times, cycles)
    recent = np.flatnonzero(~is_stuck)[latest]

    limits, is_suspect, is_spike = _suspect_spikes(series.values[recent])
    if not is_forced and is_suspect.any() and _counts_days(series):
        is_suspect &= ~may_be_events(as_read[recent], is_suspect)

    times, share = series.times[recent], 0 if is_forced else MIN_MISSING_SHARE
    # Over a gap a series may have wandered as a random walk does, and no later reading can yet say otherwise.
    waits = np.maximum.accumulate(np.diff(times[-LAST_READINGS - 1 :])) / profile.reading_step
    limits[-LAST_READINGS:] *= np.sqrt(waits).clip(min=1)

    has_gaps = (1 - share) * (times[-1] - times[0]) / profile.reading_step >= len(times) - 1
    if has_gaps:  # so far they may all be long
        _, later = short_gaps(times, profile.reading_step)
        is_scattered = is_forced or np.count_nonzero(later == 1) >= MIN_GAPS
        has_gaps = is_scattered and len(later) > share * (len(later) + len(times))
    if not (is_forced or has_gaps or is_suspect.any() or is_stuck.any()):
        return None
    return Damage(series, is_stuck, recent, limits, is_suspect, is_spike & is_suspect, has_gaps, series.take(slice(0)))


def repair(damages: Sequence[Damage], expect: Callable[[Sequence[Series]], list[Expectation]], is_forced: bool) -> None:
    """The filter runs first with the suspects, which it may know from other cycles, and then without the spikes."""
    spiky = [damage for damage in damages if is_forced or (damage.is_suspect & ~damage.is_spike).any()]
    recents = [damage.series.take(damage.recent) for damage in spiky]
    for damage, recent, expectation in zip(spiky, recents, map(refined, recents, expect(recents)), strict=True):
        damage.is_spike |= damage.is_suspect & damage.is_unexplained(expectation)
        for _ in range(2):  # spikes side by side vouch for each other
            damage.is_spike |= damage.is_suspect & (np.convolve(damage.is_spike, np.ones(3), "same") > 0)
        # A sensor that has shown its large spikes is not given the benefit of the doubt for smaller ones.
        if is_forced or (damage.is_spike.sum() >= MIN_SPIKES and not _counts_days(recent)):
            is_lone = lone_outliers(recent.values, expectation)
            damage.limits[is_lone], damage.is_spike[is_lone] = 0.0, True

    damages = [damage for damage in damages if damage.has_gaps or damage.is_spike.any()]
    grids = list(map(_with_empty_steps, damages))
    for damage, (grid, is_added), raw in zip(damages, grids, expect([grid for grid, _ in grids]), strict=True):
        expectation = refined(grid, raw)
        is_spike = damage.is_spike & damage.is_unexplained(Expectation(*(x[~is_added] for x in expectation)))
        damage.is_faulty[damage.recent[is_spike]] = True
        # If the filter bears out the cheap test on the recent readings, that test is enough for the older ones.
        if (older := damage.recent[0]) >= MIN_READINGS and is_spike.sum() > max(2, 0.7 * damage.is_suspect.sum()):
            damage.is_faulty[:older] |= np.abs(departures(damage.series.values[:older])) > damage.limits.max()
        if damage.has_gaps:
            is_added[~is_added] = is_spike
            damage.filled = _filled(grid, expectation.value, is_added)


def _suspect_spikes(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `limits`, `is_suspect` and `is_spike` of a `Damage`."""
    limits, (is_suspect, is_spike) = np.full(len(readings), np.inf), np.zeros((2, len(readings)), bool)
    if is_calm(readings):
        return limits, is_suspect, is_spike
    if (size := spike_size(readings)) < np.inf:
        limits[:], is_suspect = size, find_suspects(readings, size)
    earlier, last = slice(-LAST_READINGS), slice(-LAST_READINGS, None)
    is_spike[last], limit = last_spikes(readings[earlier][~is_suspect[earlier]], readings[last])
    limits[is_spike] = limit
    return limits, is_suspect | is_spike, is_spike


def _counts_days(series: Series) -> bool:
    """Whether one reading may hold a whole promotion or holiday."""
    profile = series.profile
    if profile.clock.calendar:
        return profile.reading_step >= profile.clock.from_seconds(DAY)
    return round((profile.season or 0) / profile.reading_step) in CALENDAR_SEASONS


def _with_empty_steps(damage: Damage) -> tuple[Series, np.ndarray]:
    """The recent readings without the spikes, and with an empty row for each step to fill; and which rows those are."""
    recent, step = damage.series.take(damage.recent).without(damage.is_spike), damage.series.profile.reading_step
    before, later = short_gaps(recent.times if damage.has_gaps else recent.times[:1], step)
    times, shares = recent.times[before] + later * step, later * step / np.diff(recent.times)[before]
    instants = recent.instants[before] + np.diff(recent.instants)[before] * shares
    empty = replace(recent, instants=instants, times=times, values=np.full(len(times), np.nan))
    return _inserted(recent, before + 1, empty), np.insert(np.zeros(len(recent.times), bool), before + 1, True)


def _filled(grid: Series, expected: np.ndarray, is_wanted: np.ndarray) -> Series:
    known = grid.observed()
    ends = known.values.min(), known.values.max()
    after = known.times.searchsorted(grid.times).clip(1, len(known.times) - 1)
    # Between two readings at its floor or its ceiling, a series has most likely stayed there.
    rests = (known.values[after - 1] == known.values[after]) & np.isin(known.values[after], ends)
    values = np.where(rests, known.values[after], expected.clip(*ends))
    # Nothing is made up after the last good reading, so that the forecast knows how old that is.
    return replace(grid, values=values).take(is_wanted & (grid.times < known.times[-1]))


def _inserted(series: Series, places: np.ndarray, rows: Series) -> Series:
    instants, times, values = (
        np.insert(getattr(series, name), places, getattr(rows, name)) for name in ("instants", "times", "values")
    )
    return replace(series, instants=instants, times=times, values=values, variances=None)
