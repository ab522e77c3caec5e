"""Waypoint control against least squares over finely stepped controls."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.control import steer

EIGENVALUES = torch.tensor([-0.4 + 2j, 0, 0.3 - 1j], dtype=torch.complex128)
GAIN, START, WAYPOINT = torch.tensor([[1, 0.5j, -2 + 1j], [1j, 2, -1], [0.5, 1 - 1j, 3j]], dtype=torch.complex128)


@pytest.mark.parametrize("miss_cost", [0.3, 50.0])
def test_the_plan_is_the_cheapest(miss_cost):
    horizon, count = 2.0, 200
    step = horizon / count
    times = torch.linspace(0, horizon, 2 * count + 1, dtype=torch.float64)
    plan = steer(EIGENVALUES, START, WAYPOINT, horizon, times, input_gain=GAIN, miss_cost=miss_cost)
    middles, ends = times[1::2].numpy(), times[2::2, None].numpy()
    for mode, (rate, gain, start, waypoint) in enumerate(torch.stack([EIGENVALUES, GAIN, START, WAYPOINT], 1).numpy()):
        drift = start * np.exp(rate * ends[:, 0])
        response = np.tril(step * gain * np.exp(rate * (ends - middles)))
        costs = np.vstack([math.sqrt(miss_cost) * response[-1], math.sqrt(step) * np.eye(count)])
        controls = np.linalg.lstsq(costs, math.sqrt(miss_cost) * (waypoint - drift[-1]) * np.eye(count + 1)[0])[0]
        np.testing.assert_allclose(plan.controls[1::2, mode], controls, atol=1e-4)
        np.testing.assert_allclose(plan.states[2::2, mode], drift + response @ controls, atol=1e-4)


@given(st.floats(0.01, 30))
def test_by_default_the_waypoint_is_hit(horizon):
    starts = torch.stack([START, -START])
    states = steer(EIGENVALUES, starts, WAYPOINT, horizon, torch.tensor([0, horizon], dtype=torch.float64)).states
    torch.testing.assert_close(states, torch.stack([starts, WAYPOINT.expand(2, 3)], 1))


def test_a_mode_without_input_drifts():
    plan = steer(EIGENVALUES, START, WAYPOINT, 1.0, torch.ones(1), input_gain=0.0)
    assert not plan.controls.any()
    torch.testing.assert_close(plan.states[0], EIGENVALUES.exp() * START)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": START[:2]}, r"\(\.\.\., modes\)"),
        ({"horizon": 0.0}, "horizon must be positive"),
        ({"times": torch.tensor([1.5])}, "between 0 and the horizon"),
        ({"miss_cost": -1.0}, "miss_cost must be positive"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        steer(EIGENVALUES, **{"start": START, "waypoint": WAYPOINT, "horizon": 1.0, "times": torch.ones(1)} | change)
