"""Find a series' season: a calendar cycle that the data confirm, else the peak of a periodogram, else none."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np

from afa_hf.data.time.clocks import Clock, NumberClock
from afa_hf.data.time.durations import DAY, WEEK, YEAR
from afa_hf.data.time.spectra import Signal, evidence_of_cycles, periodogram_seasons

ENOUGH_EVIDENCE = -math.log(0.002)
MAX_TARGETS = 8
# A week or a year of more steps than this is out of the model's sight, and only a slow change of level to it.
MAX_LONG_SEASON_STEPS = 800


class History(NamedTuple):
    times: np.ndarray  # (T,) sorted
    values: np.ndarray  # (T, C), NaN where missing
    spacing: float
    clock: Clock


@dataclass
class _Search:
    history: History
    signals: list[Signal]
    season: float | None = None

    @property
    def needed(self) -> float:
        """One target's evidence is enough, so each of several needs more."""
        return ENOUGH_EVIDENCE + math.log(len(self.signals))


def detect_season(times: np.ndarray, values: np.ndarray, spacing: float, clock: Clock) -> float | None:
    """The season of `values` (T, C) at sorted `times` (T,), in the clock's unit."""
    return detect_seasons([History(times, values, spacing, clock)])[0]


def detect_seasons(histories: Sequence[History]) -> list[float | None]:
    """`detect_season` for each history, at a fraction of the cost of doing them one by one."""
    searches = [_Search(history, _signals(history)) for history in histories]

    def unsettled() -> list[_Search]:
        return [search for search in searches if search.signals and search.season is None]

    # A day comes first because the model sees a week of days by itself.
    _try_calendar(unsettled(), _a_day)
    _try_calendar(unsettled(), _a_week_or_year)
    _try_periodogram(unsettled())
    return [search.season for search in searches]


def _signals(history: History) -> list[Signal]:
    signals = []
    for column in history.values.T[:: math.ceil(history.values.shape[1] / MAX_TARGETS)]:
        missing = np.isnan(column)
        rows = ~missing if np.count_nonzero(missing) else slice(None)
        signals.append(Signal(history.times[rows], column[rows], history.spacing))
    return [signal for signal in signals if len(signal.times) >= 8]


def _a_day(history: History) -> list[float]:
    day = history.clock.from_seconds(DAY)
    return [day] if day >= 2 * history.spacing else []


def _a_week_or_year(history: History) -> list[float]:
    cycles = map(history.clock.from_seconds, (WEEK, YEAR))
    return [cycle for cycle in cycles if 2 <= cycle / history.spacing <= MAX_LONG_SEASON_STEPS]


def _try_calendar(searches: list[_Search], rivals_of: Callable[[History], list[float]]) -> None:
    """Give each search the best of its rival cycles, if the evidence is enough."""
    contests = [(one, rivals_of(one.history)) for one in searches if not isinstance(one.history.clock, NumberClock)]
    trials = [(signal, cycle) for search, rivals in contests for cycle in rivals for signal in search.signals]
    results = iter(evidence_of_cycles([signal for signal, _ in trials], [cycle for _, cycle in trials]).tolist())
    for search, rivals in contests:
        evidence = [max(islice(results, len(search.signals))) for _ in rivals]
        if rivals and max(evidence) > search.needed + math.log(len(rivals)):
            search.season = rivals[evidence.index(max(evidence))]


def _try_periodogram(searches: list[_Search]) -> None:
    trials = [(search, signal) for search in searches for signal in search.signals]
    seasons = periodogram_seasons([signal for _, signal in trials], [search.needed for search, _ in trials])
    for (search, _), season in zip(trials, seasons, strict=True):
        search.season = search.season or season
