"""A second look at each queried time, which corrects the forecast that the windows gave.

Windows are too coarse for some evidence. Here each time attends to the latest single readings and to the analogs, and
weighs what they say against the first forecast, the regressions and the day of the month.

Shapes: R series, H queried times, Q levels, J analogs, K latest readings.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..layers import Block, FeedForward, ZeroLinear, head_clocks
from ..settings import AFASettings
from .analogs import ANALOG_FEATURES, NUM_ANALOGS, NUM_OFFSETS
from .refiner_inputs import FORECAST_FEATURES, NUM_FORECASTS, NUM_PROFILES, READING_FEATURES, RefinerInputs

ANALOG_HEADS, KEY_WIDTH, VALUE_WIDTH, ANALOG_HIDDEN = 4, 12, 6, 64
NUM_PROPOSALS = ANALOG_HEADS + 1 + NUM_PROFILES + NUM_FORECASTS
MASKED = -1e4
# The logit of the first forecast, so that an untrained refiner mostly keeps it.
FIRST_FORECAST_LOGIT = 3.0


def compress(x: Tensor) -> Tensor:
    """Linear near 0, and bounded. Like a clipped asinh, but cheaper."""
    return x * (1 + x.square() / 2).rsqrt().sqrt() * (1 + x.square() / 4000).rsqrt().sqrt()


class Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.mlp = nn.LayerNorm(width), FeedForward(width, 2 * width, width)

    def forward(self, hidden_states: Tensor) -> Tensor:
        return hidden_states + self.mlp(self.norm(hidden_states))


class AnalogAttention(nn.Module):
    """Each head averages what followed the analogs that it trusts, moved to the series' present level."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.analog_mlp = FeedForward(ANALOG_FEATURES, ANALOG_HIDDEN, KEY_WIDTH + VALUE_WIDTH)
        self.query_proj = nn.Linear(width, ANALOG_HEADS * (KEY_WIDTH + NUM_OFFSETS + 2))

    def forward(self, hidden_states: Tensor, median: Tensor, width: Tensor, inputs: RefinerInputs) -> list[Tensor]:
        """Each head's step from the `median` (R, H, heads), and features of its analogs' scatter and fit."""
        dtype, heads = median.dtype, (-1, ANALOG_HEADS)
        described = self.analog_mlp(inputs.analog_features[:, 0].to(hidden_states.dtype)).to(dtype)
        keys, values = described.split((KEY_WIDTH, VALUE_WIDTH), -1)
        asked = self.query_proj(hidden_states).to(dtype).unflatten(-1, (ANALOG_HEADS, -1))
        queries, gains, smoothing, agreement = asked.split((KEY_WIDTH, NUM_OFFSETS, 1, 1), -1)

        exact, around = (inputs.analog_values - median[..., None]).split(1, 2)
        offsets = ((0.15 + 0.2 * gains).flatten(1, 2) @ inputs.analog_offsets[:, 0].mT).unflatten(1, heads)
        steps = exact + (smoothing - 1).sigmoid() * (around - exact) + offsets  # (R, H, heads, J)
        misfit = (steps.detach() / width[..., None]).square().log1p()
        logits = (0.5 * queries.flatten(1, 2) @ keys.mT).unflatten(1, heads) - 0.3 * agreement * misfit
        # A last key stands for the median itself, which is all that is left where there are no analogs.
        logits = pad(logits + MASKED * ~inputs.has_analog[:, :, None], (0, 1), value=-5.0)
        weights, unused = logits.softmax(-1).split((NUM_ANALOGS, 1), -1)

        mean = (weights * steps).sum(-1)
        deviations = steps - mean[..., None]
        scatter = (weights * deviations.abs()).sum(-1)
        skew = (weights * (deviations / (scatter + 0.02 * width)[..., None]).detach().clamp(-1, 1)).sum(-1)
        fit = (weights.flatten(1, 2) @ values).unflatten(1, heads).flatten(2)
        return [mean, torch.cat([(scatter / width + 0.05).log(), 3 * skew, unused[..., 0], fit], -1)]


class Refiner(nn.Module):
    def __init__(self, config: AFASettings, first_features: int) -> None:
        super().__init__()
        width, steps = config.refiner_size, len(config.quantile_levels) - 1
        self.middle, self.num_heads = list(config.quantile_levels).index(0.5), config.num_attention_heads
        self.reading_embedding = nn.Linear(READING_FEATURES, config.hidden_size)
        self.reading_layer = Block(config, 0)
        self.reading_norm = nn.LayerNorm(config.hidden_size)
        self.reading_proj = nn.Linear(config.hidden_size, width)
        self.reading_key_proj = nn.Linear(config.hidden_size, KEY_WIDTH)
        self.reading_query_proj = nn.Linear(width, KEY_WIDTH)
        self.embedding = nn.Linear(first_features + FORECAST_FEATURES + NUM_FORECASTS + 2, width)
        self.before = Residual(width)
        self.query_norm = nn.LayerNorm(width)
        self.analog_attention = AnalogAttention(width)
        self.evidence_proj = nn.Linear(NUM_PROPOSALS + ANALOG_HEADS * (3 + VALUE_WIDTH), width)
        self.after = nn.Sequential(Residual(width), Residual(width), nn.LayerNorm(width))
        self.outputs = (NUM_PROPOSALS, NUM_PROPOSALS, 2, 1, 1, steps)
        self.output_proj = ZeroLinear(width, sum(self.outputs))

    @torch.no_grad()
    def widen_bands(self, factor: float) -> None:
        self.output_proj.bias[sum(self.outputs[:4])] += 2 * math.log(factor)

    def forward(self, quantiles: Tensor, features: Tensor, inputs: RefinerInputs) -> Tensor:
        """New quantiles from the first `quantiles` (R, H, Q), and the `features` (R, H, any) that they came from."""
        median, network_dtype = quantiles[..., self.middle, None], self.embedding.weight.dtype
        offsets = quantiles - median
        width = offsets.detach().abs().mean(-1, keepdim=True) + 1e-3 * inputs.unit

        def relative(steps: Tensor, is_available: Tensor) -> Tensor:
            return compress(steps / width) * is_available

        latest = self._read_latest(inputs)
        own = [
            inputs.forecast_features,
            relative(inputs.forecasts - median.detach(), inputs.is_available[..., -NUM_FORECASTS:]),
            (width / inputs.unit).log() / 2,
            median.detach().clamp(-6, 6) / 2,
        ]
        hidden_states = self.embedding(torch.cat([features.to(median.dtype), *own], -1).to(network_dtype))
        hidden_states = self.before(hidden_states + self.reading_proj(latest[:, -1:]))

        asking = self.query_norm(hidden_states)
        from_analogs, evidence = self.analog_attention(asking, median, width, inputs)
        logits = (self.reading_query_proj(asking) @ self.reading_key_proj(latest).mT).to(median.dtype)
        recency = torch.arange(logits.shape[-1], device=logits.device) / 2
        residuals = (0.5 * logits + recency + MASKED * ~inputs.has_reading).softmax(-1) @ inputs.reading_residuals[:, 0]

        proposals = torch.cat([inputs.profiles + residuals, inputs.forecasts], -1)
        steps = torch.cat([from_analogs, proposals - median], -1)
        is_available = pad(inputs.is_available, (ANALOG_HEADS, 0), value=True)
        distances = relative(steps, is_available)
        evidence = self.evidence_proj(torch.cat([distances, evidence], -1).to(network_dtype))
        outputs = self.output_proj(self.after(hidden_states + evidence)).to(median.dtype)
        logits, gains, month_gains, shift, log_width, log_steps = outputs.split(self.outputs, -1)

        # A softmax can return any one proposal exactly. The gains correct by a little, whatever their sum.
        logits = logits - distances.detach().square().log1p() + MASKED * ~is_available
        shares = pad(logits, (1, 0), value=FIRST_FORECAST_LOGIT).softmax(-1)[..., 1:]
        moves = [shares * steps, 0.1 * width * gains * distances, 0.2 * month_gains * inputs.month_effects]
        median = median + torch.cat([*moves, 0.2 * width * shift], -1).sum(-1, keepdim=True)
        offsets = pad((offsets.diff() * (0.5 * log_width + 0.25 * log_steps).clamp(-9, 6).exp()).cumsum(-1), (1, 0))
        return torch.where(inputs.is_ahead, median + offsets - offsets[..., self.middle, None], quantiles)

    def _read_latest(self, inputs: RefinerInputs) -> Tensor:
        """(R, K, hidden): one layer of attention over the latest readings, each at its own time."""
        times = head_clocks(inputs.reading_times[:, 0], inputs.season[:, 0], self.num_heads)
        embeds = self.reading_embedding(inputs.reading_features[:, 0].to(self.reading_embedding.weight.dtype))
        return self.reading_norm(self.reading_layer(embeds, times, inputs.has_reading[:, 0], 1, False))
