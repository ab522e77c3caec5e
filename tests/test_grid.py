"""The grid filter against SciPy's mean filter, and against its equations cell by cell."""

import cmath
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.ndimage import generic_filter

from afa_hf.grid import Axis, grid_filter


def carry(axis, distance):
    added, _ = quad(lambda s: axis.process_var * math.exp(-2 * axis.decay * s), 0, abs(distance))
    transport = cmath.exp(complex(-axis.decay * abs(distance), axis.frequency * distance))
    return transport, added + axis.noise_var * abs(transport) ** 2


def test_matches_the_equations_in_each_mode():
    torch.manual_seed(0)
    readings = torch.randn(2, 4, 6, dtype=torch.complex128)
    readings[0, 1, 2] = torch.nan
    along, across, angle = [Axis(0.3, 0.1, 0.9, 0.5), Axis(2.0, 0.0, -0.4, 1.5)], Axis(1.0, 0.4, 0.2, 0.7), 0.6
    found = grid_filter(readings, Axis(*torch.tensor(along, dtype=torch.float64).T), across, angle=angle)
    for mode, row, column in np.ndindex(readings.shape):
        estimates, precisions = [], []
        for (r, c), reading in np.ndenumerate(readings[mode].numpy()):
            if max(abs(row - r), abs(column - c)) <= 2 and not np.isnan(reading):
                offset = complex(column - c, row - r) * cmath.exp(-1j * angle)
                (first, first_var), (second, second_var) = carry(along[mode], offset.real), carry(across, offset.imag)
                estimates.append(first * second * reading)
                precisions.append(1 / (first_var * second_var))
        assert found[mode, row, column].item() == pytest.approx(np.average(estimates, weights=precisions))


def test_without_dynamics_it_is_a_mean_filter():
    readings = np.random.default_rng(0).normal(size=(7, 9))
    readings[3, 4] = np.nan
    expected = generic_filter(readings, np.nanmean, size=3, mode="constant", cval=np.nan)
    np.testing.assert_allclose(grid_filter(torch.from_numpy(readings), Axis(), Axis(), radius=1), expected)


@given(st.floats(-3, 3), st.floats(-3, 3))
def test_the_wave_that_it_expects_passes_unchanged(angle, frequency):
    cells = torch.arange(6, dtype=torch.float64)
    wave = (1j * frequency * (cells * math.cos(angle) + cells[:, None] * math.sin(angle))).exp()
    torch.testing.assert_close(grid_filter(wave, Axis(0.5, frequency=frequency), Axis(2.0), angle=angle), wave)


def test_a_cell_far_from_every_reading_is_unknown():
    found = grid_filter(torch.tensor([[3.0, torch.nan, torch.nan]]), Axis(), Axis(), radius=1)
    torch.testing.assert_close(found, torch.tensor([[3.0, 3.0, torch.nan]]), equal_nan=True)


@pytest.mark.parametrize(
    ("shape", "axis", "message"),
    [
        ((4,), Axis(), "rows, columns"),
        ((4, 4), Axis(torch.ones(3)), "3 modes"),
        ((4, 4), Axis(-1.0), "process_var >= 0"),
    ],
)
def test_bad_arguments_are_named(shape, axis, message):
    with pytest.raises(ValueError, match=message):
        grid_filter(torch.ones(shape), axis, Axis())
