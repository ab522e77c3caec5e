"""Small generated files under the names that the reference pages use for the reader's own."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
from pages import ROOT

from afa_hf import pretrained_path


def write_example_files(folder: Path) -> None:
    shutil.copytree(ROOT / "configs", folder / "configs")
    shutil.copytree(pretrained_path("afa-tiny"), folder / "my-model")
    for name, table in _tables().items():
        (table.to_parquet if name.endswith(".parquet") else table.to_csv)(folder / name, index=False)


def example_dataset() -> dict[str, bytes]:
    """The files of a Hub dataset with one subset, whose one row is a whole series."""
    card = "---\nconfigs:\n- config_name: hourly\n  data_files:\n  - {split: validation, path: hourly.jsonl}\n---\n"
    row = {"start": "2025-01-01", "target": np.sin(np.arange(240) / 4).tolist()}
    return {"README.md": card.encode(), "hourly.jsonl": json.dumps(row).encode()}


def _tables() -> dict[str, pd.DataFrame]:
    rng = np.random.default_rng(0)
    hours, days = pd.date_range("2025-01-01", periods=360, freq="h"), pd.date_range("2021-01-01", periods=1500)
    daily = np.sin(2 * np.pi * hours.hour.to_numpy() / 24)
    temperature = 10 + 5 * daily + rng.normal(size=len(hours))
    load = pd.DataFrame({"timestamp": hours, "demand": rng.normal(90 - 2 * temperature), "temperature": temperature})
    upstream = rng.normal(size=len(hours)).cumsum() + 50
    rain = pd.Series(rng.gamma(0.3, 8, len(days)))
    sales = pd.concat(pd.DataFrame({"date": days[:120], "shop": shop, "units": rng.poisson(9, 120)}) for shop in "AB")
    nights = np.sort(rng.uniform(0, 30, 120))
    star = pd.DataFrame({"time": nights, "Mag": rng.normal(15 + np.sin(nights), 0.1), "Err": 0.1})
    charts = pd.DataFrame({"record": np.repeat(range(8), 80), "hours": np.sort(rng.uniform(0, 400, (8, 80))).ravel()})
    for name in ("pulse", "pressure"):
        charts[name] = np.where(rng.random(len(charts)) < 0.7, rng.normal(80, 10, len(charts)), np.nan)
    return {
        "readings.csv": pd.DataFrame({"timestamp": hours, "target": rng.normal(20 + 5 * daily)}),
        "sales.csv": sales,
        "sales.parquet": sales,
        "meters.csv": pd.concat(
            pd.DataFrame({"timestamp": hours, "meter": meter, "kwh": rng.gamma(2 + daily).cumsum()}) for meter in "AB"
        ),
        "load.csv": load[:-24],
        "tomorrow.csv": load[-24:].drop(columns="demand"),
        "well.csv": pd.DataFrame({"date": days, "head": 10 + rain.ewm(halflife=60).mean()})[:1100:14],
        "rain.csv": pd.DataFrame({"date": days, "rain": rain}),
        "evaporation.csv": pd.DataFrame({"date": days, "evaporation": rng.uniform(0, 3, len(days))}),
        "river.csv": pd.DataFrame({"timestamp": hours, "upstream": upstream, "downstream": np.roll(upstream, 6)}),
        "star.csv": star[:100],
        "tonight.csv": star[100:],
        "charts.parquet": charts,
    }
