"""Find the weekly schedule of a series that is only ever read at certain hours or on certain weekdays.

Shapes: D days that have readings, S times of day at which any reading was taken.
"""

import numpy as np

from afa_hf.data.contest import compete, event_score
from afa_hf.data.time.durations import DAY, WEEK

MONDAY = np.datetime64("1969-12-29")  # the one before the epoch
RECENT = np.timedelta64(8, "W")
# A time that has a reading on at most this share of its days may be closed, and the readings exceptions.
RARELY = 0.25
MAX_EXCEPTIONS = 0.05  # of all readings
MIN_FILLED = 0.5  # of the times on the schedule
# A sensor that pauses an hour a night to calibrate misses readings of something that goes on.
MAX_OPEN = 0.9  # of the week
# The chance that readings which are missing at random pass for a closed time.
FALSE_ALARM = 0.02
# The log prior odds that the hours have changed in a given week.
CHANGE_PRIOR = -5.0
_WHOLE_DAY = round(DAY)


def find_schedule(wall: np.ndarray, step: float) -> tuple[int, ...] | None:
    """The open times in seconds since Monday 00:00, from sorted local times. None if a plain grid serves."""
    is_outdated = _at_times_since_closed(wall, step)
    return (_usual_times(wall[~is_outdated], step) if is_outdated.any() else None) or _usual_times(wall, step)


def _at_times_since_closed(wall: np.ndarray, step: float) -> np.ndarray:
    """Which readings are at times that have been empty for weeks, if new hours predict that better than losses do."""
    seconds = seconds_since_monday(wall, step)
    ages, slots = np.divmod(seconds[-1] - seconds, round(WEEK))  # counted back from the last reading
    times, slots = np.unique(slots, return_inverse=True)
    if ages[0] < 3 or len(times) * ages[0] * MIN_FILLED > len(wall):
        return np.zeros(len(wall), bool)
    was_read = np.zeros((ages[0] + 1, len(times)), bool)
    was_read[ages, slots] = True
    was_read = was_read[:-1] if ages[0] > 3 else was_read  # the oldest week is seldom whole
    scores, closed = {"no change": 0.0}, {"no change": np.zeros(len(times), bool)}
    for weeks in range(2, len(was_read)):
        is_usual = was_read[weeks:].mean(axis=0) > 0.5
        is_closed = is_usual & ~was_read[:weeks].any(axis=0)
        if not is_closed.any():
            continue
        # A long break closes no hours for good, and nor do Christmas and New Year, which share their weekday.
        if np.diff(seconds[max(0, int(np.argmax(ages < weeks)) - 1) :]).max() > WEEK:
            break
        dates = wall[-1] - (times[is_closed] + round(WEEK) * np.arange(weeks)[:, None]) * np.timedelta64(1, "s")
        day_of_year = (dates - dates.astype("datetime64[Y]")) // np.timedelta64(1, "D")
        telling_weeks = weeks * np.mean((day_of_year >= 2) & (day_of_year < 357))
        # One outage empties a whole stretch of times. A change must say which stretches it has closed.
        stretches = np.count_nonzero(np.diff(is_closed[is_usual], prepend=False) & is_closed[is_usual])
        prior = CHANGE_PRIOR - stretches * (1 + np.log(is_usual.sum() / is_closed.sum()))
        others = was_read[:, is_usual & ~is_closed]
        miss_rate = (np.count_nonzero(~others) + 0.5) / (others.size + 1)
        # The rest of the last day has not been seen yet, so it has had one chance fewer to be empty.
        is_later_today = times > WEEK - (DAY - seconds[-1] % DAY)
        is_closed |= is_later_today & ~was_read[: weeks - 1].any(axis=0) & np.isin(times % DAY, times[is_closed] % DAY)
        name = f"changed {weeks} weeks ago"
        scores[name], closed[name] = prior - event_score(stretches * telling_weeks, 0, miss_rate), is_closed
    return closed[compete(scores).winner][slots]


def _usual_times(wall: np.ndarray, step: float) -> tuple[int, ...] | None:
    days, seconds = np.divmod(seconds_since_monday(wall, step), _WHOLE_DAY)
    read_days, day_of_reading = np.unique(days, return_inverse=True)
    times_of_day, time_of_reading = np.unique(seconds, return_inverse=True)
    if len(read_days) < 3 or len(read_days) * len(times_of_day) * MIN_FILLED / 4 > len(wall):
        return None
    was_read = np.zeros((len(read_days), len(times_of_day)), bool)
    was_read[day_of_reading, time_of_reading] = True

    weekdays = read_days % 7
    if _is_always_open(was_read, read_days, times_of_day):
        return None
    miss_rate = _miss_rate(was_read, weekdays)
    times_in_a_day = max(len(times_of_day), DAY / step)
    if miss_rate > 1 - MIN_FILLED or miss_rate ** len(read_days) * times_in_a_day > FALSE_ALARM:
        return None
    is_open = _open_times(was_read, weekdays, miss_rate)
    is_open[_closed_weekdays(read_days, has_hours=len(times_of_day) > 1)] = False
    if np.count_nonzero(was_read & ~is_open[weekdays]) > MAX_EXCEPTIONS * np.count_nonzero(was_read):
        return None

    slots = (_WHOLE_DAY * np.arange(7)[:, None] + times_of_day)[is_open]
    gaps = np.diff(slots, append=slots[:1] + round(WEEK))
    # Every other day, or every five hours, touches many times of the week but is a grid all the same.
    if len(slots) < 2 or gaps.min() == gaps.max() or np.median(gaps) < 0.6 * step:
        return None
    if np.median(gaps) == gaps.min() and len(slots) * gaps.min() > MAX_OPEN * WEEK:
        return None
    return tuple(slots.tolist())


def seconds_since_monday(wall: np.ndarray, step: float) -> np.ndarray:
    """Rounded, because a slow logger may be a few seconds late."""
    precision = 60 if step >= 300 else 1
    seconds = (wall - MONDAY) / np.timedelta64(precision, "s")
    return precision * np.rint(seconds).astype(np.int64)


def describe_schedule(slots: np.ndarray, step: float) -> str:
    """As in "Mon-Fri 09:00-11:00, 13:00-17:00; Sat 09:00-11:00"."""
    names = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
    hours = [_describe_day(slots[slots // _WHOLE_DAY == day] % _WHOLE_DAY, step) for day in range(7)]
    parts = []
    for text in dict.fromkeys(filter(None, hours)):
        days = np.flatnonzero([each == text for each in hours])
        parts.append(f"{', '.join('-'.join(names[day] for day in ends) for ends in _runs(days, 1))} {text}")
    return "; ".join(parts)


def _describe_day(seconds: np.ndarray, step: float) -> str:
    runs = ["-".join(f"{end // 3600:02}:{end // 60 % 60:02}" for end in ends) for ends in _runs(seconds, step)]
    return ", ".join(runs if len(runs) <= 4 else [*runs[:3], "...", runs[-1]])


def _runs(numbers: np.ndarray, step: float) -> list[list[int]]:
    """The ends of each run of `numbers` that are at most `step` apart."""
    runs = np.split(numbers, 1 + np.flatnonzero(np.diff(numbers) > step))
    return [sorted({int(run[0]), int(run[-1])}) for run in runs if len(run)]


def _is_always_open(was_read: np.ndarray, read_days: np.ndarray, times_of_day: np.ndarray) -> bool:
    """A quick answer for most series with gaps: the times are an even grid, and none is rare on any weekday."""
    weeks = (read_days[-1] - read_days[0]) // 7 + 1
    counts = (np.arange(7)[:, None] == read_days % 7).astype(float) @ was_read
    is_even = np.ptp(np.diff(times_of_day, append=times_of_day[0] + _WHOLE_DAY)) == 0
    return bool(is_even and counts.min() > RARELY * weeks)


def _miss_rate(was_read: np.ndarray, weekdays: np.ndarray) -> float:
    """How often a usual time has no reading. Each time's first reading only shows that it is one."""
    by_weekday = [was_read[weekdays == weekday] for weekday in range(7)]
    groups = by_weekday if len(weekdays) >= 2 * len(np.unique(weekdays)) else [was_read]
    missed = chances = 0
    for group in groups:
        counts = group.sum(axis=0)
        counts = counts[counts > RARELY * len(group)]
        missed, chances = missed + (len(group) - counts).sum(), chances + (len(group) - 1) * len(counts)
    return (missed + 0.5) / (chances + 1)


def _open_times(was_read: np.ndarray, weekdays: np.ndarray, miss_rate: float) -> np.ndarray:
    """(7, S). A weekday keeps the hours of the others, unless its own days show otherwise."""
    on_most_days = ~_is_closed(was_read, miss_rate, was_read.shape[1])
    is_open = np.tile(on_most_days, (7, 1))
    for weekday in range(7):
        own = was_read[weekdays == weekday]
        if len(own) >= 2:
            is_open[weekday] |= own[-2:].all(axis=0) | (own.mean(axis=0) > 0.5)
            is_open[weekday] &= ~_is_closed(own, miss_rate, is_open.size)
    # Hours that have just been added have had no time to become usual.
    return is_open | (was_read[-2:].all(axis=0) & ~on_most_days & (was_read[:-2].mean(axis=0) < 0.1))


def _closed_weekdays(read_days: np.ndarray, has_hours: bool) -> np.ndarray:
    """(7,). A holiday is a missing day, like any other."""
    days = np.arange(read_days[0], read_days[-1] + 1)
    by_weekday = [np.isin(days[days % 7 == weekday], read_days) for weekday in range(7)]
    usual = np.concatenate([own for own in by_weekday if own.sum() > RARELY * len(own)] or [np.zeros(1, bool)])
    miss_rate = (np.count_nonzero(~usual) + 0.5) / (len(usual) + 1)
    is_closed = np.array([_is_closed(own[:, None], miss_rate, 7)[0] for own in by_weekday])
    if has_hours and usual.all() and all(len(own) and not own.any() for own in by_weekday[5:]):
        is_closed[5:] = True  # one weekend is enough
    return is_closed


def _is_closed(was_read: np.ndarray, miss_rate: float, num_tests: int) -> np.ndarray:
    """Which columns of `was_read` (D, S) have too few readings for chance, and not the latest two."""
    days, counts = len(was_read), was_read.sum(axis=0)
    if days < 2:
        return np.zeros(was_read.shape[1], bool)
    log_chance = counts * np.log(days) + (days - counts) * np.log(miss_rate)  # an upper bound on the binomial tail
    is_rare = (counts <= RARELY * days) & (log_chance < np.log(FALSE_ALARM / num_tests))
    return is_rare & ~was_read[-2:].all(axis=0)
