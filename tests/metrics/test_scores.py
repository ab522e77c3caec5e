import functools

import evaluate
import numpy as np
import pandas as pd
import pytest
import torch
from transformers import TrainingArguments
from utilsforecast import losses

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFATrainer, compute_metrics, load_metric
from afa_hf.metrics.evaluate_modules import METRICS
from afa_hf.metrics.scores import DECILES

RNG = np.random.default_rng(0)
SIZE = np.array([1, 10, 100])[:, None, None]
HISTORY, TARGETS = (SIZE * RNG.normal(1, 1, (3, length, 2)) for length in (30, 8))
QUANTILES = SIZE[..., None] * np.sort(RNG.normal(1, 1, (3, 8, 2, 9)))


@pytest.fixture(autouse=True)
def scratch_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(evaluate.config, "HF_METRICS_CACHE", tmp_path)


def inputs_of(name, targets=TARGETS):
    inputs = {"predictions": QUANTILES if METRICS[name].takes_quantiles else QUANTILES[..., 4], "references": targets}
    return inputs | ({"past_values": HISTORY} if name == "mase" else {})


def long_table(start, **arrays):
    series, time, channel = np.indices(arrays["y"].shape).reshape(3, -1)
    columns = {name: array.ravel() for name, array in arrays.items()}
    return pd.DataFrame({"unique_id": 2 * series + channel, "ds": start + time, **columns}).dropna()


def independent_scores(targets):
    deciles = {str(level): QUANTILES[..., index] for index, level in enumerate(DECILES)}
    bounds = {"m-lo-80": QUANTILES[..., 0], "m-hi-80": QUANTILES[..., -1]}
    by_series = long_table(30, y=targets, m=QUANTILES[..., 4], **deciles, **bounds)
    pooled = by_series.assign(unique_id=0)
    history = long_table(0, y=HISTORY).sort_values(["unique_id", "ds"])
    mase = losses.mase(by_series, ["m"], seasonality=4, train_df=history)["m"]
    return {
        "mae": losses.mae(pooled, ["m"])["m"].item(),
        "mse": losses.mse(pooled, ["m"])["m"].item(),
        "smape": 2 * losses.smape(pooled, ["m"])["m"].item(),  # theirs runs from 0 to 1
        "mase": np.average(mase, weights=by_series.groupby("unique_id").size()),
        "weighted_quantile_loss": losses.scaled_crps(pooled, {"m": list(deciles)}, np.array(DECILES))["m"].item(),
        "coverage": losses.coverage(pooled, ["m"], level=80)["m"].item(),
    }


@pytest.mark.parametrize("missing_share", [0, 0.3])
def test_every_module_agrees_with_utilsforecast_on_the_observed_targets(missing_share):
    targets = np.where(np.random.default_rng(1).random(TARGETS.shape) < missing_share, np.nan, TARGETS)
    for name, expected in independent_scores(targets).items():
        options = {"season_length": 4} if name == "mase" else {}
        assert load_metric(name).compute(**inputs_of(name, targets), **options) == {name: pytest.approx(expected)}


@pytest.mark.parametrize("name", METRICS)
def test_batches_and_single_series_add_up_to_the_whole(name):
    inputs, metric = inputs_of(name), load_metric(name)
    metric.add_batch(**{key: torch.from_numpy(array[:2]) for key, array in inputs.items()})
    singular = {"predictions": "prediction", "references": "reference"}
    metric.add(**{singular.get(key, key): array[2].tolist() for key, array in inputs.items()})
    assert metric.compute() == pytest.approx(load_metric(name).compute(**inputs))


def test_modules_combine_and_match_values_worked_by_hand():
    combined = evaluate.combine([load_metric(name) for name in ("mae", "mse", "smape")])
    scores = combined.compute(predictions=[1, 50, -3, 0], references=[2, None, -6, 0])
    assert scores == pytest.approx({"mae": 4 / 3, "mse": 10 / 3, "smape": 4 / 9})
    gappy = {"past_values": [1, 5, None, 7, 3, 11], "season_length": 2}  # only 7 - 5 and 11 - 7 are a season apart
    assert load_metric("mase").compute(predictions=[6], references=[0], **gappy) == {"mase": 2}


def test_inputs_that_would_broadcast_into_a_wrong_score_are_refused():
    with pytest.raises(ValueError, match=r"got \(3,\) and \(3, 1\)"):
        load_metric("mae").compute(predictions=np.ones((3, 1)), references=np.ones(3))
    with pytest.raises(ValueError, match="Pass quantile_levels"):
        load_metric("weighted_quantile_loss").compute(predictions=np.ones((3, 1)), references=np.ones(3))
    with pytest.raises(ValueError, match="Choose from: mae"):
        load_metric("rmse")


def test_compute_metrics_scores_a_trainers_ragged_batches(tmp_path):
    torch.manual_seed(0)
    config = AFAConfig(hidden_size=8, num_attention_heads=2, num_hidden_layers=1, quantile_levels=DECILES)
    model = AFAForTimeSeriesPrediction(config).eval()
    windows = [
        {"past_values": np.arange(length)[:, None] * 2.0, "future_values": np.array(future)[:, None]}
        for length, future in ((20, [40, np.nan, -100]), (12, [24.0]))
    ]
    medians = [model(**{key: torch.tensor(x)[None] for key, x in one.items()}).prediction_outputs for one in windows]
    errors = torch.cat(medians, 1).detach().numpy().ravel() - [40, np.nan, -100, 24]

    args = TrainingArguments(tmp_path, per_device_eval_batch_size=1, include_for_metrics=["inputs"], use_cpu=True)
    metrics = functools.partial(compute_metrics, quantile_levels=DECILES)
    scores = AFATrainer(model, args, compute_metrics=metrics).evaluate(windows)
    assert scores["eval_readings"] == 3
    assert scores["eval_mae"] == pytest.approx(np.nanmean(abs(errors)))
    assert scores["eval_mase"] == pytest.approx(scores["eval_mae"] / 2)
    with pytest.raises(ValueError, match=r"functools\.partial"):
        AFATrainer(model, args, compute_metrics=compute_metrics).evaluate(windows)
