"""Angles in degrees: score them against a level, lay them out on a line, and bring results back to the circle."""

import math
import re
from functools import lru_cache

import numpy as np

from afa_hf.data.reading.names import words

TURN, HALF_TURN = 360.0, 180.0
# Log prior odds against a level.
NAMED_PRIOR, UNNAMED_PRIOR = 2.5, -6.0
# The chances that are tried for a reading that owes nothing to those before, and that of one which is off the circle.
LEAPS, OFF_CIRCLE = np.array([0.02, 0.1]), 0.001
SECTORS = 24
MAX_READINGS = 20_000
_DIRECTION_WORDS = {"dir", "direction", "winddir", "wdir", "wd", "mwd", "heading", "bearing", "azimuth"}
_QUALIFIERS = re.compile(r"( (deg\w*|true|mag\w*|avg|mean|wind|at|in|\d+ ?m))+$")
# A direction that stays below this may be in radians, compass points or tens of degrees.
_MAX_OTHER_UNITS = 36
# Unwrapping follows the mean direction of this many readings, so that an outlier or two add no turn.
_WINDOW = 5


def angle_score(name: str, values: np.ndarray, least: float, most: float) -> float | None:
    """How much better `values` (T,) are predicted on a circle than on a line. None if nothing proposes an angle."""
    is_named = _names_a_direction(name) and max(most, -least) > _MAX_OTHER_UNITS
    if not is_named and most - least <= HALF_TURN:
        return None
    values = values[-MAX_READINGS:]
    is_off = {start: (values < start) | (values > start + TURN) for start in (0.0, -HALF_TURN)}
    start = min(is_off, key=lambda start: np.count_nonzero(is_off[start]))
    if (off_circle := np.count_nonzero(is_off[start])) > 1 + LEAPS[0] * len(values):
        return None
    # A zero stands for a calm or for a machine that is off, and a repeat is as likely on a line as on a circle.
    values = values[~is_off[start] & (values != 0)] - start
    values = values[np.diff(values, prepend=np.nan) != 0]
    if not is_named and not (np.abs(np.diff(values)) > HALF_TURN).any():
        return None
    score = (NAMED_PRIOR if is_named else UNNAMED_PRIOR) + off_circle * math.log(OFF_CIRCLE)
    if len(values) < 2:
        return score
    # Each reading is predicted by the one before, by the mean direction of four, or not at all.
    seen, means = values[1:], np.convolve(np.exp(1j * np.radians(values)), np.ones(4))[: len(values) - 1]
    scores = [_scores(seen, expected) for expected in (values[:-1], np.angle(means, deg=True) % TURN)]
    on_circle, on_line = np.max(scores, axis=0).clip(min=-len(seen) * math.log(TURN))
    return score + float(on_circle - on_line)


def _scores(seen: np.ndarray, expected: np.ndarray) -> tuple[float, float]:
    """On a circle, and on a line from 0 to 360. Old readings count in full, since no level turns into an angle."""
    errors = np.abs(seen - expected)
    shortest = np.sort(np.minimum(errors, TURN - errors))
    scale = max(shortest[len(shortest) // 2], 0.1)
    direct, across = ((1 - np.tanh(own / (2 * scale)) ** 2) / (4 * scale) for own in (errors, TURN - errors))
    # A level that comes close to an end and never passes it gains what a circle stakes on the far side.
    inside = (shortest.searchsorted(expected, "right") + shortest.searchsorted(TURN - expected, "right")) / 2
    densities = direct + across, direct / np.maximum(inside / len(seen), 0.5)
    # A leap lands where the other readings are, as a machine's does when it switches between two states.
    sectors = (seen * SECTORS / TURN).astype(int)
    landing = np.bincount(sectors)[sectors] / (len(seen) + SECTORS - 1) * SECTORS / TURN
    leaps = LEAPS[:, None]
    on_circle, on_line = (np.log((1 - leaps) * own + leaps * landing).sum(axis=1).max() for own in densities)
    return on_circle, on_line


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
    """The last word says what is measured: "wind direction" is a direction, and "bearing vibration" is not."""
    return _QUALIFIERS.sub("", " ".join(words(name))).rpartition(" ")[2] in _DIRECTION_WORDS
