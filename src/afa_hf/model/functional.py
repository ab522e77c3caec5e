"""`afa_attention`, and the choice of how to compute it."""

import torch
from torch import Tensor

from .dynamics import Dynamics
from .fused import fused_attention, kernel_applies
from .isotropic import isotropic_attention
from .pairs import WEIGHTINGS, Pairs

BACKENDS = ("auto", "reference")


def attend(
    query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, dynamics: Dynamics, weighting: str, backend: str = "auto"
) -> Tensor:
    """Isotropic AFA on checked arguments of one dtype."""
    if backend == "auto" and pairs.causal and weighting == "robust" and kernel_applies(query):
        times = pairs.ordered_times()
        if times is not None and not times.requires_grad:
            return fused_attention(query, key, value, times, pairs.is_key[:, 0], dynamics)[0]
    return isotropic_attention(query, key, value, pairs, dynamics, weighting)[0]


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
        output = attend(query.to(dtype), key.to(dtype), value.to(dtype), pairs, dynamics, weighting, backend)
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
