"""Angles in degrees: recognise them, lay them out on a line, and bring results back to the circle."""

from functools import lru_cache

import numpy as np

from afa_hf.data.reading.names import words

TURN, HALF_TURN = 360.0, 180.0
_DIRECTION_WORDS = {"dir", "direction", "winddir", "wdir", "wd", "mwd", "heading", "bearing", "azimuth"}
# A direction that stays below this may be in radians, compass points or tens of degrees.
_MAX_OTHER_UNITS = 36
# Unwrapping follows the mean direction of this many readings, so that an outlier or two add no turn.
_WINDOW = 5


def is_angle(name: str, values: np.ndarray, least: float, most: float) -> bool:
    """Whether `values` (T,) fit on a circle, and either are named as a direction or are seen to wrap."""
    start = -HALF_TURN if least < 0 else 0.0
    if least < start or most > start + TURN:
        return False
    if _names_a_direction(name) and max(most, -least) > _MAX_OTHER_UNITS:
        return True
    seam = TURN - (most - least)
    if seam > TURN / 12:
        return False
    # On a line, longer steps are rarer. On a circle, the longest are short steps across the seam.
    steps = np.abs(np.diff(values))
    wraps, long_steps = np.count_nonzero(steps > 0.75 * TURN), np.count_nonzero(steps > HALF_TURN)
    # Even readings that are spread evenly over a line have only a quarter of their long steps among the longest.
    is_wrapping = wraps > 0.6 * long_steps or wraps > 0.25 * long_steps + 1.5 * long_steps**0.5
    # A machine that switches between 0 and about 350 also jumps, but does not wander up to both sides of the seam.
    sides = (values[values < start + TURN / 6], values[values > start + 5 * TURN / 6])
    typical_step = np.minimum(steps, TURN - steps).mean()
    return bool(is_wrapping and seam <= 2 * typical_step) and min(len(np.unique(side)) for side in sides) >= 3


def unwrap(values: np.ndarray) -> np.ndarray:
    """`values` (T,), none missing, plus the whole turns that make them continuous."""
    guide = values
    if len(values) > _WINDOW and np.median(np.abs(nearest_turn(np.diff(values), 0.0))) < TURN / 8:
        guide = np.angle(np.convolve(np.exp(1j * np.radians(values)), np.ones(_WINDOW), "same"), deg=True)
    return nearest_turn(values, np.unwrap(guide, period=TURN))


def nearest_turn(values: np.ndarray, reference: np.ndarray | float) -> np.ndarray:
    """The same directions as `values`, within half a turn of `reference`."""
    return values - TURN * np.round((values - reference) / TURN)


def wrap(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """From 0 to 360, or from -180 to 180 if the readings `like` are written so."""
    start = -HALF_TURN if np.nanmin(like) < 0 and np.nanmax(like) <= HALF_TURN else 0.0
    return (values - start) % TURN + start


def mean_direction(values: np.ndarray) -> float:
    return float(np.angle(np.nanmean(np.exp(1j * np.radians(values))), deg=True))


@lru_cache(maxsize=1024)
def _names_a_direction(name: str) -> bool:
    return not _DIRECTION_WORDS.isdisjoint(words(name))
