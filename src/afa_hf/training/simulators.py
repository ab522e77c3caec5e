"""Systems whose true signal is known, to judge a filter by. Shapes: B records, T readings, C channels, N states."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm
from scipy.signal import lfilter


@dataclass(frozen=True)
class Simulation:
    times: np.ndarray  # (B, T)
    signal: np.ndarray  # (B, T, C) what a filter should recover
    readings: np.ndarray  # (B, T, C)
    is_outlier: np.ndarray | None = None  # (B, T)

    def with_outliers(self, share: float, deviation: float, rng: np.random.Generator) -> "Simulation":
        """A `share` of the rows get further noise of this `deviation` on every channel."""
        is_outlier = rng.random(self.times.shape) < share
        noise = deviation * rng.standard_normal(self.readings.shape) * is_outlier[..., None]
        return replace(self, readings=self.readings + noise, is_outlier=is_outlier)


@dataclass(frozen=True)
class LinearSDE:
    """dx = A x dt + dw and y = H x + noise, from x = N(0, initial_cov) at the first reading."""

    drift: np.ndarray  # (N, N) A
    process_cov: np.ndarray  # (N, N) of dw per unit of time
    readout: np.ndarray  # (C, N) H
    reading_var: float
    initial_cov: np.ndarray  # (N, N)
    spacing: float  # the mean time between readings

    def discretise(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The exact transition and process covariance over `lags` (...), each (..., N, N), by Van Loan's method."""
        size = len(self.drift)
        distinct, index = np.unique(lags, return_inverse=True)
        generator = np.block([[-self.drift, self.process_cov], [np.zeros_like(self.drift), self.drift.T]])
        blocks = expm(generator * distinct[:, None, None])
        transition = blocks[:, size:, size:].mT
        return transition[index], (transition @ blocks[:, :size, size:])[index]

    def simulate(self, records: int, length: int, rng: np.random.Generator, *, uneven: bool = False) -> Simulation:
        """If `uneven`, the gaps between readings are exponential."""
        lags = self.spacing * (rng.exponential(size=(records, length)) if uneven else np.ones((records, length)))
        transition, cov = self.discretise(lags)
        cov[:, 0] = self.initial_cov
        variances, axes = np.linalg.eigh(cov)
        states = axes @ (np.sqrt(variances.clip(0)) * rng.standard_normal(variances.shape))[..., None]
        for row in range(1, length):
            states[:, row] += transition[:, row] @ states[:, row - 1]
        signal = states[..., 0] @ self.readout.T
        return Simulation(lags.cumsum(1), signal, signal + rng.normal(0, np.sqrt(self.reading_var), signal.shape))


# Racioppo's test system, with eigenvalues -0.1 +- i.
OSCILLATOR = LinearSDE(np.array([[0.9, -2], [1, -1.1]]), 0.25 * np.eye(2), np.eye(2), 1.0, 25 * np.eye(2), 0.1)
RANDOM_WALK = LinearSDE(np.zeros((1, 1)), np.array([[0.09]]), np.eye(1), 1.0, 25 * np.eye(1), 1.0)
# A position, driven by a velocity that reverts to zero. Only the position is read.
VELOCITY = LinearSDE(np.array([[0, 1], [0, -0.1]]), np.diag([0, 0.04]), np.eye(1, 2), 1.0, np.diag([25, 0.2]), 1.0)


@dataclass(frozen=True)
class NoisyRotation:
    """A point on a circle whose phase diffuses. Its radius is read badly and its angle well."""

    radii: tuple[float, float] = (3.0, 7.0)
    turn: float = 0.3  # radians per step
    phase_noise: float = 0.15
    radial_noise: float = 1.0
    angular_noise: float = 0.05

    def simulate(self, records: int, length: int, rng: np.random.Generator) -> Simulation:
        shape = (records, length)
        radius = rng.uniform(*self.radii, (records, 1))
        phase = rng.uniform(0, 2 * np.pi, (records, 1)) + rng.normal(self.turn, self.phase_noise, shape).cumsum(1)
        read = rng.normal(radius, self.radial_noise, shape) * np.exp(1j * rng.normal(phase, self.angular_noise))
        signal, readings = (np.stack([z.real, z.imag], -1) for z in (radius * np.exp(1j * phase), read))
        return Simulation(_steps(shape), signal, readings)


@dataclass(frozen=True)
class Switching:
    """A signal that flips between -1 and 1."""

    flip_chance: float = 0.02
    reading_noise: float = 0.5

    def simulate(self, records: int, length: int, rng: np.random.Generator) -> Simulation:
        flips = rng.integers(2, size=(records, 1)) + (rng.random((records, length)) < self.flip_chance).cumsum(1)
        signal = (-1.0) ** flips[..., None]
        return Simulation(_steps(flips.shape), signal, rng.normal(signal, self.reading_noise))


@dataclass(frozen=True)
class StochasticVolatility:
    """The readings are the noisy returns of a price. The signal is their log variance, an autoregression."""

    persistence: float = 0.98
    volatility_noise: float = 0.2
    reading_noise: float = 0.1

    @property
    def stationary_std(self) -> float:
        return self.volatility_noise / np.sqrt(1 - self.persistence**2)

    def simulate(self, records: int, length: int, rng: np.random.Generator) -> Simulation:
        shocks = rng.normal(0, self.volatility_noise, (records, length, 1))
        shocks[:, 0] *= self.stationary_std / self.volatility_noise
        signal = lfilter([1], [1, -self.persistence], shocks, axis=1)
        readings = rng.normal(0, np.sqrt(np.exp(signal) + self.reading_noise**2))
        return Simulation(_steps((records, length)), signal, readings)


def _steps(shape: tuple[int, ...]) -> np.ndarray:
    return np.tile(np.arange(shape[1], dtype=np.float64), (shape[0], 1))
