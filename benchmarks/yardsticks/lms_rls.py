"""Least mean squares (Widrow and Hoff, 1960) and recursive least squares, from padasip.

Each predicts a reading as a weighted sum of the `taps` readings before it, and adapts the weights as it goes:

    LMS    w += step_size * error * inputs
    RLS    w minimises the sum of all squared errors so far, each discounted by forgetting^age
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from padasip.filters import FilterLMS, FilterRLS
from padasip.filters.base_filter import AdaptiveFilter

# RLS starts from this penalty on the squared weights, which it forgets like a reading.
RIDGE = 1.0

Predictor = Callable[[np.ndarray], dict[str, np.ndarray]]


def lms(readings: np.ndarray, taps: int, step_size: float) -> dict[str, np.ndarray]:
    return _predict(readings, partial(FilterLMS, taps, step_size, w="zeros"))


def rls(readings: np.ndarray, taps: int, forgetting: float) -> dict[str, np.ndarray]:
    return _predict(readings, partial(FilterRLS, taps, forgetting, eps=RIDGE, w="zeros"))


def best_predictor(candidates: Iterable[Predictor], readings: np.ndarray, burn_in: int) -> Predictor:
    """The candidate that best predicts `readings`."""

    def squared_error(candidate: Predictor) -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # LMS diverges if its step is too large
            error = np.mean((candidate(readings)["predicted"] - readings)[:, burn_in:] ** 2)
        return np.inf if np.isnan(error) else error

    return min(candidates, key=squared_error)


def _predict(readings: np.ndarray, new_filter: Callable[[], AdaptiveFilter]) -> dict[str, np.ndarray]:
    """Each record of one channel starts from weights of zero."""
    predicted = np.empty_like(readings)
    for row, record in enumerate(readings[..., 0]):
        adaptive = new_filter()
        earlier = np.lib.stride_tricks.sliding_window_view(np.pad(record[:-1], (adaptive.n, 0)), adaptive.n)
        predicted[row, :, 0] = adaptive.run(record, earlier)[0]
    return {"predicted": predicted}
