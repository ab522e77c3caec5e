"""Series a second on M4 hourly: afa-tiny's `predict_df` beside statsforecast's AutoETS, each on one thread.

python benchmarks/throughput.py DATA

AutoETS fits every tenth series, which is enough to time it. Both are warmed up first.
"""

import time

import pandas as pd
import torch
from common import argument_parser, print_table
from statsforecast.models import AutoETS
from zero_shot import load_m4_hourly

from afa_hf import AFAPipeline, pretrained_path

series = [values[:-48] for values in load_m4_hourly(argument_parser(__doc__).parse_args().data)]
table = pd.concat(
    pd.DataFrame({"id": id, "timestamp": pd.date_range("2020", periods=len(values), freq="h"), "target": values})
    for id, values in enumerate(series)
)
torch.set_num_threads(1)
pipeline = AFAPipeline.from_pretrained(pretrained_path(), device="cpu")


def afa(ids: range) -> None:
    pipeline.predict_df(table[table["id"].isin(ids)], prediction_length=48, id_column="id", season=24)


def auto_ets(ids: range) -> None:
    for id in ids:
        AutoETS(season_length=24).forecast(series[id], 48, level=[80])


rates = {}
for forecast, ids in ((afa, range(len(series))), (auto_ets, range(0, len(series), 10))):
    forecast(range(1))
    start = time.process_time()
    forecast(ids)
    rates[forecast.__name__] = len(ids) / (time.process_time() - start)
print_table([rates | {"ratio": rates["afa"] / rates["auto_ets"]}])
