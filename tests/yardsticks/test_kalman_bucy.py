from dataclasses import replace

import numpy as np
from scipy.linalg import expm, solve_continuous_are

from afa_hf.training.simulators import OSCILLATOR
from benchmarks.yardsticks.kalman import kalman_estimates
from benchmarks.yardsticks.kalman_bucy import kalman_bucy, solve_riccati
from benchmarks.yardsticks.systems import in_steps

# One channel of two states, so that a transposed matrix would show.
SYSTEM = replace(OSCILLATOR, readout=np.array([[1.0, 0.5]]), initial_cov=np.diag([2.0, 1.0]))
NOISE_DENSITY = SYSTEM.reading_var * SYSTEM.spacing


def test_the_covariance_is_the_closed_form_solution_of_the_riccati_equation():
    times = np.array([0.01, 0.3, 2.0, 40.0])
    covs = solve_riccati(SYSTEM, times)

    # P = X / Y, where X and Y obey a linear equation.
    information = SYSTEM.readout.T @ SYSTEM.readout / NOISE_DENSITY
    hamiltonian = np.block([[SYSTEM.drift, SYSTEM.process_cov], [information, -SYSTEM.drift.T]])
    flow = expm(hamiltonian * times[:-1, None, None]) @ np.vstack([SYSTEM.initial_cov, np.eye(2)])
    np.testing.assert_allclose(covs[:-1], flow[:, :2] @ np.linalg.inv(flow[:, 2:]), rtol=1e-6)
    steady = solve_continuous_are(SYSTEM.drift.T, SYSTEM.readout.T, SYSTEM.process_cov, NOISE_DENSITY)
    np.testing.assert_allclose(covs[-1], steady, rtol=1e-6)


def test_it_is_the_limit_of_the_discrete_filter_as_readings_get_denser_and_noisier():
    gaps = []
    for step in (0.1, 0.01, 0.001):
        system = replace(SYSTEM, spacing=step, reading_var=NOISE_DENSITY / step)
        readings = system.simulate(4, round(2 / step), np.random.default_rng(0)).readings
        continuous, discrete = kalman_bucy(system, readings), kalman_estimates(in_steps(system), readings)
        gaps.append([np.abs(continuous[name] - discrete[name]).mean() for name in ("filtered", "filtered_std")])

    coarse, middle, fine = np.array(gaps)
    assert (middle < coarse / 4).all()
    assert (fine < middle / 4).all()
    assert (fine < 2e-3).all()
