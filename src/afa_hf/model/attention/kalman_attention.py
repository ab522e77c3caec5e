"""A Kalman filter for each mode, in place of attention: the recurrent form without reweighting (appendix B.2).

    p = E^2 K + r g(d);  K <- p / (p + 1);  x <- F x + K (v_j - F x),  for a step d and r = sigma2 / eta2

The weights that this implies are K_j (1 - K_{j+1}) ... (1 - K_i).

The gains follow a Moebius map and the means an affine one. Both kinds of map compose, so two parallel scans run the
filter. Nothing is assumed about the state before the first key (a diffuse prior).
"""

import torch
from torch import Tensor

from .dynamics import noise_growth, phases, rotate, unrotate
from .key_order import latest_key_times
from .pairs import Pairs
from .prefix_scan import Maps, prefix_scan


def kalman_attention(
    value: Tensor, pairs: Pairs, decay: Tensor, frequencies: Tensor, noise_ratio: Tensor, need_weights: bool
) -> tuple[Tensor, Tensor | None]:
    """Filter the values (B, heads, N, 2D). A masked token gets the prediction from the keys before it.

    Args:
        decay, frequencies, noise_ratio: (heads, D). The last is the process variance over the variance of a reading.

    Returns:
        The filtered means (B, heads, N, 2D) and, if needed, the weights A (B, heads, N, N) for which they are
        sum_j A E v_j, averaged over the modes.
    """
    # The filter steps from key to key, so the time of any other token affects that token alone.
    latest = latest_key_times(pairs)
    step = latest.diff(prepend=latest[..., :1]).to(value)[..., None]  # (B, 1 or heads, N, 1)
    lag_since_key = (pairs.times - latest).clamp(min=0).to(value)[..., None]
    decay, noise_ratio = decay[:, None], noise_ratio[:, None]
    attenuation = (-decay * step).exp()  # (B, heads, N, D)
    gain = _gains(attenuation.square(), noise_ratio * noise_growth(decay, step), pairs.is_key[..., None])[..., None]

    # x_i = (1 - K_i) E_i x_{i-1} + K_i v_i, in the frame that rotates with each mode
    phase = phases(pairs.times, frequencies, value.dtype)
    readings = unrotate(pairs.keys_only(value), phase).unflatten(-1, (-1, 2))
    _, means = prefix_scan(_compose_affine, ((1 - gain) * attenuation[..., None], gain * readings))
    means = (means * (-decay * lag_since_key).exp()[..., None])[:, :, pairs.rows]
    output = rotate(means.flatten(-2), phase[:, :, pairs.rows])
    if not need_weights:
        return output, None

    # A_ij = K_j (1 - K_{j+1}) ... (1 - K_i) is the response, without the decay, to an impulse at j.
    impulses = torch.eye(value.shape[2], dtype=value.dtype, device=value.device)[:, None]
    _, weights = prefix_scan(_compose_affine, (1 - gain, gain * impulses))
    return output, weights[:, :, pairs.rows].mean(-2)


def _gains(attenuation_squared: Tensor, process_var: Tensor, is_key: Tensor) -> Tensor:
    """The Kalman gains K (B, heads, N, D), which are also the filtered variances in units of a reading's variance."""
    # K <- p / (p + 1) with p = E^2 K + process_var, as the map (a K + b) / (c K + 1). It is the identity between keys,
    # where E = 1 and process_var = 0, and the constant 1 at the first key.
    is_first = is_key & (is_key.cumsum(2) == 1)
    slope = (attenuation_squared / (1 + process_var)).masked_fill(is_first, 0.0)
    offset = (process_var / (1 + process_var)).masked_fill(is_first, 1.0)
    _, gain, _ = prefix_scan(_compose_moebius, (slope, offset, slope * is_key))
    return gain * is_key


def _compose_moebius(earlier: Maps, later: Maps) -> Maps:
    """Maps (a x + b) / (c x + 1). No coefficient is negative, so nothing cancels however long the record is."""
    (a1, b1, c1), (a2, b2, c2) = earlier, later
    scale = c2 * b1 + 1
    return (a2 * a1 + b2 * c1) / scale, (a2 * b1 + b2) / scale, (c2 * a1 + c1) / scale


def _compose_affine(earlier: Maps, later: Maps) -> Maps:
    """Maps a x + b."""
    (a1, b1), (a2, b2) = earlier, later
    return a2 * a1, a2 * b1 + b2
