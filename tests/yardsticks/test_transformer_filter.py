from itertools import pairwise

import numpy as np

from afa_hf.training.simulators import OSCILLATOR
from benchmarks.yardsticks.kalman import kalman_estimates
from benchmarks.yardsticks.systems import in_steps
from benchmarks.yardsticks.transformer_filter import attend, steady_state_gain, transformer_filter


def test_the_attention_is_a_gaussian_kernel_smoother():
    updates = np.random.default_rng(0).normal(size=(3, 6, 2))
    kernel = np.exp(-0.7 * np.square(updates - updates[:, -1:]).sum(-1, keepdims=True))
    np.testing.assert_allclose(attend(updates, 0.7), (kernel * updates).sum(1) / kernel.sum(1))


def test_it_converges_to_the_kalman_filter_at_all_times_as_beta_grows():
    model, window = in_steps(OSCILLATOR), 8
    readings = OSCILLATOR.simulate(2, 700, np.random.default_rng(0)).readings
    kalman = kalman_estimates(model, readings)["predicted"]

    # Attention moves an estimate by at most (window - 1) max_d d exp(-beta d^2), and the closed loop sums these moves.
    closed_loop = model.transition - steady_state_gain(model) @ model.readout
    amplification = sum(np.linalg.norm(np.linalg.matrix_power(closed_loop, k), 2) for k in range(300))
    worst_gaps = []
    for beta in (1, 1e2, 1e4, 1e6):
        gaps = transformer_filter(model, readings, beta, window)["predicted"] - kalman
        worst_gaps.append(np.linalg.norm(gaps[:, 200:], axis=-1).max())  # once Kalman's own gain has settled
        assert worst_gaps[-1] < amplification * (window - 1) / np.sqrt(2 * np.e * beta)

    assert all(later < earlier / 5 for earlier, later in pairwise(worst_gaps))
    assert worst_gaps[0] > 0.5
    assert worst_gaps[-1] < 1e-3
