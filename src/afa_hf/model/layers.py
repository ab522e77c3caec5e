"""The building blocks of the network. Shapes: R series, N tokens, C channels."""

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, scaled_dot_product_attention

from .attention.cache import AFACache
from .attention.layer import AFAAttention
from .precision import as_float64
from .settings import AFASettings


class ZeroLinear(nn.Linear):
    """Starts at zero, so that a branch that ends in it can be added to a trained model without disturbing it."""


class FeedForward(nn.Module):
    def __init__(self, inputs: int, hidden: int, outputs: int, last: type[nn.Linear] = nn.Linear) -> None:
        super().__init__()
        self.up_proj = nn.Linear(inputs, hidden)
        self.down_proj = last(hidden, outputs)

    def forward(self, hidden_states: Tensor) -> Tensor:
        return self.down_proj(gelu(self.up_proj(hidden_states)))


class ChannelMixer(nn.Module):
    """Attention across the channels of a series within each window, for any number and order of channels."""

    def __init__(self, hidden_size: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(hidden_size)
        self.mix_in = nn.Linear(hidden_size, 3 * hidden_size, bias=False)
        self.mix_out = ZeroLinear(hidden_size, hidden_size, bias=False)

    def forward(self, hidden_states: Tensor, has_readings: Tensor) -> Tensor:
        """`hidden_states` is (R, N, hidden); `has_readings` (B, C) leaves out channels that are only padding."""
        by_window = self.norm(hidden_states).unflatten(0, has_readings.shape).transpose(1, 2)  # (B, N, C, hidden)
        query, key, value = self.mix_in(by_window).chunk(3, -1)
        mixed = scaled_dot_product_attention(query, key, value, attn_mask=has_readings[:, None, None, :])
        return self.mix_out(mixed.transpose(1, 2).flatten(0, 1))


class Block(nn.Module):
    """A pre-norm block: causal AFA, channel mixing if configured, and a feed-forward network."""

    def __init__(self, config: AFASettings, layer_idx: int) -> None:
        super().__init__()
        self.layer_idx = layer_idx
        self.attention_norm = nn.LayerNorm(config.hidden_size)
        self.attention = AFAAttention(
            config.hidden_size,
            config.num_attention_heads,
            attention_type=config.attention_type,
            weighting=config.weighting,
            seasonal_heads=config.num_attention_heads // 2,
            value_dynamics=config.value_dynamics,
            summed_precision=config.summed_precision,
            continuous_measurement=config.continuous_measurement,
        )
        self.channel_mixer = ChannelMixer(config.hidden_size) if config.channel_mixing else None
        self.mlp_norm = nn.LayerNorm(config.hidden_size)
        self.mlp = FeedForward(config.hidden_size, config.intermediate_size, config.hidden_size)
        self.dropout = nn.Dropout(config.dropout)

    def forward(
        self,
        hidden_states: Tensor,
        times: Tensor | None,
        key_mask: Tensor,
        num_channels: int,
        output_attentions: bool,
        cache: AFACache | None = None,
    ) -> Tensor:
        attended, _ = self.attention(
            self.attention_norm(hidden_states),
            times,
            key_mask,
            output_attentions=output_attentions,
            cache=cache,
            layer_idx=self.layer_idx,
        )
        hidden_states = hidden_states + self.dropout(attended)
        if self.channel_mixer is not None:
            # A lone channel mixes with itself whatever its mask, so that cached and fresh tokens agree.
            has_readings = key_mask.any(-1).view(-1, num_channels)
            has_readings = has_readings | ~has_readings.any(-1, keepdim=True)
            hidden_states = hidden_states + self.dropout(self.channel_mixer(hidden_states, has_readings))
        return hidden_states + self.dropout(self.mlp(self.mlp_norm(hidden_states)))


def head_clocks(window: Tensor, windows_per_season: Tensor, num_heads: int) -> Tensor:
    """Token times (R, heads, N): the first half of the heads count in windows, the second half in seasons."""
    window, windows_per_season = as_float64(window), as_float64(windows_per_season)
    seasonal_heads = num_heads // 2
    return torch.stack([window] * (num_heads - seasonal_heads) + [window / windows_per_season] * seasonal_heads, 1)
