"""AFA with a whole precision matrix for each pair, which the reference forms share (thesis, sections 7.7 and 7.8).

These are written to be read and checked: one head, one sequence, causal, and memory N * N * M * M. No model uses them.
Shapes: N tokens, M real or complex numbers in a state. Pairwise tensors begin (N queries, N keys).
"""

import torch
from torch import Tensor


def causal_lags(times: Tensor) -> Tensor:
    """(N, N) from times (N,) in order. Later keys get the lag 0, which keeps their unused terms finite."""
    if (times.diff() < 0).any():
        raise ValueError("times must not decrease. Sort the tokens by time.")
    return (times[:, None] - times).clamp(min=0)


def apply(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


def rank_one_update(precision: Tensor, vector: Tensor, weight: Tensor | float) -> Tensor:
    """The inverse of `precision^-1 + weight * vector vector^H`, by the Sherman-Morrison formula."""
    projected = apply(precision, vector)
    factor = weight / (1 + weight * torch.linalg.vecdot(vector, projected).real)
    return precision - factor[..., None, None] * projected[..., :, None] * projected[..., None, :].conj()


def robust_average(
    values: Tensor, residuals: Tensor, precision: Tensor, residual_scale: Tensor | float, *, exact: bool = False
) -> Tensor:
    """Each query's estimate (N, M): the mean of the propagated `values` (N, N, M) under precisions (N, N, M, M).

    Having seen a residual r (N, N, M), an inverse-Wishart prior widens a key's covariance to V + r r^H / c. If `exact`,
    that is used as it stands, and only the precision along r falls. Otherwise it falls as much in every direction,
    which is AFA's robust weight.
    """
    if exact:
        precision = rank_one_update(precision, residuals, 1 / residual_scale)
    else:
        mahalanobis = torch.linalg.vecdot(residuals, apply(precision, residuals)).real
        precision = precision / (1 + mahalanobis / residual_scale)[..., None, None]
    is_earlier = torch.ones(values.shape[:2], dtype=torch.bool, device=values.device).tril()
    precision = precision * is_earlier[..., None, None]
    # x_i = (sum_j P_ij)^-1 sum_j P_ij v_ij
    return torch.linalg.solve(precision.sum(1), apply(precision, values).sum(1)[..., None])[..., 0]
