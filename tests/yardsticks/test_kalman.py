"""The reference of the other tests, against conditioning one joint Gaussian."""

import numpy as np
from scipy.linalg import block_diag

from benchmarks.yardsticks.kalman import LinearModel, kalman_estimates


def test_estimates_are_conditional_means_when_every_term_changes_with_time():
    rng, records, length = np.random.default_rng(0), 2, 5
    transition, root = rng.normal(size=(2, records, length, 2, 2))
    reading_cov, offset = rng.uniform(0.1, 2, (records, length, 1, 1)), rng.normal(size=(records, length, 2))
    model = LinearModel(transition, root @ root.mT, rng.normal(size=(1, 2)), reading_cov, np.diag([2.0, 3.0]), offset)
    readings = rng.normal(size=(records, length, 1))
    estimates = kalman_estimates(model, readings)

    for record in range(records):
        moves = np.pad(block_diag(*transition[record, 1:]), ((2, 0), (0, 2)))
        shocks_to_signal = np.kron(np.eye(length), model.readout) @ np.linalg.inv(np.eye(2 * length) - moves)
        mean = shocks_to_signal[:, 2:] @ offset[record, 1:].ravel()
        cov = shocks_to_signal @ block_diag(model.initial_cov, *model.process_cov[record, 1:]) @ shocks_to_signal.T
        noisy_cov, residuals = cov + np.diag(reading_cov[record].ravel()), readings[record, :, 0] - mean
        for row in range(length):
            for name, seen in {"predicted": row, "filtered": row + 1, "smoothed": length}.items():
                weights = np.linalg.solve(noisy_cov[:seen, :seen], cov[row, :seen])
                np.testing.assert_allclose(
                    estimates[name][record, row], mean[row] + weights @ residuals[:seen], atol=1e-12
                )
                if name == "filtered":
                    variance = cov[row, row] - weights @ cov[row, :seen]
                    np.testing.assert_allclose(estimates["filtered_std"][record, row] ** 2, variance)
