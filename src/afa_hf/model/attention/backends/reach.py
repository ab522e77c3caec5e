"""How far away a key can still matter, where weights vanish with distance instead of levelling off.

That is so for keys from the future, and for past keys in the tangential average. At x decay times beyond the nearest
key, a weight is at most exp(tau (spread - 2 x)) of that key's, where `spread` bounds how much their costs can differ
otherwise. The backends skip keys once even the sum of all of them would be lost to rounding.
"""

import math

import torch
from torch import Tensor

from ..averages import Average, magnitude
from ..dynamics import Dynamics
from ..pairs import key_cost, per_head


@torch.no_grad()
def key_reach(
    query: Tensor, key: Tensor, is_key: Tensor, dynamics: Dynamics, weighting: str, average: Average
) -> Tensor:
    """The lag (heads,) past the nearest key at which keys can be skipped, perhaps infinite. `is_key` is (B, 1, N)."""

    def extremes(by_key: Tensor) -> Tensor:
        least = torch.where(is_key, by_key, torch.inf).amin((0, 2))
        return torch.stack([least, torch.where(is_key, by_key, 0.0).amax((0, 2))], -1)[:, None]  # (heads, 1, 2)

    key_length = extremes(magnitude(torch.linalg.vector_norm(key, dim=-1).square()))
    query_length = per_head(torch.linalg.vector_norm(query, dim=-1).amax((0, 2)))
    if average is Average.TANGENTIAL:
        query_length = query_length * key_length[..., 1:]

    # V lies between its value at lag 0 and its limit, to which one of the two readings' own noise is added.
    key_var = dynamics.key_var[:, None] if dynamics.key_var.ndim == 1 else dynamics.key_var
    at_lag_zero = extremes(key_var) + per_head(dynamics.query_var)
    limit = per_head(dynamics.process_var / (2 * dynamics.decay))
    variance = torch.cat([at_lag_zero[..., :1].minimum(limit), at_lag_zero[..., 1:] + limit], -1)
    highest = key_cost(variance, (query_length + key_length[..., 1:]).square(), dynamics, weighting).amax(-1, True)
    spread = highest - key_cost(variance[..., :1], torch.zeros_like(limit), dynamics, weighting)
    if average is Average.TANGENTIAL:
        spread = spread + 2 * key_length.log().diff()

    # A state from the future grows by exp(x) on its way back, so below tau = 1/2 none of them is negligible.
    rate = 2 * dynamics.sharpness - int(average is Average.STATES)
    digits = math.log(3 * key.shape[2] / torch.finfo(query.dtype).eps)
    reach = (digits + dynamics.sharpness * spread.flatten()) / (rate * dynamics.decay)
    return torch.where((rate > 0) & (reach > 0), reach, torch.inf)
