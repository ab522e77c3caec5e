from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

from afa_hf.training.simulators import OSCILLATOR, NoisyRotation, StochasticVolatility, Switching


def test_the_oscillator_settles_at_its_stationary_covariance():
    run = replace(OSCILLATOR, spacing=5).simulate(3000, 12, np.random.default_rng(0))
    expected = solve_continuous_lyapunov(OSCILLATOR.drift, -OSCILLATOR.process_cov)
    np.testing.assert_allclose(np.cov(run.signal[:, -1].T), expected, rtol=0.08)
    assert np.var(run.readings - run.signal) == pytest.approx(1, rel=0.02)


def test_the_nonlinear_systems_have_their_stated_noise():
    rng = np.random.default_rng(0)
    rotation, switching, volatility = (
        system.simulate(2000, 30, rng) for system in (NoisyRotation(), Switching(), StochasticVolatility())
    )
    assert np.mean((rotation.readings - rotation.signal) ** 2) == pytest.approx((1 + 26.3 * 0.05**2) / 2, rel=0.02)
    assert np.mean(np.diff(switching.signal, axis=1) != 0) == pytest.approx(0.02, rel=0.1)
    assert volatility.signal.var() == pytest.approx(0.04 / (1 - 0.98**2), rel=0.1)
