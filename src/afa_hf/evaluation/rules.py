"""The naive rules of a backtest, each given its best chance. Shapes: T readings, H times or periods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from afa_hf.data.profile import Profile
from afa_hf.data.quantities.angles import unwrap
from afa_hf.data.quantities.kinds import ANGLE, TOTAL
from afa_hf.data.quantities.running_totals import find_faults, lost_at_resets
from afa_hf.data.time.clocks import Clock, SecondClock, to_wall
from afa_hf.data.time.durations import DAY, WEEK
from afa_hf.data.time.spacing import RECENT_READINGS, typical_step
from afa_hf.evaluation.cases import DRIFT, NAIVE, SEASONAL, Case
from afa_hf.metrics.baselines import naive, same_phase, seasonal_errors, seasonal_naive
from afa_hf.metrics.scores import DECILES

CALENDAR_SEASONS = {"1 day": DAY, "1 week": WEEK, "1 year": 365 * DAY}  # in seconds


class Season(NamedTuple):
    name: str
    length: float  # 0 for none
    read: Callable[[np.ndarray], np.ndarray]  # instants, as times in the unit of `length`


@dataclass(frozen=True, eq=False)
class _Past:
    """What the rules are given of one case."""

    instants: np.ndarray  # (T,)
    values: np.ndarray  # (T,)
    future: np.ndarray  # (H,) instants
    sizes: np.ndarray  # (H,) the factors from a forecast of `values` to one of what is scored

    def timed(self, season: Season) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The times of the readings and of the future, the season's length if the readings span it, and their step."""
        times = np.maximum.accumulate(season.read(self.instants))
        step = typical_step(times[-RECENT_READINGS:])
        is_spanned = 0.999 * step <= season.length <= times[-1] - times[0] + 1.5 * step
        return times, season.read(self.future), season.length if is_spanned else 0.0, step


def add_rules(cases: Sequence[Case], drift: bool) -> None:
    """For the cases of one series, in order of time. The season is the one that does best on them, in hindsight."""
    pasts, profile = list(map(_past, cases)), cases[-1].series.profile
    errors = {season: _error(season, cases, pasts) for season in _seasons(profile)}
    season = min(errors, key=errors.__getitem__, default=None)
    if season is None or errors[season] == np.inf:
        season = Season("none", 0.0, profile.clock.read)
    for case, past in zip(cases, pasts, strict=True):
        times, future, length, step = past.timed(season)
        rules = {
            NAIVE: naive(times, past.values, future, DECILES),
            SEASONAL: _seasonal(times, past.values, future, length, step),
        }
        if drift:
            rules[DRIFT] = _with_drift(times, past.values, future, length, step)
        for name, deciles in rules.items():
            case.add(name, deciles * past.sizes[:, None])
        case.season = season.name
        case.scale = np.abs(seasonal_errors(times, past.values, length, step)).mean() * past.sizes.mean()


def _seasons(profile: Profile) -> list[Season]:
    """The user's if they gave one. Otherwise the calendar's, because detection may miss them, and the detected one."""
    clock, lag = profile.clock, profile.seasonal_lag
    own = [Season(clock.describe(lag), lag, clock.read)] if lag else []
    if (own and profile.is_season_given) or not clock.calendar:
        return own
    local = replace(clock, reads_wall=True) if isinstance(clock, SecondClock) else clock
    seasons = [Season(name, clock.from_seconds(seconds), local.read) for name, seconds in CALENDAR_SEASONS.items()]
    if profile.reading_step <= clock.from_seconds(DAY):
        seasons.append(Season("1 year of 52 weeks", clock.from_seconds(52 * WEEK), local.read))  # keeps the weekday
        seasons.append(Season("1 month", 31 * DAY, partial(_in_long_months, clock)))
    return [one for one in seasons if one.length >= 1.9 * profile.reading_step] + own


def _in_long_months(clock: Clock, instants: np.ndarray) -> np.ndarray:
    """In seconds, as if every month had 31 days, so that a day of the month is one phase."""
    wall = to_wall(instants, clock.zone)
    months = wall.astype("datetime64[M]")
    return months.astype(np.int64) * 31 * DAY + (wall - months) / np.timedelta64(1, "s")


def _error(season: Season, cases: Sequence[Case], pasts: Sequence[_Past]) -> float:
    """The seasonal rule's summed error; infinite if no history spans the season."""
    total, is_used = 0.0, False
    for case, past in zip(cases, pasts, strict=True):
        times, future, length, step = past.timed(season)
        point = past.values[same_phase(times, future, length, step)[0] if length else -1] * past.sizes
        total, is_used = total + np.nansum(np.abs(point + case.turns(point) - case.observed)), is_used or length > 0
    return total if is_used else np.inf


def _seasonal(times: np.ndarray, values: np.ndarray, future: np.ndarray, season: float, step: float) -> np.ndarray:
    return (
        seasonal_naive(times, values, future, DECILES, season, step)
        if season
        else naive(times, values, future, DECILES)
    )


def _with_drift(times: np.ndarray, values: np.ndarray, future: np.ndarray, season: float, step: float) -> np.ndarray:
    """The seasonal rule around a line, whose slope is that of the latest whole seasons that cover the horizon."""
    cycle = season or step
    span = min(cycle * max(1, np.ceil((future[-1] - times[-1]) / cycle - 0.01)), times[-1] - times[0])
    rate = (values[-1] - np.interp(times[-1] - span, times, values)) / span if span > 0 else 0.0
    return (
        _seasonal(times, values - rate * (times - times[-1]), future, season, step)
        + rate * (future - times[-1])[:, None]
    )


def _past(case: Case) -> _Past:
    """Without the wraps and resets that would handicap the rules."""
    history, period = case.series.observed(), case.forecast.period
    times, values, profile = history.times, history.values, history.profile
    if profile.quantity.kind == ANGLE:
        values = unwrap(values)
    elif profile.quantity.kind == TOTAL:
        lost = lost_at_resets(times, values, find_faults(values))
        values = values + lost - lost[-1]
    if period is None:
        return _Past(history.instants, values, case.asked, np.ones(len(case.asked)))

    # For totals, the rules read the mean of the period that ends at each reading.
    edges = np.append(case.asked.searchsorted(case.forecast.instants), len(case.asked))
    ends, firsts = case.asked[edges[1:] - 1], times.searchsorted(times - period + profile.spacing / 2)
    if profile.quantity.kind == TOTAL:
        spans = np.minimum(period, times - times[0]).clip(min=1e-9 * period)
        means = (values - np.interp(times - spans, times, values)) / spans
        sizes = np.diff(profile.clock.read(ends), prepend=case.series.times[-1])
    else:
        sums = np.append(0.0, values.cumsum())
        means, sizes = (sums[1:] - sums[firsts]) / (1 + np.arange(len(times)) - firsts), np.diff(edges)
    whole = slice(min(times.searchsorted(times[0] + period), len(times) - 2), None)
    return _Past(history.instants[whole], means[whole], ends, sizes)
