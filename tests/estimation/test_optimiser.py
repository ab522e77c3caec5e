import math

import pytest
import torch
from torch import nn

from afa_hf.estimation.optimiser import minimise


def run(function, basis, **options):
    """The lowest value, where it lies, and the number of evaluations."""
    x, y, calls = nn.Parameter(torch.tensor([-1.2]).double()), nn.Parameter(torch.tensor(1.0).double()), []

    def objective():
        calls.append(None)
        return function(x[0], y)

    options = {"max_evaluations": 200, "max_move": 10.0} | options
    return minimise(objective, [x, y], torch.tensor(basis), **options), [x.item(), y.item()], len(calls)


def rosenbrock(x, y):
    return (1 - x) ** 2 + 100 * (y - x**2) ** 2


@pytest.mark.parametrize("basis", [[1.0, 1.0], [0.5, 3.0], [[1.0, 0.0], [2.0, 0.5]]])
def test_the_minimum_is_found_in_any_basis(basis):
    lowest, point, _ = run(rosenbrock, basis)
    assert [lowest, *point] == pytest.approx([0, 1, 1], abs=5e-3)


def test_no_coordinate_moves_further_than_allowed():
    assert run(lambda x, y: y - x, [1.0, 0.5], max_move=2.0)[1] == pytest.approx([0.8, 0.0], abs=1e-6)


def test_a_value_that_is_not_finite_is_never_kept():
    lowest, (x, _), _ = run(lambda x, y: -x + y**2 + 0 * (-x).sqrt(), [1.0, 1.0])
    assert math.isfinite(lowest)
    assert -1.2 < x <= 0


def test_the_search_gives_up_on_a_value_out_of_reach():
    assert run(rosenbrock, [1.0, 1.0], to_beat=-100.0)[2] < run(rosenbrock, [1.0, 1.0])[2] / 3
