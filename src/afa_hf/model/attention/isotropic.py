"""Isotropic AFA: one decay rate and one noise level for all the modes of a head (sections 3.6 and 4.1)."""

from torch import Tensor

from .averages import Average, average_logits
from .dynamics import Dynamics, phases, rotate, unrotate
from .pairs import Pairs, Transport


def isotropic_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pairs: Pairs,
    dynamics: Dynamics,
    weighting: str,
    average: Average = Average.STATES,
) -> tuple[Tensor, Tensor]:
    """The output (B, heads, N, 2D), and the attention weights (B, heads, N, N). This is the backends' reference."""
    phase = phases(pairs.times, dynamics.frequencies, query.dtype)
    query_phase = phase[:, :, pairs.rows]
    key, value = (unrotate(pairs.keys_only(x), phase) for x in (key, value))
    transport = Transport(pairs, dynamics.decay, query.dtype)
    logits = average_logits(unrotate(query, query_phase), key, transport, dynamics, weighting, average)
    weights, value_weights = transport.weights(logits) if average is Average.STATES else 2 * (pairs.softmax(logits),)
    return rotate(value_weights @ value, query_phase), weights
