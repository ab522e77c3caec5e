"""What related series gain with no training: the MAE over that of each series alone, and the 80% band's coverage.

OMP_NUM_THREADS=1 python -m benchmarks.forecasting.related DATA [--model M] [--split validation] [--peer]

A table is up to 12 series of one set, on their latest 2,400 steps; `--split validation` drops the last 40% first.
Errors are divided by each series' mean change from one step to the next. The tasks:

outage  `filter_df` fills stretches of 12 to 72 steps that are cut from one series at a time
late    one series ends 12 steps before the others, and is forecast for those steps
new     one series keeps only its last four readings, and is forecast a day, two weeks or a year ahead
level   all series end together, and are forecast 12 steps ahead. Only leads can help
speed   the CPU time of generated groups

`--peer` adds Chronos-2's error on the forecasting tasks, over the same error of ours alone. It reads all the series
together, through `peers.py`, and for a late series gets the others' later readings as known covariates.
"""

import logging
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import gmean

from afa_hf import AFAPipeline, pretrained_path, read_table
from benchmarks.common import argument_parser, print_table
from benchmarks.forecasting.peers import forecast_together

# The sets of `corpus/` whose series are of one system or one kind, and are read at one step.
GROUPS = (
    *("eia_demand", "chicago_transit", "ambulance_responses", "auckland_pedestrians", "california_homes"),
    *("campus_electricity", "campus_gas", "commodities", "england_discharges", "florida_weather", "gas_turbine"),
    *("german_respiratory", "house_sensors", "household_power", "job_postings", "malaga_parking", "muenster_bicycles"),
    *("nyc_weather", "package_downloads", "us_gas", "us_influenza", "water_demand"),
)
SERIES, STEPS, LATE, NEW = 12, 2400, 12, 4
WALKS = "random walks"
COLUMNS = ["0.1", "0.5", "0.9"]


class Problem(NamedTuple):
    """Wide tables. `past` may run beyond the start of `future`, which has only the series asked about."""

    past: pd.DataFrame
    future: pd.DataFrame


def tables(data: Path, split: str, pattern: str = "", unseen: bool = False) -> Iterator[tuple[str, pd.DataFrame]]:
    paths = {"air_quality": data / "gappy/AirQualityUCI.csv", "ETTh1": data / "regular/ETTh1.csv"}
    paths |= {name: data / f"corpus/{name}.parquet" for name in GROUPS}
    paths = {path.stem: path for path in sorted(data.glob("unseen/*.parquet"))} if unseen else paths
    for name, path in ((name, path) for name, path in paths.items() if re.search(pattern, name)):
        if path.suffix == ".csv":
            table = read_table(path, na_values=["-200"])
            table = table.set_index(table.select_dtypes("datetime").columns[0])
        else:
            table = pd.read_parquet(path).drop_duplicates(["id", "timestamp"])
            table = table[table["id"].isin(sorted(table["id"].unique())[:SERIES])].astype({"id": str})
            table = table.pivot(index="timestamp", columns="id", values="target")
        table = table.iloc[: int(0.6 * len(table)) if split == "validation" else None].iloc[-STEPS:].astype(float)
        table = table.loc[:, (table.notna().mean() > 0.6) & (table.std() > 0)]
        if table.shape[1] > 1 and len(table) >= 100:
            yield name, table.rename_axis(index="timestamp", columns="id")
    if re.search(pattern, WALKS):
        steps = np.random.default_rng(len(split)).normal(size=(STEPS, SERIES))
        yield WALKS, generated(steps.cumsum(axis=0))


def generated(values: np.ndarray) -> pd.DataFrame:
    times = pd.date_range("2024-01-01", periods=len(values), freq="h", name="timestamp")
    return pd.DataFrame(values, times).rename(columns=str).rename_axis(columns="id")


def long(table: pd.DataFrame) -> pd.DataFrame:
    return table.melt(value_name="target", ignore_index=False).reset_index().dropna()


def pose(table: pd.DataFrame, task: str, count: int) -> list[Problem]:
    """From the latest 30% of the table. A larger count keeps the problems of a smaller one."""
    rng, problems, horizon, names = np.random.default_rng(0), [], LATE, list(table)
    if task == "new":
        lag, horizon = _season(table)
        names = [name for name in names if lag and _is_seasonal(table[name], lag)]
    for _ in range(10 * count * bool(names)):
        origin, name = rng.integers(int(0.7 * len(table)), len(table) - horizon), names[rng.integers(len(names))]
        past, future = table.iloc[: origin + LATE * (task == "late")].copy(), table.iloc[origin : origin + horizon]
        if task != "level":
            future = future[[name]]
            past.iloc[slice(origin, None) if task == "late" else slice(origin - NEW), past.columns.get_loc(name)] = None
        future = future.loc[:, table[list(future)].iloc[origin - NEW : origin].notna().all() & future.notna().any()]
        problems += [Problem(past, future)] if future.size else []
        if len(problems) == count:
            break
    return problems


def _season(table: pd.DataFrame) -> tuple[int, int]:
    """The steps in a day, a week or a year, and in the horizon."""
    if table.index.dtype.kind != "M":
        return 0, 0
    days = table.index.to_series().diff().median() / pd.Timedelta(days=1)
    lag = round((1 if days < 1 else 7 if days == 1 else 365.24) / days)
    return lag * (lag > 1), 14 if days == 1 else lag


def _is_seasonal(series: pd.Series, lag: int) -> bool:
    """Whether most of its variance around a moving average comes back a season later."""
    rest = series - series.rolling(lag, center=True, min_periods=1).mean()
    return len(series) > 4 * lag and rest.autocorr(lag) > 0.5


def forecast(pipeline: AFAPipeline, problems: list[Problem], related: bool) -> pd.DataFrame:
    """A row for each reading of the futures, with its quantiles."""
    past, future = (
        pd.concat(long(table).assign(problem=number) for number, table in enumerate(own))
        for own in zip(
            *((one.past if related else one.past[list(one.future)], one.future) for one in problems), strict=True
        )
    )
    options = {"id_column": ["problem", "id"], "related": related and "problem", "aggregate": "none"}
    return future.merge(pipeline.predict_df(past, future.drop(columns="target"), **options))


def forecast_by_peer(problems: list[Problem]) -> pd.DataFrame:
    parts = []
    for past, future in problems:
        quantiles = forecast_together(past, future, list(map(float, COLUMNS)))
        rows = future.melt(value_name="target", ignore_index=False).reset_index()
        parts.append(rows.join(pd.DataFrame(quantiles.reshape(len(rows), -1), columns=COLUMNS)).dropna())
    return pd.concat(parts)


def fill(pipeline: AFAPipeline, table: pd.DataFrame, related: bool) -> pd.DataFrame:
    rng, is_cut = np.random.default_rng(0), np.zeros(table.shape, bool)
    slot = min(100, len(table) // 4)
    for number, start in enumerate(range(slot // 2, len(table) - slot, slot)):
        length = rng.integers(12, max(13, int(0.73 * slot)))
        is_cut[start + rng.integers(slot - length) :][:length, number % table.shape[1]] = True
    truth = long(table.where(is_cut))
    given = long(table.mask(is_cut))
    given = given if related else given[given["id"].isin(truth["id"])]
    result = pipeline.filter_df(given, truth.drop(columns="target"), id_column="id", band=0.8, related=related)
    return truth.merge(result).rename(
        columns=dict(zip(["reading_lower", "smoothed", "reading_upper"], COLUMNS, strict=True))
    )


def score(rows: pd.DataFrame, table: pd.DataFrame) -> tuple[float, float]:
    errors = (rows["target"] - rows["0.5"]).abs() / rows["id"].map(table.diff().abs().mean())
    return errors.mean(), rows["target"].between(rows["0.1"], rows["0.9"]).mean()


def speed(pipeline: AFAPipeline) -> list[dict]:
    def seconds(job: str, count: int, steps: int, late: int, related: bool, tries: int = 3) -> float:
        """All series share a daily cycle and a wandering signal. The first `late` lack 12 steps, and a day inside."""
        rng = np.random.default_rng(0)
        shared = lfilter([1], [1, -0.95], rng.normal(size=steps)) + 3 * np.sin(np.arange(steps) * np.pi / 12)
        table = generated(50 + shared[:, None] + rng.normal(size=(steps, count)))
        table.iloc[-LATE:, :late] = table.iloc[200:224, :late] = np.nan
        rows, taken = long(table), []
        for _ in range(tries):
            start = time.process_time()
            getattr(pipeline, job)(rows, id_column="id", related=related)
            taken.append(time.process_time() - start)
        return min(taken)

    rows = []
    for job, late in (("predict_df", 0), ("predict_df", 1), ("predict_df", 5), ("filter_df", 5)):
        ten = seconds(job, 10, 1000, late, True) / seconds(job, 10, 1000, late, False)
        thousand = seconds(job, 1000, 400, 100 * late, True, 1) / seconds(job, 100, 400, 10 * late, True, 2)
        rows.append({"job": job, "late": late / 10, "ten over ten alone": ten, "1,000 over 100": thousand})
    return rows


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default=pretrained_path(), help="a checkpoint (default: the shipped one)")
    parser.add_argument("--tasks", nargs="+", default=["outage", "late", "new", "level", "speed"])
    parser.add_argument("--sets", default="", help="only the tables whose names match this pattern")
    parser.add_argument("--origins", type=int, default=24, help="for each table; a sixth as many for `level`")
    parser.add_argument("--unseen", action="store_true", help="the sets of unseen/, in place of the corpus's")
    parser.add_argument("--peer", action="store_true", help="run Chronos-2 too")
    args = parser.parse_args()
    logging.getLogger("afa_hf").setLevel(logging.ERROR)
    pipeline, results = AFAPipeline.from_pretrained(args.model), []
    tasks = [task for task in args.tasks if task != "speed"]
    for name, table in tables(args.data, args.split, args.sets, args.unseen) if tasks else ():
        for task in tasks:
            problems = [] if task == "outage" else pose(table, task, args.origins // (6 if task == "level" else 1))
            if problems or task == "outage":
                (error, coverage), (alone, _) = (
                    score(forecast(pipeline, problems, related) if problems else fill(pipeline, table, related), table)
                    for related in (True, False)
                )
                results.append({"table": name, "task": task, "ratio": error / alone, "coverage": coverage})
                if args.peer and problems:
                    results[-1]["Chronos-2"] = score(forecast_by_peer(problems), table)[0] / alone
    if results:
        scores = pd.DataFrame(results)
        wide = scores.pivot_table(index="table", columns="task", sort=False).swaplevel(axis=1)
        print(wide.sort_index(axis=1).to_string(float_format="{:.2f}".format, na_rep=""))
        real = scores[scores["table"] != WALKS].groupby("task", sort=False)
        ratios = {"tables": ("ratio", "count"), "ratio": ("ratio", gmean), "worst": ("ratio", "max")}
        ratios |= {"Chronos-2": ("Chronos-2", gmean)} if "Chronos-2" in scores else {}
        print_table(real.agg(**ratios, **{how: ("coverage", how) for how in ("mean", "min", "max")}).reset_index())
    if "speed" in args.tasks:
        print_table(speed(pipeline))
