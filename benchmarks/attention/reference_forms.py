"""How far the thesis's approximations are from exact: the covariance of section 7.5, and the weight of 7.8."""

import torch
from torch import Tensor

from afa_hf.model.attention.low_rank_dynamics import LowRankSystem, approximate_covariance, propagate
from afa_hf.model.attention.matrix_precision import robust_average
from benchmarks.common import print_table

MODES, SYSTEMS = 4, 50


def printed_covariance(system: LowRankSystem, lag: Tensor) -> Tensor:
    """The last formula of section 7.5 as it stands, for p = q real."""
    rate, p, identity = system.eigenvalues.real, system.left[:, 0].real, torch.eye(MODES)
    inverse = (system.process_var / (-2 * rate)).diag() @ (identity - p.outer(rate * p) / (1 + rate @ p.square()))
    return inverse @ (identity - (-2 * rate * lag).exp().diag() @ (identity + 2 * p.outer(p) * lag))


def diagonal_covariance(system: LowRankSystem, lag: Tensor) -> Tensor:
    return propagate(system._replace(left=0 * system.left), lag)[1]


def covariance_errors(coupling: float, lag: Tensor) -> dict:
    """Median relative errors, for decays of 0.1 to 0.3, frequencies of -1 to 1 and |p|^2 = `coupling`."""
    torch.manual_seed(0)
    methods = {"as printed": printed_covariance, "repaired": approximate_covariance, "p ignored": diagonal_covariance}
    errors = []
    for _ in range(SYSTEMS):
        eigenvalues, p = torch.complex(-0.1 - 0.2 * torch.rand(MODES), 2 * torch.rand(MODES) - 1), torch.randn(MODES, 1)
        p = coupling**0.5 * p / p.norm() + 0j
        system = LowRankSystem(eigenvalues, p, p, *torch.ones(3, MODES))
        exact = propagate(system, lag)[1]
        errors.append([(method(system, lag) - exact).norm() / exact.norm() for method in methods.values()])
    medians = (100 * torch.tensor(errors).median(0).values).tolist()
    return {"|p|^2": coupling, "lag": lag.item()} | dict(zip(methods, medians, strict=True))


def averaging_errors(size: int, outlier_share: float) -> dict:
    """Squared errors for a constant state of zero, from 32 readings of variance 1, with the last as the first query."""
    torch.manual_seed(0)
    errors = []
    for _ in range(8 * SYSTEMS):
        readings = torch.randn(32, size) * torch.where(torch.rand(32, 1) < outlier_share, 10, 1)
        values, precision = readings.expand(32, -1, -1), 0.5 * torch.eye(size).expand(32, 32, -1, -1)
        for exact in (False, True):
            estimate = readings
            for _ in range(3):
                estimate = robust_average(values, values - estimate[:, None], precision, 1.0, exact=exact)
                errors.append(estimate[-1].square().mean())
    means = torch.tensor(errors).view(-1, 2, 3).mean(0)[:, [0, 2]].T.flatten().tolist()
    names = ("scalar, 1 pass", "exact, 1 pass", "scalar, 3 passes", "exact, 3 passes")
    return {"state size": size, "outliers": outlier_share} | dict(zip(names, means, strict=True))


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    print("Error of the covariance, in percent")
    print_table([covariance_errors(each, torch.tensor(lag)) for each in (0.01, 0.1) for lag in (0.1, 1.0, 10.0)])
    print("Squared error of the average")
    print_table([averaging_errors(size, share) for size in (2, 8) for share in (0.0, 0.1)])
