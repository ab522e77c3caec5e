"""The estimator's model of the world: damped, noisy rotations, read through a linear map by an unreliable sensor.

    dx = A x dt + dw,   A = blockdiag(-mu_k + i omega_k),   cov(dw) = Q dt,   y = H x + b + noise

Shapes: C channels, D complex modes, N = 2D states with real and imaginary parts interleaved. Time is counted in typical
steps and the readings are standardised. Everything is float64, since covariances span many orders of magnitude.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import linear, logsigmoid

# Slow enough to hold a level for a hundred million steps, fast enough for a stationary covariance to exist.
MIN_DECAY = 1e-8
MIN_READING_VAR = 1e-10
# One odd reading alone never proves that the signal has shifted, and six in a row always do.
MIN_PATIENCE, MAX_PATIENCE = 1.0, 5.0


class System(NamedTuple):
    """
    Attributes:
        decay, frequencies: (D,) the eigenvalues are `-decay + i * frequencies`.
        stationary_cov: (N, N) where the process noise and the decay balance.
        initial_cov: (N, N) of the state at the first reading.
        readout, offset: (C, N) and (C,), H and b.
        reading_var: (C,) noise of a reading that is no outlier, besides any error bar of its own.
        outlier_logit, outlier_var: (C,) log odds that a reading is an outlier, and how much wider those scatter.
        patience: () how many outliers in a row are dismissed before they count as a level shift.
        polar_process_var, polar_reading_var: (2,) further noise along and across the state, if radial-tangential.
        min_reading_var: (C,) the least to which the reading noise may adapt; None if the noise is fixed.
    """

    decay: Tensor
    frequencies: Tensor
    stationary_cov: Tensor
    initial_cov: Tensor
    readout: Tensor
    offset: Tensor
    reading_var: Tensor
    outlier_logit: Tensor
    outlier_var: Tensor
    patience: Tensor
    polar_process_var: Tensor | None = None
    polar_reading_var: Tensor | None = None
    min_reading_var: Tensor | None = None

    @property
    def is_polar(self) -> bool:
        return self.polar_process_var is not None

    @property
    def is_adaptive(self) -> bool:
        return self.min_reading_var is not None

    def mode_factors(self, lags: Tensor) -> Tensor:
        """What `lags` (...) multiply each complex mode by, (..., D)."""
        return torch.exp(torch.complex(-self.decay, self.frequencies) * lags[..., None])

    def transition(self, lags: Tensor) -> Tensor:
        """F = exp(A h), (..., N, N), for `lags` (...)."""
        modes = self.mode_factors(lags)
        identity = torch.eye(len(self.decay), dtype=lags.dtype, device=lags.device)
        return (as_matrix(modes)[..., None, :] * identity[:, None, :, None]).flatten(-2).flatten(-3, -2)

    def discretise(self, lags: Tensor) -> tuple[Tensor, Tensor]:
        """F, and the covariance that the process noise builds up meanwhile, both (..., N, N)."""
        distinct, index = lags.unique(return_inverse=True)
        transition = self.transition(distinct)
        # Q(h) = P - F P F^T, with P the stationary covariance
        process_cov = self.stationary_cov - transition @ self.stationary_cov @ transition.mT
        return transition[index], process_cov[index]

    def signal(self, mean: Tensor) -> Tensor:
        """What a noise-free sensor would read, (..., C), in the state `mean` (..., N)."""
        return linear(mean, self.readout, self.offset)

    def signal_var(self, cov: Tensor) -> Tensor:
        """The diagonal of H P H^T, (..., C)."""
        return ((self.readout @ cov) * self.readout).sum(-1).clamp(min=0)

    def inlier_log_odds(self, squared_residual: Tensor, variance: Tensor) -> Tensor:
        """That a residual (..., C) comes from the Gaussian with this variance, and not from the outliers' Cauchy."""
        width = variance + self.outlier_var
        ratio = (width + squared_residual).square() * (math.pi / 2) / (width * variance)
        return (ratio.log() - squared_residual / variance) / 2 - self.outlier_logit

    def log_density(self, squared_residual: Tensor, variance: Tensor) -> Tensor:
        """Of a residual (..., C) under the mixture of the two."""
        width = variance + self.outlier_var
        as_outlier = logsigmoid(self.outlier_logit) + (width.sqrt() / (math.pi * (width + squared_residual))).log()
        return as_outlier - logsigmoid(-self.inlier_log_odds(squared_residual, variance))


def as_matrix(factor: Tensor) -> Tensor:
    """The real (..., 2, 2) matrix that multiplies by the complex `factor`."""
    return torch.view_as_real(factor[..., None] * factor.new_tensor([1, 1j])).mT


def solve_lyapunov(decay: Tensor, frequencies: Tensor, process_cov: Tensor) -> Tensor:
    """P with A P + P A^T + Q = 0. In the eigenbasis of A this is one division for each entry."""
    eigenvalues = torch.complex(-decay.repeat_interleave(2), torch.stack([frequencies, -frequencies], -1).flatten())
    pair = eigenvalues.new_tensor([[1, 1], [-1j, 1j]]) / math.sqrt(2)
    basis = torch.block_diag(*[pair] * len(decay))
    rotated = basis.mH @ process_cov.to(basis.dtype) @ basis
    return (basis @ (-rotated / (eigenvalues[:, None] + eigenvalues.conj())) @ basis.mH).real


class LearnedSystem(nn.Module):
    """The trainable parameters behind `System`. Positive quantities are stored as logarithms."""

    log_decay: nn.Parameter
    frequencies: nn.Parameter
    log_process_var: nn.Parameter
    process_mixing: nn.Parameter
    log_initial_var: nn.Parameter
    readout: nn.Parameter
    offset: nn.Parameter
    log_reading_var: nn.Parameter
    outlier_logit: nn.Parameter
    log_outlier_var: nn.Parameter
    patience_logit: nn.Parameter
    log_polar_var: nn.Parameter

    def __init__(self, num_channels: int, num_modes: int, is_polar: bool) -> None:
        super().__init__()
        self.num_channels, self.num_modes, self.is_polar = num_channels, num_modes, is_polar
        for name, value in self.initial_values().items():
            self.register_parameter(name, nn.Parameter(value))

    def initial_values(self) -> dict[str, Tensor]:
        """For unit-variance readings one unit of time apart: a slow first mode, then ever faster ones."""
        channels, modes = self.num_channels, self.num_modes
        values = {
            "log_decay": torch.linspace(-5, -3, modes),
            "frequencies": torch.linspace(0.01, 1, modes),
            "log_process_var": torch.full((modes,), -3.0),
            # Noise that is correlated between modes makes a smooth signal, such as a position driven by a velocity.
            "process_mixing": torch.eye(2 * modes),
            "log_initial_var": torch.ones(modes),
            "readout": (torch.arange(2 * modes) % max(2, channels) == torch.arange(channels)[:, None]).float(),
            "offset": torch.zeros(channels),
            "log_reading_var": torch.full((channels,), -1.0),
            "outlier_logit": torch.full((channels,), -4.0),
            "log_outlier_var": torch.ones(channels),
            "patience_logit": torch.zeros(()),
        }
        if self.is_polar:
            values["log_polar_var"] = torch.full((2, 2), -3.0)  # (process, reading) by (radial, tangential)
        return values

    def forward(self, min_reading_var: Tensor | None = None) -> System:
        """With a `min_reading_var`, the noise adapts to the readings."""
        decay, frequencies = self.log_decay.double().exp() + MIN_DECAY, self.frequencies.double()
        root = (self.log_process_var.double() / 2).exp().repeat_interleave(2)[:, None] * self.process_mixing.double()
        polar_var = self.log_polar_var.double().exp() if self.is_polar else (None, None)
        return System(
            decay=decay,
            frequencies=frequencies,
            stationary_cov=solve_lyapunov(decay, frequencies, root @ root.mT),
            initial_cov=self.log_initial_var.double().exp().repeat_interleave(2).diag(),
            readout=self.readout.double(),
            offset=self.offset.double(),
            reading_var=self.log_reading_var.double().exp() + MIN_READING_VAR,
            outlier_logit=self.outlier_logit.double(),
            outlier_var=self.log_outlier_var.double().exp(),
            patience=MIN_PATIENCE + (MAX_PATIENCE - MIN_PATIENCE) * self.patience_logit.double().sigmoid(),
            polar_process_var=polar_var[0],
            polar_reading_var=polar_var[1],
            min_reading_var=min_reading_var,
        )
