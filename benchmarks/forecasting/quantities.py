"""Period totals of sparse counts, and what detecting kinds, bounds and schedules does to the error.

python -m benchmarks.forecasting.quantities [DATA] [--model M] [--part totals|families|safety] [--sets NAME...]

With `--split validation` only readings before each set's test portion are used, and the families get other seeds.
"""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.data.columns import Columns
from afa_hf.data.panel import read_panel, with_profiles
from afa_hf.data.profile import ProfileOptions
from afa_hf.data.quantities.angles import nearest_turn
from afa_hf.data.quantities.kinds import Declared
from afa_hf.data.series import Group, Series
from afa_hf.data.time.clocks import ScheduleClock
from afa_hf.metrics.baselines import seasonal_scale
from afa_hf.metrics.scores import DECILES
from afa_hf.pipeline.forecasting import run_forecast
from afa_hf.pipeline.options import ForecastOptions
from benchmarks.common import argument_parser, print_table
from benchmarks.forecasting.published import load_tasks
from benchmarks.forecasting.quantity_families import FAMILIES, Family

COLUMNS = Columns("timestamp", ("target",), "id")
NO_DETECTION = Declared("level", -math.inf, math.inf)
FOUR_WEEKS, RETAIL_ORIGINS = 28, 3
STEADY_RATES, STEADY_SERIES = (0.1, 0.3, 1, 3), 200
# The corpus has no tasks of its own. Its sets are scored on two blocks of this many steps, with no season in the scale.
CORPUS_HORIZON, CORPUS_WINDOWS = 24, 2
MAX_WINDOWS = 2  # of a published task, the latest
FAMILY_SERIES = 20


def cut(table: pd.DataFrame, rows_left: int, horizon: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """All but each series' last `rows_left` rows, and the `horizon` rows that follow."""
    from_end = table.groupby("id", observed=True).cumcount(ascending=False)
    return table[from_end >= rows_left], table[from_end.between(rows_left - horizon, rows_left - 1)]


def retail_totals(pipeline: AFAPipeline, data: Path, split: str) -> Iterator[dict]:
    table = pd.read_parquet(data / "corpus/retail_counts.parquet")
    options = {"id_column": "id", "prediction_length": FOUR_WEEKS, "sum_over": "4 weeks", "mean": True}
    results = []
    for block in np.arange(RETAIL_ORIGINS, 0, -1) + (RETAIL_ORIGINS if split == "validation" else 0):
        past, future = cut(table, block * FOUR_WEEKS, FOUR_WEEKS)
        totals = pipeline.predict_df(past, **options).set_index("id")
        results.append(totals.assign(truth=future.groupby("id", observed=True).target.sum()))
    for name, rows in [*((str(rows.timestamp.iloc[0].date()), rows) for rows in results), ("all", pd.concat(results))]:
        yield {
            "from": name,
            "totals": len(rows),
            "coverage_80": rows.truth.between(rows["0.1"], rows["0.9"]).mean(),
            "means_over_truth": rows["mean"].sum() / rows.truth.sum(),
        }


def steady_totals(pipeline: AFAPipeline) -> Iterator[dict]:
    """A week's total after a year of daily Poisson counts, whose true mean is known."""
    days = pd.date_range("2025-01-01", periods=365)
    for rate in STEADY_RATES:
        counts = np.random.default_rng(0).poisson(rate, (STEADY_SERIES, len(days)))
        ids, times = np.arange(STEADY_SERIES).repeat(len(days)), np.tile(days, STEADY_SERIES)
        table = pd.DataFrame({"id": ids, "timestamp": times, "target": counts.ravel()})
        totals = pipeline.predict_df(table, id_column="id", prediction_length=7, sum_over=7, mean=True)
        yield {"daily_rate": rate, "means_over_truth": totals["mean"].mean() / (7 * rate)}


def family_errors(pipeline: AFAPipeline, name: str, family: Family, split: str) -> dict:
    """The errors with detection, over those with the right kind given."""
    times, histories, truths = pd.date_range("2020-01-06", periods=family.length, freq=family.freq), [], []
    for seed in np.arange(FAMILY_SERIES) + (100 if split == "validation" else 0):
        rng = np.random.default_rng(seed)
        past, truth = np.split(family.make(rng, family.length + family.horizon).astype(float), [family.length])
        histories.append(pd.DataFrame({"id": seed, "timestamp": times, family.column: family.damage(rng, past)}))
        truths.append(truth)
    table, truth, scores = pd.concat(histories), np.concatenate(truths)[:, None], []
    for kind in (None, family.kind):
        options = {"id_column": "id", "prediction_length": family.horizon, "quantile_levels": DECILES, "kind": kind}
        deciles = pipeline.predict_df(table, **options)[list(map(str, DECILES))].to_numpy()
        errors = (nearest_turn(truth, deciles[:, 4:5]) if family.kind == "angle" else truth) - deciles
        scores.append([np.abs(errors[:, 4]).mean(), (errors * (np.array(DECILES) - (errors < 0))).mean()])
    panel = read_panel(table, Columns("timestamp", (family.column,), "id"), ProfileOptions("none"))
    found = [series.profile.quantity for series in panel.targets]
    return {
        "family": name,
        "kind": family.kind,
        "right": sum(one.kind == family.kind for one in found),
        "close_calls": sum(one.rival is not None for one in found),
    } | dict(zip(["mae_ratio", "quantile_loss_ratio"], np.divide(*scores), strict=True))


def findings(series: Series) -> list[str]:
    quantity = series.profile.quantity
    found = {
        quantity.kind: quantity.kind != "level",
        "close": quantity.rival is not None,
        "floor": quantity.lower_bound > -math.inf,
        "ceiling": quantity.upper_bound < math.inf,
        "schedule": isinstance(series.profile.clock, ScheduleClock),
    }
    return [name for name, is_found in found.items() if is_found]


def scaled_errors(pipeline: AFAPipeline, cases: list[tuple[Series, pd.DataFrame]], season: int) -> np.ndarray:
    """The summed scaled absolute error and quantile loss over `cases`, with detection and without, (2, 2)."""
    groups, instants = [Group((series,)) for series, _ in cases], [future.timestamp.to_numpy() for _, future in cases]
    sides = []
    for profiling in (ProfileOptions(), ProfileOptions(declared=NO_DETECTION)):
        futures = dict(zip(with_profiles(groups, profiling), instants, strict=True))
        sides.append(run_forecast(pipeline.model, futures, ForecastOptions(levels=DECILES)))
    sums = np.zeros((2, 2))
    for (series, future), *answers in zip(cases, *sides, strict=True):
        if scale := seasonal_scale(series.values, season):
            errors = future.target.to_numpy()[:, None] - np.stack([answer.quantiles[:, 0] for answer in answers])
            losses = errors * (np.array(DECILES) - (errors < 0))
            sums += np.stack([np.nanmean(np.abs(errors[..., 4]), 1), np.nanmean(losses, (1, 2))], 1) / scale
    return sums


def safety(pipeline: AFAPipeline, path: Path, horizon: int, season: int, windows: int, split: str) -> dict:
    """Only the series in which something is found are forecast. The others' errors cannot change."""
    table = pd.read_parquet(path).groupby("id", observed=True).tail(20_000)
    cases, fired, count = [], Counter(), 0
    for block in np.arange(min(windows, MAX_WINDOWS)) + 1 + (windows if split == "validation" else 0):
        past, future = cut(table, block * horizon, horizon)
        if past.empty:
            break
        futures = dict(iter(future.dropna().groupby("id", observed=True)))
        for series in read_panel(past, COLUMNS, ProfileOptions("none")).targets:
            count += 1
            fired.update(findings(series))
            if set(findings(series)) - {"schedule"} and series.id in futures:
                cases.append((series, futures[series.id]))
    row = {"set": path.stem, "forecasts": count} | {
        name: fired[name] for name in ("total", "angle", "close", "floor", "ceiling", "schedule")
    }
    if not cases:
        return row
    detected, without = scaled_errors(pipeline, cases, season)
    return row | dict(zip(["mase_ratio", "quantile_loss_ratio"], detected / without, strict=True))


def tasks(data: Path) -> Iterator[tuple[Path, int, int, int]]:
    """Each set once: its file, horizon, season and number of windows."""
    for task in load_tasks().drop_duplicates("set").itertuples():
        yield data / f"published/{task.set}.parquet", task.horizon, task.season, task.windows
    for path in sorted(data.glob("corpus/*.parquet")):
        yield path, CORPUS_HORIZON, 1, CORPUS_WINDOWS


if __name__ == "__main__":
    parser = argument_parser(__doc__, needs_data=False)
    parser.add_argument("--model", help="default: the shipped forecaster")
    parser.add_argument(
        "--part", choices=["totals", "families", "safety"], help="default: all, or without DATA families"
    )
    parser.add_argument("--sets", nargs="+", metavar="NAME", help="the sets for the part on safety (default: all)")
    args = parser.parse_args()
    if args.part in ("totals", "safety") and args.data is None:
        parser.error(f"--part {args.part} needs DATA")
    logging.getLogger("afa_hf").setLevel(logging.ERROR)
    pipeline = AFAPipeline.from_pretrained(args.model or pretrained_path())
    if args.part in (None, "families"):
        print(f"Of {FAMILY_SERIES} series each. The ratios are of errors with detection to those with the kind given.")
        print_table([family_errors(pipeline, *family, args.split) for family in FAMILIES.items()])
    if args.data and args.part in (None, "totals"):
        print_table(list(retail_totals(pipeline, args.data, args.split)))
        print_table(list(steady_totals(pipeline)))
    if args.data and args.part in (None, "safety"):
        print("\nThe ratios are of errors with detection to those without, over the series in which it fires.")
        chosen = [task for task in tasks(args.data) if not args.sets or task[0].stem in args.sets]
        print_table([safety(pipeline, *task, args.split) for task in chosen])
