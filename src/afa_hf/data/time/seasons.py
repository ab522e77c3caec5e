"""Find a series' season. Each search below is for a kind of cycle that those before it cannot see."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice

from afa_hf.data.time.clocks import Clock
from afa_hf.data.time.repeating_changes import find_repeats
from afa_hf.data.time.short_cycles import find_short_cycle
from afa_hf.data.time.spectra import (
    MAX_PERIODOGRAM_STEPS,
    Signal,
    evidence_of_cycles,
    periodogram_seasons,
    refine_period,
    strongest_periods,
)

ENOUGH_EVIDENCE = -math.log(0.002)
MIN_READINGS = 8
# A week or a year of more steps than this is out of the model's sight, and only a slow change of level to it.
MAX_LONG_SEASON_STEPS = 800

NO_CYCLE = "no cycle stands out"
CHECKPOINT = "the checkpoint was trained with it"
CALENDAR = "the spectrum has lines at this calendar cycle"
PERIODOGRAM = "the peak of the periodogram"
UNEVEN_TIMES = "the uneven times reveal a cycle shorter than their gaps"
SHARP_PATTERN = "the changes repeat at this lag"


@dataclass
class SeasonSearch:
    """`find_seasons` fills in the `season`, in the clock's unit, and its `evidence`."""

    signal: Signal
    clock: Clock
    season: float | None = None
    evidence: str = NO_CYCLE

    def found(self, season: float | None, evidence: str) -> None:
        if season:
            self.season, self.evidence = season, evidence

    def fits_calendar(self, period: float, length: float) -> bool:
        """Whether a record of this `length` could mistake a harmonic of the season or the calendar for `period`."""
        cycles = [each for each in (self.season, *self.clock.calendar) if each and period / 1.5 < each < length / 3]
        return any(abs(cycle / period - round(cycle / period)) * length / cycle < 1.1 for cycle in cycles)


def find_seasons(searches: Sequence[SeasonSearch]) -> None:
    """Many at once cost a fraction of what they would one by one. A checkpoint's season replaces the first three."""
    searches = [search for search in searches if len(search.signal.times) >= MIN_READINGS]

    def unsettled() -> list[SeasonSearch]:
        return [search for search in searches if search.evidence == NO_CYCLE]

    # A day comes first because the model sees a week of days by itself.
    _try_calendar(unsettled(), _a_day)
    _try_calendar(unsettled(), _a_week_or_year)
    rest = unsettled()
    for search, period in zip(rest, periodogram_seasons([one.signal for one in rest], ENOUGH_EVIDENCE), strict=True):
        search.found(period, PERIODOGRAM)
    for search in searches:
        if search.season is None:
            search.found(find_short_cycle(search.signal), UNEVEN_TIMES)
    _try_other_peaks(searches)
    for search in searches:
        signal, season = search.signal, search.season or 0.0
        if season not in search.clock.calendar and 16 * signal.spacing < season < signal.span / 2:
            search.season = refine_period(signal, season)
    _try_sharp_patterns([search for search in searches if search.evidence != UNEVEN_TIMES])


def _a_day(search: SeasonSearch) -> list[float]:
    return [day for day in search.clock.calendar[:1] if day >= 2 * search.signal.spacing]


def _a_week_or_year(search: SeasonSearch) -> list[float]:
    return [cycle for cycle in search.clock.calendar[1:] if 2 <= cycle / search.signal.spacing <= MAX_LONG_SEASON_STEPS]


def _try_calendar(searches: list[SeasonSearch], rivals_of: Callable[[SeasonSearch], list[float]]) -> None:
    """Give each search the best of its rival cycles, if the evidence is enough."""
    contests = [(search, rivals) for search in searches if (rivals := rivals_of(search))]
    trials = [(search.signal, cycle) for search, rivals in contests for cycle in rivals]
    results = iter(evidence_of_cycles([signal for signal, _ in trials], [cycle for _, cycle in trials]).tolist())
    for search, rivals in contests:
        evidence = list(islice(results, len(rivals)))
        if max(evidence) > ENOUGH_EVIDENCE + math.log(len(rivals)):
            search.found(rivals[evidence.index(max(evidence))], CALENDAR)


def _try_other_peaks(searches: list[SeasonSearch]) -> None:
    """A cycle that outweighs the calendar's, as the tide does, or one too long for the latest steps to show."""
    trials, on_calendar = [], []
    for search in searches:
        signal, season = search.signal, search.season
        if season is None and min(len(signal.times), signal.span / signal.spacing) > 2 * MAX_PERIODOGRAM_STEPS:
            trials.append((search, signal._replace(spacing=signal.span / MAX_PERIODOGRAM_STEPS)))
        elif season and season in search.clock.calendar and signal.span > 8 * season >= 48 * signal.spacing:
            on_calendar.append(search)
    peaks = strongest_periods([search.signal for search in on_calendar]).tolist()
    for search, (period, length) in zip(on_calendar, peaks, strict=True):
        if period and not search.fits_calendar(period, length):
            trials.append((search, search.signal))
    periods = periodogram_seasons([signal for _, signal in trials], 2 * ENOUGH_EVIDENCE)
    for (search, signal), period in zip(trials, periods, strict=True):
        if period and not search.fits_calendar(period, min(signal.span, MAX_PERIODOGRAM_STEPS * signal.spacing)):
            search.found(period, PERIODOGRAM)


def _try_sharp_patterns(searches: list[SeasonSearch]) -> None:
    known = [(one.season or 0.0, *(one.clock.calendar or [7 * (one.season or 0.0)])) for one in searches]
    for search, repeat in zip(searches, find_repeats([one.signal for one in searches], known), strict=True):
        # What repeats every week also does so in ten weeks.
        if repeat and not (search.season and search.season in search.clock.calendar and repeat % search.season == 0):
            search.found(repeat, SHARP_PATTERN)
