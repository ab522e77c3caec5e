"""The compiled recursion against the PyTorch one, which test_mathematics.py holds to statsmodels."""

import shutil

import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from afa_hf.model.estimator import kalman_kernel
from afa_hf.model.estimator.kalman_filter import Belief, Readings, negative_log_likelihood, run_filter, track_loss
from afa_hf.model.estimator.kalman_kernel import KERNEL, filter_loss, filter_track
from afa_hf.model.estimator.state_space import LearnedSystem

# Channels, modes, and whether the noise is radial-tangential.
SHAPES = [(1, 1, False), (1, 3, False), (2, 2, False), (5, 2, False), (1, 1, True), (2, 1, True)]


@pytest.fixture
def compiled(monkeypatch):
    """Makes a fall back to PyTorch an error."""
    if not any(map(shutil.which, ("c++", "g++", "clang++"))):
        pytest.skip("needs a C++ compiler")
    monkeypatch.delenv("AFA_KERNEL", raising=False)
    monkeypatch.setattr(kalman_kernel, "run_filter", None)


def problem(shape, records=11, rows=21, is_even=False, seed=0):
    """A random system, and readings with gaps, error bars, a repeated time, an outlier and a level shift."""
    torch.manual_seed(seed)
    learned = LearnedSystem(*shape).double()
    for parameter in learned.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    values, chances, variances = torch.rand(3, records, rows, shape[0], dtype=torch.float64)
    values[:, 4:5] += 1e3
    values[:, 10:] += 20
    observed = chances > 0.2
    lags = torch.ones(records, rows).double() if is_even else 3 * torch.rand(records, rows).double()
    lags[:, 2:3] = 0
    return learned, Readings(values * observed, observed, variances * observed, lags)


def fields(track):
    noise = [*track.noise[:2], *track.noise.last] if track.noise else []
    return [*track.prior, *track.posterior, track.shift_var, track.streak, *noise]


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert a.shape == b.shape
        assert (a - b).norm() <= 1e-7 * b.norm() + 1e-10


@given(st.sampled_from(SHAPES), st.integers(1, 17), st.integers(2, 25), st.booleans(), st.integers(0, 99))
@example((5, 2, False), 9, 17, False, 0)
@example((2, 1, True), 9, 24, True, 0)
def test_values_and_gradients_match_the_pytorch_recursion(compiled, shape, records, rows, is_even, seed):
    learned, readings = problem(shape, records, rows, is_even, seed)
    system, parameters = learned(), list(learned.parameters())
    expected = run_filter(system, readings)
    losses = filter_loss(learned(), readings), negative_log_likelihood(system, expected.prior, readings)
    assert_same(*([loss, *torch.autograd.grad(-3 * loss, parameters)] for loss in losses))
    with torch.no_grad():
        assert_same(fields(filter_track(system, readings)), fields(expected))
        assert_same([filter_loss(system, readings)], losses[1:])


@pytest.mark.parametrize(("channels", "modes", "is_even"), [(1, 1, True), (1, 3, False), (3, 2, False)])
def test_with_adaptive_noise_values_and_gradients_match_too(compiled, channels, modes, is_even):
    learned, readings = problem((channels, modes, False), rows=45, is_even=is_even)
    readings.values[:, 25:] += 8 * torch.randn(11, 20, channels) * readings.observed[:, 25:]
    least, parameters = torch.full((channels,), 0.05).double(), list(learned.parameters())
    system = learned(least)
    expected = run_filter(system, readings)
    assert expected.shift_var.any()
    assert expected.noise.reading_var.max() > 100 * expected.noise.reading_var.min()
    losses = filter_loss(learned(least), readings), track_loss(system, expected, readings)
    assert_same(*([loss, *torch.autograd.grad(loss, parameters)] for loss in losses))
    with torch.no_grad():
        assert_same(fields(filter_track(system, readings)), fields(expected))


@pytest.mark.parametrize("shape", SHAPES)
@torch.no_grad()
def test_a_track_goes_on_from_a_start_and_leaves_it_untouched(compiled, shape):
    learned, readings = problem(shape)
    whole = run_filter(learned(), readings)
    assert whole.shift_var[:, 12:].any()
    head = filter_track(learned(), Readings(*(x[:, :12] for x in readings)))
    start, streak = Belief(*(x[:, -1] for x in head.posterior)), head.streak.clone()
    tail = filter_track(learned(), Readings(*(x[:, 12:] for x in readings)), (start, head.streak))
    assert_same([*tail.posterior, tail.streak], [*(x[:, 12:] for x in whole.posterior), whole.streak])
    assert torch.equal(head.streak, streak)


def test_a_start_of_the_wrong_size_never_reaches_the_kernel(compiled):
    learned, readings = problem((1, 3, False))
    start = Belief(torch.zeros(11, 6), torch.zeros(11, 2, 2)), torch.zeros(11, 1)
    with torch.no_grad(), pytest.raises(RuntimeError, match="size"):
        filter_track(learned(), readings, start)


def test_gradients_that_the_kernel_lacks_come_from_pytorch():
    learned, readings = problem((2, 2, False))
    assert filter_track(learned(), readings).posterior.mean.requires_grad
    values = readings.values.requires_grad_()
    assert torch.autograd.grad(filter_loss(learned(), readings), values)[0].any()


def test_without_the_kernel_the_results_are_the_same(monkeypatch):
    learned, readings = problem((2, 2, False))

    def results():
        loss = filter_loss(learned(), readings)
        with torch.no_grad():
            track = filter_track(learned(), readings)
        return [loss, *torch.autograd.grad(loss, list(learned.parameters())), *fields(track)]

    expected = results()
    monkeypatch.setenv("AFA_KERNEL", "0")
    assert KERNEL.load() is None
    assert_same(results(), expected)
