import numpy as np
import torch

from benchmarks.yardsticks.kalman import LinearModel, kalman_estimates
from benchmarks.yardsticks.kalman_layer import KalmanLayer, kalman_scan
from benchmarks.yardsticks.systems import noise_bursts
from benchmarks.yardsticks.training import learn_to_filter


def test_the_scan_is_the_kalman_filter_with_each_token_s_own_noise():
    rng = np.random.default_rng(0)
    values, transition = rng.normal(size=(2, 3, 111)), np.array([[0.3], [0.9], [0.999]])
    process_var, reading_var = np.exp(rng.normal(0, 2, (2, *values.shape)))
    means, variances = kalman_scan(*map(torch.tensor, (values, transition, process_var, reading_var)))

    for record in range(2):
        process_cov, reading_cov = (each[record].T[..., None] * np.eye(3) for each in (process_var, reading_var))
        step = np.diag(transition[:, 0])
        model = LinearModel(step, process_cov, np.eye(3), reading_cov, step @ step + process_cov[0])
        expected = kalman_estimates(model, values[[record]].mT)
        np.testing.assert_allclose(means[record].T, expected["filtered"][0])
        np.testing.assert_allclose(variances[record].T, expected["filtered_std"][0] ** 2)


def test_it_learns_which_tokens_are_noisy_and_so_beats_the_best_linear_filter():
    torch.manual_seed(0)
    rng, layer = np.random.default_rng(0), KalmanLayer(states=1)
    (training, _), (test, model) = noise_bursts(64, 256, rng), noise_bursts(16, 256, rng)
    learned = learn_to_filter(layer, training.readings, training.signal, test.readings, steps=300)

    linear = kalman_estimates(model._replace(reading_cov=model.reading_cov.mean((0, 1))), test.readings)
    learned_error, linear_error = (np.mean((each["filtered"] - test.signal) ** 2) for each in (learned, linear))
    assert learned_error < 0.9 * linear_error

    *_, reading_var = layer.encode(torch.tensor(test.readings / training.readings.std()).float())
    is_noisy = torch.tensor(model.reading_cov > 1).ravel()
    assert reading_var.ravel()[is_noisy].median() > 5 * reading_var.ravel()[~is_noisy].median()
