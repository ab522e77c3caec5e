import datasets
import pandas as pd
import pytest

from afa_hf.data.layouts import as_table

MONTHS = pd.date_range("2024-01-31", periods=3, freq="ME")
FLAT = pd.DataFrame({"item_id": list("aaabb"), "timestamp": [*MONTHS, *MONTHS[1:]], "target": [1.0, 2, 3, 4, 6]})
NESTED = {"item_id": ["a", "b"], "target": [[1.0, 2, 3], [4.0, 6]]}


@pytest.mark.parametrize(
    ("data", "freq"),
    [
        (datasets.Dataset.from_dict({**NESTED, "start": list(MONTHS[:2]), "feat_static_cat": [[0], [1]]}), "M"),
        (datasets.Dataset.from_dict({**NESTED, "start": ["2024-01-31", "2024-02-29"], "freq": ["M", "M"]}), None),
        (datasets.Dataset.from_dict({**NESTED, "timestamp": [list(MONTHS), list(MONTHS[1:])]}), None),
        (datasets.Dataset.from_pandas(FLAT), None),
        (datasets.Dataset.from_pandas(FLAT[::-1].reset_index(drop=True)).select([4, 3, 2, 1, 0]), None),
        (FLAT.set_index(["item_id", "timestamp"]).target, None),
        (FLAT.set_index("timestamp").rename_axis(None), None),
    ],
    ids=["start", "start and freq", "lists", "flat", "selection", "two-level series", "unnamed index"],
)
def test_every_layout_gives_the_same_forecast(pipeline, data, freq):
    expected = pipeline.predict_df(FLAT, id_column="item_id")
    pd.testing.assert_frame_equal(pipeline.predict_df(data, freq=freq), expected)


def test_a_series_keeps_its_name_and_calendar(pipeline):
    sales = pd.Series([1, 2, 3], pd.period_range("2024Q1", periods=3, freq="Q"), name="sales")
    result = pipeline.predict_df(sales, prediction_length=1)
    assert result.iloc[0, :2].tolist() == [pd.Timestamp("2024-10-01"), "sales"]


def test_a_start_without_a_freq_invents_no_dates(caplog):
    table, _ = as_table(datasets.Dataset.from_dict({**NESTED, "start": list(MONTHS[:2])}))
    assert table.timestamp.tolist() == [0, 1, 2, 0, 1]
    assert "freq='h'" in caplog.text


def test_a_target_of_several_channels_becomes_several_columns():
    table, _ = as_table(
        datasets.Dataset.from_dict({"start": [MONTHS[0]], "target": [[[1, 2, 3], [4, 5, 6]]]}), freq="M"
    )
    assert (table.target_1.tolist(), table.timestamp.tolist()) == ([4, 5, 6], list(MONTHS))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (datasets.DatasetDict(), "Pick one split"),
        (pd.DataFrame({**NESTED, "timestamp": [[1, 2], [1, 2, 3]]}), "differ in length"),
        (pd.DataFrame({**NESTED, "item_id": "a"}), "several rows"),
    ],
)
def test_unusable_containers(data, message):
    with pytest.raises(ValueError, match=message):
        as_table(data)
