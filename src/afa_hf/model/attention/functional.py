"""`afa_attention`, and the choice of how to compute it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..native_library import has_cpu_memory
from ..precision import full_precision
from .averages import Average
from .backends.blockwise import blockwise_attention
from .backends.convolution import convolutional_attention, even_step
from .backends.fused import FORMS, fused_attention, load_kernel
from .backends.large_tiles import large_tile_attention
from .dynamics import Dynamics
from .isotropic import isotropic_attention
from .pairs import WEIGHTINGS, Pairs, is_accelerator, pair_budget

BACKENDS = ("auto", "reference", "blockwise")
# On a CPU and up to this many tokens, the reference's few large operations beat the plain tiles' many small ones.
MAX_REFERENCE_TOKENS = 96


def dispatch_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pairs: Pairs,
    dynamics: Dynamics,
    weighting: str,
    backend: str = "auto",
    average: Average = Average.STATES,
) -> Tensor:
    """An average of the values, from the first backend that applies. The arguments are checked and of one dtype."""
    is_planned = backend != "reference" and _has_data(query)
    is_whole_sequence = query.shape == key.shape and not pairs.times.requires_grad
    if is_planned and is_whole_sequence and weighting == "robust" and not is_accelerator(query.device):
        kernel = load_kernel(query) if (average, pairs.causal) in FORMS else None
        has_plain_tiles = pairs.causal and (backend == "blockwise" or query.shape[2] > MAX_REFERENCE_TOKENS)
        times = pairs.ordered_times() if kernel is not None or has_plain_tiles else None
        if times is not None and kernel is not None:
            return fused_attention(kernel, query, key, value, times, pairs.is_key, dynamics, average, pairs.causal)
        if times is not None:
            return blockwise_attention(query, key, value, times, pairs.is_key, dynamics, average)
    budget = pair_budget(query.device)
    if is_planned and query.shape[:3].numel() * key.shape[2] > budget:
        return large_tile_attention(query, key, value, pairs, dynamics, weighting, average, budget)
    may_convolve = is_planned and is_whole_sequence and average is Average.STATES and has_cpu_memory(query)
    if may_convolve and (step := even_step(pairs, dynamics)) is not None:
        return convolutional_attention(query, key, value, step, dynamics, weighting)
    return isotropic_attention(query, key, value, pairs, dynamics.for_keys(slice(key.shape[2])), weighting, average)[0]


def attend_in_chunks(
    form: Callable[..., tuple[Tensor, ...]], pairs: Pairs, query: Tensor, *by_key: Tensor, cost: int = 1
) -> tuple[Tensor, ...]:
    """Run any form of attention in memory linear in N: a few queries at a time, recomputed in the backward pass.

    `form(pairs, query, *by_key)` returns tensors whose axis 2 is the queries; it holds `cost` numbers for each pair.
    """
    if not _has_data(query):
        return form(pairs, query, *by_key)
    size = max(1, pair_budget(query.device) // max(1, cost * by_key[0].shape[:3].numel()))
    if size >= query.shape[2]:
        return form(pairs, query, *by_key)

    def run(start: int, chunk: Tensor) -> tuple[Tensor, ...]:
        part = pairs.for_queries(slice(start, start + chunk.shape[2]))
        return form(part, chunk, *(x[:, :, : part.times.shape[-1]] for x in by_key))

    chunks = enumerate(query.split(size, 2))
    results = [checkpoint(run, pairs.rows.start + index * size, chunk, use_reentrant=False) for index, chunk in chunks]
    return tuple(torch.cat(parts, 2) for parts in zip(*results, strict=True))


def _has_data(tensor: Tensor) -> bool:
    """Tiles are planned from the times and lengths, which a trace or the meta device does not have."""
    return not (torch.compiler.is_compiling() or torch.jit.is_tracing() or tensor.is_meta or tensor.numel() == 0)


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
    """Average the values, each propagated to the query's time and weighed by its uncertainty and its fit.

    Args:
        query, key, value: (B, heads, N, 2D), real and imaginary parts interleaved, not yet rotated.
        times: (B, N), or (B, heads, N) to give each head its own clock. Pass large timestamps as float64 or int64.
        dynamics: the system that each head assumes.
        key_mask: (B, N), true where a token may be attended to. A query that sees no key returns zeros.
        causal: let a query see only the keys that come no later than itself, in order and in time.
        backend: "reference" writes the equations out in memory quadratic in N, "blockwise" gives the same result in
            linear memory, and "auto" picks the faster.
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
    q, k, v, *fields = (x if x.dtype == dtype else x.to(dtype) for x in (query, key, value, *dynamics))
    dynamics = Dynamics(*fields)._replace(frequencies=dynamics.frequencies)
    with full_precision(query.device):
        pairs = Pairs(times, key_mask, causal, query.device)
        return dispatch_attention(q, k, v, pairs, dynamics, weighting, backend).to(query.dtype)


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
