"""Softmax attention with rotary positions at real times: the control that AFA is compared with."""

from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from .dynamics import phases, unrotate
from .pairs import Pairs


def rotary_attention(
    query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, frequencies: Tensor, need_weights: bool
) -> tuple[Tensor, Tensor | None]:
    """The output (B, heads, N, 2D) and, if needed, the weights (B, heads, N, N)."""
    phase = phases(pairs.times, frequencies, query.dtype)
    query, key = unrotate(query, phase[:, :, pairs.rows]), unrotate(pairs.keys_only(key), phase)
    value = pairs.keys_only(value)
    if not need_weights:
        return scaled_dot_product_attention(query, key, value, attn_mask=pairs.allowed), None
    weights = pairs.softmax(query @ key.mT * query.shape[-1] ** -0.5)
    return weights @ value, weights
