"""Damage done to a training context, so that the model learns to expect it. Values are (T, C)."""

import numpy as np


def drop_readings(values: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    return np.where(rng.random(values.shape) < share, np.nan, values)


def add_spikes(values: np.ndarray, share: float, sizes: tuple[float, float], rng: np.random.Generator) -> np.ndarray:
    """Move a `share` of the readings up or down by between `sizes` standard deviations of their channel."""
    observed = np.isfinite(values)
    count = np.maximum(observed.sum(axis=0), 1)
    deviations = np.where(observed, values - np.where(observed, values, 0).sum(axis=0) / count, 0)
    spread = np.sqrt((deviations**2).sum(axis=0) / count)
    spikes = rng.uniform(*sizes, values.shape) * np.sign(rng.random(values.shape) - 0.5) * spread
    return np.where(rng.random(values.shape) < share, values + spikes, values)


def damage(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spikes, random drops and an outage, each on some of the draws. A third of contexts stay clean."""
    # One draw decides both, so that they often come together, which is the hard case.
    draw = rng.random()
    if draw < 0.5:
        values = add_spikes(values, rng.uniform(0, 0.09), (3, 12), rng)
    if 0.1 < draw < 0.6:
        values = drop_readings(values, rng.uniform(0.1, 0.7), rng)
    if rng.random() < 0.15:
        start = rng.integers(len(values))
        values = values.copy()
        values[start : start + rng.integers(len(values) // 4 + 1)] = np.nan
    return values
