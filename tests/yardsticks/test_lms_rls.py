from functools import partial

import numpy as np
import torch
from scipy.linalg import toeplitz
from scipy.signal import lfilter

from benchmarks.yardsticks.lms_rls import RIDGE, best_predictor, lms, rls

TAPS = 3
RECORD = lfilter([1], [1, -1.2, 0.6], np.random.default_rng(0).normal(size=3000))
READINGS = RECORD[None, :, None]
EARLIER = toeplitz(np.r_[0, RECORD[:-1]], np.zeros(TAPS))  # row t holds the readings before t


def test_rls_solves_weighted_least_squares_at_each_step_and_does_not_drift():
    forgetting = 0.97
    predicted = rls(READINGS, TAPS, forgetting)["predicted"][0, :, 0]
    for row in (2, 5, 50, 2999):
        weighted = EARLIER[:row].T * forgetting ** np.arange(row)[::-1]
        normal_matrix = weighted @ EARLIER[:row] + RIDGE * forgetting**row * np.eye(TAPS)
        weights = np.linalg.solve(normal_matrix, weighted @ RECORD[:row])
        np.testing.assert_allclose(predicted[row], EARLIER[row] @ weights, rtol=1e-9)


def test_lms_is_stochastic_gradient_descent_on_the_squared_error():
    weights, expected = torch.zeros(TAPS, dtype=torch.float64), []
    for inputs, reading in zip(torch.tensor(EARLIER[:100]), RECORD[:100], strict=True):
        expected.append((inputs @ weights).item())
        weights = weights - 0.01 * torch.func.grad(lambda w, x, y: (y - x @ w) ** 2 / 2)(weights, inputs, reading)
    np.testing.assert_allclose(lms(READINGS[:, :100], TAPS, 0.01)["predicted"][0, :, 0], expected)


def test_tuning_passes_over_a_step_that_diverges_and_nears_the_true_predictor():
    candidates = [partial(lms, taps=TAPS, step_size=size) for size in (5.0, 0.003, 1e-6)]
    best = best_predictor(candidates, READINGS, burn_in=1000)
    assert best is candidates[1]
    gaps = best(READINGS)["predicted"][0, :, 0] - EARLIER @ [1.2, -0.6, 0]
    assert np.mean(gaps[1000:] ** 2) < 0.04  # a reading's own surprise has variance 1
