"""Each form of attention against its equations, written out pair by pair in complex float64."""

import cmath
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import softmax

from afa_hf import afa_attention
from afa_hf.model.attention.dynamics import noise_growth
from afa_hf.model.attention.pairs import Pairs, Transport
from afa_hf.model.attention.radial_tangential import radial_tangential_attention, radial_tangential_norm_attention
from afa_hf.model.attention.rotary import rotary_attention

DECAY = [0.0, 0.03, 5.0]
norm = np.linalg.norm


def carry(system, vector, lag):
    return np.array([cmath.exp(complex(-system.decay, omega) * lag) for omega in system.frequencies]) * vector


def variance(system, lag):
    """The variance of a key carried over `lag`, backwards in time if it is negative."""
    mu, fade = system.decay, math.exp(-system.decay * lag)
    built_up = abs(lag) if mu == 0 else abs(1 - fade**2) / (2 * mu)
    return system.process_var * built_up + system.key_var * fade**2 + system.query_var


def logit(system, var, residual, weighting):
    if weighting == "robust":
        return -system.sharpness * math.log(var + residual / system.residual_scale)
    return -system.sharpness * (math.log(var) + residual / (system.residual_scale * var))


def isotropic_row(systems, query, own, keys, weighting):
    (system,) = systems
    logits = [logit(system, variance(system, d), norm(query - carry(system, k, d)) ** 2, weighting) for d, k, _ in keys]
    return sum(a * carry(system, v, d) for a, (d, _, v) in zip(softmax(logits), keys, strict=True))


def heading(system, vector, lag):
    return np.exp(1j * np.array(system.frequencies) * lag) * vector / norm(vector)


def exact_row(systems, query, own, keys, weighting, step=0.7):
    radial, tangential = systems
    radial_logits, tangential_logits = [], []
    for d, k, _ in keys:
        size = math.exp(-radial.decay * d) * norm(k)
        radial_logits.append(logit(radial, variance(radial, d), (size - norm(query)) ** 2, weighting))
        chord = norm(heading(radial, k, d) - query / norm(query)) ** 2
        faded = size < 1e-100  # no direction is left to speak of
        tangential_logits.append(
            -np.inf if faded else logit(tangential, variance(tangential, d) / size**2, chord, weighting)
        )
    sizes = [math.exp(-radial.decay * d) * norm(v) for d, _, v in keys]
    magnitude = (1 - step) * norm(own) + step * softmax(radial_logits) @ sizes
    u = own / norm(own)
    mean = softmax(tangential_logits) @ np.array([heading(radial, v, d) for d, _, v in keys])
    s = step * (mean - u * np.vdot(u, mean).real)
    return magnitude * (math.cos(norm(s)) * u + np.sinc(norm(s) / math.pi) * s)


def norm_row(systems, query, own, keys, weighting, step=0.7):
    (system,) = systems
    residuals = [norm(query / norm(query) - carry(system, k / norm(k), d)) ** 2 for d, k, _ in keys]
    logits = [logit(system, variance(system, d), r, weighting) for (d, _, _), r in zip(keys, residuals, strict=True)]
    u = own / norm(own) + step * softmax(logits) @ np.array([heading(system, v, d) for d, _, v in keys])
    return norm(own) * u / norm(u)


def oracle(row, vectors, times, dynamics, mask, causal, weighting):
    query, key, value = (torch.view_as_complex(x.unflatten(-1, (-1, 2)).contiguous()).numpy() for x in vectors)
    output = np.zeros_like(query)
    for b, h, i in np.ndindex(query.shape[:3]):
        systems = [type(one)(*(field[h].tolist() for field in one)) for one in dynamics]
        visible = [j for j in range(query.shape[2]) if mask[b, j] and (j <= i or not causal)]
        keys = [((times[b, i] - times[b, j]).item(), key[b, h, j], value[b, h, j]) for j in visible]
        output[b, h, i] = row(systems, query[b, h, i], value[b, h, i], keys, weighting)
    return torch.view_as_real(torch.from_numpy(output)).flatten(-2)


def problem(gap, length=9):
    torch.manual_seed(0)
    steps = torch.rand(2, length, dtype=torch.float64)
    steps[0, length // 2] = gap
    mask = torch.ones(2, length, dtype=torch.bool)
    mask[0, 2] = mask[1, 5] = False
    return torch.randn(3, 2, len(DECAY), length, 6).double(), 1.7e9 + steps.cumsum(1), mask


def run_form(form, vectors, times, dynamics, mask, causal, weighting):
    dtype = vectors.dtype
    if form == "isotropic":
        options = {"key_mask": mask, "causal": causal, "weighting": weighting, "backend": "reference"}
        return afa_attention(*vectors, times, dynamics[0], **options)
    function = radial_tangential_attention if form == "exact" else radial_tangential_norm_attention
    dynamics = [type(one)(*(field.to(dtype) for field in one)) for one in dynamics]
    step = torch.full((len(DECAY),), 0.7, dtype=dtype)
    return function(*vectors, Pairs(times, mask, causal), *dynamics, step, weighting)[0]


def draw_systems(form, random_dynamics):
    first = random_dynamics(DECAY, 3)
    second = random_dynamics(DECAY, 3, frequencies=first.frequencies, sharpness=first.sharpness)
    return [first, second] if form == "exact" else [first]


ROWS = {"isotropic": isotropic_row, "exact": exact_row, "norm": norm_row}


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize("weighting", ["robust", "gaussian"])
@pytest.mark.parametrize(("causal", "gap"), [(True, 1e5), (False, 2.0)], ids=["causal", "both ways"])
def test_matches_the_equations_with_epoch_times(random_dynamics, form, weighting, causal, gap):
    vectors, times, mask = problem(gap)
    dynamics = draw_systems(form, random_dynamics)
    expected = oracle(ROWS[form], vectors, times, dynamics, mask, causal, weighting)
    for dtype, tolerance in ((torch.float64, 1e-8), (torch.float32, 1e-4)):
        output = run_form(form, vectors.to(dtype), times, dynamics, mask, causal, weighting)
        assert output.dtype == dtype
        torch.testing.assert_close(output.double(), expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("form", ROWS)
@pytest.mark.parametrize("causal", [True, False])
def test_gradients_match_finite_differences(random_dynamics, form, causal):
    vectors, times, mask = problem(gap=1.0, length=6)
    dynamics = draw_systems(form, random_dynamics)

    def run(vectors, *fields):
        systems = [type(dynamics[0])(*fields[start : start + 7]) for start in range(0, len(fields), 7)]
        return run_form(form, vectors, times, systems, mask, causal, "robust")

    inputs = [x.clone().requires_grad_() for x in (vectors, *(field for one in dynamics for field in one))]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


@pytest.mark.parametrize("form", ROWS)
def test_zero_vectors_and_a_huge_gap_give_finite_gradients(random_dynamics, form):
    vectors, times, mask = problem(gap=1e9)
    vectors[:, :, :, :3] = 0
    vectors = vectors.float().requires_grad_()
    mask[:, 0] = False
    dynamics = [one._replace(sharpness=one.sharpness + 1) for one in draw_systems(form, random_dynamics)]
    for causal in (True, False):
        output = run_form(form, vectors, times, dynamics, mask, causal, "robust")
        assert torch.autograd.grad(output.sum(), vectors)[0].isfinite().all()


@pytest.mark.parametrize("decay", [0.0, 1e-9, 1e-3, 0.7, 5.0])
def test_variance_solves_the_lyapunov_equation(random_dynamics, decay):
    dynamics = random_dynamics([decay], 1)
    mu, omega, sigma2, eta2, gamma2 = (field.item() for field in dynamics[:5])
    drift = np.array([[-mu, -omega], [omega, -mu]])

    def slope(_, flat):
        covariance = flat.reshape(2, 2)
        return (drift @ covariance + covariance @ drift.T + sigma2 * np.eye(2)).ravel()

    lags = np.array([0, 0.01, 0.5, 3.0])
    solution = solve_ivp(slope, (0, 3), (eta2 * np.eye(2)).ravel(), t_eval=lags, rtol=1e-11, atol=1e-13)
    transport = Transport(Pairs(torch.tensor(lags)[None], None, True), dynamics.decay, torch.float64)
    np.testing.assert_allclose(transport.variance(dynamics)[0, 0, :, 0], solution.y[0] + gamma2, rtol=1e-8)


@given(st.floats(0, 1e-6), st.floats(0.1, 10))
def test_noise_growth_keeps_its_gradient_as_decay_vanishes(decay, lag):
    decay = torch.tensor(decay, requires_grad=True)
    growth = noise_growth(decay, torch.tensor(lag))
    assert growth.item() == pytest.approx(lag, rel=1e-4)
    assert torch.autograd.grad(growth, decay)[0].item() == pytest.approx(-(lag**2), rel=1e-4)


def test_without_decay_or_process_noise_gaussian_weights_are_rope(random_dynamics):
    (query, key, value), times, _ = problem(gap=3.0)
    query, key = (torch.nn.functional.normalize(x, dim=-1) for x in (query, key))
    # The logit is then 2 tau <q, k> / (c V) plus a constant.
    fields = {"process_var": [0] * 3, "key_var": [0.5] * 3, "query_var": [0.5] * 3, "residual_scale": [2] * 3}
    dynamics = random_dynamics([0] * 3, 3, **fields)._replace(sharpness=torch.full((3,), 6**-0.5, dtype=torch.float64))
    turn = torch.exp(1j * dynamics.frequencies[:, None] * (times - times[:, :1])[:, None, :, None])

    def rope(x, turn):
        return torch.view_as_real(torch.view_as_complex(x.unflatten(-1, (-1, 2))) * turn).flatten(-2)

    def attend(value):
        rotated = rope(query, turn.conj()), rope(key, turn.conj())
        return torch.nn.functional.scaled_dot_product_attention(*rotated, value, is_causal=True)

    output = afa_attention(query, key, value, times, dynamics, weighting="gaussian")
    torch.testing.assert_close(output, rope(attend(rope(value, turn.conj())), turn))
    for need_weights in (False, True):
        control, _ = rotary_attention(query, key, value, Pairs(times, None, True), dynamics.frequencies, need_weights)
        torch.testing.assert_close(control, attend(value))
