"""The Kalman-Bucy filter (Kalman and Bucy, 1961): the optimal filter of a linear system that is read continuously.

    dx = A x dt + dw,    dY = H x dt + dv,    Cov(dw) = Q dt,    Cov(dv) = r I dt

A reading stands for dY / dt over the step that it ends, so r is a reading's variance times the step.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from afa_hf.training.simulators import LinearSDE


def solve_riccati(system: LinearSDE, times: np.ndarray) -> np.ndarray:
    """The error's covariance (T, N, N) at `times`, from `initial_cov` at time 0: P' = A P + P A' + Q - P H' H P / r."""
    drift, shape = system.drift, system.drift.shape
    information = system.readout.T @ system.readout / (system.reading_var * system.spacing)

    def slope(_: float, flat: np.ndarray) -> np.ndarray:
        cov = flat.reshape(shape)
        return (drift @ cov + cov @ drift.T + system.process_cov - cov @ information @ cov).ravel()

    solution = solve_ivp(slope, (0, times[-1]), system.initial_cov.ravel(), "LSODA", times, rtol=1e-9, atol=1e-12)
    return solution.y.T.reshape(-1, *shape)


def kalman_bucy(system: LinearSDE, readings: np.ndarray) -> dict[str, np.ndarray]:
    """dm = A m dt + K (dY - H m dt), with the gain K = P H' / r."""
    records, length, channels = readings.shape
    readout, step, states = system.readout, system.spacing, len(system.drift)
    covs = solve_riccati(system, step / 2 * np.arange(1, 2 * length + 1))
    gains = covs[::2] @ readout.T / (system.reading_var * step)  # (T, N, C) in the middle of each step

    # Euler's method diverges while the gain is still large. With the gain and reading held, a step has an exact form.
    generators = np.zeros((length, states + channels, states + channels))
    generators[:, :states] = np.concatenate([system.drift - gains @ readout, gains], -1)
    updates = expm(step * generators)[:, :states]  # (T, N, N + C)

    mean, filtered = np.zeros((records, states)), np.empty_like(readings)
    for row, update in enumerate(updates):
        mean = np.hstack([mean, readings[:, row]]) @ update.T
        filtered[:, row] = mean @ readout.T
    std = np.sqrt(np.einsum("ci,tij,cj->tc", readout, covs[1::2], readout))
    return {"filtered": filtered, "filtered_std": np.broadcast_to(std, readings.shape)}
