"""The scanned filter against statsmodels' Kalman filter."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from afa_hf.model.attention.kalman_attention import kalman_attention
from afa_hf.model.attention.pairs import Pairs
from afa_hf.model.attention.prefix_scan import prefix_scan

# Decay, frequencies and noise ratio, each for two heads of two modes.
SYSTEM = torch.tensor([[[0, 0.03], [0.5, 5]], [[0.7, 0], [-2, 0.1]], [[1e-4, 0.3], [2, 50]]]).double()


def library_filter(readings, times, decay, frequency, noise_ratio):
    """One mode, as a real system of two states that is discretised by matrix exponentials. NaN is missing."""
    steps = np.diff(times, append=times[-1])[:, None, None]
    transitions = expm(np.array([[-decay, -frequency], [frequency, -decay]]) * steps)
    added_variances = expm(np.array([[-2 * decay, noise_ratio], [0, 0]]) * steps)[:, 0, 1]
    model = KalmanFilter(2, 2, design=np.eye(2), obs_cov=np.eye(2), selection=np.eye(2), tolerance=0)
    model.bind(np.ascontiguousarray(readings))
    model["transition"] = transitions.transpose(1, 2, 0)
    model["state_cov"] = np.eye(2)[..., None] * added_variances
    model.initialize_diffuse()
    return model.filter().filtered_state.T


def problem(length):
    torch.manual_seed(length)
    steps = torch.rand(1, 2, length, dtype=torch.float64)
    steps[..., length // 3], steps[..., length // 2] = 0, 10
    mask = torch.rand(1, length) > 0.3
    mask[0, 0], mask[0, 1] = False, True
    values = torch.randn(1, 2, length, 4).double().masked_fill(~mask[:, None, :, None], torch.nan)
    return values, 1.7e9 + steps.cumsum(-1), mask


@pytest.mark.parametrize("length", [2, 7, 64, 3001])
def test_equals_a_library_kalman_filter(length):
    values, times, mask = problem(length)
    expected = torch.zeros_like(values)
    for head, mode in np.ndindex(2, 2):
        # The library starts at the first key, since a gap before it would wear its diffuse prior away.
        part = (0, head, slice(1, None), slice(2 * mode, 2 * mode + 2))
        means = library_filter(values[part].numpy(), times[0, head, 1:].numpy(), *SYSTEM[:, head, mode].tolist())
        expected[part] = torch.from_numpy(means)
    for dtype, tolerance in ((torch.float64, 1e-9), (torch.float32, 1e-5)):
        output, _ = kalman_attention(values.to(dtype), Pairs(times, mask, True), *SYSTEM.to(dtype), False)
        torch.testing.assert_close(output.double(), expected, atol=tolerance, rtol=0)


def test_the_weights_carry_the_values_to_the_output():
    values, times, mask = problem(11)
    values, system = values[..., :2].contiguous(), SYSTEM[..., :1]
    pairs = Pairs(times, mask, True).for_queries(slice(4, None))
    output, weights = kalman_attention(values, pairs, *system, True)
    transport = (torch.complex(-system[0], system[1])[..., None] * pairs.lags).exp()
    carried = (weights * transport) @ torch.view_as_complex(values.nan_to_num())[..., None]
    torch.testing.assert_close(torch.view_as_real(carried[..., 0]), output)
    torch.testing.assert_close(weights.sum(-1), torch.ones(1, 2, 7).double())


@given(st.integers(0, 40))
def test_the_scan_keeps_the_order_of_products(length):
    matrices = torch.randn(1, 1, length, 2, 2, dtype=torch.float64)
    (found,) = prefix_scan(lambda earlier, later: (later[0] @ earlier[0],), (matrices,))
    product = torch.eye(2, dtype=torch.float64)
    for index in range(length):
        product = matrices[0, 0, index] @ product
        torch.testing.assert_close(found[0, 0, index], product)
