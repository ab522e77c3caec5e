"""What covariates gain with no training: the MAE over that of the same model without them.

python -m benchmarks.forecasting.covariates DATA [--model M] [--split validation]

Each row is a `backtest` from 60 origins in the latest 40% of the series; with `--split validation` that part is dropped
first. The observed weather stands in for a forecast of it, so a real forecast would gain less.
"""

import logging
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import gmean

from afa_hf import AFAPipeline, backtest, pretrained_path, read_table
from benchmarks.common import argument_parser, print_table

ORIGINS = 60
WEATHER = ["DEWP", "TEMP", "PRES", "cbwd", "Iws", "Is", "Ir"]
WALKS = [f"walk {number}" for number in range(5)]


def named_time(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={table.select_dtypes(["datetime", "datetimetz"]).columns[0]: "timestamp"})


def with_walks(table: pd.DataFrame, target: str) -> pd.DataFrame:
    table = table.dropna(subset=target)[["timestamp", target]]
    steps = np.random.default_rng(len(table)).normal(size=(len(WALKS), len(table)))
    return table.assign(**dict(zip(WALKS, steps.cumsum(axis=1), strict=True)))


def problems(data: Path) -> Iterator[tuple[str, pd.DataFrame, str, list[str], str]]:
    """A name, a table, its target, its covariates and the horizon. Rows of one name are averaged."""
    demand = named_time(read_table(data / "regular/vic_electricity.csv", time="Time", timezone="Australia/Melbourne"))
    air = named_time(read_table(data / "gappy/beijing_pm25.csv"))
    files = (data / f"irregular/groundwater_nb1/{name}_nb1.csv" for name in ("head", "rain", "evap"))
    well = named_time(pd.concat(map(read_table, files), ignore_index=True))
    singles = [
        ("electricity", demand, "Demand", ["Temperature", "Holiday"], "1 day"),
        ("PM2.5", air, "pm2.5", WEATHER, "1 day"),
        ("well", well, "head", ["rain", "evap"], "1 year"),
    ]
    yield from singles

    rivers = pd.read_parquet(data / "corpus/hydrology.parquet")
    rivers[["river", "variable"]] = rivers["id"].astype(str).str.split("|", expand=True)
    for _, rows in rivers.groupby("river"):
        table = rows.pivot(index="timestamp", columns="variable", values="target").reset_index()
        yield "rivers", table, "Qmmd", ["Ptot", "Evap"], "1 week"
    for _, table, target, _, horizon in singles:
        yield "random walks", with_walks(table, target), target, WALKS, horizon


def time_ratio(pipeline: AFAPipeline, table: pd.DataFrame, target: str, covariates: list[str]) -> float:
    """The time of `predict_df` with `covariates` over that with none, each the least of five."""
    past, future = table[:-24], table[-24:]

    def seconds(names: list[str]) -> float:
        start = time.process_time()
        pipeline.predict_df(
            past[["timestamp", target, *names]], future[["timestamp", *names]], target=target, covariates=names
        )
        return time.process_time() - start

    with_them, without = np.min([(seconds(covariates), seconds([])) for _ in range(5)], axis=0)
    return with_them / without


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default=pretrained_path(), help="a checkpoint (default: the shipped one)")
    parser.add_argument("--only", default="", help="only the rows whose name starts like this")
    args = parser.parse_args()
    logging.getLogger("afa_hf").setLevel(logging.ERROR)
    pipeline, rows, timed = AFAPipeline.from_pretrained(args.model), [], {}
    for name, table, target, covariates, horizon in problems(args.data):
        if len(covariates) >= 5:
            timed[f"{target} with {', '.join(covariates[:5])}"] = table, target, covariates[:5]
        if not name.startswith(args.only):
            continue
        if args.split == "validation":
            table = table[table["timestamp"] < table.dropna(subset=target)["timestamp"].quantile(0.6)]
        scores = backtest(
            pipeline, table, prediction_length=horizon, origins=ORIGINS, target=target, covariates=covariates
        )
        scores = scores.set_index("method")
        ratio = scores["mae"]["afa"] / scores["mae"]["afa_without_covariates"]
        rows.append({"series": name, "ratio": ratio, "worst": ratio, "coverage": scores["coverage_80"]["afa"]})
    summary = pd.DataFrame(rows or {"series": [], "ratio": [], "worst": [], "coverage": []}).groupby(
        "series", sort=False
    )
    print_table(summary.agg({"ratio": gmean, "worst": "max", "coverage": "mean"}).reset_index())
    print_table(
        [{"five covariates": name, "time over none": time_ratio(pipeline, *case)} for name, case in timed.items()]
    )
