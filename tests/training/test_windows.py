import numpy as np
import pandas as pd
import pytest
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.columns import find_columns
from afa_hf.training.augmentation import add_spikes, damage
from afa_hf.training.corpus import to_dataset
from afa_hf.training.series import split_series
from afa_hf.training.windows import Split, Windows


def windows(dataset, part, horizon=5, **options):
    return Windows(dataset, part, **{"size": 60, "context_length": 16, "horizon": horizon} | options)


@given(st.integers(20, 300), st.integers(1, 60), st.integers(1, 3))
def test_training_validation_and_holdout_follow_each_other_in_time(length, horizon, repeats):
    times = np.arange(length) // repeats
    dataset = Dataset.from_dict({"times": [times], "target": [np.arange(length, dtype=float)]})
    training, validation = (list(windows(dataset, part, horizon)) for part in ("train", "validation"))
    trained, validated = (np.concatenate([one["future_times"] for one in part]) for part in (training, validation))
    assert trained.max() < validated.min()
    assert validated.max() < times[Split().ends(times, horizon)[1]]
    assert all(one["past_times"].max() < one["future_times"].min() for one in training + validation)


def test_a_window_follows_from_its_seed_and_index_and_only_its_context_is_damaged():
    dataset = Dataset.from_dict({"target": [np.arange(500.0)]})
    first, again, other = (list(windows(dataset, "train", seed=seed)) for seed in (1, 1, 2))
    np.testing.assert_equal(first, again)
    assert [one["future_times"][0] for one in first] != [one["future_times"][0] for one in other]
    assert all((one["future_values"][:, 0] == one["future_times"]).all() for one in first)
    assert 25 < sum((one["past_values"][:, 0] != one["past_times"]).any() for one in first) < 55
    assert all((one["past_values"][:, 0] == one["past_times"]).all() for one in windows(dataset, "validation"))


def test_channels_come_apart_or_together_with_their_covariates():
    steps = np.arange(100.0)
    sparse = np.where(steps % 2, np.nan, -steps)
    dataset = Dataset.from_dict({"target": [[steps, sparse]], "covariates": [[2 * steps, 3 * steps]], "season": [7.0]})
    for one in windows(dataset, "validation", num_future_covariates=1):
        assert np.abs(one["future_values"][:, 0]).tolist() == one["future_times"].tolist()
        assert one["future_covariates"].tolist() == (2 * one["future_times"][:, None]).tolist()
        assert one["past_covariates"][:, 1].tolist() == (3 * one["past_times"]).tolist()
        assert one["season_length"] == 7
    assert windows(dataset, "validation", together=True)[0]["past_values"].shape == (16, 2)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"target": [[1.0, 2.0]]}, "too few readings"),
        ({"value": [[1.0]]}, "column 'target'"),
        ({"target": [[1.0, 2.0]], "times": [[2.0, 1.0]]}, "times in order"),
    ],
)
def test_unusable_datasets_are_refused(columns, message):
    with pytest.raises(ValueError, match=message):
        windows(Dataset.from_dict(columns), "train")


def test_spikes_have_the_asked_share_and_size_and_damage_leaves_its_input_alone():
    values = np.tile([[3.0], [-3.0]], (5000, 1))
    spikes = np.abs(add_spikes(values, 0.05, (5, 10), np.random.default_rng(0)) - values)
    assert (spikes > 0).mean() == pytest.approx(0.05, abs=0.01)
    assert 15 <= spikes[spikes > 0].min() < spikes.max() <= 30
    for seed in range(30):
        damage(values, np.random.default_rng(seed))
    assert (np.abs(values) == 3).all()


def test_a_window_knows_the_months_that_a_forecast_from_its_origin_would():
    table = pd.DataFrame({"timestamp": pd.date_range("2020-01-01", periods=1500), "target": np.arange(1500.0) % 7})
    dataset = to_dataset(split_series(table, find_columns(table)))
    window = Windows(dataset, "validation", size=1, context_length=64, horizon=30, whole_history=True)[0]
    days = (window["month_starts"] - window["past_times"][0]) / np.diff(window["past_times"])[0]
    assert len(window["past_times"]) == 1200  # up to 14 April 2023
    assert table["timestamp"][days.astype(int)].tolist() == list(pd.date_range("2021-04", "2023-06", freq="MS"))
