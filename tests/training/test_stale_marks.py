import logging
from pathlib import Path

import pytest
from transformers import TrainingArguments

from afa_hf import AFAForTimeSeriesPrediction, AFATrainer, backtest, read_table
from afa_hf.data.columns import find_columns
from afa_hf.data.series import split_series
from afa_hf.training.corpus import to_dataset
from afa_hf.training.fit import fit, make_windows, train_forecaster, training_arguments
from afa_hf.training.run import load_run

CLAIM = "readings that the model was not trained on"


@pytest.fixture(scope="module")
def series(workspace):
    table = read_table("readings.csv")
    return split_series(table, find_columns(table))


def train(series, folder, base):
    return train_forecaster(series, 3, folder, load_run(["run.yaml"], max_steps=1), base=base)


def claims_unseen(model, caplog):
    caplog.clear()
    with caplog.at_level(logging.INFO, "afa_hf"):
        backtest(model, read_table("readings.csv"), origins=1)
    return CLAIM in caplog.text


@pytest.mark.parametrize("reloaded", [False, True])
@pytest.mark.parametrize("own_windows", [False, True])
def test_further_training_ends_the_claim_that_readings_are_unseen(series, tmp_path, caplog, reloaded, own_windows):
    model = train(series, tmp_path / "first", AFAForTimeSeriesPrediction.from_pretrained("base"))
    if reloaded:
        model = AFAForTimeSeriesPrediction.from_pretrained(tmp_path / "first")
    assert claims_unseen(model, caplog)

    run = load_run(["run.yaml"], max_steps=1, holdout=0.0)
    windows, validation = make_windows(to_dataset(series), model.config, run)
    if own_windows:
        arguments = TrainingArguments(tmp_path, max_steps=1, use_cpu=True)
        AFATrainer(model, arguments, train_dataset=list(windows)).train()
        assert not claims_unseen(tmp_path / "checkpoint-1", caplog)
    else:
        trainer = AFATrainer(model, training_arguments(run, tmp_path, 1e-3), None, windows, validation)
        assert not claims_unseen(fit(trainer, "further", series=series), caplog)
        assert "none is scored" in Path(tmp_path, "README.md").read_text()
    assert not claims_unseen(model, caplog)


def test_a_card_says_that_its_starting_checkpoint_saw_unknown_readings(series, tmp_path):
    base = AFAForTimeSeriesPrediction.from_pretrained("base")
    windows = [{"past_values": series[0].values[:-3], "future_values": series[0].values[-3:]}]
    AFATrainer(base, TrainingArguments(tmp_path, max_steps=1, use_cpu=True), train_dataset=windows).train()
    train(series, tmp_path / "tuned", base)
    assert "may have seen these readings" in (tmp_path / "tuned" / "README.md").read_text()
