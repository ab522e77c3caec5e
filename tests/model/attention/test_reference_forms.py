"""The reference forms against SciPy's matrix exponential, numerical integration and dense solves, in float64."""

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec, solve_ivp
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov
from scipy.stats import invwishart

from afa_hf import Dynamics, afa_attention
from afa_hf.model.attention.low_rank_dynamics import (
    LowRankSystem,
    approximate_covariance,
    low_rank_attention,
    propagate,
)
from afa_hf.model.attention.matrix_precision import causal_lags, rank_one_update, robust_average
from afa_hf.model.attention.rank_one_noise import RankOneSystem, propagated_covariance, rank_one_attention

MODES, SCALE = 3, 2.5
TIMES = torch.tensor([0.0, 0.3, 0.3, 1.9], dtype=torch.float64)


def real(*values):
    return torch.tensor(values, dtype=torch.float64).squeeze()


def low_rank_system(rank=2):
    torch.manual_seed(0)
    decay, frequencies, *variances = 0.2 + torch.rand(5, MODES, dtype=torch.float64)
    left, right = 0.3 * torch.randn(2, MODES, rank, dtype=torch.complex128)
    return LowRankSystem(torch.complex(-decay, 3 * frequencies), left, right, *variances)


def rank_one_system(direction_decay=0.1):
    torch.manual_seed(0)
    frequencies, *variances = 0.5 + torch.rand(4, MODES, dtype=torch.float64)
    return RankOneSystem(real(0.4), frequencies, *variances, *real(1.3, -0.2, 0.7, direction_decay))


def dense_attention(query, key, value, pair):
    """Weighted least squares, where `pair(j, lag)` gives the transition and the covariance."""
    outputs = []
    for i in range(len(TIMES)):
        rows, targets = [], []
        for j in range(i + 1):
            transition, cov = pair(j, (TIMES[i] - TIMES[j]).item())
            whiten = np.linalg.inv(np.linalg.cholesky(cov))
            misfit = np.linalg.norm(whiten @ (transition @ key[j].numpy() - query[i].numpy())) ** 2
            rows.append(whiten / np.sqrt(1 + misfit / SCALE))
            targets.append(rows[-1] @ transition @ value[j].numpy())
        outputs.append(np.linalg.lstsq(np.concatenate(rows), np.concatenate(targets))[0])
    return np.array(outputs)


def lyapunov_equation(system, lag, start):
    """V' = A V + V A^H + Q, integrated numerically."""
    drift = np.diag(system.eigenvalues) - system.left.numpy() @ system.right.numpy().conj().T

    def slope(_, flat):
        cov = flat.reshape(MODES, MODES)
        return (drift @ cov + cov @ drift.conj().T + np.diag(system.process_var)).ravel()

    solution = solve_ivp(slope, (0, lag), start.astype(complex).ravel(), "DOP853", rtol=1e-11, atol=1e-13)
    return expm(drift * lag), solution.y[:, -1].reshape(MODES, MODES)


def integrated_rank_one(system, direction, lag):
    drift = block_diag(*([[0, -omega], [omega, 0]] for omega in system.frequencies.tolist()))

    def flow(decay, time):
        return expm((drift - decay.item() * np.eye(2 * MODES)) * time)

    def noise(variance, along, since):
        u, carry = flow(system.direction_decay, since) @ direction.numpy(), flow(system.decay, lag - since)
        return carry @ (np.diag(variance.numpy().repeat(2)) + along.item() * np.outer(u, u)) @ carry.T

    cov = quad_vec(lambda since: noise(system.process_var, system.process_along, since), 0, lag)[0]
    cov = cov + noise(system.key_var, system.key_along, 0) + noise(system.query_var, system.query_along, lag)
    return flow(system.decay, lag), cov


@pytest.mark.parametrize("rank", [1, 2])
def test_low_rank_attention_solves_the_least_squares_problem_of_the_integrated_system(rank):
    system, tokens = low_rank_system(rank), torch.randn(3, len(TIMES), MODES, dtype=torch.complex128)

    def pair(_, lag):
        transition, cov = lyapunov_equation(system, lag, np.diag(system.key_var))
        return transition, cov + np.diag(system.query_var)

    np.testing.assert_allclose(
        low_rank_attention(*tokens, TIMES, system, SCALE), dense_attention(*tokens, pair), atol=1e-9
    )


def test_low_rank_propagation_holds_at_a_very_long_lag_and_without_decay():
    system = low_rank_system()
    transition, cov = propagate(system, real(1e6))
    assert transition.abs().max() == 0
    np.testing.assert_allclose(
        cov, solve_continuous_lyapunov(system.drift, -system.process_var.diag() + 0j), atol=1e-10
    )
    lossless = system._replace(eigenvalues=1j * system.eigenvalues.imag, right=1j * system.left)
    for found, expected in zip(
        propagate(lossless, real(9.0)), lyapunov_equation(lossless, 9, np.zeros((3, 3))), strict=True
    ):
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_the_approximate_covariance_is_exact_for_normal_dynamics_and_else_wrong_in_the_first_order():
    def error(system):
        return (approximate_covariance(system, real(2.0)) - propagate(system, real(2.0))[1]).norm().item()

    system = low_rank_system()
    system = system._replace(right=system.left, process_var=real(0.7, 0.7, 0.7))
    assert error(system._replace(eigenvalues=system.eigenvalues.real + 2j)) < 1e-12
    small, smaller = (error(system._replace(right=share * system.left)) for share in (1e-2, 1e-3))
    assert small / smaller == pytest.approx(10, rel=0.02)


@pytest.mark.parametrize("direction_decay", [0.0, 0.4, 0.9])
def test_rank_one_attention_solves_the_least_squares_problem_of_the_integrated_system(direction_decay):
    system = rank_one_system(direction_decay)
    *tokens, direction = torch.randn(4, len(TIMES), 2 * MODES, dtype=torch.float64)
    direction = direction / direction.norm(dim=-1, keepdim=True)
    expected = dense_attention(*tokens, lambda j, lag: integrated_rank_one(system, direction[j], lag))
    np.testing.assert_allclose(rank_one_attention(*tokens, TIMES, direction, system, SCALE), expected, atol=1e-9)
    assert rank_one_attention(*tokens, 1e6 * TIMES, direction, system, SCALE).isfinite().all()


def test_with_equal_modes_the_rank_one_covariance_is_radial_and_tangential():
    radial, tangential, lag = real(2.0, 0.1, 0.6), real(0.5, 0.9, 0.3), 1.7
    variances = tangential[:, None].expand(-1, MODES)
    system = RankOneSystem(real(0.4), real(1, 2, 3), *variances, *(radial - tangential), real(0.0))
    diagonal, along, turned = propagated_covariance(system, real(0.6, 0, 0, 0.8, 0, 0), real(lag))
    cov, kept = diagonal.diag() + along * turned.outer(turned), np.exp(-0.8 * lag)
    radial_var, tangential_var = (x @ real((1 - kept) / 0.8, kept, 1) for x in (radial, tangential))
    torch.testing.assert_close(cov @ turned, radial_var * turned)
    torch.testing.assert_close(torch.linalg.eigvalsh(cov)[:-1], tangential_var.expand(5))


def test_without_their_extra_terms_both_forms_are_isotropic_attention():
    tokens, frequencies = torch.randn(3, len(TIMES), 2 * MODES, dtype=torch.float64), real(1, -2, 0.3)
    decay, *variances = fields = real(0.4, 0.5, 0.9, 0.3)
    dynamics = Dynamics(decay[None], frequencies[None], *fields[1:, None], real(SCALE)[None], real(1)[None])
    expected = afa_attention(*tokens[:, None, None], TIMES[None], dynamics, backend="reference")[0, 0]

    variances = [each.expand(MODES) for each in variances]
    system = RankOneSystem(decay, frequencies, *variances, *real(0, 0, 0, 0))
    torch.testing.assert_close(rank_one_attention(*tokens, TIMES, tokens[1], system, SCALE), expected)
    nothing = torch.zeros(MODES, 1, dtype=torch.complex128)
    system = LowRankSystem(1j * frequencies - decay, nothing, nothing, *variances)
    output = low_rank_attention(*torch.view_as_complex(tokens.unflatten(-1, (-1, 2))), TIMES, system, SCALE)
    torch.testing.assert_close(torch.view_as_real(output).flatten(-2), expected)


@pytest.mark.parametrize("direction_decay", [0.1, 0.4])
def test_rank_one_gradients_match_finite_differences(direction_decay):
    system, tokens = rank_one_system(direction_decay), 0.4 * torch.randn(4, len(TIMES), 2 * MODES, dtype=torch.float64)

    def output(tokens, scale, *fields):
        return rank_one_attention(*tokens[:3], TIMES, tokens[3], RankOneSystem(*fields), scale)

    inputs = [x.clone().requires_grad_() for x in (tokens, real(SCALE), *system)]
    assert torch.autograd.gradcheck(output, inputs, fast_mode=True)


def test_low_rank_gradients_match_finite_differences():
    system, tokens = low_rank_system(), torch.randn(3, len(TIMES), MODES, dtype=torch.complex128)

    def output(tokens, scale, *fields):
        return low_rank_attention(*tokens, TIMES, LowRankSystem(*fields), scale)

    inputs = [x.clone().requires_grad_() for x in (tokens, real(SCALE), *system)]
    assert torch.autograd.gradcheck(output, inputs, fast_mode=True)


def test_the_rank_one_update_is_the_inverse_wishart_posterior():
    """The oracle weighs draws from the prior by the likelihood of the residual."""
    scale, residual, dof = np.array([[2.0, 0.6], [0.6, 1.0]]), np.array([0.7, -0.4]), 6
    precisions = np.linalg.inv(invwishart(dof, scale, seed=0).rvs(40_000))
    likelihood = np.sqrt(np.linalg.det(precisions)) * np.exp(-residual @ precisions @ residual / 2)
    found = (dof + 1) * rank_one_update(torch.tensor(scale).inverse(), torch.tensor(residual), 1.0)
    np.testing.assert_allclose(found, np.average(precisions, 0, likelihood), rtol=0.03)


def test_the_exact_average_inverts_each_widened_covariance():
    torch.manual_seed(0)
    values, residuals = torch.randn(2, 4, 4, MODES, dtype=torch.complex128)
    roots = torch.randn(4, 4, MODES, 9, dtype=torch.complex128)
    cov = (roots @ roots.mH).numpy()
    widened = np.linalg.inv(cov + np.einsum("ijk,ijl->ijkl", residuals, residuals.numpy().conj()) / SCALE)
    found = robust_average(values, residuals, torch.tensor(np.linalg.inv(cov)), SCALE, exact=True)
    for i in range(4):
        total = np.einsum("jkl,jl->k", widened[i, : i + 1], values[i, : i + 1])
        np.testing.assert_allclose(found[i], np.linalg.solve(widened[i, : i + 1].sum(0), total))


def test_times_out_of_order_are_refused():
    with pytest.raises(ValueError, match="must not decrease"):
        causal_lags(TIMES.flip(0))
