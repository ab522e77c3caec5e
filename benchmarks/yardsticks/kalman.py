"""The Kalman filter and smoother with a known model, from statsmodels.

    x_t = transition_t x_(t-1) + offset_t + N(0, process_cov_t)
    y_t = readout x_t + N(0, reading_cov_t)

Each term with a t is either constant, or has the leading axes (B, T).
"""

from typing import NamedTuple

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother, SmootherResults


class LinearModel(NamedTuple):
    transition: np.ndarray  # (..., N, N)
    process_cov: np.ndarray  # (..., N, N)
    readout: np.ndarray  # (C, N)
    reading_cov: np.ndarray  # (..., C, C)
    initial_cov: np.ndarray  # (N, N) of the state at the first reading, whose mean is zero
    offset: np.ndarray | float = 0.0  # (..., N)


def smooth_states(model: LinearModel, readings: np.ndarray) -> SmootherResults:
    """All records in one pass: between two of them the state is forgotten and drawn anew."""
    records, length, channels = readings.shape
    states = len(model.initial_cov)

    def in_one_record(values: np.ndarray | float, shape: tuple[int, ...], first: np.ndarray | float | None = None):
        rows = np.broadcast_to(values, (records, length, *shape)).copy()
        if first is not None:
            rows[:, 0] = first
        # statsmodels indexes a move by the row that it leaves, and puts time last.
        rows = np.roll(rows.reshape(-1, *shape), 0 if first is None else -1, 0)
        return np.asfortranarray(np.moveaxis(rows, 0, -1))

    smoother = KalmanSmoother(channels, states)
    smoother.bind(np.ascontiguousarray(readings.reshape(-1, channels)))
    smoother["design"], smoother["selection"] = model.readout, np.eye(states)
    smoother["transition"] = in_one_record(model.transition, (states, states), first=0)
    smoother["state_intercept"] = in_one_record(model.offset, (states,), first=0)
    smoother["state_cov"] = in_one_record(model.process_cov, (states, states), first=model.initial_cov)
    smoother["obs_cov"] = in_one_record(model.reading_cov, (channels, channels))
    smoother.initialize_known(np.zeros(states), model.initial_cov)
    return smoother.smooth()


def kalman_estimates(model: LinearModel, readings: np.ndarray) -> dict[str, np.ndarray]:
    """The signal `filtered`, `predicted` and `smoothed`, and `filtered_std`."""
    result, readout = smooth_states(model, readings), model.readout
    estimates = {
        name: readout @ getattr(result, f"{name}_state")[:, : result.nobs]
        for name in ("filtered", "predicted", "smoothed")
    }
    estimates["filtered_std"] = np.sqrt(np.einsum("ci,ijt,cj->ct", readout, result.filtered_state_cov, readout))
    return {name: values.T.reshape(readings.shape) for name, values in estimates.items()}
