"""A system to suit each yardstick. Each function returns a simulation and the true model that produced it."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_continuous_lyapunov

from afa_hf.training.simulators import OSCILLATOR, LinearSDE, Simulation

from .kalman import LinearModel
from .zakai import Diffusion

# The same noise per unit of time as OSCILLATOR, read five times as often.
DENSE_OSCILLATOR = replace(OSCILLATOR, spacing=OSCILLATOR.spacing / 5, reading_var=5 * OSCILLATOR.reading_var)

# A particle that now and then hops between wells at -1 and 1.
DOUBLE_WELL = Diffusion(drift=lambda x: 4 * x * (1 - x**2), process_var=0.8, sensor=lambda x: x, noise_density=0.1)
DOUBLE_WELL_STEP = 0.1


def resonances(periods: tuple[float, ...] = (5, 13, 37), decay: float = 0.02) -> LinearSDE:
    """One channel that reads the sum of several oscillators, each of variance 1 and driven by its own noise."""
    drift = block_diag(*([[-decay, -2 * np.pi / period], [2 * np.pi / period, -decay]] for period in periods))
    process_cov, readout = 2 * decay * np.eye(len(drift)), np.tile([[1.0, 0.0]], len(periods))
    return LinearSDE(drift, process_cov, readout, 1.0, solve_continuous_lyapunov(drift, -process_cov), 1.0)


def in_steps(system: LinearSDE) -> LinearModel:
    """The exact model from one evenly spaced reading to the next."""
    (transition,), (cov,) = system.discretise(np.array([system.spacing]))
    reading_cov = system.reading_var * np.eye(len(system.readout))
    return LinearModel(transition, cov, system.readout, reading_cov, system.initial_cov)


def double_well(records: int, length: int, rng: np.random.Generator, substeps: int = 50) -> Simulation:
    """`DOUBLE_WELL` from a standard normal start, by Euler's method in steps much finer than the readings'."""
    step = DOUBLE_WELL_STEP / substeps
    state, signal = rng.standard_normal(records), np.empty((records, length, 1))
    for row in range(length):
        for shock in rng.normal(0, np.sqrt(DOUBLE_WELL.process_var * step), (substeps, records)):
            state += DOUBLE_WELL.drift(state) * step + shock
        signal[:, row, 0] = state
    readings = rng.normal(DOUBLE_WELL.sensor(signal), np.sqrt(DOUBLE_WELL.noise_density / DOUBLE_WELL_STEP))
    return Simulation(DOUBLE_WELL_STEP * _steps(records, length), signal, readings)


def feedback(records: int, length: int, rng: np.random.Generator) -> tuple[Simulation, LinearModel]:
    """A signal whose drift and reading noise are nonlinear functions of the mean of the last four readings.

    It is conditionally Gaussian: given the readings, the model is linear, and the Kalman filter is exact.
    """
    persistence, process_std = 0.8, 0.3
    signal, readings, offset, reading_std = np.zeros((4, records, length, 1))
    for row in range(length):
        recent = readings[:, max(0, row - 4) : row].sum(1) / 4
        offset[:, row], reading_std[:, row] = -0.4 * np.sin(3 * recent), 0.6 + 0.4 * np.tanh(2 * recent)
        signal[:, row] = rng.normal(persistence * signal[:, row - 1] + offset[:, row], process_std)
        readings[:, row] = rng.normal(signal[:, row], reading_std[:, row])
    one, cov = np.eye(1), np.array([[process_std**2]])
    model = LinearModel(persistence * one, cov, one, reading_std[..., None] ** 2, cov, offset)
    return Simulation(_steps(records, length), signal, readings), model


def drifting_tone(records: int, length: int, rng: np.random.Generator) -> tuple[Simulation, LinearModel]:
    """A noisy resonance whose frequency swings between 0.3 and 1.5 radians a step, once in 4,000 steps."""
    frequency = 0.9 + 0.6 * np.sin(2 * np.pi * (_steps(records, length) / 4000 + rng.random((records, 1))))
    cos, sin, persistence = np.cos(frequency), np.sin(frequency), 0.99
    transition = persistence * np.stack([cos, -sin, sin, cos], -1).reshape(records, length, 2, 2)
    model = LinearModel(transition, (1 - persistence**2) * np.eye(2), np.eye(1, 2), 0.25 * np.eye(1), np.eye(2))
    return _simulate(model, records, length, rng), model


def noise_bursts(records: int, length: int, rng: np.random.Generator) -> tuple[Simulation, LinearModel]:
    """A wandering level, read by a sensor whose noise switches between 0.2 and 2 about once in 25 readings."""
    is_noisy = (rng.integers(2, size=(records, 1)) + (rng.random((records, length)) < 1 / 25).cumsum(1)) % 2
    reading_var, persistence, one = np.where(is_noisy, 2.0, 0.2) ** 2, 0.98, np.eye(1)
    model = LinearModel(persistence * one, (1 - persistence**2) * one, one, reading_var[..., None, None], one)
    return _simulate(model, records, length, rng), model


def _simulate(model: LinearModel, records: int, length: int, rng: np.random.Generator) -> Simulation:
    """For a model of one channel with no offset, whose process noise is constant."""
    zero = np.zeros(len(model.initial_cov))
    transition = np.broadcast_to(model.transition, (records, length, len(zero), len(zero)))
    states = rng.multivariate_normal(zero, model.process_cov, (records, length))
    states[:, 0] = rng.multivariate_normal(zero, model.initial_cov, records)
    for row in range(1, length):
        states[:, row] += np.einsum("bij,bj->bi", transition[:, row], states[:, row - 1])
    signal = states @ model.readout.T
    return Simulation(_steps(records, length), signal, rng.normal(signal, np.sqrt(model.reading_cov[..., 0])))


def _steps(records: int, length: int) -> np.ndarray:
    return np.tile(np.arange(length, dtype=np.float64), (records, 1))
