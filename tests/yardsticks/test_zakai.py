import numpy as np
import pytest

from afa_hf.training.simulators import LinearSDE
from benchmarks.yardsticks.kalman_bucy import kalman_bucy
from benchmarks.yardsticks.systems import DOUBLE_WELL
from benchmarks.yardsticks.zakai import Diffusion, fokker_planck, zakai

STEP, GRID = 0.002, np.linspace(-8, 8, 321)


def assert_same_estimates(actual, mean, std):
    np.testing.assert_allclose(actual["filtered"], mean, atol=0.01)
    np.testing.assert_allclose(actual["filtered_std"], std, rtol=0.005)


def test_on_a_linear_system_it_is_the_kalman_bucy_filter():
    one = np.eye(1)
    linear = LinearSDE(-0.7 * one, 0.8 * one, 1.5 * one, 0.4 / STEP, one, STEP)
    readings = linear.simulate(3, 1000, np.random.default_rng(0)).readings
    system = Diffusion(lambda x: -0.7 * x, 0.8, lambda x: 1.5 * x, 0.4)

    expected = kalman_bucy(linear, readings)
    actual = zakai(system, readings, STEP, GRID, np.exp(-(GRID**2) / 2))
    # The grid holds x, and the other filter reports h(x).
    assert_same_estimates(actual, expected["filtered"] / 1.5, expected["filtered_std"] / 1.5)


@pytest.mark.parametrize("level", [0.0, 1.5])
def test_on_a_nonlinear_system_it_is_the_benes_filter(level):
    """For dx = tanh(x) dt + dw and dY = x dt + dv, the density is cosh(x) N(x; m, P).

    From P = 1, P stays 1 and dm = dY - m dt. So the density is a mixture of N(m - 1, 1) and N(m + 1, 1).
    """
    readings = np.random.default_rng(0).normal(level, STEP**-0.5, (3, 1000, 1))
    lags = STEP * (np.arange(1000)[:, None] - np.arange(1000) + 0.5)
    centre = STEP * (np.exp(-lags) * (lags > 0)) @ readings

    system = Diffusion(np.tanh, 1.0, lambda x: x, 1.0)
    actual = zakai(system, readings, STEP, GRID, np.cosh(GRID) * np.exp(-(GRID**2) / 2))
    assert_same_estimates(actual, centre + np.tanh(centre), np.sqrt(2 - np.tanh(centre) ** 2))


def test_a_steep_drift_keeps_rates_positive_and_leaves_the_stationary_density_alone():
    grid = np.linspace(-3, 3, 201)
    operator = fokker_planck(DOUBLE_WELL, grid)
    stationary = np.exp(-2 * (grid**2 - 1) ** 2 / DOUBLE_WELL.process_var)
    assert (operator - np.diag(operator.diagonal()) >= 0).all()
    assert np.abs(operator @ stationary).max() < 0.01
