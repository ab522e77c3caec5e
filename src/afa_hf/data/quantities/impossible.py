"""Leave out the readings that cannot be true: those beyond a declared bound, and runs of a failed sensor's code."""

import math
from collections.abc import Collection

import numpy as np

from afa_hf.data.contest import Verdict, compete
from afa_hf.data.quantities.kinds import Declaration
from afa_hf.errors import InputError

CODE, READING = "a code", "a reading"
# Log prior odds of a code. A high constant may well be a machine at full power, but few things rest far below zero.
NEGATIVE_PRIOR, POSITIVE_PRIOR = -5.0, -8.0
# A steady state is as exact as a code, so the exactness of a run counts for no more than a repeat this rare.
RAREST_REPEAT = 0.05
MIN_RUN, MIN_DISTINCT = 3, 10


def beyond_bounds(name: str, values: np.ndarray, given: Declaration) -> np.ndarray:
    """Which of a column's `values` (rows,) lie beyond its declared bounds. A bound that most pass is refused."""
    is_beyond = np.zeros(len(values), bool)
    for side, bound, passes in (("lower", given.lower_bound, np.less), ("upper", given.upper_bound, np.greater)):
        if bound is None:
            continue
        own, readings = passes(values, bound), np.count_nonzero(~np.isnan(values))
        if 2 * own.sum() > readings:
            raise InputError(
                f"{own.sum():,} of the {readings:,} readings of {name!r} lie beyond the {side} bound of {bound:g}. "
                f"If it is meant for another target, name that, as in --{side}-bound COLUMN={bound:g} "
                f"(in Python, {side}_bound={{'COLUMN': {bound:g}}})."
            )
        is_beyond |= own
    return is_beyond


def weigh_codes(values: np.ndarray, kept: Collection[float]) -> list[tuple[float, Verdict]]:
    """The lowest and the highest of `values` (T,), none missing, are proposed if they come in a run, far off."""
    if len(values) < MIN_RUN + MIN_DISTINCT:
        return []
    # Zero is a machine that is off, and 1 or 100 the end of a scale.
    extremes = {float(values.min()), float(values.max())}.difference((0, 1, 100), kept)
    scores = {value: _code_score(values, value) for value in sorted(extremes)}
    return [(value, compete({READING: 0.0, CODE: score})) for value, score in scores.items() if score is not None]


def _code_score(values: np.ndarray, value: float) -> float | None:
    is_code = values == value
    if not MIN_RUN <= np.count_nonzero(is_code) < len(values) / 2:
        return None
    others = values[~is_code]
    least, most = others.min(), others.max()
    gap, is_low = max(least - value, value - most), value < least
    is_far = gap > most - least and (value < min(0, 2 * least) if is_low else value > max(0, 2 * most))
    if not is_far or len(np.unique(others)) < MIN_DISTINCT:
        return None
    runs = np.diff(np.flatnonzero(np.diff(is_code, prepend=False, append=False)))[::2]
    if runs.max() < MIN_RUN:
        return None
    # As readings, they would have had to leap the gap, repeat exactly, and go on doing so.
    repeats = max(np.mean(others[1:] == others[:-1]), RAREST_REPEAT)
    score = math.log(gap / (most - least)) - math.log(repeats) + math.log(runs.max())
    # A high state that keeps coming back, or has not ended, is one that the series has.
    return score + (NEGATIVE_PRIOR if is_low else POSITIVE_PRIOR - 2 * (len(runs) - 1) - 4 * is_code[-1])
