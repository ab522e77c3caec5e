"""Choose the clock of each record, and the two cycles that the pretrained filter tries on it."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from afa_hf.data.notes import first_few, note
from afa_hf.data.sensor_records import SensorRecord
from afa_hf.data.series import NO_SEASON, parse_season
from afa_hf.data.time.clocks import Clock, NumberClock
from afa_hf.data.time.durations import DAY, WEEK, YEAR, Duration, DurationLike
from afa_hf.data.time.repeating_changes import find_repeat
from afa_hf.data.time.seasons import History, detect_seasons
from afa_hf.data.time.spacing import find_clock
from afa_hf.data.time.spectra import Signal
from afa_hf.errors import InputError


class RecordCycles(NamedTuple):
    """`season` and `long_cycle` are in the unit of `clock`, and 0 for none."""

    clock: Clock
    season: float
    long_cycle: float


def find_cycles(
    records: Sequence[SensorRecord], season: DurationLike | None, default: float | None
) -> list[RecordCycles]:
    """Each record has one target. `season` is a duration, a number of steps, "none", or None for `default`.

    That is in the unit of each record's clock, or None to detect the season.
    """
    histories = [_history(record) for record in records]
    given = parse_season(season)
    if given is None and default:
        found = [_with_long_cycle(history, default) for history in histories]
    elif given is None:
        found = list(map(_as_found, histories, detect_seasons(histories)))
    else:
        found = [_as_given(history, given, record) for history, record in zip(histories, records, strict=True)]
    _report(found, histories)
    return found


def _history(record: SensorRecord) -> History:
    observed = ~np.isnan(record.values[:, 0])
    clock, spacing = find_clock(record.instants[observed], record.zone, None)
    return History(clock.read(record.instants[observed]), record.values[observed], spacing, clock)


def _calendar(history: History) -> list[float]:
    if isinstance(history.clock, NumberClock):
        return []
    cycles = map(history.clock.from_seconds, (DAY, WEEK, YEAR))
    return [cycle for cycle in cycles if cycle >= 2 * history.spacing]


def _as_found(history: History, detected: float | None) -> RecordCycles:
    """The filter ignores a cycle that does not help, so the calendar's are offered without evidence."""
    calendar = _calendar(history)
    is_calendar = calendar and (detected is None or detected in calendar[:2])
    cycles = _with_long_cycle(history, calendar[0] if is_calendar else detected or 0.0)
    repeat = find_repeat(Signal(history.times, history.values[:, 0], history.spacing), cycles[1:])
    return _with_long_cycle(history, repeat) if repeat else cycles


def _with_long_cycle(history: History, season: float) -> RecordCycles:
    """The calendar's next cycle. Plain numbers may count hours or days, so for them it is seven seasons."""
    longer = [cycle for cycle in _calendar(history) or [7 * season] if season and cycle > 1.5 * season]
    return RecordCycles(history.clock, season, longer[0] if longer else 0.0)


def _as_given(history: History, given: Duration, record: SensorRecord) -> RecordCycles:
    season = 0.0 if given == NO_SEASON else history.clock.measure(given, history.spacing)
    if 0 < season < 0.999 * history.spacing and len(history.times) > 1:
        raise InputError(
            f"The season is shorter than one step ({history.clock.describe(history.spacing)}) of {record.name}. "
            "Give a longer one, or 'none'."
        )
    return _with_long_cycle(history, season)


def _report(found: Sequence[RecordCycles], histories: Sequence[History]) -> None:
    def describe(cycles: RecordCycles, history: History) -> str:
        span = history.times[-1] - history.times[0]
        seen = [cycles.clock.describe(cycle) for cycle in cycles[1:] if 0 < cycle < span]
        return f"cycles of {' and '.join(seen)}" if seen else "no cycle"

    counts = Counter(map(describe, found, histories)).most_common()
    parts = [text if len(found) == 1 else f"{text} for {count:,} series" for text, count in counts]
    note(f"Using the pretrained filter, which is offered {first_few(parts)}.")
