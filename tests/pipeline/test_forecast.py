import numpy as np
import pandas as pd
import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.errors import InputError
from afa_hf.pipeline.afa_pipeline import AFAPipeline
from afa_hf.pipeline.registration import register_pipeline

LEVELS = ["0.1", "0.5", "0.9"]


def assert_same(left, right):
    pd.testing.assert_frame_equal(left.reset_index(drop=True), right.reset_index(drop=True), rtol=1e-4, atol=1e-4)


def numbered(values, times=None):
    return pd.DataFrame({"timestamp": range(len(values)) if times is None else times, "target": values})


def test_the_table_holds_what_the_model_says(pipeline, hourly):
    df = hourly(zone="Asia/Tokyo")
    result = pipeline.predict_df(df)
    assert list(result) == ["timestamp", "target_name", "predictions", *LEVELS]
    assert list(result.timestamp) == list(pd.date_range("2024-01-05 04:00", periods=5, freq="h", tz="Asia/Tokyo"))
    direct = pipeline.model(torch.tensor(df.target.to_numpy())[None, :, None], season_length=24)
    np.testing.assert_allclose(result.predictions, direct.prediction_outputs.detach().flatten(), rtol=1e-5)
    np.testing.assert_allclose(result["0.9"], direct.quantiles.detach()[0, :, 0, -3], rtol=1e-5)


@given(lengths=st.lists(st.integers(1, 150), min_size=2, max_size=4), batch_size=st.integers(1, 4))
def test_a_forecast_ignores_other_series_row_order_and_batch_size(pipeline, hourly, lengths, batch_size):
    tables = [hourly(length, seed=id)[:: id + 1].assign(id=id) for id, length in enumerate(lengths)]
    shuffled = pd.concat(tables).sample(frac=1, random_state=0)
    together = pipeline.predict_df(shuffled, id_column="id", batch_size=batch_size)
    for id, table in enumerate(tables):
        assert_same(together[together.id == id], pipeline.predict_df(table, id_column="id"))


@given(missing=st.sets(st.integers(0, 99), max_size=70))
def test_an_empty_row_is_an_absent_row(pipeline, hourly, missing):
    df = hourly()
    df.loc[list(missing), "target"] = np.nan
    assert_same(pipeline.predict_df(df), pipeline.predict_df(df.dropna()))


@pytest.mark.parametrize(
    "ids",
    [
        pd.Series(["007", "7"]),
        pd.Series([2**60 + 1, 3]),
        pd.Series([2, 1], dtype="Int8"),
        pd.Series(["b", "a"], dtype="category"),
    ],
    ids=lambda ids: str(ids.dtype),
)
def test_ids_come_back_as_they_were_given(pipeline, ids):
    df = numbered([1, 2, 3, 4], [0, 1, 0, 1]).assign(shop=ids.repeat(2).array)
    pd.testing.assert_series_equal(
        pipeline.predict_df(df, id_column="shop", prediction_length=1).shop, ids.rename("shop")
    )


def test_each_target_is_masked_and_forecast_by_itself(pipeline):
    df = pd.DataFrame({"timestamp": [0, 1, 2], "a": [1, np.nan, 3], "b": [2, 3, 4]})
    result = pipeline.predict_df(df, target=["a", "b"])
    assert list(result.target_name) == ["a"] * 5 + ["b"] * 5
    assert_same(result[5:], pipeline.predict_df(df, target="b"))


def test_a_mixing_model_sees_the_targets_together(make_pipeline, hourly):
    mixing = make_pipeline(channel_mixing=True)
    df = hourly().assign(other=hourly(seed=1).target ** 3, empty=np.nan)
    together = mixing.predict_df(df, target=["target", "other", "empty"])
    assert set(together.target_name) == {"target", "other"}
    assert not np.allclose(together.predictions[:5], mixing.predict_df(df).predictions)


@pytest.mark.parametrize(
    "df",
    [
        numbered([1, 2, np.nan, 4, 5]),
        numbered([3.0]),
        numbered(np.arange(14.0)),
        numbered(np.linspace(0, 1, 100)),
        numbered([1, 3, 2, 4], [0, 89, 398, 1086]),
        numbered([1, 3, 2, 4], [0, 0.1, 0.15, 2]),
        numbered([1, 3, 2, 4], [1, 2, 2, 3]),
        numbered([1, 2], ["2024-01-01", "2024-01-02"]),
    ],
    ids=["empty cell", "one reading", "short", "ramp", "no frequency", "uneven", "repeated", "two days as text"],
)
def test_awkward_histories_give_finite_ordered_quantiles(pipeline, df):
    quantiles = pipeline.predict_df(df, prediction_length=14)[LEVELS].to_numpy()
    assert quantiles.shape == (14, 3)
    assert (np.diff(quantiles) >= 0).all()


def test_a_high_level_survives_bfloat16_weights(make_pipeline):
    half = make_pipeline()
    half.model.bfloat16()
    wave = numbered(100 * np.sin(np.arange(70)))
    raised = half.predict_df(wave.assign(target=wave.target + 1e6))
    np.testing.assert_allclose(raised.predictions - 1e6, half.predict_df(wave).predictions, atol=1)


def test_the_lower_bound_holds_for_every_quantile(pipeline):
    df = numbered([5, 3, 1, 0, 0, 1, 0])
    free, bounded = (pipeline.predict_df(df, lower_bound=bound)[["predictions", *LEVELS]] for bound in (-np.inf, 0))
    assert (free < 0).any(axis=None)
    assert_same(bounded, free.clip(lower=0))


@pytest.mark.parametrize(
    ("argument", "cure"),
    [
        ({"quantile_levels": 0.9}, r"such as \[0.1, 0.9\]"),
        ({"lower_bound": "none"}, r"float\('-inf'\) for none"),
        ({"holidays": ["2024-12-25"]}, "add a covariate column"),
    ],
)
def test_an_argument_of_the_wrong_type_is_refused_with_the_cure(pipeline, hourly, argument, cure):
    with pytest.raises(InputError, match=cure):
        pipeline.predict_df(hourly(), prediction_length=2, **argument)


def test_levels_are_returned_as_asked_or_refused(pipeline, hourly):
    result = pipeline.predict_df(hourly(), quantile_levels=[0.99, 0.95, 0.975])
    assert list(result)[2:] == ["predictions", "0.99", "0.95", "0.975"]
    assert (np.diff(result[["predictions", "0.95", "0.975", "0.99"]]) > 0).all()
    for levels, message in (([0.999], "cannot give 0.999"), ([0.1, 0.1], "each once"), ([], "one or more")):
        with pytest.raises(ValueError, match=message):
            pipeline.predict_df(hourly(), quantile_levels=levels)


def test_only_the_latest_context_is_read(make_pipeline, hourly):
    short = make_pipeline(context_length=30)
    df = hourly()
    df.loc[80:89, "target"] = np.nan
    result = short.predict_df(df, season=24)
    assert_same(result, short.predict_df(df[60:], season=24))
    assert not np.allclose(result.predictions, short.predict_df(df[61:], season=24).predictions)


def test_a_long_horizon_in_pieces_equals_one_pass(make_pipeline, hourly, monkeypatch):
    informed = make_pipeline(num_past_covariates=1, num_future_covariates=1, covariate_names=["x"])
    df = hourly(400).assign(x=np.random.default_rng(0).normal(size=400))
    df.loc[100:, "target"] = np.nan
    whole = informed.predict_df(df, prediction_length=300)
    monkeypatch.setattr("afa_hf.pipeline.runners.forecaster.MAX_TIMES_PER_PASS", 70)
    assert_same(informed.predict_df(df, prediction_length=300), whole)


def test_a_horizon_of_720_takes_one_pass(make_pipeline, hourly):
    counted, passes = make_pipeline(), []
    counted.model.register_forward_hook(lambda *_: passes.append(1))
    assert len(counted.predict_df(hourly(), prediction_length=720)) == 720
    assert passes == [1]


def test_the_task_runs_through_transformers(pipeline, hourly, tmp_path):
    register_pipeline()
    pipeline.save_pretrained(tmp_path)
    task = transformers.pipeline("time-series-forecasting", model=str(tmp_path), prediction_length=3)
    assert_same(task(hourly()), pipeline.predict_df(hourly(), prediction_length=3))
    assert list(task([1.0, 2.0, 3.0], prediction_length=2).timestamp) == [3, 4]


def test_half_precision_checkpoints_load_in_float32(make_pipeline, tmp_path):
    make_pipeline().model.bfloat16().save_pretrained(tmp_path)
    assert AFAPipeline.from_pretrained(tmp_path).model.dtype == torch.float32


def test_broken_checkpoints_are_refused(pipeline, tmp_path):
    with pytest.raises(ValueError, match="no folder"):
        AFAPipeline.from_pretrained(str(tmp_path / "typo"))
    with pytest.raises(ValueError, match="not a checkpoint"):
        AFAPipeline.from_pretrained(tmp_path)
    pipeline.model.model.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="lacks weights"):
        AFAPipeline.from_pretrained(tmp_path)
    (tmp_path / "model.safetensors").write_bytes(b"cut short")
    with pytest.raises(ValueError, match="Cannot load"):
        AFAPipeline.from_pretrained(tmp_path)
    (tmp_path / "model.safetensors").unlink()
    torch.save(pipeline.model.state_dict(), tmp_path / "pytorch_model.bin")
    with pytest.raises(OSError, match="safetensors"):
        AFAPipeline.from_pretrained(tmp_path)
    (tmp_path / "config.json").write_text('{"model_type": "bert"}')
    with pytest.raises(ValueError, match="not an AFA checkpoint"):
        AFAPipeline.from_pretrained(tmp_path)


@pytest.mark.parametrize(
    ("freq", "season", "firsts"),
    [
        ("h", None, ["05-01", "06-01", "07-01"]),
        ("B", None, ["05-01", "06-03", "07-01"]),
        ("D", "none", []),
        ("W", None, []),
    ],
)
def test_a_model_with_a_refiner_is_told_when_months_begin(make_pipeline, freq, season, firsts):
    refined, inputs = make_pipeline(whole_history=True, refiner_size=8), {}
    refined.model.register_forward_pre_hook(lambda _, __, given: inputs.update(given), with_kwargs=True)
    times = pd.date_range("2024-05-01", "2024-06-20", freq=freq, tz="Asia/Tokyo")
    refined.predict_df(numbered(np.sin(np.arange(len(times))), times), season=season, prediction_length=1)
    past, starts = inputs["past_times"][0], inputs["month_starts"][0]
    every = pd.date_range("2024-05-01", "2024-07-02", freq=freq)
    steps = ((starts[~starts.isnan()] - past[0]) / (past[1] - past[0])).long()
    assert [f"{every[step]:%m-%d %H}" for step in steps.tolist()] == [f"{first} 00" for first in firsts]
