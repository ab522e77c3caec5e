"""What the attention takes from the recurrent form, and how its estimates become predictions and a loss.

None of it depends on the attention's own parameters, so a fit of those computes it once.
Shapes: B batch, T rows, C channels, N states.
"""

import torch
from torch import Tensor
from torch.nn.functional import linear, pad

from ..attention.dynamics import phases
from ..attention.pairs import Pairs
from .kalman_filter import (
    Belief,
    Readings,
    Track,
    innovation_covs,
    innovation_loss,
    negative_log_likelihood,
    residual_to_state,
)
from .state_space import System


class AttentionInputs:
    """
    Attributes:
        residual: (B, T, C) each reading less its recurrent prediction; 0 where it is missing.
        residual_to_state: (B, T, N, C) see the function of that name.
        corrections: (B, T, N) what each reading changed in the recurrent estimate.
        relative_noise: (B, T) each row's noise over the geometric mean of its channels' noise so far.
        phase: each mode's cosine and sine at each row, as `rotate` takes them.
    """

    def __init__(self, system: System, readings: Readings, track: Track) -> None:
        self.system, self.readings, self.track = system, readings, track
        self.observed, self.has_reading = readings.observed.double(), readings.observed.any(-1)
        noise_var, times = system.reading_var + readings.variances, readings.lags.cumsum(1)
        self.residual = (readings.values - system.signal(track.prior.mean)) * self.observed
        self.residual_to_state = residual_to_state(system, track.prior.cov, self.observed, noise_var.diag_embed())
        self.corrections = track.posterior.mean - track.prior.mean
        self.relative_noise = _relative_noise(noise_var, self.observed)
        self.pairs = Pairs(times, self.has_reading, causal=True)
        self.phase = phases(times[:, None], system.frequencies[None], times.dtype)
        self._innovation_cov = innovation_covs(system, track.prior.cov, noise_var.diag_embed())[1]

        rows = torch.arange(times.shape[1], device=times.device)
        latest = torch.where(self.has_reading, rows, -1).cummax(1).values
        previous = pad(latest[:, :-1], (1, 0), value=-1)
        self._has_previous, self._previous = previous >= 0, previous.clamp(min=0)
        self._transition = system.mode_factors(times - times.gather(1, self._previous))

    def predict(self, states: Tensor, gate: Tensor | None) -> Tensor:
        """Each row's state (B, T, N) from `states` at the latest earlier reading, by the system's dynamics.

        A `gate` below 1 mixes that earlier state into the prediction.
        """
        modes = torch.view_as_complex(states.unflatten(-1, (-1, 2)).contiguous())
        earlier = modes.gather(1, self._previous[..., None].expand_as(modes)) * self._has_previous[..., None]
        transition = self._transition if gate is None else 1 + gate * (self._transition - 1)
        return torch.view_as_real(transition * earlier).flatten(-2)

    def negative_log_likelihood(self, predicted: Tensor) -> Tensor:
        """Of the readings under the recurrent prior, recentred on `predicted` (B, T, N)."""
        if self.system.is_polar:
            return negative_log_likelihood(self.system, recentred(self.track.prior, predicted), self.readings)
        # The same, with covariances of the channels in place of those of the states.
        distance = linear(predicted - self.track.prior.mean, self.system.readout)
        cov = self._innovation_cov + distance[..., :, None] * distance[..., None, :]
        return innovation_loss(self.system, self.residual - distance, cov, self.observed)


def recentred(belief: Belief, estimate: Tensor) -> Belief:
    """The error of another estimate, under `belief`: its own, and the distance between the two."""
    distance = estimate - belief.mean
    return Belief(estimate, belief.cov + distance[..., :, None] * distance[..., None, :])


def _relative_noise(noise_var: Tensor, observed: Tensor) -> Tensor:
    log_noise = noise_var.log() * observed
    running_mean = log_noise.cumsum(1) / observed.cumsum(1).clamp(min=1)
    return (((log_noise - running_mean) * observed).sum(-1) / observed.sum(-1).clamp(min=1)).exp()
