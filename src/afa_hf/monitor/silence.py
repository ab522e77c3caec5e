"""When a sensor's next reading is overdue."""

import numpy as np

from afa_hf.data.time.clocks import CalendarClock, ScheduleClock
from afa_hf.data.time.durations import DAY
from afa_hf.monitor.diagnosis import SILENCE
from afa_hf.monitor.episodes import MOST_SEVERE, Report
from afa_hf.monitor.history import RING, as_floats, as_instants, kept, usual_step
from afa_hf.monitor.sensors import Sensor

MISSED_STEPS = 5
FEWEST_READINGS = 4
MICROSECONDS = 1e6


def find_silence(row: int, sensor: Sensor, record: np.void, count: int, now: float, has_ended: bool) -> Report | None:
    """That which has followed the sensor's first `count` readings, if it is too long by the instant `now`."""
    last, due = float(record["instants"][(count - 1) % RING]), _deadline(sensor, record, count)
    if now <= due and not sensor.is_silent:
        return None
    clock, step = sensor.profile.clock, sensor.profile.reading_step
    severity = float(f"{np.clip((now - last) / (due - last), 1, MOST_SEVERE):.3g}") if has_ended else 1.0
    text = f"No readings, though one came about every {clock.describe(step)}. Check the sensor's power and its link."
    return Report(
        row,
        -count,
        now if has_ended else due,
        SILENCE,
        last,
        min(due, now),
        now if has_ended else None,
        severity,
        text,
        usual_step(record, count),
    )


def _deadline(sensor: Sensor, record: np.void, count: int) -> float:
    """After a few steps, or twice a gap that this sensor often has, or has had at this time of day."""
    profile, instants = sensor.profile, kept(record, "instants", count)
    if isinstance(profile.clock, ScheduleClock | CalendarClock):
        return float(
            as_floats(profile.clock.following(as_instants(instants[-1:], True), profile.spacing, MISSED_STEPS))[-1]
        )
    gaps, has_dates = np.diff(instants), profile.clock.unit == "seconds"
    step = profile.reading_step * (MICROSECONDS if has_dates else 1.0)
    usual = np.sort(gaps)[-min(3, 1 + len(gaps) // 16)]
    if has_dates:
        day = DAY * MICROSECONDS
        usual = gaps[np.abs((instants[:-1] - instants[-1] + day / 2) % day - day / 2) < step].max(initial=usual)
    return float(instants[-1] + max(MISSED_STEPS * step, 2 * usual))
