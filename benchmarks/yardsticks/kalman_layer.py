"""A Kalman layer, after the outline in "Kalman Linear Attention 1: A Beginner's Guide to Kalman Filters".

An encoder turns each token into noisy readings v of a diagonal linear system, and says how noisy this token's
readings and moves are. The Kalman recursion is unchanged, and everything is learned by gradient descent:

    z_t = a z_(t-1) + N(0, q_t),    v_t = z_t + N(0, r_t),    z_(-1) = N(0, 1)

The readout from z to the signal comes after the filter, since a scale between z and v would merge with the encoder.
"""

import torch
from torch import Tensor, nn

from afa_hf.model.attention.prefix_scan import Maps, prefix_scan

from .training import latest_readings


def kalman_scan(values: Tensor, transition: Tensor, process_var: Tensor, reading_var: Tensor) -> tuple[Tensor, Tensor]:
    """The filtered means and variances of N separate states, by two parallel scans. All are (B, N, T) but a (N, 1)."""
    # One step maps the variance P to (a^2 P + q) r / (a^2 P + q + r). Maps of that form compose like matrices.
    square, total = transition.square(), process_var + reading_var
    maps = (square * reading_var / total, process_var * reading_var / total, square / total)
    slope, intercept, damping = prefix_scan(_compose_fractions, maps)
    variances = (slope + intercept) / (damping + 1)

    # Given the gains, one step is an affine map of the mean.
    gains = variances / reading_var
    _, means = prefix_scan(_compose_affine, (transition * (1 - gains), gains * values))
    return means, variances


def _compose_fractions(earlier: Maps, later: Maps) -> Maps:
    """Each (a, b, c) is the map P -> (a P + b) / (c P + 1)."""
    (a1, b1, c1), (a2, b2, c2) = earlier, later
    scale = c2 * b1 + 1
    return (a2 * a1 + b2 * c1) / scale, (a2 * b1 + b2) / scale, (c2 * a1 + c1) / scale


def _compose_affine(earlier: Maps, later: Maps) -> Maps:
    return later[0] * earlier[0], later[0] * earlier[1] + later[1]


class KalmanLayer(nn.Module):
    """A token is a reading of one channel and the few before it, which show how noisy the sensor is just now."""

    learning_rate = 0.01

    def __init__(self, states: int = 4, token_length: int = 8, width: int = 32) -> None:
        super().__init__()
        self.token_length = token_length
        self.encoder = nn.Sequential(nn.Linear(token_length, width), nn.GELU(), nn.Linear(width, width), nn.GELU())
        self.to_values = nn.Linear(width + 1, states)
        self.to_log_noise = nn.Linear(width, 2 * states)
        self.transition_logit = nn.Parameter(torch.linspace(1, 4, states)[:, None])
        self.to_mean = nn.Linear(states, 1)
        self.to_log_var = nn.Linear(states + width, 1)

    def encode(self, readings: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each token's features (B, T, width), and its v, q and r (B, N, T)."""
        tokens = latest_readings(readings, self.token_length)
        # Noise shows in the changes between readings, whatever their level.
        features = self.encoder(torch.cat([readings, tokens.diff()], -1))
        values = self.to_values(torch.cat([readings, features], -1)).mT
        process_var, reading_var = self.to_log_noise(features).mT.clamp(-12, 12).exp().chunk(2, 1)
        return features, values, process_var, reading_var

    def forward(self, readings: Tensor) -> tuple[Tensor, Tensor]:
        features, values, process_var, reading_var = self.encode(readings)
        means, variances = kalman_scan(values, self.transition_logit.sigmoid(), process_var, reading_var)
        return self.to_mean(means.mT), self.to_log_var(torch.cat([variances.mT.log(), features], -1)).exp()
