"""The scores that a newly trained forecaster's card reports."""

from collections.abc import Mapping, Sequence
from typing import Any

from afa_hf.data.quantities.kinds import LEVEL, Declared
from afa_hf.data.series import Group
from afa_hf.evaluation.backtest import DEFAULT_ORIGINS, run_trials
from afa_hf.evaluation.results import Backtest
from afa_hf.evaluation.trials import TrialPlanner
from afa_hf.hub.card import TrainingReport
from afa_hf.metrics.scores import DECILES
from afa_hf.model import AFAForTimeSeriesPrediction
from afa_hf.pipeline.options import ForecastOptions

# A card should not take longer than the training.
MAX_SERIES = 50


def report_holdout(
    model: AFAForTimeSeriesPrediction, series: Sequence[Group], settings: Mapping[str, Any]
) -> TrainingReport:
    """`settings`, with a backtest on the latest readings of `series`, which training and validation left alone."""
    if not series:
        return TrainingReport(settings)
    config = model.config
    sample = series[:: -(-len(series) // MAX_SERIES)]
    # The model is scored on the very series that it was trained on, such as a total's rises.
    options = ForecastOptions(declared=Declared(LEVEL))
    planner = TrialPlanner(config, DEFAULT_ORIGINS, options)
    trials = [trial for one in sample for trial in planner.plan(one)]
    if not trials or min(config.quantile_levels) > DECILES[0] or max(config.quantile_levels) < DECILES[-1]:
        reason = "The model's quantiles do not span the deciles" if trials else "No readings were held out"
        return TrainingReport(settings, scores_note=f"{reason}, so there are no scores.")
    scores = Backtest(run_trials(model, trials, options)).scores()
    return TrainingReport(
        settings,
        scores.to_dict("records"),
        f"{len(trials):,} forecasts, each up to {config.prediction_length:,} steps ahead, of the held-out end of "
        f"{len(sample):,} of {len(series):,} series. Lower is better, except that `coverage_80` should be near 0.8.",
    )
