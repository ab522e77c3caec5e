"""Series a second on M4 hourly: the shipped models' `predict_df` beside statsforecast's AutoETS, each on one thread.

python -m benchmarks.speed.throughput DATA

AutoETS fits every tenth series, which is enough to time it. The models get no season, and their time is the least of
three, after a warm-up.
"""

import time
from collections.abc import Callable

import pandas as pd
import torch
from statsforecast.models import AutoETS

from afa_hf import AFAPipeline, pretrained_path
from benchmarks.common import argument_parser, print_table
from benchmarks.forecasting.zero_shot import load_m4_hourly

series = [values[:-48] for values in load_m4_hourly(argument_parser(__doc__).parse_args().data)]
table = pd.concat(
    pd.DataFrame({"id": id, "timestamp": pd.date_range("2020", periods=len(values), freq="h"), "target": values})
    for id, values in enumerate(series)
)
torch.set_num_threads(1)


def afa(name: str) -> Callable[[range], None]:
    pipeline = AFAPipeline.from_pretrained(pretrained_path(name), device="cpu")
    return lambda ids: pipeline.predict_df(table[table["id"].isin(ids)], prediction_length=48, id_column="id")


def auto_ets(ids: range) -> None:
    for id in ids:
        AutoETS(season_length=24).forecast(series[id], 48, level=[80])


def rate(forecast: Callable[[range], None], ids: range) -> float:
    start = time.process_time()
    forecast(ids)
    return len(ids) / (time.process_time() - start)


models = {name: afa(name) for name in ("afa-base", "afa-small", "afa-tiny")}
for forecast in (*models.values(), auto_ets):
    forecast(range(1))
rounds = pd.DataFrame({name: rate(forecast, range(len(series))) for name, forecast in models.items()} for _ in range(3))
rates = rounds.max().to_dict() | {"AutoETS": rate(auto_ets, range(0, len(series), 10))}
print_table(
    [
        {"model": name, "series a second": value, "over afa-tiny": value / rates["afa-tiny"]}
        for name, value in rates.items()
    ]
)
