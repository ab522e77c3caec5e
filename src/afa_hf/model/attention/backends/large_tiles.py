"""Causal isotropic AFA for an accelerator, where launching an operation costs more than a small one takes to run.

Each tile runs the reference's equations for many queries at once, and is recomputed in the backward pass. All tiles
are planned in one transfer to the host. Fully decayed keys are merged into one term of the softmax, so a decaying head
takes linear time.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..dynamics import Dynamics, decay_horizon, phases, rotate, unrotate
from ..isotropic import isotropic_logits
from ..pairs import Pairs, Transport, key_cost, per_head


def large_tile_attention(
    query: Tensor, key: Tensor, value: Tensor, pairs: Pairs, dynamics: Dynamics, weighting: str, max_pairs: int
) -> Tensor:
    """The output (B, heads, N, 2D), from tiles of at most `max_pairs` pairs over all examples and heads."""
    phase = phases(pairs.times, dynamics.frequencies, query.dtype)
    query_phase = phase[:, :, pairs.rows]
    key, value = (unrotate(pairs.keys_only(x), phase) for x in (key, value))

    def attend_tile(first_key: int, rows: slice, queries: Tensor) -> Tensor:
        keys, tile = slice(first_key, rows.stop), pairs.for_queries(rows).without_tokens_before(first_key)
        transport = Transport(tile, dynamics.decay, query.dtype)
        logits = tile.mask(isotropic_logits(queries, key[:, :, keys], transport, dynamics.for_keys(keys), weighting))
        if first_key:
            num_decayed = pairs.is_key[..., :first_key].sum(-1).to(query.dtype)[..., None, None]
            merged = _decayed_key_logit(queries, dynamics, weighting) + num_decayed.log()
            weights = torch.cat([merged, logits], -1).softmax(-1)[..., 1:]
        else:
            weights = logits.softmax(-1)
        return (weights * transport.attenuation) @ value[:, :, keys] * tile.has_key

    tiles = list(_plan_tiles(pairs, dynamics.decay, max_pairs // query.shape[:2].numel()))
    queries = unrotate(query, query_phase).split([rows.stop - rows.start for _, rows in tiles], 2)
    outputs = [
        checkpoint(attend_tile, *tile, part, use_reentrant=False, preserve_rng_state=False)
        for tile, part in zip(tiles, queries, strict=True)
    ]
    return rotate(torch.cat(outputs, 2), query_phase)


def _plan_tiles(pairs: Pairs, decay: Tensor, pairs_per_head: int) -> Iterator[tuple[int, slice]]:
    """For each tile, the first key that has not fully decayed in every example and head, and the queries."""
    times = pairs.times.detach()
    # These bounds hold for times in any order.
    latest_key = times.masked_fill(~pairs.is_key.to(times.device), 0.0).cummax(-1).values
    earliest_query = times.flip(-1).cummin(-1).values.flip(-1)
    cutoff = earliest_query - decay_horizon(decay.detach())[:, None]
    num_decayed = torch.searchsorted(latest_key.expand_as(cutoff).contiguous(), cutoff).amin((0, 1)).tolist()

    start, length = pairs.rows.start, times.shape[-1]
    while start < length:
        earlier = max(0, start - num_decayed[start])
        # The most rows for which rows * (earlier + rows) <= pairs_per_head.
        stop = min(length, start + max(1, (math.isqrt(earlier**2 + 4 * pairs_per_head) - earlier) // 2))
        yield start - earlier, slice(start, stop)
        start = stop


def _decayed_key_logit(query: Tensor, dynamics: Dynamics, weighting: str) -> Tensor:
    """The logit (B, heads, N, 1) of any key with E = 0, for which V = sigma2 / (2 mu) + gamma2 and R2 = |q|^2."""
    variance = per_head(dynamics.process_var / (2 * dynamics.decay) + dynamics.query_var)
    return -per_head(dynamics.sharpness) * key_cost(variance, query.square().sum(-1, keepdim=True), dynamics, weighting)
