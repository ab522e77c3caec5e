"""Day-ahead demand in Victoria, with and without temperature and holidays as known covariates.

python -m benchmarks.forecasting.covariates_fine_tuned DATA

Both models are trained as `afa train` would: 80% of the readings to train, 10% to validate, and the last 10% to test,
with an origin every 47 half-hours. The temperature is the observed one, so a real forecast of it would gain less.
"""

import tempfile
from pathlib import Path

import numpy as np

from afa_hf import AFAPipeline, read_table
from afa_hf.data.columns import find_columns
from afa_hf.data.series import split_series
from afa_hf.evaluation.backtest import Trial, run_trials
from afa_hf.evaluation.results import Backtest
from afa_hf.pipeline.options import ForecastOptions
from afa_hf.training.fit import train_forecaster
from afa_hf.training.run import load_run
from benchmarks.common import argument_parser, print_table

HORIZON = 48

parser = argument_parser(__doc__)
parser.add_argument("--from", dest="base", default="afa-tiny", help="a checkpoint or 'scratch'")
parser.add_argument("--max-steps", type=int, default=300)
parser.add_argument("--learning-rate", type=float)
args = parser.parse_args()

table = read_table(args.data / "regular/vic_electricity.csv", time="Time", timezone="Australia/Melbourne")
run = load_run(max_steps=args.max_steps, learning_rate=args.learning_rate)
rows = []
for covariates in ([], ["Temperature", "Holiday"]):
    (series,) = split_series(table, find_columns(table, time="Time", target=["Demand"], covariates=covariates))
    base = None if args.base == "scratch" else AFAPipeline.from_pretrained(args.base).model
    with tempfile.TemporaryDirectory() as folder:
        model = train_forecaster([series], HORIZON, Path(folder), run, base=base, num_future_covariates=len(covariates))

    edges = (*run.split.ends(series.times, HORIZON), len(series.times))
    start, stop = edges[1:] if args.split == "test" else edges[:2]
    trials = []
    for origin in np.arange(start, stop - HORIZON + 1, HORIZON - 1):
        day = slice(origin, origin + HORIZON)
        trials.append(Trial(series.head(origin).group, series.instants[day], series.values[day]))
    scores = Backtest(run_trials(model, trials, ForecastOptions())).scores()
    rows.append(scores.assign(covariates=" ".join(covariates) or "none"))
    print_table(rows[-1])
print(f"Covariates lower the MAE by {1 - rows[1]['mae'][0] / rows[0]['mae'][0]:.1%}.")
