"""The linear stochastic system that a head assumes, and what it does to a reading over time.

Shapes: B batch, N tokens, D complex modes in a head. Section numbers refer to Racioppo, "Attention as an Adaptive
Filter" (arXiv 2509.04154).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..precision import as_float64


class Dynamics(NamedTuple):
    """One system per head, with eigenvalues `-decay + i * frequencies`, in the unit of the times.

    Attributes:
        decay: (heads,) the rate at which the state decays; zero or more.
        frequencies: (heads, D) angular frequency of each mode.
        process_var: (heads,) variance that the state gains per unit of time.
        key_var: (heads,) noise variance of a key, or (B, heads, N) to give each key its own.
        query_var: (heads,) noise variance of a query.
        residual_scale: (heads,) squared residual, in variances, at which a key starts to count as an outlier.
        sharpness: (heads,) inverse temperature of the softmax.
    """

    decay: Tensor
    frequencies: Tensor
    process_var: Tensor
    key_var: Tensor
    query_var: Tensor
    residual_scale: Tensor
    sharpness: Tensor

    def for_keys(self, keys: slice) -> "Dynamics":
        """The dynamics for a range of the keys, which differ only if each key has its own variance."""
        return self if self.key_var.ndim == 1 else self._replace(key_var=self.key_var[..., keys])


def noise_growth(decay: Tensor, lag: Tensor) -> Tensor:
    """Variance that unit process noise builds up over `lag`: g(d) = (1 - exp(-2 mu d)) / (2 mu)."""
    x = 2 * decay * lag
    # Near x = 0 the closed form's gradient cancels, so a series that is exact to rounding takes over.
    switch = 2 * torch.finfo(x.dtype).eps ** 0.25
    is_small = x.abs() < switch
    small, large = x.clamp(-switch, switch), x.masked_fill(is_small, 1.0)
    series = 1 + small * (-1 / 2 + small * (1 / 6 - small / 24))
    return lag * torch.where(is_small, series, torch.expm1(-large) / -large)


def decay_horizon(decay: Tensor) -> Tensor:
    """The lag after which a key has fully decayed in the precision of `decay`: 17 decay times in float32."""
    return -math.log(torch.finfo(decay.dtype).eps / 3) / as_float64(decay)


def phases(times: Tensor, frequencies: Tensor, dtype: torch.dtype) -> Tensor:
    """The cosine and sine of omega t, (B, heads, N, D, 2), from float64 times (B, 1 or heads, N)."""
    # Whole turns are subtracted in float64, so the remainder fits float32 however long the record is.
    turns = times[..., None] * (frequencies.to(times.device).to(times.dtype)[:, None] / (2 * math.pi))
    angles = 2 * math.pi * (turns - turns.detach().round()).to(dtype).to(frequencies.device)
    if torch.compiler.is_compiling() or angles.dtype not in (torch.float32, torch.float64):
        return torch.stack([angles.cos(), angles.sin()], -1)
    return torch.view_as_real(torch.complex(angles.cos(), angles.sin()))  # the same, but faster on a CPU


def rotate(vectors: Tensor, phase: Tensor) -> Tensor:
    """exp(i omega t) times vectors (..., 2D), whose real and imaginary parts are interleaved."""
    return _multiply_by_phase(vectors, phase, 1)


def unrotate(vectors: Tensor, phase: Tensor) -> Tensor:
    """exp(-i omega t) times vectors (..., 2D), which brings them all to time 0."""
    return _multiply_by_phase(vectors, phase, -1)


def _multiply_by_phase(vectors: Tensor, phase: Tensor, sign: int) -> Tensor:
    modes = vectors.unflatten(-1, (-1, 2))
    if torch.compiler.is_compiling():  # neither the compiler nor ONNX takes complex numbers
        (x, y), (cos, sin) = modes.unbind(-1), phase.unbind(-1)
        return torch.stack([x * cos - sign * y * sin, y * cos + sign * x * sin], -1).flatten(-2)
    rotation = torch.view_as_complex(phase)
    rotated = torch.view_as_complex(modes.contiguous()) * (rotation if sign > 0 else rotation.conj())
    return torch.view_as_real(rotated).flatten(-2)
