"""Multi-head Adaptive Filter Attention as a PyTorch module."""

import torch
from torch import Tensor, nn

from .cache import AFACache
from .functional import attend, check_timing, in_chunks
from .isotropic import isotropic_attention
from .learned_dynamics import LearnedDynamics, as_dynamics
from .pairs import WEIGHTINGS, Pairs
from .precision import full_precision
from .radial_tangential import radial_tangential_attention, radial_tangential_norm_attention
from .rotary import rotary_attention

ATTENTION_TYPES = ("isotropic", "radial_tangential", "radial_tangential_norm", "rotary")


def check_attention_settings(hidden_size: int, num_heads: int, attention_type: str, weighting: str) -> None:
    if attention_type not in ATTENTION_TYPES:
        raise ValueError(f"Unknown attention_type {attention_type!r}. Choose from {ATTENTION_TYPES}.")
    if weighting not in WEIGHTINGS:
        raise ValueError(f"Unknown weighting {weighting!r}. Choose from {WEIGHTINGS}.")
    if num_heads < 1 or hidden_size < 1 or hidden_size % (2 * num_heads):
        raise ValueError(
            f"hidden_size ({hidden_size}) must be a positive multiple of twice the number of heads ({num_heads}), "
            "because each head holds pairs of real and imaginary parts."
        )


class AFAAttention(nn.Module):
    """Self-attention over timestamped tokens, with learned decay, frequencies and noise.

    Args:
        hidden_size: width of the tokens; a multiple of `2 * num_heads`.
        num_heads: number of heads, each with its own dynamics.
        attention_type: "isotropic", "radial_tangential", "radial_tangential_norm", or the "rotary" control.
        weighting: "robust" or "gaussian".
        causal: let a token see only those that come no later than itself.
        seasonal_heads: how many of the last heads are given times counted in seasons. Their frequencies start at
            the season's harmonics.
    """

    def __init__(
        self,
        hidden_size: int,
        num_heads: int,
        *,
        attention_type: str = "isotropic",
        weighting: str = "robust",
        causal: bool = True,
        seasonal_heads: int = 0,
    ) -> None:
        super().__init__()
        check_attention_settings(hidden_size, num_heads, attention_type, weighting)
        if not 0 <= seasonal_heads <= num_heads:
            raise ValueError(f"seasonal_heads must be between 0 and num_heads ({num_heads}), got {seasonal_heads}.")
        self.hidden_size, self.num_heads = hidden_size, num_heads
        self.attention_type, self.weighting, self.causal = attention_type, weighting, causal
        self.q_proj = nn.Linear(hidden_size, hidden_size)
        self.k_proj = nn.Linear(hidden_size, hidden_size)
        self.v_proj = nn.Linear(hidden_size, hidden_size)
        self.o_proj = nn.Linear(hidden_size, hidden_size)
        self.dynamics = LearnedDynamics(num_heads, hidden_size // num_heads // 2, attention_type, seasonal_heads)

    def forward(
        self,
        hidden_states: Tensor,
        times: Tensor | None = None,
        key_mask: Tensor | None = None,
        *,
        output_attentions: bool = False,
        cache: AFACache | None = None,
        layer_idx: int = 0,
    ) -> tuple[Tensor, Tensor | None]:
        """
        Args:
            hidden_states: (B, N, hidden_size).
            times: (B, N) or (B, heads, N), in a unit that puts tokens about 1 apart; by default 0 .. N-1.
            key_mask: (B, N), true where a token may be attended to.
            cache: the earlier tokens, which these attend to and are appended to, under `layer_idx`.

        Returns:
            The output (B, N, hidden_size), and the weights (B, heads, N, N) if `output_attentions`, else None.
        """
        if hidden_states.ndim != 3 or hidden_states.shape[-1] != self.hidden_size:
            shape = tuple(hidden_states.shape)
            raise ValueError(f"hidden_states must have shape (batch, tokens, {self.hidden_size}), but has {shape}.")
        batch, length, _ = hidden_states.shape
        earlier = 0 if cache is None else cache.get_seq_length(layer_idx)
        if times is None:
            times = torch.arange(earlier, earlier + length, device=hidden_states.device).expand(batch, length)
        check_timing(times, key_mask, batch, self.num_heads, length)

        projected = [project(hidden_states) for project in (self.q_proj, self.k_proj, self.v_proj)]
        # Residuals are small differences of large terms, which half precision would lose.
        dtype = torch.promote_types(projected[0].dtype, torch.float32)
        query, key, value = (x.unflatten(-1, (self.num_heads, -1)).transpose(1, 2).to(dtype) for x in projected)
        if cache is not None:
            key, value, times, key_mask = cache.update(layer_idx, key, value, times, key_mask)
        pairs = Pairs(times, key_mask, self.causal).for_queries(slice(earlier, None))
        with full_precision(hidden_states.device):
            output, weights = self._attend(query, key, value, pairs, output_attentions)
        output = self.o_proj(output.transpose(1, 2).flatten(2).to(projected[0].dtype))
        return output, weights if output_attentions else None

    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, need_weights: bool
    ) -> tuple[Tensor, Tensor | None]:
        learned = self.dynamics(query.dtype)
        if self.attention_type == "rotary":
            return rotary_attention(query, key, value, pairs, learned["frequencies"], need_weights)
        if need_weights:
            return self._form(learned, pairs, query, key, value)
        if self.attention_type == "isotropic":
            return attend(query, key, value, pairs, as_dynamics(learned), self.weighting)[0], None
        return in_chunks(lambda *chunk: self._form(learned, *chunk)[:1], pairs, query, key, value)[0], None

    def _form(
        self, learned: dict[str, Tensor], pairs: Pairs, query: Tensor, key: Tensor, value: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The output and the weights, with every pair written out."""
        dynamics = as_dynamics(learned)
        if self.attention_type == "isotropic":
            return isotropic_attention(query, key, value, pairs, dynamics, self.weighting)[:2]
        if self.attention_type == "radial_tangential_norm":
            return radial_tangential_norm_attention(query, key, value, pairs, dynamics, learned["step"], self.weighting)
        tangential = as_dynamics(learned, prefix="tangential_")
        return radial_tangential_attention(
            query, key, value, pairs, dynamics, tangential, learned["step"], self.weighting
        )
