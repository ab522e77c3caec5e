"""The reference's equations in tiles: for an accelerator, and for whatever the faster CPU backends do not cover.

On an accelerator, launching an operation costs more than a small one takes to run. So each tile holds many queries, and
all tiles are planned in one transfer to the host. A tile is recomputed in the backward pass. Fully decayed keys are
merged into one term of the softmax and keys out of reach are skipped, so a decaying head takes linear time.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...precision import as_float64
from ..averages import Average, average_logits
from ..dynamics import Dynamics, decay_horizon, phases, rotate, unrotate
from ..pairs import Pairs, Transport, key_cost, per_head
from .reach import key_reach


def large_tile_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pairs: Pairs,
    dynamics: Dynamics,
    weighting: str,
    average: Average,
    max_pairs: int,
) -> Tensor:
    """The output (B, heads, N, 2D), from tiles of at most `max_pairs` pairs over all examples and heads."""
    phase = phases(pairs.times, dynamics.frequencies, query.dtype)
    query_phase = phase[:, :, pairs.rows]
    key, value = (unrotate(pairs.keys_only(x), phase) for x in (key, value))
    firsts, stops = _keys_that_matter(query, key, pairs, dynamics, weighting, average)
    tiles = list(_plan_tiles(firsts, stops, pairs.rows.start, max_pairs // query.shape[:2].numel()))

    # Tiles join pieces, since the gradient of a slice would be as long as the whole sequence for every tile.
    cuts = sorted({0, key.shape[2], *(end for keys, _ in tiles for end in (keys.start, keys.stop))})
    pieces = torch.cat([key, value], -1).split([stop - start for start, stop in pairwise(cuts)], 2)
    counts = pairs.is_key.cumsum(-1)[..., None]
    if average is Average.DIRECTIONS:
        value_sums = torch.stack([piece.chunk(2, -1)[1].sum(2, keepdim=True) for piece in pieces]).cumsum(0).unbind()

    def attend_tile(keys: slice, rows: slice, queries: Tensor) -> Tensor:
        tile, first = pairs.window(keys, rows), bisect_left(cuts, keys.start)
        tile_keys, tile_values = torch.cat(pieces[first : bisect_left(cuts, keys.stop)], 2).chunk(2, -1)
        transport = Transport(tile, dynamics.decay, query.dtype)
        logits = tile.mask(average_logits(queries, tile_keys, transport, dynamics.for_keys(keys), weighting, average))
        merged_output: Tensor | float = 0.0
        if keys.start and average is not Average.TANGENTIAL:
            count = counts[:, :, keys.start - 1, None].to(query.dtype)
            merged = _decayed_key_logit(queries, dynamics, weighting) + count.log()
            merged, log_weights = torch.cat([merged, logits], -1).log_softmax(-1).tensor_split([1], -1)
            if average is Average.DIRECTIONS:
                merged_output = merged.exp() * (value_sums[first - 1] / count.clamp(min=1))
        else:
            log_weights = logits.log_softmax(-1)
        value_weights = transport.value_weights(log_weights) if average is Average.STATES else log_weights.exp()
        return value_weights @ tile_values * tile.has_key + merged_output

    queries = unrotate(query, query_phase).split([rows.stop - rows.start for _, rows in tiles], 2)
    outputs = [
        checkpoint(attend_tile, *tile, part, use_reentrant=False, preserve_rng_state=False)
        for tile, part in zip(tiles, queries, strict=True)
    ]
    return rotate(torch.cat(outputs, 2), query_phase)


def _keys_that_matter(
    query: Tensor, key: Tensor, pairs: Pairs, dynamics: Dynamics, weighting: str, average: Average
) -> list[list[int]]:
    """For each token, the first key that queries need from there on, and the end of those they need up to there.

    The bounds hold for every example and head, and for times in any order.
    """
    times, is_key = pairs.times.detach(), pairs.is_key.to(pairs.times.device)
    latest_key = times.masked_fill(~is_key, 0.0).cummax(-1).values
    is_tangential = average is Average.TANGENTIAL
    if is_tangential or not pairs.causal:
        reach = as_float64(key_reach(query, key, pairs.is_key, dynamics, weighting, average))[:, None]

    if is_tangential:  # from the latest key, if the query is sure to see it
        cutoff = _least_from_here(latest_key.masked_fill(latest_key > times.clamp(min=0), -torch.inf)) - reach
    else:
        cutoff = _least_from_here(times) - decay_horizon(dynamics.decay.detach())[:, None]
    firsts = torch.searchsorted(latest_key.expand_as(cutoff).contiguous(), cutoff).amin((0, 1))

    if pairs.causal:
        stops = torch.zeros_like(firsts)
    elif is_tangential:  # a direction from the future keeps its weight at any distance
        stops = torch.full_like(firsts, len(firsts))
    else:
        cutoff = times.cummax(-1).values.clamp(min=0) + reach
        next_key = _least_from_here(times.masked_fill(~is_key, torch.inf))
        stops = torch.searchsorted(next_key.expand_as(cutoff).contiguous(), cutoff).amax((0, 1))
    return torch.stack([firsts, stops]).tolist()


def _least_from_here(times: Tensor) -> Tensor:
    return times.flip(-1).cummin(-1).values.flip(-1)


def _plan_tiles(firsts: list[int], stops: list[int], start: int, pairs_per_head: int) -> Iterator[tuple[slice, slice]]:
    """The keys and the queries of each tile. The keys include the queries' own tokens."""

    def keys_for(stop: int) -> slice:
        return slice(min(start, firsts[start]), max(stop, stops[stop - 1]))

    def size(stop: int) -> int:
        return (stop - start) * (keys_for(stop).stop - keys_for(stop).start)

    while start < len(firsts):
        stop = start + max(1, bisect_right(range(start + 1, len(firsts) + 1), pairs_per_head, key=size))
        yield keys_for(stop), slice(start, stop)
        start = stop


def _decayed_key_logit(query: Tensor, dynamics: Dynamics, weighting: str) -> Tensor:
    """The logit (B, heads, N, 1) of any key with E = 0, for which V = sigma2 / (2 mu) + gamma2 and R2 = |q|^2."""
    variance = per_head(dynamics.process_var / (2 * dynamics.decay) + dynamics.query_var)
    return -per_head(dynamics.sharpness) * key_cost(variance, query.square().sum(-1, keepdim=True), dynamics, weighting)
