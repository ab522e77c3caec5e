"""The learned part of the denoiser. Shapes: R records, T rows."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ..attention.layer import AFAAttention
from ..layers import FeedForward, ZeroLinear
from ..settings import AFASettings
from .denoiser_kernel import KernelLinear, dense, weighted_mean
from .reading_tokens import ReadingTokens, Side, compress, distance_cost, own_reading, token_sizes

# Degrees of freedom. The fewest still leave a variance.
FEWEST_DOF, MOST_DOF = 2.5, 40.0
SMALLEST_SCALE = 0.02


class Spread(NamedTuple):
    """A Student's t distribution about an estimate."""

    scale: Tensor
    dof: Tensor

    @property
    def std(self) -> Tensor:
        return self.scale * (self.dof / (self.dof - 2)).sqrt()

    @property
    def tail_std(self) -> Tensor:
        """That of a normal distribution with about the same 99% range, so that heavy tails raise few alarms."""
        return self.scale * self.dof / (self.dof - 1.7)


class CausalEstimates(NamedTuple):
    """The first four of `Estimates`, and what the two-sided half goes on from."""

    predicted: Tensor
    next_reading: Spread
    filtered: Tensor
    filtered_signal: Spread
    posterior: Tensor  # (R, T, hidden)
    attentions: tuple[Tensor, ...]


class Estimates(NamedTuple):
    """Each (R, T), relative to the center and the unit of its side of the tokens."""

    predicted: Tensor
    next_reading: Spread
    filtered: Tensor
    filtered_signal: Spread
    smoothed: Tensor
    smoothed_signal: Spread
    new_reading: Spread
    attentions: tuple[Tensor, ...]  # (R, heads, T, T) for each layer, if asked for


def _spread(outputs: Tensor) -> Spread:
    log_scale, tail = outputs.unbind(-1)
    dof = 1 / (1 / MOST_DOF + (1 / FEWEST_DOF - 1 / MOST_DOF) * tail.sigmoid())
    return Spread(SMALLEST_SCALE + log_scale.clamp(max=12).exp(), dof)


class MixingHead(nn.Module):
    """Estimates a row as a weighted mean of its candidates, stretched and shifted a little, and gives its spreads."""

    def __init__(self, hidden_size: int, two_sided: bool, num_spreads: int) -> None:
        super().__init__()
        self.sizes = [token_sizes(two_sided)[0], 3, 1, 1, *[2] * num_spreads]
        self.projection = ZeroLinear(hidden_size, sum(self.sizes))

    def forward(self, hidden_states: Tensor, side: Side) -> tuple[Tensor, list[Spread]]:
        outputs = dense(hidden_states, layer=self.projection).to(side.candidates.dtype)
        _, _, stretch, shift, *spreads = outputs.split(self.sizes, -1)
        mean = weighted_mean(side, outputs)
        return mean + 0.3 * (stretch[..., 0] * compress(mean) + shift[..., 0]), [_spread(x) for x in spreads]


class DenoiserAttention(AFAAttention):
    """Its projections can run in the kernel."""

    projection = KernelLinear


class DenoiserBlock(nn.Module):
    """A pre-norm block whose attention looks back in time, or ahead. Only rows with a reading are attended to."""

    def __init__(self, config: AFASettings, looks_ahead: bool) -> None:
        super().__init__()
        self.looks_ahead = looks_ahead
        self.attention_norm = nn.LayerNorm(config.hidden_size)
        self.attention = DenoiserAttention(
            config.hidden_size,
            config.num_attention_heads,
            attention_type=config.attention_type,
            weighting=config.weighting,
            value_dynamics=config.value_dynamics,
            summed_precision=config.summed_precision,
            continuous_measurement=config.continuous_measurement,
        )
        self.mlp_norm = nn.LayerNorm(config.hidden_size)
        self.mlp = FeedForward(config.hidden_size, config.intermediate_size, config.hidden_size)
        self.dropout = nn.Dropout(config.dropout)

    def forward(
        self, hidden_states: Tensor, times: Tensor, observed: Tensor, output_attentions: bool
    ) -> tuple[Tensor, Tensor | None]:
        normed = dense(hidden_states, self.attention_norm)
        if self.looks_ahead:
            normed, times, observed = normed.flip(1), -times.flip(1), observed.flip(1)
        attended, weights = self.attention(normed, times, observed, output_attentions=output_attentions)
        if self.looks_ahead:
            attended, weights = attended.flip(1), None if weights is None else weights.flip(-2, -1)
        hidden_states = hidden_states + self.dropout(attended)
        if self.dropout.training:
            return hidden_states + self.dropout(self.mlp(self.mlp_norm(hidden_states))), weights
        return dense(hidden_states, self.mlp_norm, self.mlp, residual=hidden_states), weights


class DenoiserStack(nn.Module):
    """Embeds one side's tokens and runs its half of the layers. Two-sided layers look ahead and back in turn."""

    def __init__(self, config: AFASettings, block: type[DenoiserBlock], two_sided: bool) -> None:
        super().__init__()
        self.embedding = FeedForward(token_sizes(two_sided)[1], config.intermediate_size, config.hidden_size)
        depth = (config.num_hidden_layers + two_sided) // 2
        self.layers = nn.ModuleList(block(config, two_sided and index % 2 == 0) for index in range(depth))
        self.norm = nn.LayerNorm(config.hidden_size)

    def forward(
        self, side: Side, tokens: ReadingTokens, added: Tensor | None, output_attentions: bool
    ) -> tuple[Tensor, tuple[Tensor, ...]]:
        dtype = self.norm.weight.dtype
        hidden_states = dense(side.features.to(dtype), layer=self.embedding, residual=added).to(dtype)
        attentions: tuple[Tensor, ...] = ()
        for layer in self.layers:
            hidden_states, weights = layer(hidden_states, tokens.times, tokens.observed, output_attentions)
            attentions += (weights,) if output_attentions else ()
        return dense(hidden_states, self.norm), attentions


class DenoiserNetwork(nn.Module):
    """The causal stack predicts each reading, a gain takes the reading in, and the two-sided stack builds on both."""

    def __init__(self, config: AFASettings, block: type[DenoiserBlock] = DenoiserBlock) -> None:
        super().__init__()
        width = config.hidden_size
        self.causal, self.two_sided = (DenoiserStack(config, block, two_sided) for two_sided in (False, True))
        self.prediction_head = MixingHead(width, two_sided=False, num_spreads=1)
        self.update = FeedForward(width + 4, width, width)
        self.filtering_head = ZeroLinear(width, 3)
        self.smoothing_head = MixingHead(width, two_sided=True, num_spreads=2)

    @property
    def device(self) -> torch.device:
        return self.causal.norm.weight.device

    def forward(self, tokens: ReadingTokens, output_attentions: bool = False) -> Estimates:
        return self.look_around(tokens, self.look_back(tokens, output_attentions), output_attentions)

    def look_back(self, tokens: ReadingTokens, output_attentions: bool) -> CausalEstimates:
        prior, causal_weights = self.causal(tokens.causal, tokens, None, output_attentions)
        predicted, (next_reading,) = self.prediction_head(prior, tokens.causal)

        innovation = (tokens.reading - predicted.detach()) * tokens.observed
        deviations = innovation / next_reading.scale.detach()
        news = torch.cat([own_reading(deviations, tokens.observed), compress(deviations)[..., None]], -1)
        posterior = dense(torch.cat([prior, news.to(prior)], -1), layer=self.update).to(prior)
        outputs = self.filtering_head(posterior).to(predicted.dtype)
        gain = (2 * outputs[..., 2] - distance_cost(innovation)).sigmoid() * tokens.observed
        filtered, filtered_signal = predicted.lerp(tokens.reading, gain), _spread(outputs[..., :2])
        return CausalEstimates(predicted, next_reading, filtered, filtered_signal, posterior, causal_weights)

    def look_around(self, tokens: ReadingTokens, causal: CausalEstimates, output_attentions: bool) -> Estimates:
        informed, weights = self.two_sided(tokens.two_sided, tokens, causal.posterior, output_attentions)
        smoothed, (smoothed_signal, new_reading) = self.smoothing_head(informed, tokens.two_sided)
        return Estimates(*causal[:4], smoothed, smoothed_signal, new_reading, causal.attentions + weights)
