"""The AFA forecaster. Shapes: B batch, T context, H horizon, C channels, Q quantile levels, S samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from transformers.utils import ModelOutput, can_return_tuple

from .arguments import expect_shape, observed_only
from .configuration_afa import AFAConfig
from .forecaster.head import QuantileHead
from .forecaster.inputs import gather_inputs
from .forecaster.sampling import correlated_scores, error_process
from .forecaster.tokens import Tokens, channels_to_rows, rows_to_channels
from .modeling_afa import AFAModel
from .modeling_base import AFAPreTrainedModel, AFASampleOutput
from .precision import for_network
from .quantiles import pinball_loss, values_at_scores
from .trainer_labels import labels_in


@dataclass
class AFAForecastOutput(ModelOutput):
    """Forecasts are in the user's units: float64 if `past_values` was, else float32.

    Attributes:
        loss: the mean pinball loss over the observed targets, on scaled values.
        prediction_outputs: (B, H, C) the median.
        quantiles: (B, H, C, Q) at `config.quantile_levels`, never decreasing.
        loc, scale: (B, 1, C) the scaling of each channel.
        hidden_states, attentions: as in `AFAModel`.
        loss_sums, num_targets: (B,) each example's part of the loss, which is the ratio of their sums. They give the
            true mean over batches that hold different numbers of targets.
    """

    loss: Tensor | None = None
    prediction_outputs: Tensor | None = None
    quantiles: Tensor | None = None
    loc: Tensor | None = None
    scale: Tensor | None = None
    hidden_states: tuple[Tensor, ...] | None = None
    attentions: tuple[Tensor, ...] | None = None
    loss_sums: Tensor | None = None
    num_targets: Tensor | None = None


class AFAForTimeSeriesPrediction(AFAPreTrainedModel):
    """Quantile forecasts at any times, from readings at any times, in one pass."""

    def __init__(self, config: AFAConfig) -> None:
        super().__init__(config)
        self.model = AFAModel(config)
        self.head = QuantileHead(config)
        self.post_init()

    @classmethod
    def can_generate(cls) -> bool:
        # `generate` here samples paths; it needs no text generation config.
        return False

    @labels_in("future_values")
    @can_return_tuple
    def forward(
        self,
        past_values: Tensor,
        past_observed_mask: Tensor | None = None,
        future_values: Tensor | None = None,
        future_observed_mask: Tensor | None = None,
        past_times: Tensor | None = None,
        future_times: Tensor | None = None,
        season_length: Tensor | float | None = None,
        prediction_length: int | None = None,
        past_covariates: Tensor | None = None,
        future_covariates: Tensor | None = None,
        return_loss: bool = True,
        cycle_lengths: Tensor | Sequence[float] | None = None,
        month_starts: Tensor | None = None,
        **kwargs: Any,
    ) -> AFAForecastOutput:
        """
        Args:
            past_values: (B, T, C) in the user's units. NaN is missing.
            past_observed_mask: (B, T, C), true where a value is observed.
            future_values, future_observed_mask: (B, H, C) the targets, for the loss.
            past_times: (B, T) in any unit and order; by default 0 .. T-1. Pass large timestamps as float64.
            future_times: (B, H). By default T, T+1, ... if `past_times` is not given; if it is, steps of the typical
                spacing from the last observed reading.
            season_length: a number or (B,), in the unit of the times; 0 or NaN for none. By default the config's.
            prediction_length: H, if no other argument shows it. By default the config's.
            past_covariates: (B, T, num_past_covariates), used at the rows where the target is observed.
            future_covariates: (B, H, num_future_covariates). NaN is unknown in both.
            return_loss: compute the loss if there are targets. Its default tells `Trainer` to report `eval_loss`.
            cycle_lengths: (cycles,) or (B, cycles), further cycles that may be there, such as a week and a year. Only
                a model with `whole_history` reads them. By default seven seasons.
            month_starts: (B, months) the times at which calendar months begin, up to the one after the horizon; NaN for
                none. A model with a `refiner_size` then sees what is special about a day of the month. The first two
                `cycle_lengths` must be the day and the week.
        """
        if prediction_length is None and future_values is not None and future_values.ndim > 1:
            prediction_length = future_values.shape[1]
        inputs = gather_inputs(
            self.config,
            past_values,
            past_observed_mask,
            past_times,
            future_times,
            season_length,
            prediction_length,
            past_covariates,
            future_covariates,
            cycle_lengths,
            month_starts,
        )
        tokens = self.model.tokenize(inputs)
        encoded = self.model.encode(tokens, **kwargs)
        scaled = self.head(encoded.last_hidden_state, tokens)

        loss = loss_sums = num_targets = None
        if future_values is not None and return_loss:
            expect_shape("future_values", future_values, (*inputs.future_times.shape, tokens.num_channels))
            targets = observed_only("future", future_values, future_observed_mask)
            targets = scaled_targets(targets, tokens).to(scaled.dtype)
            losses = pinball_loss(scaled, targets, self.config.quantile_levels)
            counted = ~targets.isnan()
            if self.config.sparse_channels:
                # Each variable of a series counts once, or those that are read often would drown out the rest.
                losses, counted = losses / counted.sum(1, keepdim=True).clamp(min=1), counted.any(1, keepdim=True)
            loss_sums, num_targets = (
                rows_to_channels(rows, tokens.num_channels).sum((1, 2)) for rows in (losses, counted)
            )
            loss = losses.sum() / num_targets.sum().clamp(min=1)

        dtype = _output_dtype(past_values)
        quantiles = rows_to_channels(tokens.scaler.decode(scaled), tokens.num_channels).to(dtype)
        return AFAForecastOutput(
            loss=loss,
            prediction_outputs=quantiles[..., self.config.quantile_levels.index(0.5)],
            quantiles=quantiles,
            loc=encoded.loc.to(dtype),
            scale=encoded.scale.to(dtype),
            hidden_states=encoded.hidden_states,
            attentions=encoded.attentions,
            loss_sums=loss_sums,
            num_targets=num_targets,
        )

    @torch.no_grad()
    def generate(
        self,
        past_values: Tensor,
        past_observed_mask: Tensor | None = None,
        *,
        past_times: Tensor | None = None,
        future_times: Tensor | None = None,
        season_length: Tensor | float | None = None,
        prediction_length: int | None = None,
        past_covariates: Tensor | None = None,
        future_covariates: Tensor | None = None,
        future_values: Tensor | None = None,
        future_observed_mask: Tensor | None = None,
        num_samples: int = 100,
        cycle_lengths: Tensor | Sequence[float] | None = None,
        month_starts: Tensor | None = None,
    ) -> AFASampleOutput:
        """Draw paths whose marginals are the quantiles of `forward`. Channels are sampled independently.

        A training batch can be passed whole: of the targets, only their number is used.
        """
        if num_samples < 1:
            raise ValueError(f"num_samples must be at least 1, got {num_samples}.")
        if prediction_length is None and future_values is not None:
            prediction_length = future_values.shape[1]
        inputs = gather_inputs(
            self.config,
            past_values,
            past_observed_mask,
            past_times,
            future_times,
            season_length,
            prediction_length,
            past_covariates,
            future_covariates,
            cycle_lengths,
            month_starts,
        )
        tokens = self.model.tokenize(inputs)
        scaled = self.head(self.model.encode(tokens).last_hidden_state, tokens)

        timeline, channels = tokens.timeline, tokens.num_channels
        past, future = tokens.positions
        season = torch.where(timeline.seasonal, timeline.steps_per_window * timeline.windows_per_season, torch.inf)
        scores = correlated_scores(future, *error_process(tokens.readings.double(), past, season), num_samples)
        paths = values_at_scores(tokens.scaler.decode(scaled), self.config.quantile_levels, scores)
        return AFASampleOutput(rows_to_channels(paths, channels).permute(0, 3, 1, 2).to(_output_dtype(past_values)))


def scaled_targets(targets: Tensor, tokens: Tokens) -> Tensor:
    """`targets` (B, H, C) as scaled rows (B * C, H); NaN where there is no time to forecast or no scale to judge by."""
    scaled = tokens.scaler.encode(channels_to_rows(targets)).masked_fill(tokens.scaler.scale == 0, torch.nan)
    return for_network(scaled, tokens.features.device).masked_fill(tokens.windows.queries.share.sum(-1) == 0, torch.nan)


def _output_dtype(past_values: Tensor) -> torch.dtype:
    return torch.float64 if past_values.dtype in (torch.float64, torch.int64) else torch.float32
