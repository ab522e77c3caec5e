"""For the forms of attention that move through the keys in order of time."""

import torch
from torch import Tensor

from .pairs import Pairs


def latest_key_times(pairs: Pairs) -> Tensor:
    """The time of the latest key at or before each token, (B, 1 or heads, N) float64; 0 before the first key."""
    is_key = pairs.is_key.to(pairs.times.device)
    latest = pairs.times.masked_fill(~is_key, 0.0).cummax(-1).values
    has_data = not (torch.compiler.is_compiling() or torch.jit.is_tracing() or latest.is_meta)
    if has_data and (is_key & (pairs.times < latest)).any():
        raise ValueError(
            'The times of the keys decrease, which "kalman" and "separable" attention cannot follow. '
            "Sort the tokens by time."
        )
    return latest
