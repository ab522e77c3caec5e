"""The cycles to offer a model that reads the whole history. It weighs the evidence for each by itself."""

import numpy as np

from afa_hf.data.time.clocks import Clock, NumberClock
from afa_hf.data.time.durations import DAY, WEEK, YEAR

NUM_OFFERED = 3


def offered_cycles(times: np.ndarray, spacing: float, season: float | None, clock: Clock) -> tuple[float, np.ndarray]:
    """The season to cut the windows by, and the calendar's cycles (NUM_OFFERED,), in the clock's unit; 0 is none.

    Where no season was found, the shortest calendar cycle that the record holds one and a half times stands in.
    """
    if isinstance(clock, NumberClock):
        return season or 0.0, np.array([7 * (season or 0.0), 0.0, 0.0])
    cycles = np.array([clock.from_seconds(cycle) for cycle in (DAY, WEEK, YEAR)])
    if season is None:
        span = times.item(-1) - times.item(0)
        season = next((cycle for cycle in cycles.tolist() if 2.9 * spacing <= cycle <= span / 1.5), 0.0)
    return season, cycles
