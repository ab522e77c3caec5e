"""The precision-weighted filter on a two-dimensional grid.

After Racioppo, "Attention as an Adaptive Filter" (arXiv 2509.04154), appendix B.5. Shapes: H rows, W columns, D modes.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from afa_hf.model.attention.dynamics import noise_growth
from afa_hf.model.attention.pairs import smallest_variance

__all__ = ["Axis", "grid_filter"]


class Axis(NamedTuple):
    """How the field changes along one direction, per cell. Each entry is a number, or (D,) to give each mode its own.

    Attributes:
        process_var: variance that the field gains; the larger, the less a distant neighbour counts.
        decay: the rate at which a reading decays, in both directions along the axis.
        frequency: angular frequency of the field's wave.
        noise_var: noise variance of a reading.
    """

    process_var: Tensor | float = 0.0
    decay: Tensor | float = 0.0
    frequency: Tensor | float = 0.0
    noise_var: Tensor | float = 1.0


def grid_filter(readings: Tensor, along: Axis, across: Axis, *, angle: Tensor | float = 0.0, radius: int = 2) -> Tensor:
    """Propagate each cell's neighbours to it along two axes, and average them by their precision.

    Args:
        readings: (..., H, W), or (..., D, H, W) if an axis has modes. Real or complex; NaN is missing.
        along, across: the dynamics in the direction `angle`, and a quarter turn further.
        angle: in radians, from the direction of increasing column towards that of increasing row.
        radius: the neighbourhood is a square of `2 * radius + 1` cells a side, cut off at the edges.

    Returns:
        The estimates, shaped like `readings` and NaN where no reading is near. Real readings give the real part.
    """
    if readings.ndim < 2 or radius < 0:
        raise ValueError(
            f"Give readings (..., rows, columns) and a radius >= 0, got {tuple(readings.shape)}, {radius}."
        )
    readings = readings.to(torch.promote_types(readings.dtype, torch.float32))
    # A kernel's entry for the neighbour at +1 propagates it by -1.
    offsets = torch.arange(radius, -radius - 1, -1, dtype=readings.real.dtype, device=readings.device)
    down, right = torch.meshgrid(offsets, offsets, indexing="ij")
    angle = torch.as_tensor(angle, dtype=offsets.dtype, device=offsets.device)
    transport_along, variance_along = _propagate(along, right * angle.cos() + down * angle.sin())
    transport_across, variance_across = _propagate(across, down * angle.cos() - right * angle.sin())
    precision = 1 / (variance_along * variance_across)
    kernel = precision * transport_along * transport_across
    modes = len(kernel)
    if modes > 1 and readings.shape[-3:-2] != (modes,):
        raise ValueError(f"readings must have shape (..., {modes} modes, rows, columns), got {tuple(readings.shape)}.")

    def convolve(field: Tensor, weights: Tensor) -> Tensor:
        images = field.reshape(-1, modes, *field.shape[-2:])
        return conv2d(images, weights.expand_as(kernel)[:, None], padding=radius, groups=modes).view(field.shape)

    missing = readings.isnan()
    total = convolve(readings.masked_fill(missing, 0.0), kernel if readings.is_complex() else kernel.real)
    total_precision = convolve((~missing).to(precision.dtype), precision)
    unknown = total_precision == 0
    return (total / total_precision.masked_fill(unknown, 1.0)).masked_fill(unknown, torch.nan)


def _propagate(axis: Axis, lag: Tensor) -> tuple[Tensor, Tensor]:
    """The factor that propagates a reading over the signed distances `lag`, and its variance then: (1 or D, ...)."""
    process_var, decay, frequency, noise_var = (
        torch.as_tensor(field, dtype=lag.dtype, device=lag.device).reshape(-1, 1, 1) for field in axis
    )
    if not ((process_var >= 0).all() and (decay >= 0).all() and (noise_var > 0).all()):
        raise ValueError(f"An axis needs process_var >= 0, decay >= 0 and noise_var > 0, got {axis}.")
    # E = exp(-mu |d|);  V = sigma2 g(|d|) + eta2 E^2
    attenuation = (-decay * lag.abs()).exp()
    variance = process_var * noise_growth(decay, lag.abs()) + noise_var * attenuation.square()
    return attenuation * (1j * frequency * lag).exp(), variance.clamp(min=smallest_variance(lag.dtype))
