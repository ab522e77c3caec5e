"""Find the floor or ceiling at which a series has rested. `values` are (T,), none missing, and not all equal."""

import math

import numpy as np

# Fewer readings than this may share an extreme by chance.
MIN_RESTS = 3
# Among fewer distinct values, as in small counts, the largest is merely the largest so far.
MIN_DISTINCT = 10


def find_floor(values: np.ndarray, least: float) -> float:
    """Zero, if the series has rested there and never gone below. Merely being positive is no evidence."""
    return 0.0 if least == 0 and np.count_nonzero(values == 0) >= MIN_RESTS else -math.inf


def find_ceiling(values: np.ndarray, least: float, most: float) -> float:
    """The largest value, if it ends a scale or the readings pile up against it again and again."""
    at_top = values == most
    if np.count_nonzero(at_top) < MIN_RESTS:
        return math.inf
    is_share = most == 1 and least >= 0 and bool((values % 1).any())
    if most == 0 or is_share or (most == 100 and least >= 0):
        return most
    # One long stay at the top is a plateau, from which a price or a stock may rise again.
    visits = at_top[0] + np.count_nonzero(at_top[1:] & ~at_top[:-1])
    if visits < MIN_RESTS:
        return math.inf
    counts = np.unique(values, return_counts=True)[1]
    piles_up = len(counts) >= MIN_DISTINCT and counts[-1] >= 2 * counts[-4:-1].max() + MIN_RESTS
    return most if piles_up else math.inf
