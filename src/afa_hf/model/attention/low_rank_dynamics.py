"""AFA under diagonal-plus-low-rank dynamics, whose modes drive one another (thesis, section 7.5). A reference form.

Shapes: N tokens, D complex modes, R the rank. Tensors are complex, but for variances and times.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .matrix_precision import apply, causal_lags, robust_average


class LowRankSystem(NamedTuple):
    """dx = (diag(eigenvalues) - left right^H) x dt + dw. The variances are each mode's, as in `Dynamics`."""

    eigenvalues: Tensor  # (D,)
    left: Tensor  # (D, R) the thesis's p
    right: Tensor  # (D, R) its q
    process_var: Tensor  # (D,)
    key_var: Tensor  # (D,)
    query_var: Tensor  # (D,)

    @property
    def drift(self) -> Tensor:
        return self.eigenvalues.diag() - self.left @ self.right.mH


def propagate(system: LowRankSystem, lags: Tensor) -> tuple[Tensor, Tensor]:
    """F = exp(A d) and the covariance that the process noise builds up, each (..., D, D), for `lags` (...). Exact."""
    return _integrate(system.drift, system.process_var.diag(), lags)


def approximate_covariance(system: LowRankSystem, lags: Tensor) -> Tensor:
    """The thesis's idea for that covariance: leave out the rotation, and keep only the Hermitian part of A.

    It is exact if A is normal and the process noise the same for all modes. Otherwise its error is of the first order
    in the low-rank term, as is that of ignoring the term.
    """
    # V = Omega * integral of exp((A + A^H) s) ds
    drift = system.drift
    return system.process_var[:, None] * _integrate((drift + drift.mH) / 2, torch.eye(len(drift)), lags)[1]


def low_rank_attention(
    query: Tensor, key: Tensor, value: Tensor, times: Tensor, system: LowRankSystem, residual_scale: Tensor | float
) -> Tensor:
    """The output (N, D) for tokens (N, D) at `times` (N,) in order."""
    transition, process_cov = propagate(system, causal_lags(times))
    # V = process covariance + F (key noise) F^H + query noise
    cov = process_cov + (transition * system.key_var) @ transition.mH + system.query_var.diag()
    residuals = apply(transition, key) - query[:, None]
    return robust_average(apply(transition, value), residuals, torch.linalg.inv(cov), residual_scale)


def _integrate(drift: Tensor, noise_cov: Tensor, lags: Tensor) -> tuple[Tensor, Tensor]:
    """exp(A d), and the integral of exp(A s) Q exp(A^H s) from 0 to d."""
    # Van Loan's block matrix holds exp(-A d), which overflows. So it covers a short step, which is then doubled.
    longest = (torch.linalg.matrix_norm(drift) * lags.max()).item()
    doublings, size = math.ceil(math.log2(max(longest, 1))), len(drift)
    block = torch.cat([torch.cat([-drift, noise_cov.to(drift)], 1), torch.cat([0 * drift, drift.mH], 1)])
    exponential = torch.linalg.matrix_exp(block * lags[..., None, None] / 2**doublings)
    transition = exponential[..., size:, size:].mH
    cov = transition @ exponential[..., :size, size:]
    for _ in range(doublings):
        transition, cov = transition @ transition, cov + transition @ cov @ transition.mH
    return transition, cov
