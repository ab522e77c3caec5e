"""The classical baselines of `filters.py`. Each returns its estimates by name, as arrays (B, T, C)."""

import numpy as np
import pandas as pd
from filterpy.kalman import ExtendedKalmanFilter
from hmmlearn.hmm import GaussianHMM
from pfilter import ParticleFilter

from afa_hf.training.simulators import LinearSDE, NoisyRotation, Simulation, StochasticVolatility, Switching
from benchmarks.yardsticks.kalman import LinearModel, kalman_estimates, smooth_states

PARTICLES = 1000
EM_ITERATIONS = 40


def kalman(system: LinearSDE, run: Simulation, extra_var: np.ndarray | float = 0.0) -> dict:
    """Kalman filter and RTS smoother with the true model. `extra_var` (B, T) is added to the reading variance."""
    transition, cov = system.discretise(np.diff(run.times, prepend=0))
    variances = np.broadcast_to(system.reading_var + extra_var, run.times.shape)
    noise = variances[..., None, None] * np.eye(len(system.readout))
    return kalman_estimates(LinearModel(transition, cov, system.readout, noise, system.initial_cov), run.readings)


def kalman_by_em(training: np.ndarray, readings: np.ndarray) -> dict:
    """A linear model of two states in discrete time, fitted by EM (Shumway and Stoffer's updates)."""
    records, length, channels = training.shape
    step_var = np.diff(training, axis=1).var()
    transition, cov, readout = np.array([[0.98, 0.1], [0, 0.9]]), 0.1 * step_var * np.eye(2), np.eye(channels, 2)
    noise, initial_cov = 0.4 * step_var * np.eye(channels), training.var() * np.eye(2)
    flat = training.reshape(-1, channels)
    for _ in range(EM_ITERATIONS):
        result = smooth_states(LinearModel(transition, cov, readout, noise, initial_cov), training)
        states = result.smoothed_state.T.reshape(records, length, 2, 1)
        same, lagged = (
            each.transpose(2, 0, 1).reshape(records, length, 2, 2)
            for each in (result.smoothed_state_cov, result.smoothed_state_autocov)
        )
        same = same + states @ states.mT
        cross = (lagged[:, :-1] + states[:, 1:] @ states[:, :-1].mT).mean((0, 1))
        transition = cross @ np.linalg.inv(same[:, :-1].mean((0, 1)))
        cov = same[:, 1:].mean((0, 1)) - transition @ cross.T
        seen = flat.T @ states.reshape(-1, 2) / len(flat)
        readout = seen @ np.linalg.inv(same.mean((0, 1)))
        noise, initial_cov = flat.T @ flat / len(flat) - readout @ seen.T, same[:, 0].mean(0)
    return kalman_estimates(LinearModel(transition, cov, readout, noise, initial_cov), readings)


def rolling_median(validation: Simulation, readings: np.ndarray) -> dict:
    """Over the latest readings, as many as best recover the true signal of `validation`."""

    def median(values: np.ndarray, window: int) -> np.ndarray:
        columns = pd.DataFrame(values.swapaxes(0, 1).reshape(values.shape[1], -1))
        medians = columns.rolling(window, min_periods=1).median().to_numpy()
        return medians.reshape(values.shape[1], len(values), -1).swapaxes(0, 1)

    windows = (1, 2, 3, 4, 5, 7, 10, 15, 25)
    best = min(windows, key=lambda window: np.mean((median(validation.readings, window) - validation.signal) ** 2))
    filtered = median(readings, best)
    return {"filtered": filtered, "predicted": np.roll(filtered, 1, 1)}


def extended_kalman(system: NoisyRotation, run: Simulation) -> dict:
    """State and readings are (radius, phase), the coordinates in which the noise is Gaussian."""

    def difference(reading: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return np.array([reading[0] - expected[0], (reading[1] - expected[1] + np.pi) % (2 * np.pi) - np.pi])

    states = np.empty_like(run.readings)
    for record, readings in zip(states, _as_complex(run.readings), strict=True):
        ekf = ExtendedKalmanFilter(2, 2)
        ekf.x, ekf.P = np.array([np.mean(system.radii), 0]), np.diag([np.ptp(system.radii) ** 2 / 12, 100])
        ekf.Q, ekf.R = np.diag([0, system.phase_noise**2]), np.diag([system.radial_noise, system.angular_noise]) ** 2
        ekf.B = np.eye(2)
        for state, reading in zip(record, readings, strict=True):
            ekf.predict(np.array([0, system.turn]))
            ekf.update(
                np.array([abs(reading), np.angle(reading)]), lambda _: np.eye(2), lambda x: x, residual=difference
            )
            state[:] = ekf.x
    return {"filtered": _cartesian(states)}


def hidden_markov(system: Switching, run: Simulation) -> dict:
    model = GaussianHMM(2)
    model.startprob_, model.means_ = np.full(2, 0.5), np.array([[-1.0], [1.0]])
    model.transmat_ = np.abs(np.eye(2) - system.flip_chance)
    model.covars_ = np.full((2, 1), system.reading_noise**2)
    filtered = np.empty_like(run.readings)
    records, length, _ = filtered.shape
    # The library only smooths, but the last row of a smoother is the filter.
    for rows in range(1, length + 1):
        chances = model.predict_proba(run.readings[:, :rows].reshape(-1, 1), [rows] * records)
        signal = (chances @ model.means_).reshape(records, rows, 1)
        filtered[:, rows - 1] = signal[:, -1]
    return {
        "filtered": filtered,
        "predicted": (1 - 2 * system.flip_chance) * np.roll(filtered, 1, 1),
        "smoothed": signal,
    }


def particles_for_rotation(system: NoisyRotation, run: Simulation, rng: np.random.Generator) -> dict:
    def draw(count: int) -> np.ndarray:
        return np.stack([rng.uniform(*system.radii, count), rng.uniform(0, 2 * np.pi, count)], 1)

    def move(states: np.ndarray) -> np.ndarray:
        # The radius is constant; without a little jitter, resampling would leave a single value of it.
        return states + rng.normal([0, system.turn], [0.04, system.phase_noise], states.shape)

    def likelihood(signals: np.ndarray, reading: np.ndarray) -> np.ndarray:
        point, read = _as_complex(signals), _as_complex(reading)
        radial, angular = (abs(read) - abs(point)) / system.radial_noise, np.angle(read / point) / system.angular_noise
        return np.exp(-(radial**2 + angular**2) / 2)

    return _particles(run.readings, draw, move, _cartesian, likelihood, rng)


def particles_for_volatility(system: StochasticVolatility, run: Simulation, rng: np.random.Generator) -> dict:
    def likelihood(signals: np.ndarray, reading: np.ndarray) -> np.ndarray:
        variance = np.exp(signals[:, 0]) + system.reading_noise**2
        return np.exp(-(reading[0] ** 2) / (2 * variance)) / np.sqrt(variance)

    return _particles(
        run.readings,
        lambda count: rng.normal(0, system.stationary_std, (count, 1)),
        lambda states: rng.normal(system.persistence * states, system.volatility_noise),
        lambda states: states,
        likelihood,
        rng,
    )


def _particles(readings, draw, move, signal, likelihood, rng) -> dict:
    """A bootstrap filter with systematic resampling."""

    def resample(weights: np.ndarray) -> np.ndarray:
        return weights.cumsum().searchsorted((rng.random() + np.arange(PARTICLES)) / PARTICLES).clip(max=PARTICLES - 1)

    filtered = np.empty_like(readings)
    for estimates, record in zip(filtered, readings, strict=True):
        particles = ParticleFilter(
            draw,
            observe_fn=signal,
            resample_fn=resample,
            n_particles=PARTICLES,
            dynamics_fn=move,
            weight_fn=lambda signals, reading: likelihood(signals, reading) + 1e-100,
            n_eff_threshold=0.5,
        )
        for estimate, reading in zip(estimates, record, strict=True):
            with np.errstate(all="ignore"):  # in the library's own diagnostics
                particles.update(reading)
            estimate[:] = particles.mean_hypothesis
    return {"filtered": filtered}


def _as_complex(points: np.ndarray) -> np.ndarray:
    return points[..., 0] + 1j * points[..., 1]


def _cartesian(polar: np.ndarray) -> np.ndarray:
    return polar[..., :1] * np.stack([np.cos(polar[..., 1]), np.sin(polar[..., 1])], -1)
