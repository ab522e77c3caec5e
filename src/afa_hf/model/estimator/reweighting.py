"""The estimator's batch form: tied passes of attention over one token for each reading (section 2.3).

The paper maps a reading to a state by the inverse of the readout. Where there is none, because a channel is missing or
the state is larger than the reading, a token takes what its reading cannot see from the recurrent form's prediction.

Shapes: B batch, T rows, C channels, N states. The attention has one head, which holds all the modes.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import linear

from ..attention.dynamics import Dynamics, rotate, unrotate
from ..attention.functional import dispatch_attention
from ..attention.isotropic import isotropic_attention
from ..attention.pairs import Pairs
from ..attention.radial_tangential import radial_tangential_attention
from .attention_inputs import AttentionInputs
from .kalman_filter import matvec

# A correction longer than this many residual scales is a jump. The keys before it get no weight either way.
MAX_CORRECTION = 10.0
# The passes start from the recurrent estimate. Left free, training can shrink the step until they merely return it.
MIN_STEP = 0.5


class Reweighting(nn.Module):
    """Decay and frequencies are the system's. The variances are the attention's own, in units of a reading's noise:
    the keys share their process noise, so the system's true variances would not give the best weights.

    Parameters with an axis of length 2 are (radial, tangential).
    """

    value_map: nn.Parameter
    log_process_var: nn.Parameter
    log_residual_scale: nn.Parameter
    log_extra_sharpness: nn.Parameter
    step_logit: nn.Parameter

    def __init__(self, num_channels: int, is_polar: bool, num_passes: int, weighting: str) -> None:
        super().__init__()
        self.num_channels, self.is_polar = num_channels, is_polar
        self.num_passes, self.weighting = num_passes, weighting
        for name, value in self.initial_values().items():
            self.register_parameter(name, nn.Parameter(value))

    def initial_values(self, gain: float = 0.3, token_var: float = 0.5) -> dict[str, Tensor]:
        """Weights like those of a filter with this `gain`, for tokens that scatter by `token_var`."""
        sharpness = 2.0 if self.is_polar else 8.0
        process_var = (1 - gain) ** (-1 / sharpness) - 1
        return {
            "value_map": torch.eye(self.num_channels),
            "log_process_var": torch.tensor([0.01, 2.0] if self.is_polar else [process_var]).log(),
            "log_residual_scale": torch.full((1 + self.is_polar,), math.log(20 * sharpness * token_var)),
            "log_extra_sharpness": torch.tensor([math.log(sharpness - 1)]),
            "step_logit": torch.zeros(1),
        }

    @property
    def step(self) -> Tensor:
        return MIN_STEP + (1 - MIN_STEP) * self.step_logit.float().sigmoid()

    def inverse_error(self) -> Tensor:
        """|W_o W_v - I|^2: how far the tokens are from repeating their readings."""
        return (self.value_map - torch.eye(self.num_channels, device=self.value_map.device)).square().sum()

    def forward(self, inputs: AttentionInputs, output_attentions: bool = False) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The state (B, T, N) at each row that has a reading, and if asked each pass's weights (B, 1, T, T)."""
        system, track = inputs.system, inputs.track
        tokens = track.prior.mean + matvec(inputs.residual_to_state, linear(inputs.residual, self.value_map.double()))

        # Above 1, the weights of an endless past have a finite sum.
        sharpness = 1 + self.log_extra_sharpness.float().exp()
        # The root keeps a fresh key's weight at one over its variance, whatever the sharpness.
        key_var = inputs.relative_noise.float()[:, None] ** (1 / sharpness)
        decay = system.decay.float() if self.is_polar else torch.zeros_like(sharpness)
        dynamics = [
            Dynamics(decay, system.frequencies[None], process_var, key_var, torch.zeros_like(decay), scale, sharpness)
            for process_var, scale in zip(
                self.log_process_var.float().exp()[:, None], self.log_residual_scale.float().exp()[:, None], strict=True
            )
        ]
        drift = torch.zeros_like(tokens) if self.is_polar else self._drift(inputs)
        keys, estimate = ((x - drift).float()[:, None] for x in (tokens, track.posterior.mean))

        one_pass: Callable = self._polar_pass if self.is_polar else self._isotropic_pass
        attentions = []
        for _ in range(self.num_passes):
            estimate, *weights = one_pass(estimate, keys, inputs.pairs, dynamics, output_attentions)
            attentions += weights
        return estimate[:, 0] + drift, tuple(attentions)

    def _drift(self, inputs: AttentionInputs) -> Tensor:
        """What the decay has taken from the state so far, as a known input (section 3.9), (B, T, N).

        Left to the attention, the decay would have to be one for all modes, and every faded key would keep a share of
        the softmax, pulling the estimate towards zero as the record grows. Jumps count as input too, which keeps the
        tokens small enough for float32.
        """
        longest = MAX_CORRECTION * (self.log_residual_scale.double() / 2).exp()
        kept_share = longest / inputs.corrections.norm(dim=-1, keepdim=True).maximum(longest)
        corrections = (kept_share * inputs.corrections)[:, None]
        undamped = rotate(unrotate(corrections, inputs.phase).cumsum(2), inputs.phase)[:, 0]
        return inputs.track.posterior.mean - undamped

    def _isotropic_pass(
        self, estimate: Tensor, keys: Tensor, pairs: Pairs, dynamics: list[Dynamics], output_attentions: bool
    ) -> tuple[Tensor, ...]:
        # x <- (1 - a) x + a AFA(x, v, v)
        if output_attentions:
            average, weights = isotropic_attention(estimate, keys, keys, pairs, dynamics[0], self.weighting)
            return estimate.lerp(average, self.step), weights
        return (estimate.lerp(dispatch_attention(estimate, keys, keys, pairs, dynamics[0], self.weighting), self.step),)

    def _polar_pass(
        self, estimate: Tensor, keys: Tensor, pairs: Pairs, dynamics: list[Dynamics], output_attentions: bool
    ) -> tuple[Tensor, ...]:
        radial, tangential = dynamics
        backend = "reference" if output_attentions else "auto"
        estimate, weights = radial_tangential_attention(
            estimate, keys, keys, pairs, radial, tangential, self.step, self.weighting, estimate, backend
        )
        return (estimate, weights) if output_attentions and weights is not None else (estimate,)
