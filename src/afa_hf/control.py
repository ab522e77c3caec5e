"""Open-loop waypoint control of the linear systems that AFA learns.

After Racioppo, "Attention as an Adaptive Filter" (arXiv 2509.04154), appendix B.4. Shapes: D modes, S times.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from afa_hf.model.attention.dynamics import noise_growth

__all__ = ["Plan", "steer"]


class Plan(NamedTuple):
    """The control to apply and the mean state that results, both complex (..., S, D)."""

    controls: Tensor
    states: Tensor


def steer(
    eigenvalues: Tensor,
    start: Tensor,
    waypoint: Tensor,
    horizon: float,
    times: Tensor,
    *,
    input_gain: Tensor | complex = 1.0,
    miss_cost: Tensor | float = math.inf,
) -> Plan:
    """Steer each mode of dx = (lambda x + b u) dt so as to minimise rho |x(T) - r|^2 + the integral of |u|^2.

    Args:
        eigenvalues: (D,) lambda, which is `-decay + 1j * frequencies`. Unstable modes are allowed.
        start, waypoint: (..., D) the state at time 0, and r, the one wanted at the horizon, in the eigenbasis.
        horizon: T.
        times: (S,) from 0 to T, at which to report the plan.
        input_gain: b, a number or (D,). A mode with b = 0 drifts freely.
        miss_cost: rho, a number or (D,). By default the waypoint is hit exactly.
    """
    if eigenvalues.ndim != 1 or not eigenvalues.shape == start.shape[-1:] == waypoint.shape[-1:]:
        shapes = ", ".join(str(tuple(x.shape)) for x in (eigenvalues, start, waypoint))
        raise ValueError(f"eigenvalues must have shape (modes,), and start and waypoint (..., modes), got {shapes}.")
    if not 0 < horizon < math.inf:
        raise ValueError(f"horizon must be positive and finite, got {horizon}.")
    if times.ndim != 1 or not ((times >= 0) & (times <= horizon)).all():
        raise ValueError(f"times must be a vector of times between 0 and the horizon ({horizon}).")
    eigenvalues = eigenvalues.to(torch.promote_types(eigenvalues.dtype, torch.complex64))
    decay = -eigenvalues.real
    gain = torch.as_tensor(input_gain, dtype=eigenvalues.dtype, device=decay.device)
    miss_cost = torch.as_tensor(miss_cost, dtype=decay.dtype, device=decay.device)
    if not (miss_cost > 0).all():
        raise ValueError(f"miss_cost must be positive, got {miss_cost.tolist()}.")
    times = times.to(decay.dtype)[:, None]

    def gramian(time: Tensor) -> Tensor:
        # G(t) = |b|^2 g(t): control spreads through a mode just as noise does.
        return gain.abs().square() * noise_growth(decay, time)

    # p(s) = exp(conj(lambda) (T - s)) (r - exp(lambda T) x0) / (1/rho + G(T))
    regularised_gramian = 1 / miss_cost + gramian(decay.new_tensor(horizon))
    uncontrolled_miss = waypoint - (eigenvalues * horizon).exp() * start
    terminal_costate = uncontrolled_miss / regularised_gramian.masked_fill(gain == 0, 1.0)
    costate = (eigenvalues.conj() * (horizon - times)).exp() * terminal_costate[..., None, :]
    # u(s) = conj(b) p(s);  x(s) = exp(lambda s) x0 + G(s) p(s)
    return Plan(gain.conj() * costate, (eigenvalues * times).exp() * start[..., None, :] + gramian(times) * costate)
