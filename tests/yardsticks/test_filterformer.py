import numpy as np
import torch

from benchmarks.yardsticks.filterformer import Filterformer
from benchmarks.yardsticks.kalman import kalman_estimates
from benchmarks.yardsticks.systems import feedback
from benchmarks.yardsticks.training import latest_readings, learn_to_filter


def test_it_learns_the_conditional_law_of_a_conditionally_gaussian_signal():
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    (training, _), (test, model) = feedback(128, 256, rng), feedback(8, 256, rng)
    exact = kalman_estimates(model, test.readings)

    def wasserstein(mean, std):
        """Between Gaussians, as a root mean square over all rows."""
        return np.sqrt(np.mean((mean - exact["filtered"]) ** 2 + (std - exact["filtered_std"]) ** 2))

    learned = learn_to_filter(Filterformer(), training.readings, training.signal, test.readings, steps=400)
    distance = wasserstein(learned["filtered"], learned["filtered_std"])
    assert distance < 0.25 * exact["filtered_std"].mean()

    # No linear filter of the same path comes close, even one fitted to the exact answer.
    paths = np.dstack([latest_readings(torch.tensor(test.readings), 12), np.ones_like(test.readings)])
    weights = np.linalg.lstsq(paths.reshape(-1, 13), exact["filtered"].reshape(-1, 1))[0]
    assert distance < wasserstein(paths @ weights, exact["filtered_std"].mean()) / 2
