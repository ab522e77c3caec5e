"""The pretrained filter. Shapes: B batch, T rows, C channels, R records (B * C)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers import initialization as init
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.utils import ModelOutput, can_return_tuple

from .attention.learned_dynamics import LearnedDynamics
from .configuration_afa import AFAConfig
from .denoiser.denoiser_inputs import ScaledRecords, scale_records
from .denoiser.denoiser_kernel import tokenize_readings
from .denoiser.denoiser_loss import Targets, choose_hidden, denoising_loss
from .denoiser.denoiser_network import DenoiserBlock, DenoiserNetwork
from .denoiser.denoising import denoise
from .modeling_base import AFAPreTrainedModel

# In steps. Attention costs time in proportion to its memory, and the tokens already hold what lies farther off.
SHORTEST_MEMORY, LONGEST_MEMORY = 4.0, 14.0


@dataclass
class AFADenoiseOutput(ModelOutput):
    """Each (B, T, C), in the user's units: float64 if `past_values` was, else float32.

    Attributes:
        loss: for predicting each reading, and for filling in some that are hidden for the purpose.
        filtered, filtered_std: the noise-free signal, given the readings up to and including this one.
        predicted, predicted_std: this reading, noise included, given only those before it. About 99% of readings
            lie within 2.58 `predicted_std`, so with heavy tails it is wider than a standard deviation.
        anomaly_score: how many `predicted_std` the reading lies from `predicted`; 0 where it is missing.
        smoothed, smoothed_std: the noise-free signal, given all the readings.
        reading_scale, reading_dof: a new reading at this time is `smoothed` plus `reading_scale` times a Student's t
            variable with `reading_dof` degrees of freedom.
        attentions: (R, heads, T, T) for each layer, over the rows in order of time.
    """

    loss: Tensor | None = None
    filtered: Tensor | None = None
    filtered_std: Tensor | None = None
    predicted: Tensor | None = None
    predicted_std: Tensor | None = None
    anomaly_score: Tensor | None = None
    attentions: tuple[Tensor, ...] | None = None
    smoothed: Tensor | None = None
    smoothed_std: Tensor | None = None
    reading_scale: Tensor | None = None
    reading_dof: Tensor | None = None


class DenoiserLayer(GradientCheckpointingLayer, DenoiserBlock):
    """A block whose activations Transformers can recompute in the backward pass."""


class AFAForDenoising(AFAPreTrainedModel):
    """Cleans, fills and flags any series without being fitted to it.

    Robust Kalman filters and seasonal profiles propose estimates of each row, and a network of AFA layers weighs them.
    To estimate the signal at any other time, add a row of NaN at that time. Such rows change no other estimate.
    """

    _no_split_modules = ["DenoiserLayer"]  # noqa: RUF012

    def __init__(self, config: AFAConfig) -> None:
        super().__init__(config)
        self.network = DenoiserNetwork(config, DenoiserLayer)
        self.post_init()

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        if not isinstance(module, LearnedDynamics):
            return super()._init_weights(module)
        values = module.initial_values()
        if "log_decay" in values:
            log_memory = torch.linspace(LONGEST_MEMORY, SHORTEST_MEMORY, module.num_heads).log()
            faster = -log_memory.view(-1, *[1] * (values["log_decay"].ndim - 1)) - values["log_decay"]
            values |= {name: values[name] + faster for name in ("log_decay", "log_process_var") if name in values}
        for name, value in values.items():
            init.copy_(getattr(module, name), value)

    @can_return_tuple
    def forward(
        self,
        past_values: Tensor,
        past_observed_mask: Tensor | None = None,
        past_times: Tensor | None = None,
        past_variances: Tensor | None = None,
        return_loss: bool = True,
        season_length: Tensor | float | None = None,
        scale: Tensor | float | None = None,
        time_step: Tensor | float | None = None,
        causal_only: bool = False,
        **kwargs: Any,
    ) -> AFADenoiseOutput:
        """
        Args:
            past_values: (B, T, C) in the user's units. NaN is missing. Each channel is estimated on its own.
            past_observed_mask: (B, T, C), true where a value is observed.
            past_times: (B, T) in any order and any unit; by default 0 .. T-1. Pass large timestamps as float64.
            past_variances: (B, T, C) known error variances. NaN is unknown.
            return_loss: the loss takes a second pass. The default tells `Trainer` to report `eval_loss`.
            season_length: a number or (B,) in the unit of the times, with 0 for none; by default the config's. A cycle
                of seven seasons is tried too, or name the longer cycle yourself in the second column of (B, 2).
            scale: a number or (B, 1, C), the typical change between readings.
            time_step: a number or (B,), the typical time between readings. This and `scale` are by default medians
                over the whole record. Give both, and nothing of a later reading reaches the causal outputs.
            causal_only: leave out the outputs that need later readings, and with them over half of the work.
        """
        season_length = self.config.season_length if season_length is None else season_length
        records, layout = scale_records(
            past_values, past_observed_mask, past_times, past_variances, season_length, scale, time_step
        )
        output_attentions = bool(kwargs.get("output_attentions", self.config.output_attentions))
        loss = self._loss(records) if return_loss else None
        return AFADenoiseOutput(loss=loss, **denoise(self.network, records, layout, causal_only, output_attentions))

    @torch.no_grad()
    def smooth(self, *args: Any, **kwargs: Any) -> AFADenoiseOutput:
        """`forward` without the loss or gradients, under the name that `AFAForStateEstimation` gives it."""
        return self(*args, **kwargs | {"return_loss": False, "return_dict": True})

    def _loss(self, records: ScaledRecords) -> Tensor:
        # Evaluation hides the same rows every time, so that its losses can be compared.
        generator = None if self.training else torch.Generator().manual_seed(0)
        hidden = choose_hidden(records.values.shape, generator).to(records.observed) & (records.before > 0)
        thinned = records.without(hidden)
        readings = records.values.masked_fill(~records.observed, torch.nan)
        targets = Targets(readings, readings.masked_fill(~hidden, torch.nan), torch.full_like(readings, torch.nan))
        tokens = tokenize_readings(thinned, self.device)
        return denoising_loss(self.network(tokens), tokens, targets)
