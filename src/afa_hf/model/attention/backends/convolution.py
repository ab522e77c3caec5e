"""The convolutional form of causal, isotropic AFA, for even times (section 3.3).

With even times, a key's decay and variance depend only on how many steps back it lies. So each is a kernel of N
numbers, which the whole batch shares as a Toeplitz matrix. The weights also depend on each pair's residual, so they
are no convolution themselves, and an FFT cannot apply them.
With gradients, its memory is quadratic in N.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..dynamics import Dynamics, decay_horizon, noise_growth, phases, rotate, unrotate
from ..pairs import Pairs, key_cost, per_head

# Queries are taken in blocks of about this many pairs, which fit the cache and skip most of the masked half.
BLOCK_PAIRS = 2**19


def even_step(pairs: Pairs, dynamics: Dynamics) -> float | None:
    """The one time between all tokens, or None if the convolutional form does not apply."""
    steps = pairs.times.diff()
    if not pairs.causal or dynamics.key_var.ndim > 1 or steps.numel() == 0 or not pairs.is_key.all():
        return None
    shortest, longest = steps.min().item(), steps.max().item()
    return longest if shortest > 0 and longest - shortest <= 1e-12 * longest else None


def toeplitz(kernel: Tensor, rows: slice) -> Tensor:
    """Some rows of the lower triangular matrix with `kernel[i - j]` at (i, j), as (heads, rows, rows.stop)."""
    padded = pad(kernel[:, : rows.stop], (rows.stop - rows.start - 1, 0), mode="replicate")
    return padded.unfold(-1, rows.stop, 1).flip(-1)


def convolutional_attention(
    query: Tensor, key: Tensor, value: Tensor, step: float, dynamics: Dynamics, weighting: str = "robust"
) -> Tensor:
    """Causal `afa_attention` for tokens (B, heads, N, 2D) that are `step` apart, with one `key_var` for each head."""
    batch, heads, length, _ = query.shape
    lags = step * torch.arange(length, dtype=torch.float64)
    phase = phases(lags[None, None], dynamics.frequencies, query.dtype)
    query, key, value = (unrotate(x, phase) for x in (query, key, value))
    query_norm, key_norm = query.square().sum(-1)[..., :, None], key.square().sum(-1)[..., None, :]

    # E and V at each lag, (heads, N). A key that has fully decayed gets E = 0, since denormal numbers are slow.
    decay, lags = dynamics.decay[:, None], lags.to(query.dtype)
    gains = (-decay * lags).exp() * (lags < decay_horizon(decay))
    variances = dynamics.process_var[:, None] * noise_growth(decay, lags)
    variances = variances + dynamics.key_var[:, None] * gains.square() + dynamics.query_var[:, None]

    outputs, size = [], max(16, BLOCK_PAIRS // (batch * heads * length))
    for start in range(0, length, size):
        rows, keys = slice(start, min(start + size, length)), slice(start + size)
        gain, variance = toeplitz(gains, rows), toeplitz(variances, rows)
        products = (2 * query[:, :, rows]) @ key[:, :, keys].mT
        squared_residual = (query_norm[:, :, rows] + gain * (gain * key_norm[..., keys] - products)).clamp(min=0)
        logits = -per_head(dynamics.sharpness) * key_cost(variance, squared_residual, dynamics, weighting)
        weights = (logits + torch.full_like(gain[0], -torch.inf).triu(start + 1)).softmax(-1)
        outputs.append((weights * gain) @ value[:, :, keys])
    return rotate(torch.cat(outputs, 2), phase)
