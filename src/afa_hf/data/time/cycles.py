"""The cycles to offer a model that reads the whole history. It weighs the evidence for each by itself."""

from collections.abc import Sequence
from typing import NamedTuple

from afa_hf.data.time.clocks import Clock, NumberClock
from afa_hf.data.time.durations import DAY, WEEK, YEAR
from afa_hf.data.time.seasons import ENOUGH_EVIDENCE
from afa_hf.data.time.short_cycles import find_short_cycle
from afa_hf.data.time.spectra import (
    MAX_PERIODOGRAM_STEPS,
    Signal,
    periodogram_seasons,
    refine_period,
    strongest_periods,
)


class Timing(NamedTuple):
    """One target's readings, and what is known of its season."""

    signal: Signal
    clock: Clock
    season: float | None
    is_season_given: bool


class Offer(NamedTuple):
    """In the clock's unit, with 0 for none."""

    season: float  # to cut the windows by
    cycles: tuple[float, float, float]


def offer_cycles(timings: Sequence[Timing]) -> list[Offer]:
    """The day, the week and the year are always offered, unless the user has said that there is no season."""
    calendars = [_calendar(timing.clock) for timing in timings]
    others = _other_cycles(timings, calendars)
    return [_offer(*each) for each in zip(timings, calendars, others, strict=True)]


def _calendar(clock: Clock) -> tuple[float, ...]:
    return () if isinstance(clock, NumberClock) else tuple(map(clock.from_seconds, (DAY, WEEK, YEAR)))


def _offer(timing: Timing, calendar: tuple[float, ...], other: float | None) -> Offer:
    signal, season = timing.signal, other or timing.season
    if not len(signal.times) or (timing.is_season_given and season is None):
        return Offer(0.0, (0.0, 0.0, 0.0))
    if season is None:
        # A season too weak to confirm may still help, so the shortest that the record holds stands in.
        season = next((cycle for cycle in calendar if 2.9 * signal.spacing <= cycle <= signal.span / 1.5), 0.0)
    elif not timing.is_season_given and season not in calendar and 16 * signal.spacing < season < signal.span / 2:
        season = refine_period(signal, season)
    day, week, year = calendar or (0.0, 7 * season, 0.0)
    return Offer(season, (day, week, year))


def _other_cycles(timings: Sequence[Timing], calendars: Sequence[tuple[float, ...]]) -> list[float | None]:
    """A cycle that outweighs the calendar's, as the tide does, or one too short or too long for the season's test."""
    found: list[float | None] = [None] * len(timings)
    searched, confirmed = {}, []
    for index, (signal, _, season, is_given) in enumerate(timings):
        if is_given or len(signal.times) < 8:
            continue
        if season in calendars[index]:
            confirmed += [index] if signal.span > 8 * season >= 48 * signal.spacing else []
        elif season is None:
            found[index] = find_short_cycle(signal)
            if not found[index] and min(len(signal.times), signal.span / signal.spacing) > 2 * MAX_PERIODOGRAM_STEPS:
                searched[index] = signal._replace(spacing=signal.span / MAX_PERIODOGRAM_STEPS)

    for index, (period, length) in zip(
        confirmed, strongest_periods([timings[i].signal for i in confirmed]).tolist(), strict=True
    ):
        if period and not _fits_calendar(period, length, timings[index].season, calendars[index]):
            searched[index] = timings[index].signal
    periods = periodogram_seasons(list(searched.values()), [2 * ENOUGH_EVIDENCE] * len(searched))
    for (index, signal), period in zip(searched.items(), periods, strict=True):
        length = min(signal.span, MAX_PERIODOGRAM_STEPS * signal.spacing)
        if period and not _fits_calendar(period, length, timings[index].season, calendars[index]):
            found[index] = period
    return found


def _fits_calendar(period: float, length: float, season: float | None, calendar: tuple[float, ...]) -> bool:
    """Whether a record of this `length` could mistake a harmonic of the season or of a calendar cycle for `period`."""
    cycles = [cycle for cycle in (season, *calendar) if cycle and period / 1.5 < cycle < length / 3]
    return any(abs(cycle / period - round(cycle / period)) * length / cycle < 1.1 for cycle in cycles)
