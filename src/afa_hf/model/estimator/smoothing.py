"""Backward passes over the filter's track: the Rauch-Tung-Striebel smoother, and consistent paths (section B.3).

Shapes: B batch, T rows, N states, S samples.
"""

import torch
from torch import Tensor

from ..attention.prefix_scan import prefix_scan
from .kalman_filter import Belief, Track, discretised_dynamics, matvec, predict, unit_process_cov
from .polar_chart import from_chart, to_chart
from .state_space import System


def smooth_track(system: System, track: Track, lags: Tensor) -> Belief:
    """The belief at each row given all the readings, each with the weight that the filter gave it."""
    predicted, gains, conditional_cov = _backward_model(system, track, lags)
    filtered = track.posterior
    if not system.is_polar:
        return _smooth_by_scan(filtered, predicted, gains, conditional_cov)
    means, covs = [filtered.mean[:, -1]], [filtered.cov[:, -1]]
    for row in reversed(range(gains.shape[1])):
        mean, gain, rotation = _step_back(system, filtered.mean[:, row], predicted[:, row], gains[:, row], means[-1])
        assert rotation is not None
        means.append(mean)
        covs.append(rotation @ (conditional_cov[:, row] + gain @ covs[-1] @ gain.mT) @ rotation.mT)
    return Belief(torch.stack(means[::-1], 1), torch.stack(covs[::-1], 1))


def _smooth_by_scan(filtered: Belief, predicted: Tensor, gains: Tensor, conditional_cov: Tensor) -> Belief:
    """Each row's correction to the filter is an affine map of the next row's, plus noise. Such maps compose."""

    def compose(first: tuple[Tensor, ...], then: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        gain, offset, cov = then
        return gain @ first[0], gain @ first[1] + offset, gain @ first[2] @ gain.mT + cov

    offsets = gains @ (filtered.mean[:, 1:] - predicted)[..., None]
    last_cov = filtered.cov[:, -1:]
    last_row = (torch.zeros_like(last_cov), torch.zeros_like(last_cov[..., :1]), last_cov)
    maps = zip(last_row, (gains, offsets, conditional_cov), strict=True)
    _, corrections, covs = prefix_scan(
        compose, tuple(torch.cat([last, rows.flip(1)], 1)[:, None] for last, rows in maps)
    )
    return Belief(filtered.mean + corrections[:, 0, ..., 0].flip(1), covs[:, 0].flip(1))


def sample_track(system: System, track: Track, lags: Tensor, num_samples: int) -> Tensor:
    """States (S, B, T, N) from their joint distribution given all the readings."""
    predicted, gains, conditional_cov = _backward_model(system, track, lags)
    # These covariances may be singular, which rules out Cholesky.
    variances, axes = torch.linalg.eigh(torch.cat([conditional_cov, track.posterior.cov[:, -1:]], 1))
    draws = variances.clamp(min=0).sqrt() * torch.randn_like(variances.expand(num_samples, -1, -1, -1))
    noise = torch.einsum("btij,sbtj->sbti", axes, draws)

    states = [_displace(system, track.posterior.mean[:, -1], noise[:, :, -1])[0]]
    for row in reversed(range(gains.shape[1])):
        filtered = track.posterior.mean[:, row]
        states.append(_step_back(system, filtered, predicted[:, row], gains[:, row], states[-1], noise[:, :, row])[0])
    return torch.stack(states[::-1], 2)


def _backward_model(system: System, track: Track, lags: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each row but the last: its prediction of the next state, J, and its covariance once that state is known."""
    filtered = Belief(track.posterior.mean[:, :-1], track.posterior.cov[:, :-1])
    transition, process_cov, polar_growth = discretised_dynamics(system, lags[:, 1:])
    if track.noise:
        process_cov = track.noise.process_scale[:, 1:, None, None] * process_cov
    process_cov = process_cov + track.shift_var[:, 1:, None, None] * unit_process_cov(system)
    predicted = predict(system, filtered, transition, process_cov, polar_growth)
    # J = P F^T (P-)^-1. A mode that has died out leaves P- singular to rounding.
    ridge = 1e-14 * predicted.cov.diagonal(0, -2, -1) + 1e-20
    gains = torch.linalg.solve(predicted.cov + ridge.diag_embed(), transition @ filtered.cov).mT
    return predicted.mean, gains, filtered.cov - gains @ transition @ filtered.cov


def _step_back(
    system: System, filtered: Tensor, predicted: Tensor, gain: Tensor, next_state: Tensor, noise: Tensor | float = 0.0
) -> tuple[Tensor, Tensor, Tensor | None]:
    """x + J (next_state - F x) + noise; then its Jacobian by `next_state`, and the chart's rotation if there is one."""
    jacobian = gain
    if system.is_polar:
        next_state, into_chart = to_chart(next_state, predicted)
        jacobian = gain @ into_chart
    state, rotation = _displace(system, filtered, matvec(gain, next_state - predicted) + noise)
    return state, jacobian, rotation


def _displace(system: System, state: Tensor, change: Tensor) -> tuple[Tensor, Tensor | None]:
    return from_chart(state + change, state) if system.is_polar else (state + change, None)
