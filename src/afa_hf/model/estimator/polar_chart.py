"""Radial-tangential noise for the recurrent form, on one mode: states are (..., 2) and covariances (..., 2, 2).

A linear update that corrects the phase moves along a tangent, and so inflates the radius. Updates are therefore made in
a chart that unrolls the circle through an anchor into its tangent line, and the result is mapped back.
"""

import torch
from torch import Tensor

from .state_space import as_matrix


def polar_cov(state: Tensor, variances: Tensor) -> Tensor:
    """The covariance with `variances[0]` along `state` and `variances[1]` across it."""
    frame = as_matrix(_as_complex(state).sgn())
    return (frame * variances) @ frame.mT


def to_chart(state: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
    """`state` in the chart, and the rotation that takes its covariance there."""
    point, base = _as_complex(state), _as_complex(anchor)
    rotation = (base * point.conj()).sgn()
    in_chart = base.sgn() * torch.complex(point.abs(), -base.abs() * rotation.angle())
    return torch.view_as_real(in_chart), as_matrix(rotation + (rotation == 0))


def from_chart(in_chart: Tensor, anchor: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse of `to_chart`."""
    base = _as_complex(anchor)
    direction = base.sgn()
    radius, arc = torch.view_as_real(_as_complex(in_chart) * direction.conj()).unbind(-1)
    rotation = torch.exp(1j * (arc / base.abs().clamp(min=torch.finfo(in_chart.dtype).eps)))
    return torch.view_as_real(radius * direction * rotation), as_matrix(rotation)


def _as_complex(state: Tensor) -> Tensor:
    return torch.view_as_complex(state.contiguous())
