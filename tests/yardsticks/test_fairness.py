"""What the comparison rests on: no network looks ahead, and each reference holds its system's true model."""

import numpy as np
import pytest
import torch

from benchmarks.yardsticks import systems
from benchmarks.yardsticks.filterformer import Filterformer
from benchmarks.yardsticks.kalman import kalman_estimates
from benchmarks.yardsticks.kalman_layer import KalmanLayer
from benchmarks.yardsticks.s4d import S4D
from benchmarks.yardsticks.training import learn_to_predict
from benchmarks.yardsticks.zakai import zakai


@pytest.mark.parametrize("network", [Filterformer, KalmanLayer, S4D])
def test_a_prediction_depends_on_the_reading_before_it_and_on_no_later_one(network):
    torch.manual_seed(0)
    readings = np.random.default_rng(0).normal(size=(1, 200, 1)).repeat(2, 0)
    readings[1, 50:] += 3
    changes = np.abs(np.diff(learn_to_predict(network(), readings, readings, steps=2)["predicted"], axis=0)).ravel()
    assert changes[:51].max() < 1e-5
    assert changes[51] > 1e-3


def assert_calibrated(estimates, signal):
    assert np.mean((estimates["filtered"] - signal) ** 2) == pytest.approx(
        np.mean(estimates["filtered_std"] ** 2), rel=0.06
    )


@pytest.mark.parametrize("simulate", [systems.feedback, systems.drifting_tone, systems.noise_bursts])
def test_the_true_kalman_filter_has_the_error_that_it_expects(simulate):
    run, model = simulate(64, 400, np.random.default_rng(0))
    assert_calibrated(kalman_estimates(model, run.readings), run.signal)


def test_the_zakai_filter_has_the_error_that_it_expects_in_the_double_well():
    run, grid = systems.double_well(128, 200, np.random.default_rng(0)), np.linspace(-3, 3, 201)
    estimates = zakai(systems.DOUBLE_WELL, run.readings, systems.DOUBLE_WELL_STEP, grid, np.exp(-(grid**2) / 2))
    assert_calibrated(estimates, run.signal)
