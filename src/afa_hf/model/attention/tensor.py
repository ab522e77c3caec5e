"""Tensor AFA: each mode has its own decay and noise, and so its own attention weights (section 3.1).

    w = 1 / (1 + sum_k |q_ik - F_k k_jk|^2 / (c V_k))
    A_k = softmax over j of tau log(w / V_k)
    out_ik = sum_j A_k F_k v_jk

With `summed_precision`, every 1 / V_k becomes sum_l s_l / V_l for learned positive s (thesis, section 3.7). With
`value_dynamics`, the keys' dynamics give w, and the values' dynamics give 1 / V and the F that carries the values.

Modes that share their decay and noise form a group: there are G = D groups when these are given as (heads, D), and
one when they are (heads,), which is isotropic AFA. Groups go on a leading axis, over which `Transport` broadcasts, so
pairwise tensors are (G, B, heads, N, N).
"""

import torch
from torch import Tensor

from .dynamics import Dynamics, phases, rotate, unrotate
from .pairs import Pairs, Transport, key_cost, smallest_variance

MODAL_FIELDS = ("decay", "process_var", "key_var", "query_var")


def tensor_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    pairs: Pairs,
    key_dynamics: Dynamics,
    value_dynamics: Dynamics,
    weighting: str,
    precision_share: Tensor | None = None,
    transport: type[Transport] = Transport,
) -> tuple[Tensor, Tensor]:
    """The output (B, heads, N, 2D), and the mean of the modes' weights (B, heads, N, N).

    Args:
        key_dynamics: judges how well a key fits a query. Its `residual_scale` and `sharpness` are the ones used.
        value_dynamics: propagates the values, and sets their prior weight. It may be the same object.
        precision_share: (heads, D) gives all modes one precision, this combination of theirs. Causal only.
    """
    keys = _ModeGroups(pairs, key_dynamics, query.dtype, precision_share, transport)
    shared = value_dynamics is key_dynamics
    values = keys if shared else _ModeGroups(pairs, value_dynamics, query.dtype, precision_share, transport)
    query, key = keys.split(query, pairs.rows), keys.split(pairs.keys_only(key))

    # |r_k|^2 = |q_k|^2 + E_k^2 |k_k|^2 - 2 E_k Re<q_k, k_k>
    squared_residual = (
        keys.transport.query_gain.square() * query.square().sum(-1)[..., :, None]
        + keys.transport.key_gain.square() * key.square().sum(-1)[..., None, :]
        - keys.transport.attenuation * ((2 * query) @ key.mT)
    ).clamp(min=0)
    # logit_k = -tau (log V_k + log(1 + sum_l |r_l|^2 / (c V_l)))
    cost = mahalanobis_cost((squared_residual / keys.variance).sum(0), key_dynamics, weighting)
    logits = values.transport.logits(values.variance.log() + cost, key_dynamics.sharpness)
    weights, value_weights = values.transport.weights(logits)
    return values.join(value_weights @ values.split(pairs.keys_only(value)), pairs.rows), weights.mean(0)


def mahalanobis_cost(mahalanobis: Tensor, dynamics: Dynamics, weighting: str) -> Tensor:
    """The `key_cost` of a squared residual M that is already divided by its variance: log(1 + M/c), or M/c."""
    return key_cost(mahalanobis.new_ones(()), mahalanobis, dynamics, weighting)


class _ModeGroups:
    """One system, group by group: its transport, the variance of each pair, and its rotating frame."""

    def __init__(
        self, pairs: Pairs, dynamics: Dynamics, dtype: torch.dtype, share: Tensor | None, transport: type[Transport]
    ) -> None:
        dynamics = dynamics._replace(**{name: _groups_first(getattr(dynamics, name)) for name in MODAL_FIELDS})
        self.num_groups = len(dynamics.decay)
        self.phase = phases(pairs.times, dynamics.frequencies, dtype)
        self.transport = transport(pairs, dynamics.decay, dtype)
        self.variance = self.transport.variance(dynamics).clamp(min=smallest_variance(dtype))
        if share is not None:
            self.variance = 1 / (_groups_first(share)[..., None] / self.variance).sum(0, keepdim=True)

    def split(self, vectors: Tensor, rows: slice = slice(None)) -> Tensor:
        """From (B, heads, N, 2D), each at its own time, to (G, B, heads, N, 2D / G) at time 0."""
        return unrotate(vectors, self.phase[:, :, rows]).unflatten(-1, (self.num_groups, -1)).movedim(-2, 0)

    def join(self, groups: Tensor, rows: slice) -> Tensor:
        return rotate(groups.movedim(0, -2).flatten(-2), self.phase[:, :, rows])


def _groups_first(parameter: Tensor) -> Tensor:
    """From (heads, G) or (heads,) to (G, 1, heads, 1), which `per_head` spreads over pairs."""
    return parameter.reshape(len(parameter), -1).T[:, None, :, None]
