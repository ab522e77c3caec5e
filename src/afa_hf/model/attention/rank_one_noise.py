"""AFA with further noise along one direction that turns with the state (section B.6). A reference form.

Because the direction turns as the state does, the propagated covariance stays diagonal plus rank one, and has a closed
inverse. With equal variances for all modes, and each key's own direction, it is the radial-tangential covariance.

Shapes: N tokens, D complex modes. Vectors are real, (N, 2D), with real and imaginary parts interleaved.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .dynamics import noise_growth, rotate
from .matrix_precision import causal_lags, rank_one_update, robust_average


class RankOneSystem(NamedTuple):
    """As `Dynamics`, for one head. Each noise has the covariance diag(var) + along * u u^T.

    The direction u turns at `frequencies` and fades at `direction_decay`: at 0 it keeps its length, and at `decay` it
    moves as the state does. An `along` may be negative, so long as its covariance stays positive definite.
    """

    decay: Tensor  # ()
    frequencies: Tensor  # (D,)
    process_var: Tensor  # (D,)
    key_var: Tensor  # (D,)
    query_var: Tensor  # (D,)
    process_along: Tensor  # ()
    key_along: Tensor  # ()
    query_along: Tensor  # ()
    direction_decay: Tensor  # ()


def propagated_covariance(system: RankOneSystem, direction: Tensor, lags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Of a key less its query, `lags` (...) later, where u was `direction` (..., 2D) at the key's time.

    Returns `diagonal` (..., 2D), `along` (...) and `turned` (..., 2D), for diag(diagonal) + along turned turned^T.
    The last is `direction` turned to the query's time.
    """
    kept, direction_kept = (-2 * system.decay * lags).exp(), (-2 * system.direction_decay * lags).exp()
    growth = noise_growth(system.decay, lags)
    diagonal = system.process_var * growth[..., None] + system.key_var * kept[..., None] + system.query_var
    # The rotation cancels inside the integral, which leaves that of exp(-2 nu s - 2 mu (d - s)) from 0 to d.
    is_slower = system.direction_decay <= system.decay
    gap = torch.where(is_slower, system.decay - system.direction_decay, system.direction_decay - system.decay)
    growth = torch.where(is_slower, direction_kept, kept) * noise_growth(gap, lags)
    along = system.process_along * growth + system.key_along * kept + system.query_along * direction_kept
    return diagonal.repeat_interleave(2, -1), along, _turn(system, direction, lags)


def rank_one_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    times: Tensor,
    direction: Tensor,
    system: RankOneSystem,
    residual_scale: Tensor | float,
) -> Tensor:
    """The output (N, 2D) for tokens at `times` (N,) in order. `direction` (N, 2D) is u for each key, at its time."""
    lags = causal_lags(times)
    diagonal, along, turned = propagated_covariance(system, direction, lags)
    precision = rank_one_update((1 / diagonal).diag_embed(), turned, along)
    key, value = ((-system.decay * lags).exp()[..., None] * _turn(system, x, lags) for x in (key, value))
    return robust_average(value, key - query[:, None], precision, residual_scale)


def _turn(system: RankOneSystem, vectors: Tensor, lags: Tensor) -> Tensor:
    angles = lags[..., None] * system.frequencies
    return rotate(vectors, torch.stack([angles.cos(), angles.sin()], -1))
