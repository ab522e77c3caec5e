"""Goel and Bartlett's Transformer Filter ("Can a Transformer Represent a Kalman Filter?", 2024).

Nothing is learned. Each step applies the steady-state Kalman update to the filter's own last estimate, and softmax
attention averages the latest few of these updates:

    u_t = (A - L C) x_(t-1) + L y_(t-1)
    x_t = sum_i softmax_i(-beta |u_i - u_t|^2) u_i,    over the `window` steps up to t

As beta grows, all the weight goes to u_t, and the filter becomes Kalman's one-step predictor.
"""

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.special import softmax

from .kalman import LinearModel


def steady_state_gain(model: LinearModel) -> np.ndarray:
    """L (N, C) of the one-step predictor, for a model that is constant in time."""
    transition, readout = model.transition, model.readout
    cov = solve_discrete_are(transition.T, readout.T, model.process_cov, model.reading_cov)
    return transition @ cov @ readout.T @ np.linalg.inv(readout @ cov @ readout.T + model.reading_cov)


def attend(updates: np.ndarray, beta: float) -> np.ndarray:
    """Dot-product attention (B, N) from the last of `updates` (B, window, N) to them all.

    A key that also holds its squared length turns the dot product into -beta |u_i - u_t|^2, plus a term that is the
    same for all keys.
    """
    keys = np.concatenate([updates, np.square(updates).sum(-1, keepdims=True)], -1)
    query = beta * np.concatenate([2 * updates[:, -1], -np.ones((len(updates), 1))], -1)
    return np.einsum("bw,bwn->bn", softmax(np.einsum("bwk,bk->bw", keys, query), -1), updates)


def transformer_filter(model: LinearModel, readings: np.ndarray, beta: float, window: int = 8) -> dict[str, np.ndarray]:
    gain = steady_state_gain(model)
    closed_loop = model.transition - gain @ model.readout
    updates = np.zeros((*readings.shape[:2], len(gain)))
    states = np.zeros_like(updates)
    for row in range(1, readings.shape[1]):
        updates[:, row] = states[:, row - 1] @ closed_loop.T + readings[:, row - 1] @ gain.T
        states[:, row] = attend(updates[:, max(0, row + 1 - window) : row + 1], beta)
    return {"predicted": states @ model.readout.T}
