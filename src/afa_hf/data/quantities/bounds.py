"""Score a floor or a ceiling against there being none. `values` are (T,), none missing, and not all equal."""

import math

import numpy as np

from afa_hf.data.contest import Verdict, compete, event_score
from afa_hf.data.reading.names import names_a_percentage

BOUND, NO_BOUND = "a bound", "none"
# Log prior odds: of a floor at 0, of a ceiling that ends a scale (0, 1 or 100), and of any other ceiling.
ZERO_PRIOR, SCALE_PRIOR, OTHER_PRIOR = -1.25, -2.25, -1.0
# The chance that a series which is free to pass its extreme does so when it gets there.
PASSING = 0.4
# Of the arrivals at the four highest values, the share at the very highest: with a ceiling there, and without.
PILED_UP, SPREAD_OUT = 0.8, 0.5


def weigh_floor(values: np.ndarray, least: float) -> Verdict | None:
    """Only zero is proposed, and only if the series has been there. Merely being positive is no evidence."""
    return compete({NO_BOUND: _never_passing(values == 0), BOUND: ZERO_PRIOR}) if least == 0 else None


def weigh_ceiling(name: str, values: np.ndarray, least: float, most: float) -> Verdict | None:
    """The largest value is proposed, if it has been read more than once."""
    at_top = values == most
    if np.count_nonzero(at_top) < 2:
        return None
    is_share = most == 1 and least >= 0 and bool((values % 1).any())
    if most == 0 or is_share or (most == 100 and least >= 0):
        prior = ZERO_PRIOR if most == 0 or names_a_percentage(name) else SCALE_PRIOR
        return compete({NO_BOUND: _never_passing(at_top), BOUND: prior})
    # One long stay at the top is a plateau, from which a price or a stock may rise again, so only arrivals count.
    arrivals = np.unique(values[np.append(True, values[1:] != values[:-1])], return_counts=True)[1]
    top, below = arrivals[-1], arrivals[-4:-1].sum()
    scores = {NO_BOUND: event_score(top, below, SPREAD_OUT), BOUND: OTHER_PRIOR + event_score(top, below, PILED_UP)}
    return compete(scores)


def find_floor(values: np.ndarray, least: float) -> float:
    verdict = weigh_floor(values, least)
    return 0.0 if verdict and verdict.winner == BOUND else -math.inf


def _never_passing(at_extreme: np.ndarray) -> float:
    """Each visit was a chance to pass, and so was each doubling of a visit's length."""
    visits = int(at_extreme[0]) + np.count_nonzero(at_extreme[1:] & ~at_extreme[:-1])
    return event_score(0, visits * (1 + math.log2(np.count_nonzero(at_extreme) / visits)), PASSING)
