"""The holidays on which a series is closed, as shown by those that have no readings. Shapes: D days, K holidays."""

import math

import numpy as np

from afa_hf.data.contest import compete, event_score
from afa_hf.data.series import Group
from afa_hf.data.time.clocks import to_wall
from afa_hf.data.time.durations import DAY
from afa_hf.transforms.covariates.holiday_calendar import holiday_covariate

OPEN, CLOSED = "open", "closed"
EMPTY_IF_CLOSED = 0.98  # now and then there is an exception


def local_dates(group: Group, instants: np.ndarray) -> np.ndarray:
    return to_wall(instants, group.clock.zone).astype("datetime64[D]")


def closed_days(code: str, group: Group, future: np.ndarray) -> np.ndarray:
    """The local dates after the last reading, to the end of the year after the `future` instants."""
    if future.dtype.kind != "M" or group.spacing > group.clock.from_seconds(DAY):
        return np.empty(0, "datetime64[D]")
    targets = [target for target in group.targets if target.has_readings]
    read = local_dates(group, np.unique(np.concatenate([one.instants[one.reading_rows] for one in targets])))
    calendar = holiday_covariate(code, targets[0], targets[0].profile.clock.read(future[-1:]))
    days, flags = local_dates(group, calendar.instants), calendar.values > 0
    is_holiday, is_empty, weekdays = flags[:, 0], ~np.isin(days, read), days.astype(np.int64) % 7

    # A holiday tells nothing on a weekday that is usually closed.
    is_past = (days >= read[0]) & (days <= read[-1])
    ordinary = is_past & ~is_holiday
    is_telling = is_past & (np.bincount(weekdays[ordinary], 0.5 - is_empty[ordinary], 7) > 0)[weekdays]
    miss_rate = (np.sum(is_empty & is_telling & ordinary) + 0.5) / (np.sum(is_telling & ordinary) + 1)
    empty, held = is_holiday & is_telling & is_empty, is_holiday & is_telling & ~is_empty

    def is_closed(own: np.ndarray) -> bool:
        """Its prior odds are those among the other holidays, of which some are empty by chance."""
        others_empty, others_held = np.sum(empty & ~own), np.sum(held & ~own)
        prior = (others_empty + 0.1) / (others_held + 0.5 + 4 * miss_rate * (others_empty + others_held))
        counts = np.sum(empty & own), np.sum(held & own)
        closed = math.log(prior) + event_score(*counts, EMPTY_IF_CLOSED)
        return compete({OPEN: event_score(*counts, miss_rate), CLOSED: closed}).winner == CLOSED

    named = flags[:, 1:].T
    closed = [own for own in (*named, is_holiday & ~named.any(axis=0)) if is_closed(own)]
    return days[np.any(closed, axis=0) & (days > read[-1])]
