"""Tensor and separable attention and their options, against pair-by-pair sums whose variances come from an ODE."""

import functools

import numpy as np
import pytest
import torch
from huggingface_hub.errors import StrictDataclassError
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import softmax

from afa_hf import AFAAttention, AFAConfig, AFAForTimeSeriesPrediction, Dynamics
from afa_hf.model.attention.cache import AFACache
from afa_hf.model.attention.continuous import measured_growth
from afa_hf.model.attention.dynamics import noise_growth
from afa_hf.model.attention.learned_dynamics import key_and_value_dynamics
from afa_hf.model.attention.separable import precision_terms

HEADS, MODES = 2, 3
WIDTH = 2 * HEADS * MODES
FORMS = [
    "tensor",
    "tensor value_dynamics",
    "tensor summed_precision",
    "tensor value_dynamics summed_precision continuous_measurement",
    "tensor continuous_measurement",
    "isotropic value_dynamics",
    "isotropic continuous_measurement",
    "separable",
    "separable value_dynamics",
]


def settings(form):
    attention_type, *options = form.split()
    return {"attention_type": attention_type} | dict.fromkeys(options, True)


def random_layer(form, **more):
    torch.manual_seed(0)
    layer = AFAAttention(WIDTH, HEADS, **settings(form), **more).requires_grad_(False)
    for parameter in layer.dynamics.parameters():
        parameter += 0.7 * torch.randn_like(parameter)
    return layer.double()


def tokens(length, gap):
    """Each head has its own clock, the first token sees no key, and two tokens share a time."""
    torch.manual_seed(1)
    steps = 3 * torch.rand(2, HEADS, length, dtype=torch.float64)
    steps[0, :, length // 2], steps[1, :, 4] = gap, 0
    mask = torch.ones(2, length, dtype=torch.bool)
    mask[0, [2, length // 2]] = mask[1, 0] = False
    return torch.randn(2, length, WIDTH).double(), 1.7e9 + steps.cumsum(-1), mask


@functools.cache
def built_up(mu, sigma2, eta2, is_measured):
    """The variance that process noise adds over a lag, by integrating the Lyapunov or the Riccati equation."""

    def slope(_, v):
        return sigma2 - 2 * mu * v - is_measured * v**2 / eta2

    return solve_ivp(slope, (0, 2e5), [0.0], "LSODA", dense_output=True, rtol=1e-10, atol=1e-12).sol


def system_at(layer, dynamics, head, lags):
    """The transport and the precision of each mode over `lags`, both (keys, modes)."""
    mu, omega, sigma2, eta2, gamma2 = (np.broadcast_to(field[head].numpy(), MODES) for field in dynamics[:5])
    transport = np.exp((-mu + 1j * omega) * lags[:, None])
    is_measured = "continuous_measurement" in layer.options
    added = np.stack([built_up(*mode, is_measured)(abs(lags))[0] for mode in zip(mu, sigma2, eta2, strict=True)], 1)
    gain = abs(transport) ** 2
    precision = 1 / (added * np.maximum(gain, 1) + eta2 * gain + gamma2)
    if "summed_precision" in layer.options:
        precision = (precision @ layer.dynamics.log_precision_share[head].exp().numpy())[:, None].repeat(MODES, 1)
    if layer.attention_type == "separable":
        a, b = eta2 - sigma2 / (2 * mu), gamma2 + sigma2 / (2 * mu)
        precision = 1 / b + (1 / (a + b) - 1 / b) * np.exp(-2 * mu * b / (a + b) * lags[:, None])
    return transport, precision


def oracle(layer, hidden, times, mask):
    batch, length, _ = hidden.shape
    q, k, v = (
        project(hidden).numpy().view(complex).reshape(batch, length, HEADS, MODES)
        for project in (layer.q_proj, layer.k_proj, layer.v_proj)
    )
    systems = key_and_value_dynamics(layer.dynamics(torch.float64))
    output, weights = np.zeros_like(v), np.zeros((batch, HEADS, length, length))
    for b, i, h in np.ndindex(batch, length, HEADS):
        seen = [j for j in range(length) if mask[b, j] and (j <= i or not layer.causal)]
        if not seen:
            continue
        lags = (times[b, h, i] - times[b, h, seen]).numpy()
        (carry_key, key_precision), (carry_value, precision) = (system_at(layer, x, h, lags) for x in systems)
        c, tau = systems[0].residual_scale[h].item(), systems[0].sharpness[h].item()
        distance = (key_precision * abs(q[b, i, h] - carry_key * k[b, seen, h]) ** 2).sum(1, keepdims=True) / c
        misfit = np.log1p(distance) if layer.weighting == "robust" else distance
        sharpened = precision.mean(1, keepdims=True) if layer.attention_type == "separable" else precision
        by_mode = softmax(tau * (np.log(sharpened) - misfit) + np.log(precision / sharpened), axis=0)
        output[b, i, h], weights[b, h, i, seen] = (by_mode * carry_value * v[b, seen, h]).sum(0), by_mode.mean(1)
    return layer.o_proj(torch.from_numpy(output.view(float)).flatten(2)), torch.from_numpy(weights)


@pytest.mark.parametrize(
    ("form", "more"),
    [(form, {}) for form in FORMS]
    + [(form, {"weighting": "gaussian"}) for form in ("tensor", "separable")]
    + [(form, {"causal": False}) for form in ("tensor value_dynamics", "isotropic continuous_measurement")],
    ids=str,
)
def test_matches_the_equations(form, more):
    layer = random_layer(form, **more)
    hidden, times, mask = tokens(19, gap=1e5 if layer.causal else 2.0)
    expected = oracle(layer, hidden, times, mask)
    for dtype, tolerance in ((torch.float64, 1e-6), (torch.float32, 1e-4)):
        output, weights = layer.to(dtype)(hidden.to(dtype), times, mask, output_attentions=True)
        torch.testing.assert_close((output.double(), weights.double()), expected, atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize("form", FORMS)
def test_chunks_a_cache_and_padding_change_nothing(form, monkeypatch):
    layer, (hidden, times, mask) = random_layer(form), tokens(19, gap=1e5)
    expected, _ = layer(hidden, times, mask, output_attentions=True)
    monkeypatch.setattr("afa_hf.model.attention.pairs.CPU_PAIRS", 500)
    hidden[~mask], times[0, :, 2], times[1, :, 0] = torch.nan, 1e18, torch.nan
    cache = AFACache()
    parts = (slice(5), slice(5, 6), slice(6, None))
    streamed = [layer(hidden[:, rows], times[..., rows], mask[:, rows], cache=cache)[0] for rows in parts]
    torch.testing.assert_close(torch.cat(streamed, 1)[mask], expected[mask])


@pytest.mark.parametrize("form", [FORMS[3], "separable value_dynamics", "kalman"])
def test_gradients_match_finite_differences(form):
    layer, (hidden, times, mask) = random_layer(form), tokens(10, gap=30.0)
    learned = {f"dynamics.{name}": x.clone().requires_grad_() for name, x in layer.dynamics.named_parameters()}

    def run(hidden, *values):
        return torch.func.functional_call(layer, dict(zip(learned, values, strict=True)), (hidden, times, mask))[0]

    assert torch.autograd.gradcheck(run, (hidden.requires_grad_(), *learned.values()), fast_mode=True)


@pytest.mark.parametrize("form", [*FORMS, "kalman"])
@pytest.mark.parametrize("log_decay", [-40.0, 3.0])
def test_extreme_decay_over_a_huge_gap_stays_finite(form, log_decay):
    layer, (hidden, times, mask) = random_layer(form).float(), tokens(19, gap=1e9)
    for name, parameter in layer.named_parameters():
        if name.endswith("decay"):
            parameter.fill_(log_decay)
    output, _ = layer.requires_grad_()(hidden.float(), times, mask)
    assert all(x.isfinite().all() for x in (output, *torch.autograd.grad(output.sum(), list(layer.parameters()))))


@pytest.mark.parametrize("form", ["tensor", "tensor summed_precision", "isotropic value_dynamics"])
def test_modes_that_are_alike_give_isotropic_attention(form):
    hidden, times, mask = tokens(12, gap=50.0)

    def untrained(form):
        torch.manual_seed(0)
        return AFAAttention(WIDTH, HEADS, **settings(form))(hidden.float(), times, mask, output_attentions=True)

    torch.testing.assert_close(untrained(form), untrained("isotropic"))


@pytest.mark.parametrize("form", [FORMS[3], "isotropic value_dynamics continuous_measurement", FORMS[-1]])
def test_a_forecaster_learns_and_keeps_its_options(random_model, tmp_path, form):
    model, values = random_model(**settings(form)), torch.randn(2, 46, 1)
    model(values[:, :40], future_values=values[:, 40:]).loss.backward()
    assert [name for name, parameter in model.named_parameters() if not parameter.grad.any()] == []
    model.save_pretrained(tmp_path)
    loaded = AFAForTimeSeriesPrediction.from_pretrained(tmp_path)
    assert loaded.model.layers[0].attention.options == tuple(form.split()[1:])
    assert torch.equal(loaded(values).quantiles, model(values).quantiles)


positive = st.floats(1e-2, 10)


@given(positive, positive, positive, positive)
def test_the_separable_precision_touches_the_true_one_from_below(mu, sigma2, eta2, gamma2):
    dynamics = Dynamics(*torch.tensor([mu, 0, sigma2, eta2, gamma2, 1, 1], dtype=torch.float64))
    lags = torch.tensor([0, 0.01, 0.3, 2, 40, 1e7], dtype=torch.float64, requires_grad=True)
    amplitudes, rates = precision_terms(dynamics)
    found = (amplitudes * (-rates * lags[:, None]).exp()).sum(1)
    true = 1 / (sigma2 * -(-2 * mu * lags).expm1() / (2 * mu) + eta2 * (-2 * mu * lags).exp() + gamma2)
    torch.testing.assert_close(found[[0, -1]], true[[0, -1]])
    torch.testing.assert_close(*(torch.autograd.grad(x[0], lags) for x in (found, true)))
    assert (found <= true * (1 + 1e-12)).all()


@given(st.just(0.0) | positive, positive)
def test_measurement_lowers_the_variance_and_no_measurement_does_not(mu, noise_ratio):
    decay, lags = torch.tensor(mu, dtype=torch.float64), torch.tensor([1e-3, 0.5, 7, 1e4], dtype=torch.float64)
    assert (measured_growth(decay, torch.tensor(noise_ratio), lags) < noise_growth(decay, lags)).all()
    torch.testing.assert_close(measured_growth(decay, torch.tensor(0.0), lags), noise_growth(decay, lags))


@pytest.mark.parametrize(
    ("form", "more", "message"),
    [
        ("isotropic summed_precision", {}, "summed_precision does not apply to 'isotropic'"),
        ("separable continuous_measurement", {}, "continuous_measurement does not apply"),
        ("kalman value_dynamics", {}, "value_dynamics does not apply"),
        ("kalman", {"weighting": "gaussian"}, "does not weigh keys"),
        ("kalman", {"causal": False}, "only looks back"),
        ("separable", {"causal": False}, "only looks back"),
        ("tensor summed_precision", {"causal": False}, "only looks back"),
    ],
)
def test_senseless_combinations_are_refused(form, more, message):
    with pytest.raises(ValueError, match=message):
        AFAAttention(WIDTH, HEADS, **settings(form), **more)
    if "causal" not in more:
        with pytest.raises(StrictDataclassError, match=message):
            AFAConfig(**settings(form), **more)


@pytest.mark.parametrize("form", ["separable", "kalman"])
def test_keys_out_of_order_are_refused(form):
    with pytest.raises(ValueError, match="Sort the tokens"):
        random_layer(form)(torch.ones(1, 3, WIDTH).double(), torch.tensor([[0.0, 2, 1]]))
