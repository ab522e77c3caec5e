"""The series on which `monitor.py` measures incidents, and NAB's standard score."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

# The rules were chosen on the validation sets, and the test sets are other sources.
CORPUS = {
    "validation": [
        *("uk_grid", "nyc_weather", "campus_electricity", "house_sensors", "auckland_pedestrians"),
        *("malaga_parking", "gas_turbine", "estuary_water", "datacentre_load"),
    ],
    "test": [
        *("eia_demand", "campus_gas", "california_homes", "household_power", "water_demand"),
        *("muenster_bicycles", "i94_traffic", "florida_weather", "ocean_buoys"),
    ],
}
FAULTS = ("spike", "shift", "drift", "stuck", "cycle", "noise", "silence")
LENGTH, SERIES_PER_SET = 1700, 4


class Case(NamedTuple):
    kind: str
    times: np.ndarray
    values: np.ndarray
    first: int  # the rows of the fault
    last: int


def real_series(data: Path, split: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    rng = np.random.default_rng(0)
    for name in CORPUS[split]:
        series = [own for _, own in pd.read_parquet(data / f"corpus/{name}.parquet").dropna().groupby("id")]
        for index in rng.permutation(len(series))[:SERIES_PER_SET]:
            start = rng.integers(len(series[index]) - LENGTH)
            own = series[index].iloc[start : start + LENGTH]
            yield own["timestamp"].to_numpy("datetime64[us]"), own["target"].to_numpy(float)


def faulty_series(data: Path, split: str) -> Iterator[Case]:
    """Each real series with one fault of each kind. Sizes are in its own standard deviations."""
    rng = np.random.default_rng(1)
    for times, clean in real_series(data, split):
        day = round(np.timedelta64(1, "D") / np.median(np.diff(times)))
        for kind in FAULTS:
            values, first = clean.copy(), int(rng.integers(1100, 1300))
            size, length = rng.choice([-1, 1]) * clean[:first].std(), int(rng.integers(72, 200))
            if kind == "spike":
                length = int(rng.integers(1, 3))
                values[first : first + length] += rng.uniform(6, 10) * size
            elif kind == "shift":
                values[first : rng.choice([first + length, LENGTH])] += rng.uniform(3, 5) * size
            elif kind == "drift":
                values[first:] += rng.uniform(4, 6) * size * np.arange(LENGTH - first) / 300
                length = 300
            elif kind == "stuck":
                values[first : first + length] = clean[first]
            elif kind == "noise":
                change = np.diff(clean[:first]).std()
                values[first : first + length] += rng.uniform(3, 5) * change * rng.normal(size=length)
            elif kind == "cycle":
                phases = np.round((times - times[0]) / np.timedelta64(1, "D") * day) % day
                cycle = pd.Series(clean - clean.mean()).groupby(phases).transform("mean").to_numpy()
                if cycle.var() < clean.var() / 2:  # there is none to lose
                    continue
                length = max(72, day)
                values[first : first + length] -= cycle[first : first + length]
            if kind == "silence":
                rows = np.r_[:first, first + length // 4 : LENGTH]
                yield Case(kind, times[rows], values[rows], first - 1, first)
            else:
                yield Case(kind, times, values, first, first + length - 1)


def healthy_series(split: str, length: int = 4000) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Generated series with no fault, read every hour and every five minutes."""
    rng = np.random.default_rng(list(CORPUS).index(split))
    for minutes in (60, 5):
        steps = np.arange(length)
        days = steps * minutes / 1440
        daily, is_weekday = np.sin(2 * np.pi * days), days % 7 < 5

        def noise(memory: float = 0.0) -> np.ndarray:
            white = pd.Series(rng.normal(size=length + 200))
            return white.ewm(alpha=1 - memory).mean().to_numpy()[200:] * ((1 + memory) / (1 - memory)) ** 0.5

        families = {
            "white noise": noise(),
            "slow noise": noise(0.95),
            "random walk": noise().cumsum(),
            "heavy tails": 3 * daily + rng.standard_t(4, length),
            "daily cycle": 10 * daily + noise(),
            "cycle and weather": 4 * daily + 2 * noise(0.98) + 0.3 * noise(),
            "working week": 20 + 10 * daily.clip(min=0) * np.where(is_weekday, 1, 0.2) + noise(),
            "trend": 3 * daily + steps / 100 + noise(),
            "counts": rng.poisson(4 + 3.5 * daily).astype(float),
            "rare counts": rng.poisson(0.1, length).astype(float),
            "coarse": (2 * daily + 0.2 * noise(0.9)).round(),
            "solar": (daily * (1 + 0.2 * noise(0.95))).clip(min=0) * (daily > 0),
            "nightly job": noise() + 15 * (steps * minutes % 1440 == 120),
            "meter": rng.gamma(4, 1 + 0.5 * daily).cumsum(),
            "wind direction": (350 + 40 * noise(0.95) + 5 * noise()) % 360,
        }
        times = np.datetime64("2024-01-01", "us") + steps * np.timedelta64(minutes, "m")
        for name, values in families.items():
            yield name, times, values
        uneven = np.cumsum(rng.exponential(minutes * 60, length))
        yield (
            "uneven times",
            times[0] + uneven.astype("timedelta64[s]"),
            5 * np.sin(2 * np.pi * uneven / 86400) + noise(),
        )


def nab_windows(data: Path) -> tuple[pd.DataFrame, dict[str, list[tuple[int, int]]]]:
    """NAB's readings, and each series' labelled windows as their first and last rows."""
    table = pd.read_parquet(data / "incidents/nab.parquet")
    labels = pd.read_csv(data / "incidents/nab_windows.csv", parse_dates=["start", "end"])
    return table, {
        id: [
            (int(times.searchsorted(start)), int(times.searchsorted(end, "right")) - 1)
            for start, end in labels.loc[labels["id"] == id, ["start", "end"]].to_numpy()
        ]
        for id, times in table.groupby("id")["timestamp"]
    }


def microsoft_windows(data: Path) -> tuple[pd.DataFrame, dict[str, list[tuple[int, int]]]]:
    """The same for Microsoft's set. A window holds a run of labelled readings, and 12 on either side."""
    table = pd.read_parquet(data / "incidents/cloud_microsoft.parquet").dropna()
    table = table.sort_values(["id", "timestamp"], kind="stable")
    windows = {}
    for id, labels in table.groupby("id")["label"]:
        edges = np.flatnonzero(np.diff(np.convolve(labels, np.ones(25), "same") > 0, prepend=False, append=False))
        windows[id] = [(first, stop - 1) for first, stop in edges.reshape(-1, 2) if stop > _probation(len(labels))]
    return table.drop(columns="label"), windows


def nab_score(alarms: dict[str, np.ndarray], windows: dict[str, list[tuple[int, int]]]) -> dict[str, float]:
    """The standard profile of Lavin and Ahmad (2015), from a flag for each row of each series."""

    def sigmoid(x: float) -> float:
        return -1.0 if x > 3 else 2 / (1 + np.exp(5 * x)) - 1

    total, found, false = 0.0, 0, 0
    for id, flags in alarms.items():
        best = dict.fromkeys(windows[id], -1.0)
        for row in np.flatnonzero(flags):
            first, last = next((each for each in reversed(windows[id]) if each[0] <= row), (None, -1))
            if row < _probation(len(flags)):
                continue
            if row <= last:
                best[first, last] = max(
                    best[first, last], sigmoid(-(last - row + 1) / (last - first + 1)) / sigmoid(-1)
                )
            else:
                total += 0.11 * (-1 if first is None else sigmoid((row - last) / (last - first)))
                false += 1
        total += sum(best.values())
        found += sum(value > -1 for value in best.values())
    count = sum(map(len, windows.values()))
    return {"score": 100 * (total + count) / (2 * count), "windows": count, "found": found, "false alarms": false}


def _probation(length: int) -> int:
    return min(int(0.15 * length), 750)
