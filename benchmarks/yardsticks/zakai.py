"""The Zakai equation on a grid: the optimal filter of any diffusion in one dimension, up to the grid's error.

    dx = f(x) dt + sigma dw,    dY = h(x) dt + dv,    Var(dv) = r dt

The unnormalised density of x given the readings obeys a linear equation, in which L is the Fokker-Planck operator:

    d rho = L rho dt + rho h dY / r

Each step solves its two terms in turn, which is the splitting-up method. Shapes: G grid points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.special import exprel


class Diffusion(NamedTuple):
    drift: Callable[[np.ndarray], np.ndarray]  # f
    process_var: float  # sigma^2
    sensor: Callable[[np.ndarray], np.ndarray]  # h
    noise_density: float  # r


def fokker_planck(system: Diffusion, grid: np.ndarray) -> np.ndarray:
    """L (G, G) on an even grid, as rates of moving to a neighbour.

    These are Scharfetter and Gummel's rates. Unlike central differences they stay positive under any drift.
    """
    spacing, diffusion = grid[1] - grid[0], system.process_var / 2
    peclet = system.drift(grid[:-1] + spacing / 2) * spacing / diffusion
    rates = diffusion / spacing**2 * (np.diag(1 / exprel(-peclet), -1) + np.diag(1 / exprel(peclet), 1))
    return rates - np.diag(rates.sum(0))


def zakai(
    system: Diffusion, readings: np.ndarray, step: float, grid: np.ndarray, prior: np.ndarray
) -> dict[str, np.ndarray]:
    """Estimates of x from readings (B, T, 1) of dY / dt. `prior` (G,) is its density a step before the first one."""
    transition = expm(step * fokker_planck(system, grid)).clip(0)
    sensed = system.sensor(grid)
    density = prior / prior.sum()
    predicted, mean, second_moment = np.empty((3, *readings.shape))
    for row in range(readings.shape[1]):
        density = density @ transition.T
        predicted[:, row, 0] = density @ grid
        # The second term alone multiplies rho by exp((h dY - h^2 dt / 2) / r).
        exponent = (sensed * readings[:, row] - sensed**2 / 2) * step / system.noise_density
        density = density * np.exp(exponent - exponent.max(-1, keepdims=True))
        # The equation is linear, so normalising at every step gives the same as normalising at the end.
        density /= density.sum(-1, keepdims=True)
        mean[:, row, 0], second_moment[:, row, 0] = density @ grid, density @ grid**2
    return {"predicted": predicted, "filtered": mean, "filtered_std": np.sqrt(second_moment - mean**2)}
