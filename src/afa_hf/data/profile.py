"""All that is decided about a series from its readings. It is decided here, once, for every model and every job."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np

from afa_hf.data.notes import in_series
from afa_hf.data.quantities.kinds import GIVEN, LEVEL, UNDECLARED, Declared, Quantity, detect_quantity, plain_form
from afa_hf.data.time.clocks import Clock, NumberClock, SecondClock, to_wall
from afa_hf.data.time.durations import DAY, WEEK, Duration, DurationLike, parse_duration
from afa_hf.data.time.seasons import CHECKPOINT, NO_CYCLE, UNEVEN_TIMES, SeasonSearch, find_seasons
from afa_hf.data.time.spacing import RECENT_READINGS, find_clock, typical_step
from afa_hf.data.time.spectra import Signal
from afa_hf.errors import InputError

# One step to a season is the forecasting competitions' way of saying that there is none.
NO_SEASON = Duration(1, "steps")
# Of targets that are read together, only this many are searched for their season.
MAX_SEARCHED = 8
MIN_AFTER_CHANGE = 12  # readings, to tell whether a series has followed a change of the clocks


class ShorterThanStep(InputError):
    """A horizon or a season is shorter than the spacing of the readings."""


@dataclass(frozen=True)
class Profile:
    """Lengths are in the unit of `clock`, which also holds any schedule and knows the calendar's cycles."""

    clock: Clock = field(default_factory=NumberClock)
    spacing: float = 1.0  # the step of a forecast. The targets of an id share it
    reading_step: float = 1.0  # the usual step between this series' own readings
    season: float | None = None
    quantity: Quantity = field(default_factory=Quantity)
    evidence: Mapping[str, str] = field(default_factory=dict)  # why, by the name of the decision

    @property
    def is_season_given(self) -> bool:
        return self.evidence.get("season") == GIVEN

    @property
    def seasonal_lag(self) -> float | None:
        """The season, unless it is too short for a reading to be compared with the one a season before."""
        return None if self.evidence.get("season") == UNEVEN_TIMES else self.season

    def with_season(self, season: float | None, evidence: str) -> "Profile":
        return replace(self, season=season, evidence={**self.evidence, "season": evidence})


@dataclass(frozen=True)
class ProfileOptions:
    """What is not left to detection."""

    season: DurationLike | None = None  # a duration, a number of steps or "none"
    freq: DurationLike | None = None  # the spacing
    declared: Declared = UNDECLARED
    trained_seasons: Mapping[str, float | None] = field(default_factory=dict)  # a checkpoint's, by the clock's unit
    together: bool = False  # a model reads the targets of an id together, so they need one season


class Readings(NamedTuple):
    """Of one target, in order of time and with none missing."""

    id: Hashable
    name: str
    instants: np.ndarray
    values: np.ndarray
    zone: tzinfo | None


def find_profiles(ids: Sequence[Sequence[Readings]], options: ProfileOptions) -> list[list[Profile]]:
    """A profile for each target of each id. Nothing about an id depends on the others."""
    freq = None if options.freq is None else parse_duration(options.freq, "freq")
    profiles = [_without_seasons(targets, freq, options.declared) for targets in ids]
    if options.season is not None:
        is_none = str(options.season).strip().lower() in ("none", "0")
        season = NO_SEASON if is_none else parse_duration(options.season, "season")
        return [_with_given_season(*pair, season) for pair in zip(ids, profiles, strict=True)]

    searched = [
        (index, target)
        for index, targets in enumerate(ids)
        for target in (_fullest(targets) if options.together else range(len(targets)))
    ]
    found = with_seasons([(ids[i][target], profiles[i][target]) for i, target in searched], options.trained_seasons)
    for (index, target), profile in zip(searched, found, strict=True):
        profiles[index][target] = profile
    if options.together:
        return [_with_one_season(own, _fullest(targets)) for targets, own in zip(ids, profiles, strict=True)]
    return profiles


def with_seasons(series: Sequence[tuple[Readings, Profile]], trained: Mapping[str, float | None]) -> list[Profile]:
    """People keep their days and weeks by the wall clock. Tides and machines do not, so they are sought again."""
    searches = [_search(readings, profile, _wall(profile.clock), trained) for readings, profile in series]
    find_seasons(searches)
    again = {
        index: _search(readings, profile, profile.clock, trained)
        for index, ((readings, profile), search) in enumerate(zip(series, searches, strict=True))
        if search.clock != profile.clock and not _is_whole_days(search.season)
    }
    find_seasons(list(again.values()))
    searches = [again.get(index, search) for index, search in enumerate(searches)]
    return [_seasonal(*pair, one.season, one.evidence) for pair, one in zip(series, searches, strict=True)]


def _without_seasons(targets: Sequence[Readings], freq: Duration | None, declared: Declared) -> list[Profile]:
    # An empty row and an absent row must come to the same thing, so only readings set the clock.
    instants = targets[0].instants
    is_shared = all(np.array_equal(instants, other.instants) for other in targets[1:])
    if not is_shared:
        instants = np.unique(np.concatenate([target.instants for target in targets]))
    clock, spacing = find_clock(instants, targets[0].zone, freq)

    profiles = []
    for _, name, instants, values, _ in targets:
        has_own_step = (freq or not is_shared) and len(instants) > 1
        step = typical_step(clock.read(instants[-RECENT_READINGS:])) if has_own_step else spacing
        quantity = detect_quantity(name, instants, values, declared)
        evidence = {
            "spacing": GIVEN if freq else "the usual step between the latest readings",
            "kind": "no sign of another kind",
            **dict(quantity.evidence),
        }
        profiles.append(Profile(clock, spacing, step, None, quantity, evidence))
    return profiles


def _with_given_season(targets: Sequence[Readings], profiles: list[Profile], given: Duration) -> list[Profile]:
    clock, spacing, step = profiles[0].clock, profiles[0].spacing, min(each.reading_step for each in profiles)
    season = None if given == NO_SEASON else clock.measure(given, spacing)
    if season is not None and season < 0.999 * min(step, spacing) and any(len(one.values) > 1 for one in targets):
        raise ShorterThanStep(
            f"The season is shorter than one step ({clock.describe(step)}){in_series(targets[0].id)}. "
            "Give a longer season, or 'none'."
        )
    return [_seasonal(*pair, season, GIVEN) for pair in zip(targets, profiles, strict=True)]


def _fullest(targets: Sequence[Readings]) -> list[int]:
    return sorted(range(len(targets)), key=lambda target: -len(targets[target].values))[:MAX_SEARCHED]


def _with_one_season(profiles: list[Profile], searched: list[int]) -> list[Profile]:
    lead = max((profiles[target] for target in searched), key=lambda profile: profile.season is not None)
    return [replace(own, clock=lead.clock).with_season(lead.season, lead.evidence["season"]) for own in profiles]


def _search(readings: Readings, profile: Profile, clock: Clock, trained: Mapping[str, float | None]) -> SeasonSearch:
    times, values = clock.read(readings.instants), readings.values
    signal = Signal(*plain_form(times, values, profile.quantity, profile.spacing), profile.reading_step)
    return SeasonSearch(
        signal, clock, trained.get(clock.unit) or None, CHECKPOINT if clock.unit in trained else NO_CYCLE
    )


def _seasonal(readings: Readings, profile: Profile, season: float | None, evidence: str) -> Profile:
    if (
        _is_whole_days(season)
        and _wall(profile.clock) != profile.clock
        and not _ignores_clock_changes(readings, profile)
    ):
        profile = replace(profile, clock=_wall(profile.clock))
    return profile.with_season(season, evidence)


def _is_whole_days(season: float | None) -> bool:
    return season is not None and season % DAY == 0


def _ignores_clock_changes(readings: Readings, profile: Profile) -> bool:
    """Whether, after a change, readings clearly match those of a week before in UTC better, as the sun's do."""
    _, _, instants, values, zone = readings
    utc, offsets = profile.clock.read(instants), to_wall(instants, zone) - instants
    rows = (offsets != offsets[utc.searchsorted(utc - WEEK)]) & (utc - WEEK >= utc[:1])
    if rows.sum() < MIN_AFTER_CHANGE or profile.quantity.kind != LEVEL:
        return False
    misses = (
        values[rows] - np.interp(times[rows] - WEEK, times, values)
        for times in (utc, _wall(profile.clock).read(instants))
    )
    in_utc, on_wall = (np.abs(miss - np.median(miss)) for miss in misses)
    return bool((on_wall - in_utc).mean() > 4 * (on_wall - in_utc).std() / rows.sum() ** 0.5)


def _wall(clock: Clock) -> Clock:
    return replace(clock, reads_wall=True) if isinstance(clock, SecondClock) and clock.zone is not None else clock
