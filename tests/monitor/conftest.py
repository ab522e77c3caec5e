import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAMonitor


@pytest.fixture(scope="session")
def model():
    return AFAMonitor().model


@pytest.fixture(scope="session")
def hourly():
    """A table of hourly readings from a column of values for each target."""

    def make(target=None, **columns):
        columns = columns or {"target": target}
        times = pd.date_range("2024-01-01", periods=len(next(iter(columns.values()))), freq="h", unit="us")
        return pd.DataFrame({"timestamp": times, **columns})

    return make


@pytest.fixture(scope="session")
def daily():
    """Hourly values about 20, with a daily swing of 5 and noise of 0.3."""

    def make(length=900, seed=0):
        return 20 + 5 * np.sin(2 * np.pi * np.arange(length) / 24) + np.random.default_rng(seed).normal(0, 0.3, length)

    return make
