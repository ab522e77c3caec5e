"""Tasks of fev-bench through fev and of GIFT-Eval through GluonTS, beside the scores that `published.py` computes.

python -m benchmarks.forecasting.published_libraries DATA [--model M] [--tasks PATTERN]

Each library cuts the windows and computes the scores itself. Needs the extras "fev" and "gluonts".
"""

import logging
import tempfile
from pathlib import Path

import fev
import pandas as pd
from gluonts.dataset.split import TestData, split
from gluonts.ev import metrics
from gluonts.model import evaluate_model

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.integrations.fev import AFAForecastingModel
from afa_hf.integrations.gluonts import AFAPredictor
from afa_hf.metrics.scores import DECILES
from benchmarks.common import argument_parser, print_table
from benchmarks.forecasting import published

GIFT_EVAL_METRICS = [
    metrics.MSE(forecast_type="mean"),
    metrics.MSE(forecast_type="0.5"),
    metrics.MAE(),
    metrics.MASE(),
    metrics.MAPE(),
    metrics.SMAPE(),
    metrics.MSIS(),
    metrics.RMSE(),
    metrics.NRMSE(),
    metrics.ND(),
    metrics.MeanWeightedSumQuantileLoss(quantile_levels=DECILES),
]
# In fev-bench the series of these sets are the targets of one item.
MULTIVARIATE_SETS = ("bizitobs_l2c", "uci_air_quality")


def through_fev(table: pd.DataFrame, task: pd.Series, model: str) -> dict[str, float]:
    target: str | list[str] = "target"
    if task["set"].startswith(MULTIVARIATE_SETS):
        target = list(table["id"].unique())
        table = table.pivot(index="timestamp", columns="id", values="target").reset_index().assign(id=task["set"])
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(path := Path(folder, "set.parquet"), index=False)
        posed = fev.Task(
            dataset_path=str(path),
            target=target,
            horizon=int(task["horizon"]),
            num_windows=int(task["windows"]),
            seasonality=int(task["season"]),
            eval_metric="SQL",
            extra_metrics=["MASE"],
            quantile_levels=list(DECILES),
        )
        posed.load_full_dataset(num_proc=1)
    summary = posed.evaluation_summary(AFAForecastingModel(model).fit_predict(posed), model_name="afa")
    return {"mase": summary["MASE"], "quantile_loss": summary["SQL"]}


def split_as_gift_eval(dataset: list[dict], horizon: int, windows: int) -> TestData:
    _, template = split(dataset, offset=-horizon * windows)
    return template.generate_instances(prediction_length=horizon, windows=windows, distance=horizon)


def score_as_gift_eval(predictor: AFAPredictor, test_data: TestData, season: int) -> pd.Series:
    return evaluate_model(
        predictor,
        test_data=test_data,
        metrics=GIFT_EVAL_METRICS,
        batch_size=512,
        axis=None,
        mask_invalid_label=True,
        allow_nan_forecast=False,
        seasonality=season,
    ).iloc[0]


def through_gluonts(table: pd.DataFrame, task: pd.Series, model: str) -> dict[str, float]:
    groups = [rows for _, rows in table.groupby("id", observed=True)]
    freq = pd.DatetimeIndex(groups[0]["timestamp"]).to_period().freq
    dataset = [
        {"start": pd.Period(rows["timestamp"].iloc[0], freq), "target": rows["target"].to_numpy()} for rows in groups
    ]
    test_data = split_as_gift_eval(dataset, task["horizon"], task["windows"])
    scores = score_as_gift_eval(AFAPredictor(task["horizon"], model), test_data, task["season"])
    return {"mase": scores["MASE[0.5]"], "quantile_loss": scores["mean_weighted_sum_quantile_loss"]}


def compare(table: pd.DataFrame, task: pd.Series, model: str) -> dict:
    problem = published.pose(table, task, "test")
    direct = published.score(problem, published.forecast(AFAPipeline.from_pretrained(model), problem), task)
    scores = {"fev": through_fev, "gift": through_gluonts}[task["bench"]](table, task, model)
    differences = {f"{name} / published.py - 1": scores[name] / direct[name] - 1 for name in scores}
    return {**task[["bench", "task"]], **scores, **differences}


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--model", default=pretrained_path(), help="a checkpoint (default: the shipped one)")
    parser.add_argument("--tasks", default="", help="only the tasks whose names match this pattern")
    args = parser.parse_args()
    if args.split != "test":
        parser.error("this script chooses no setting, so it has only the test split")
    logging.getLogger("afa_hf").setLevel(logging.ERROR)

    folder = args.data / "published"
    tasks = published.load_tasks()
    chosen = tasks[tasks["bench"].isin(["fev", "gift"]) & tasks["task"].str.contains(args.tasks)]
    print_table(
        [compare(pd.read_parquet(folder / f"{task['set']}.parquet"), task, args.model) for _, task in chosen.iterrows()]
    )
