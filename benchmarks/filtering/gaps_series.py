"""The real series of `gaps.py`, and the damage done to them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

LENGTH = 1000
SINGLE_SHARE, RUN_SHARE, RUN_LENGTHS = 0.08, 0.1, (4, 24)
SPIKE_SHARE, SPIKE_DEVIATIONS = 0.04, (3, 6)


@dataclass(frozen=True)
class Case:
    name: str
    times: pd.DatetimeIndex
    truth: np.ndarray
    hidden: np.ndarray
    spikes: np.ndarray  # to add to the readings; 0 at most rows

    @property
    def seconds(self) -> np.ndarray:
        return (self.times - self.times[0]).total_seconds().to_numpy()

    def readings(self, spiky: bool) -> np.ndarray:
        return np.where(self.hidden, np.nan, self.truth + spiky * self.spikes)


def real_series(data: Path) -> Iterator[tuple[str, pd.Series]]:
    def dated(path: str) -> pd.DataFrame:
        return pd.read_csv(data / path, index_col=0, parse_dates=True)

    def by_parts(path: str, parts: list[str]) -> pd.DataFrame:
        table = pd.read_csv(data / path, na_values=[-999.99])
        return table.set_index(pd.to_datetime(table[parts]))

    air = (
        pd.read_csv(data / "gappy/AirQualityUCI.csv", sep=";", decimal=",").dropna(subset="Date").replace(-200, np.nan)
    )
    air.index = pd.to_datetime(air.Date + air.Time, format="%d/%m/%Y%H.%M.%S")
    beijing = by_parts("gappy/beijing_pm25.csv", ["year", "month", "day", "hour"])
    victoria, transformer = dated("regular/vic_electricity.csv"), dated("regular/ETTh1.csv")
    load = pd.read_csv(data / "awkward/smard_load_2024_15min.csv", sep=";", decimal=",", thousands=".", dtype={0: str})
    prices = pd.read_csv(data / "awkward/energy_charts_germany_2022.csv", skiprows=[1])

    yield "air, CO", air["CO(GT)"]
    yield "air, humidity", air["RH"]
    yield "Beijing, PM2.5", beijing["pm2.5"]
    yield "Beijing, temperature", beijing["TEMP"]
    yield "CO2, weekly", by_parts("gappy/co2_weekly_mlo.csv", ["year", "month", "day"])["average"]
    yield "machine temperature", dated("gappy/machine_temperature_system_failure.csv")["value"]
    yield "Victoria, demand", victoria["Demand"]
    yield "Victoria, temperature", victoria["Temperature"]
    yield "ETTh1, load", transformer["HUFL"]
    yield "ETTh1, oil", transformer["OT"]
    yield "German load", load.iloc[:, 2].set_axis(pd.date_range("2024", periods=len(load), freq="15min"))
    yield "German price", prices.iloc[:, 4].set_axis(pd.date_range("2022", periods=len(prices), freq="h"))
    yield "well, Heby", dated("irregular/heby_head.csv")["Head"]
    yield "evaporation", dated("irregular/groundwater_nb1/evap_nb1.csv")["evap"]
    yield "road occupancy", dated("irregular/nab_traffic/occupancy_6005.csv")["value"]
    yield "travel time", dated("irregular/nab_traffic/TravelTime_387.csv")["value"]


def damage(name: str, series: pd.Series, rng: np.random.Generator) -> Case:
    """Hide readings singly and in runs, and draw spikes of several times the series' standard deviation."""
    truth, length = series.to_numpy(float), len(series)
    in_run = np.zeros(length, bool)
    while in_run.mean() < RUN_SHARE:
        start = rng.integers(length)
        in_run[start : start + rng.integers(*RUN_LENGTHS, endpoint=True)] = True
    hidden = in_run | (rng.random(length) < SINGLE_SHARE)
    hidden[[0, -1]] = False
    heights = rng.choice([-1, 1], length) * rng.uniform(*SPIKE_DEVIATIONS, length) * truth.std()
    return Case(name, series.index, truth, hidden, heights * (rng.random(length) < SPIKE_SHARE) * ~hidden)


def load_cases(data: Path, split: str, draws: int, length: int = LENGTH) -> list[Case]:
    """The test split is the end of each series, and the validation split the stretch before it."""
    cases = []
    for index, (name, series) in enumerate(real_series(data)):
        series = series.dropna().sort_index(kind="stable")
        series = series[~series.index.duplicated()]
        series = series.iloc[: None if split == "test" else -LENGTH].iloc[-length:]
        if len(series) == length:
            cases += [damage(name, series, np.random.default_rng((index, draw))) for draw in range(draws)]
    return cases
