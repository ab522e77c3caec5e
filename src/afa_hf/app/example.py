"""A made-up file with the troubles of a real one: gaps, wild readings and a covariate."""

import numpy as np
import pandas as pd

from afa_hf.app.choices import Choices

NAME = "Example: the electricity of a made-up office"
LOAD, TEMPERATURE = "Electricity (kW)", "Temperature (°C)"
CHOICES = Choices(targets=(LOAD,), covariates=(TEMPERATURE,), horizon="3 days")


def example_table() -> pd.DataFrame:
    """Ten weeks of hourly readings, and then three days of the weather forecast alone."""
    rng = np.random.default_rng(7)
    past, ahead = 24 * 70, 24 * 3
    times = pd.date_range("2025-01-07", periods=past + ahead, freq="h")
    hours = times.hour.to_numpy()
    weather = np.convolve(rng.normal(0, 1, len(times) + 95), np.hanning(96), "valid") * 0.55
    temperature = np.linspace(2, 8, len(times)) + weather + 3 * np.sin(2 * np.pi * (hours - 9) / 24)
    occupied = (times.day_of_week < 5) * np.exp(-(((hours - 12.5) / 5) ** 4))
    load = 22 + 38 * occupied + 1.3 * (15 - temperature).clip(0) + rng.normal(0, 2, len(times))

    load[rng.choice(past - 48, 7, replace=False)] += rng.uniform(25, 45, 7)
    load[rng.choice(past - 1, 50, replace=False)] = np.nan
    for start, length in ((500, 60), (past - 135, 20), (past, ahead)):
        load[start : start + length] = np.nan
    return pd.DataFrame({"Time": times, LOAD: load.round(1), TEMPERATURE: temperature.round(1)})
