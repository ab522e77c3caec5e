"""Multi-head Adaptive Filter Attention as a PyTorch module."""

from collections.abc import Collection

import torch
from torch import Tensor, nn

from ..precision import full_precision
from .cache import AFACache
from .continuous import MeasuredTransport
from .functional import attend_in_chunks, check_timing, dispatch_attention
from .isotropic import isotropic_attention
from .kalman_attention import kalman_attention
from .learned_dynamics import LearnedDynamics, as_dynamics, key_and_value_dynamics
from .pairs import WEIGHTINGS, Pairs, Transport
from .radial_tangential import radial_tangential_attention, radial_tangential_norm_attention
from .rotary import rotary_attention
from .separable import separable_attention
from .tensor import tensor_attention

ATTENTION_TYPES = (
    "isotropic",
    "radial_tangential",
    "radial_tangential_norm",
    "tensor",
    "separable",
    "kalman",
    "rotary",
)
# Each option, and the types that take it.
ATTENTION_OPTIONS = {
    "value_dynamics": ("isotropic", "tensor", "separable"),
    "summed_precision": ("tensor",),
    "continuous_measurement": ("isotropic", "tensor"),
}
CAUSAL_ONLY = ("separable", "kalman", "summed_precision")


def check_attention_settings(
    hidden_size: int,
    num_heads: int,
    attention_type: str,
    weighting: str,
    options: Collection[str] = (),
    causal: bool = True,
) -> None:
    if attention_type not in ATTENTION_TYPES:
        raise ValueError(f"Unknown attention_type {attention_type!r}. Choose from {ATTENTION_TYPES}.")
    if weighting not in WEIGHTINGS:
        raise ValueError(f"Unknown weighting {weighting!r}. Choose from {WEIGHTINGS}.")
    if num_heads < 1 or hidden_size < 1 or hidden_size % (2 * num_heads):
        raise ValueError(
            f"hidden_size ({hidden_size}) must be a positive multiple of twice the number of heads ({num_heads}), "
            "because each head holds pairs of real and imaginary parts."
        )
    for option in options:
        if attention_type not in ATTENTION_OPTIONS[option]:
            raise ValueError(
                f"{option} does not apply to {attention_type!r} attention. "
                f"Turn it off, or choose an attention_type from {ATTENTION_OPTIONS[option]}."
            )
    for name in (attention_type, *options):
        if name in CAUSAL_ONLY and not causal:
            raise ValueError(f"{name} attention only looks back. Pass causal=True, or use plain 'tensor' attention.")
    if attention_type == "kalman" and weighting != "robust":
        raise ValueError("'kalman' attention does not weigh keys by their fit. Leave weighting at its default.")


class AFAAttention(nn.Module):
    """Self-attention over timestamped tokens, with learned decay, frequencies and noise.

    Args:
        hidden_size: width of the tokens; a multiple of `2 * num_heads`.
        num_heads: number of heads, each with its own dynamics.
        attention_type: "isotropic", "radial_tangential", "radial_tangential_norm", "tensor", "separable", "kalman",
            or the "rotary" control.
        weighting: "robust" or "gaussian".
        causal: let a token see only those that come no later than itself.
        seasonal_heads: how many of the last heads are given times counted in seasons. Their frequencies start at
            the season's harmonics.
        value_dynamics: give the values their own decay, frequencies and noise, apart from the queries and keys.
        summed_precision: give all modes of a "tensor" head one precision, a learned combination of theirs.
        continuous_measurement: assume that the system is also measured between tokens, which bounds the variance.
    """

    projection: type[nn.Linear] = nn.Linear

    def __init__(
        self,
        hidden_size: int,
        num_heads: int,
        *,
        attention_type: str = "isotropic",
        weighting: str = "robust",
        causal: bool = True,
        seasonal_heads: int = 0,
        value_dynamics: bool = False,
        summed_precision: bool = False,
        continuous_measurement: bool = False,
    ) -> None:
        super().__init__()
        switches = {
            "value_dynamics": value_dynamics,
            "summed_precision": summed_precision,
            "continuous_measurement": continuous_measurement,
        }
        self.options = tuple(name for name, is_on in switches.items() if is_on)
        check_attention_settings(hidden_size, num_heads, attention_type, weighting, self.options, causal)
        if not 0 <= seasonal_heads <= num_heads:
            raise ValueError(f"seasonal_heads must be between 0 and num_heads ({num_heads}), got {seasonal_heads}.")
        self.hidden_size, self.num_heads = hidden_size, num_heads
        self.attention_type, self.weighting, self.causal = attention_type, weighting, causal
        self.num_modes = hidden_size // num_heads // 2
        # A Kalman filter compares nothing, so it has no queries or keys.
        self.q_proj = None if attention_type == "kalman" else self.projection(hidden_size, hidden_size)
        self.k_proj = None if attention_type == "kalman" else self.projection(hidden_size, hidden_size)
        self.v_proj = self.projection(hidden_size, hidden_size)
        self.o_proj = self.projection(hidden_size, hidden_size)
        self.dynamics = LearnedDynamics(num_heads, self.num_modes, attention_type, seasonal_heads, self.options)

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
            Where each mode has its own weights, these are their mean.
        """
        if hidden_states.ndim != 3 or hidden_states.shape[-1] != self.hidden_size:
            shape = tuple(hidden_states.shape)
            raise ValueError(f"hidden_states must have shape (batch, tokens, {self.hidden_size}), but has {shape}.")
        batch, length, _ = hidden_states.shape
        earlier = 0 if cache is None else cache.get_seq_length(layer_idx)
        if times is None:
            times = torch.arange(earlier, earlier + length, device=hidden_states.device).expand(batch, length)
        check_timing(times, key_mask, batch, self.num_heads, length)

        if self.q_proj is None or self.k_proj is None:
            projected = [self.v_proj(hidden_states)] * 3
        else:
            projected = [project(hidden_states) for project in (self.q_proj, self.k_proj, self.v_proj)]
        # Residuals are small differences of large terms, which half precision would lose.
        dtype = torch.promote_types(projected[0].dtype, torch.float32)
        query, key, value = (x.unflatten(-1, (self.num_heads, -1)).transpose(1, 2).to(dtype) for x in projected)
        if cache is not None:
            key, value, times, key_mask = cache.update(layer_idx, key, value, times, key_mask)
        pairs = Pairs(times, key_mask, self.causal, query.device).for_queries(slice(earlier, None))
        with full_precision(hidden_states.device):
            output, weights = self._attend(query, key, value, pairs, output_attentions)
        output = self.o_proj(output.transpose(1, 2).flatten(2).to(projected[0].dtype))
        return output, weights if output_attentions else None

    def _attend(
        self, query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, need_weights: bool
    ) -> tuple[Tensor, Tensor | None]:
        learned, backend = self.dynamics(query.dtype), "reference" if need_weights else "auto"
        match self.attention_type:
            case "rotary":
                return rotary_attention(query, key, value, pairs, learned["frequencies"], need_weights)
            case "kalman":
                return kalman_attention(value, pairs, need_weights=need_weights, **learned)
            case "separable":
                systems = key_and_value_dynamics(learned)
                return separable_attention(query, key, value, pairs, *systems, self.weighting, need_weights)
            case "radial_tangential":
                radial, tangential = as_dynamics(learned), as_dynamics(learned, prefix="tangential_")
                return radial_tangential_attention(
                    query, key, value, pairs, radial, tangential, learned["step"], self.weighting, backend=backend
                )
            case "radial_tangential_norm":
                return radial_tangential_norm_attention(
                    query, key, value, pairs, as_dynamics(learned), learned["step"], self.weighting, backend
                )
            case "isotropic" if not self.options:
                if need_weights:
                    return isotropic_attention(query, key, value, pairs, as_dynamics(learned), self.weighting)
                return dispatch_attention(query, key, value, pairs, as_dynamics(learned), self.weighting), None
        if need_weights:
            return self._tensor_attention(learned, pairs, query, key, value)
        cost = self.num_modes if self.attention_type == "tensor" else 1
        (output,) = attend_in_chunks(
            lambda *chunk: self._tensor_attention(learned, *chunk)[:1], pairs, query, key, value, cost=cost
        )
        return output, None

    def _tensor_attention(
        self, learned: dict[str, Tensor], pairs: Pairs, query: Tensor, key: Tensor, value: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The output and the weights. An isotropic head with options is a tensor head whose modes form one group."""
        transport = MeasuredTransport if "continuous_measurement" in self.options else Transport
        systems, shares = key_and_value_dynamics(learned), learned.get("precision_share")
        return tensor_attention(query, key, value, pairs, *systems, self.weighting, shares, transport)
