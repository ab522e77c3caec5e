"""Whether the chances of `exceed` come true as often as they say, and whether the 80% bands of totals hold.

python -m benchmarks.forecasting.chances DATA [--model M] [--split validation] [--sets NAME...]

Each series gets a `backtest` in its latest 40%; with `--split validation` that part is dropped first. Its limits are
the median and the 80% and 95% points of its readings, or totals, before the first origin. A meter is the running sum
of a series of consumption.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from afa_hf import AFAPipeline, backtest, pretrained_path
from afa_hf.errors import InputError
from benchmarks.common import argument_parser, print_table

HOURS, DAYS, WEEKS, MONTHS = (24, 168), (7, 28), (4, 12), (3, 12)  # the steps in a short and a long total
SETS = {
    "corpus/eia_demand": HOURS,
    "corpus/campus_electricity": HOURS,
    "corpus/water_demand": HOURS,
    "corpus/auckland_pedestrians": HOURS,
    "corpus/retail_counts": DAYS,
    "corpus/online_retail": DAYS,
    "corpus/ambulance_responses": DAYS,
    "corpus/package_downloads": DAYS,
    "corpus/us_influenza": WEEKS,
    "corpus/us_gas": MONTHS,
    # No setting was chosen on these.
    "published/m4_hourly": HOURS,
    "published/nn5": DAYS,
    "published/hospital": MONTHS,
    "published/car_parts": MONTHS,
}
METERS = ("campus_electricity", "campus_gas", "california_homes", "water_demand")
SERIES, ORIGINS, MAX_READINGS = 12, 10, 5000
EDGES = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1]


def load(data: Path, name: str, split: str) -> Iterator[pd.Series]:
    groups = [rows for _, rows in pd.read_parquet(data / f"{name}.parquet").groupby("id", observed=True)]
    for rows in groups[:: max(1, len(groups) // SERIES)][:SERIES]:
        series = rows.set_index("timestamp")["target"].astype(float)
        yield series[: int(len(series) * (0.6 if split == "validation" else 1))].tail(MAX_READINGS)


def outcomes(pipeline: AFAPipeline, series: pd.Series, steps: int, horizon: int, is_meter: bool) -> pd.DataFrame:
    """For each limit and scored total of `steps`: whether the band held, the chance, and whether it was passed."""
    limits = series[: int(0.6 * len(series))].rolling(steps).sum().quantile([0.5, 0.8, 0.95]).dropna().unique().tolist()
    options = {"sum_over": steps if steps > 1 else None, "kind": "total" if is_meter else "level", "exceed": limits}
    try:
        rows = backtest(
            pipeline,
            series.cumsum() if is_meter else series,
            prediction_length=horizon,
            origins=ORIGINS,
            return_forecasts=True,
            **options,
        )
    except InputError:  # no whole period to score
        return pd.DataFrame()
    held = rows["observed"].between(rows["0.1"], rows["0.9"])
    return pd.concat(
        pd.DataFrame({"held": held, "chance": rows[column], "passed": rows["observed"] > limit})
        for limit, column in zip(limits, rows.filter(like="p_above_"), strict=True)
    )


def reliability(rows: pd.DataFrame) -> pd.DataFrame:
    """Each set counts the same."""
    weights = 1 / rows.groupby("set")["chance"].transform("size")
    bins = pd.cut(rows["chance"], EDGES, include_lowest=True)
    sums = rows[["chance", "passed"]].assign(weight=1.0).mul(weights, axis=0).groupby(bins, observed=True).sum()
    return sums[["chance", "passed"]].div(sums["weight"], axis=0).assign(cases=bins.value_counts())


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default=pretrained_path())
    parser.add_argument("--sets", nargs="+", help="only those whose names hold one of these words")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    pipeline = AFAPipeline.from_pretrained(args.model)

    tasks = [(name, *steps, False) for name, steps in SETS.items() if args.split == "test" or "corpus" in name]
    tasks += [(f"corpus/{name}", *HOURS, True) for name in METERS]
    results = []
    for name, short, long, is_meter in tasks:
        label = Path(name).name + " as meters" * is_meter
        if args.sets and not any(word in label for word in args.sets):
            continue
        asked = {"step": (1, short), "short total": (short, short), "long total": (long, long)}
        for series in load(args.data, name, args.split):
            for question, (steps, horizon) in list(asked.items())[is_meter:]:
                rows = outcomes(pipeline, series, steps, horizon, is_meter)
                results += [rows.assign(set=label, question=question)] if len(rows) else []
    rows = pd.concat(results, ignore_index=True)

    coverage = rows.pivot_table("held", "set", "question", sort=False).astype(float)
    is_meter = coverage.index.str.endswith("as meters")
    coverage.loc["mean of the series"], coverage.loc["mean of the meters"] = (
        coverage[~is_meter].mean(),
        coverage[is_meter].mean(),
    )
    print_table(coverage.reset_index())
    for question, own in rows.groupby(np.where(rows["question"] == "step", "steps", "totals")):
        print(f"\nChances for {question}")
        print_table(reliability(own).rename_axis("stated").reset_index())


if __name__ == "__main__":
    main()
