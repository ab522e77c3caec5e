"""Isotropic AFA: one decay rate and one noise level for all the modes of a head (sections 3.6 and 4.1)."""

import torch
from torch import Tensor

from .dynamics import Dynamics, phases, rotate
from .pairs import WEIGHTINGS, Pairs, Transport, surprise

BACKENDS = ("auto", "reference")


def isotropic_weights(
    query: Tensor, key: Tensor, transport: Transport, dynamics: Dynamics, weighting: str
) -> tuple[Tensor, Tensor]:
    """A and A * E, from queries and keys (B, heads, N, 2D) already rotated to a common time."""
    # R2 = |q|^2 + E^2 |k|^2 - 2 E Re<q, k>
    squared_residual = (
        transport.query_gain.square() * query.square().sum(-1)[..., :, None]
        + transport.key_gain.square() * key.square().sum(-1)[..., None, :]
        - transport.fade * ((2 * query) @ key.mT)
    ).clamp(min=0)
    misfit = surprise(transport.variance(dynamics), squared_residual, dynamics, weighting)
    return transport.weigh(misfit, dynamics.sharpness)


def isotropic_attention(
    query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, dynamics: Dynamics, weighting: str
) -> tuple[Tensor, Tensor]:
    """The output (B, heads, N, 2D) and the attention weights (B, heads, N, N)."""
    phase = phases(pairs.times, dynamics.frequencies, query.dtype)
    query, key, value = (rotate(x, phase.conj()) for x in (query, pairs.keys_only(key), pairs.keys_only(value)))
    transport = Transport(pairs, dynamics.decay, query.dtype)
    weights, carried = isotropic_weights(query, key, transport, dynamics, weighting)
    return rotate(carried @ value, phase), weights


def afa_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    times: Tensor,
    dynamics: Dynamics,
    *,
    key_mask: Tensor | None = None,
    causal: bool = True,
    backend: str = "auto",
    weighting: str = "robust",
) -> Tensor:
    """Average the values, each carried to the query's time and weighed by its uncertainty and its fit.

    Args:
        query, key, value: (B, heads, N, 2D), real and imaginary parts interleaved, not yet rotated.
        times: (B, N), or (B, heads, N) to give each head its own clock. Pass large timestamps as float64 or int64.
        dynamics: the system that each head assumes.
        key_mask: (B, N), true where a token may be attended to. A query that sees no key returns zeros.
        causal: let a query see only the keys that come no later than itself, in order and in time.
        backend: "reference", or "auto" for the fastest available.
        weighting: "robust" discounts outliers by a power law, "gaussian" by an exponential.

    Returns:
        (B, heads, N, 2D) in the dtype of `query`. Half precision is computed in float32.
    """
    if backend not in BACKENDS:
        raise ValueError(f"Unknown backend {backend!r}. Choose from {BACKENDS}.")
    if weighting not in WEIGHTINGS:
        raise ValueError(f"Unknown weighting {weighting!r}. Choose from {WEIGHTINGS}.")
    _check_shapes(query, key, value, dynamics)
    check_timing(times, key_mask, *query.shape[:3])
    dtype = torch.promote_types(query.dtype, torch.float32)
    dynamics = Dynamics(*(field.to(dtype) for field in dynamics))._replace(frequencies=dynamics.frequencies)
    with torch.autocast(query.device.type, enabled=False):
        pairs = Pairs(times, key_mask, causal)
        output, _ = isotropic_attention(query.to(dtype), key.to(dtype), value.to(dtype), pairs, dynamics, weighting)
    return output.to(query.dtype)


def check_timing(times: Tensor, key_mask: Tensor | None, batch: int, heads: int, length: int) -> None:
    if times.shape not in ((batch, length), (batch, heads, length)):
        raise ValueError(f"times must have shape {(batch, length)}, one per token, but has {tuple(times.shape)}.")
    if key_mask is not None and key_mask.shape != (batch, length):
        raise ValueError(f"key_mask must have shape {(batch, length)}, but has {tuple(key_mask.shape)}.")


def _check_shapes(query: Tensor, key: Tensor, value: Tensor, dynamics: Dynamics) -> None:
    if query.ndim != 4 or query.shape[-1] % 2 or not query.shape == key.shape == value.shape:
        shapes = ", ".join(str(tuple(x.shape)) for x in (query, key, value))
        raise ValueError(f"query, key and value must share one shape (batch, heads, tokens, 2 * modes), got {shapes}.")
    _, heads, _, width = query.shape
    for name, field in dynamics._asdict().items():
        expected = (heads, width // 2) if name == "frequencies" else (heads,)
        if field.shape != expected and not (name == "key_var" and field.shape == query.shape[:3]):
            raise ValueError(f"dynamics.{name} must have shape {expected}, but has {tuple(field.shape)}.")
