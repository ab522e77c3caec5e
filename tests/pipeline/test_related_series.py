"""Related series inform each other, with the shipped models."""

import logging

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from afa_hf import AFAPipeline, backtest, pretrained_path
from afa_hf.cli.main import main
from afa_hf.errors import InputError

LENGTH, OUTAGE = 600, slice(300, 348)


@pytest.fixture(scope="module")
def shipped():
    return AFAPipeline.from_pretrained(pretrained_path())


@pytest.fixture
def notes(caplog):
    caplog.set_level(logging.INFO, "afa_hf")
    return caplog


def station(seed=0, delay=0, noise=0.3):
    """Three sensors of one wandering signal, which reaches 'a' `delay` hours late. Their own noise is small."""
    rng = np.random.default_rng(seed)
    signal = lfilter([1], [1, -0.95], rng.normal(size=LENGTH + delay))
    table = pd.DataFrame({"a": 20 + signal[:LENGTH], "b": 5 - 2 * signal[delay:], "c": 100 + signal[delay:]})
    table += noise * rng.normal(size=table.shape)
    return table.assign(timestamp=pd.date_range("2024-01-01", periods=LENGTH, freq="h"))


def long(table, **labels):
    return table.melt("timestamp", var_name="id", value_name="target").dropna().assign(**labels)


def hidden(table, rows, names="a"):
    table = table.copy()
    table.iloc[rows, table.columns.get_indexer(list(names))] = np.nan
    return table


def of(result, name="a"):
    return result[result["id" if "id" in result else "target_name"] == name].reset_index(drop=True)


def error(estimates, truth):
    return np.abs(np.asarray(estimates) - np.asarray(truth)).mean()


def test_an_outage_is_filled_from_the_others_with_an_honest_band(shipped, notes):
    table = station().assign(walk=np.random.default_rng(1).normal(size=LENGTH).cumsum())
    together, alone = (of(shipped.filter_df(hidden(table, OUTAGE), band=0.8, related=r)) for r in (None, False))
    truth, filled = table["a"][OUTAGE], together[OUTAGE]
    assert error(filled["smoothed"], truth) < 0.32 < error(alone["smoothed"][OUTAGE], truth) / 2.5  # noise gives 0.26
    assert 0.65 < truth.between(filled["reading_lower"], filled["reading_upper"]).mean() < 0.95
    assert filled["smoothed_std"].mean() < 0.4 * alone["smoothed_std"][OUTAGE].mean()
    assert "with 'b'" in notes.text
    assert "'walk'," not in notes.text
    causal = ["filtered", "filtered_std", "anomaly_score"]
    pd.testing.assert_frame_equal(together[causal], alone[causal])


def test_relatives_that_are_out_too_are_done_without(shipped):
    table = station()
    table_with_gaps = hidden(hidden(table, OUTAGE, "ab"), slice(450, 480), "abc")
    together, alone = (of(shipped.filter_df(table_with_gaps, related=r)) for r in (None, False))
    assert error(together["smoothed"][OUTAGE], table["a"][OUTAGE]) < 0.5
    pd.testing.assert_frame_equal(together[450:480], alone[450:480])


def test_each_series_may_have_its_own_times(shipped):
    rng, hours = np.random.default_rng(0), np.arange(4 * LENGTH) / 4
    signal = lfilter([1], np.convolve([1, -0.97], [1, -0.9]), rng.normal(size=len(hours))) / 10
    rows = {id: np.flatnonzero(rng.random(len(hours)) < 0.25) for id in "abc"}
    rows["a"] = rows["a"][(hours[rows["a"]] < 300) | (hours[rows["a"]] > 360)]
    table = pd.concat(pd.DataFrame({"id": id, "time": hours[own], "target": signal[own]}) for id, own in rows.items())
    at = pd.DataFrame({"id": "a", "time": hours[1210:1430:4]})
    errors = [
        error(of(shipped.filter_df(table, at, related=r)).merge(at)["smoothed"], signal[1210:1430:4])
        for r in (True, None)
    ]
    assert errors[0] < 0.3 * errors[1]


def test_a_spike_is_real_if_all_show_it_and_an_outlier_if_one_does(shipped):
    table = station(noise=0.1)
    table.loc[200, ["a", "b", "c"]] += [15, -30, 15]
    table.loc[400, "a"] += 15
    table.loc[500, "a"] += 2  # within the signal's own swings
    table.loc[320, "b"] += 40  # in a's outage
    together, alone = (shipped.filter_df(hidden(table, OUTAGE), related=r) for r in (None, False))
    assert of(alone)["is_outlier"][[200, 400, 500]].tolist() == [True, True, False]
    assert [np.flatnonzero(of(together, name)["is_outlier"]).tolist() for name in "abc"] == [[400, 500], [320], []]
    assert abs(of(together)["smoothed"][200] - table["a"][200]) < 1
    assert abs(of(together)["smoothed"][400] + 15 - table["a"][400]) < 1
    assert abs(of(together)["smoothed"][320] - table["a"][320]) < 2


def test_a_well_is_filled_from_rain_in_a_file_of_its_own(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"day": pd.date_range("2018-01-01", periods=1500), "rain": rng.exponential(size=1500) ** 2})
    level = lfilter([1], [1, -0.95], table["rain"])
    visits = np.setdiff1d(rng.integers(3, 8, 270).cumsum(), range(700, 800))
    table.assign(level=level + 0.3 * rng.normal(size=1500)).loc[visits, ["day", "level"]].to_csv(
        "well.csv", index=False
    )
    table.to_csv("rain.csv", index=False)
    errors = []
    for flags in (["--covariates", "rain.csv"], ["--at", "rain.csv"]):
        assert main(["filter", "well.csv", "--output", "out.csv", *flags]) == 0
        errors.append(np.abs(pd.read_csv("out.csv")["smoothed"] - level))
    assert errors[0][700:800].mean() < 0.35 * errors[1][700:800].mean()
    assert errors[0][100:700].mean() < 0.8 * errors[1][100:700].mean()
    assert "with 'rain'" in capsys.readouterr().err


def test_a_late_series_catches_up_and_other_ids_help_only_on_request(shipped, notes):
    table = station()
    late = long(hidden(table, slice(-12, None)))
    together, alone = (of(shipped.predict_df(late, prediction_length=24, related=r)) for r in (True, None))
    assert error(together["predictions"][:12], table["a"][-12:]) < 0.45
    pd.testing.assert_frame_equal(alone, of(shipped.predict_df(of(late), prediction_length=24)), rtol=1e-4)
    widths = together["0.9"] - together["0.1"]
    assert widths[:12].max() < 1.5 < 2 < widths[12] < widths[23]
    assert "'target' in series 'a' by" in notes.text


def test_in_one_id_a_late_series_is_forecast_as_if_it_had_been_read_until_the_others_end(shipped):
    # Ten stations, since the others cannot know a sensor's own noise, which alone puts single errors at 0.1 to 0.8.
    tables = [station(seed) for seed in range(10)]
    late = [hidden(table, slice(-12, None)) for table in tables]
    whole, wide, bare = (
        [of(shipped.predict_df(table, prediction_length=3, related=r))["predictions"] for table in given]
        for given, r in ((tables, False), (late, None), (late, False))
    )
    assert error(wide, whole) < min(0.4, 0.4 * error(bare, whole))


def test_a_backtest_cuts_the_whole_group_so_only_a_lead_helps(shipped):
    options = {"prediction_length": 6, "origins": 6, "return_forecasts": True}
    table = long(station(delay=6))
    together, alone = (of(backtest(shipped, table, related=r, **options)) for r in (True, False))
    assert error(together["predictions"], together["observed"]) < 0.3 * error(alone["predictions"], alone["observed"])
    cut = table[table["timestamp"] <= together["origin"][0]]
    expected = of(shipped.predict_df(cut, prediction_length=6, related=True))
    np.testing.assert_allclose(together["predictions"][:6], expected["predictions"], rtol=1e-4)
    pd.testing.assert_frame_equal(*(backtest(shipped, station(), related=r, **options) for r in (None, False)))


def test_unrelated_walks_change_nothing(shipped, notes):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 40)).cumsum(axis=0)).add_prefix("walk ")
    table = table.assign(timestamp=pd.date_range("2024-01-01", periods=300))
    table.iloc[-12:, :6], table.iloc[:-4, 6] = np.nan, np.nan
    pd.testing.assert_frame_equal(*(shipped.predict_df(long(table), related=r) for r in (True, False)))
    assert "did not help" in notes.text


def products(count, end="2024-06-30", length=140):
    rng, days = np.random.default_rng(0), pd.date_range(end=end, periods=length)
    pattern = np.array([0.6, 0.7, 0.8, 0.9, 1.2, 1.8, 1.0])[days.day_of_week]
    sales = pattern[:, None] * rng.uniform(50, 500, count) * rng.lognormal(0, 0.05, (length, count))
    return pd.DataFrame(sales, columns=list("abcdefgh"[:count])).assign(timestamp=days)


@pytest.mark.parametrize(("count", "readings"), [(6, 4), (6, 1), (2, 4)])
def test_a_new_series_borrows_the_cycle_of_its_group(shipped, notes, count, readings):
    table = products(count)
    history = long(hidden(table[:-14], slice(-readings)))
    together, alone = (of(shipped.predict_df(history, prediction_length=14, freq="D", related=r)) for r in (True, None))
    truth = table["a"][-14:].to_numpy()
    assert error(together["predictions"], truth) < 0.35 * error(alone["predictions"], truth)
    assert ((together["0.1"] < truth) & (truth < together["0.9"])).mean() > 0.6
    assert "borrow" in notes.text


@pytest.mark.parametrize("asked", [3, 1])
def test_a_late_series_follows_its_only_relative_up_a_steep_rise(shipped, asked):
    table = station()[["timestamp", "a", "c"]].copy()
    table.loc[LENGTH - 3 :, ["a", "c"]] += np.array([[7], [14], [21]])
    history = long(hidden(table, slice(-3, None)))
    forecast = of(shipped.predict_df(history, table[["timestamp"]][-asked:], related=True))
    assert error(forecast["predictions"], table["a"][-asked:]) < 2


def test_a_new_series_of_another_quantity_is_not_scaled_up_from_the_group(shipped):
    table = products(5)
    table["a"] = np.random.default_rng(0).normal(24_000, 30, len(table))
    forecast = shipped.predict_df(long(hidden(table[:-14], slice(-2))), prediction_length=14, freq="D", related=True)
    assert error(of(forecast)["predictions"], table["a"][-14:]) < 200


def test_a_new_product_borrows_christmas(shipped):
    table = products(5, end="2024-12-28", length=1100)
    dates = table["timestamp"].dt
    table.loc[(dates.month == 12) & dates.day.between(18, 24), list("abcde")] *= 2.5
    history, truth = long(hidden(table[:-14], slice(-40))), table["a"][-14:]
    together, alone = (of(shipped.predict_df(history, prediction_length=14, related=r)) for r in (True, None))
    assert error(together["predictions"], truth) < 0.6 * error(alone["predictions"], truth)


def test_a_column_names_the_groups_in_memory_on_dask_and_in_the_command(shipped, tmp_path):
    sites = [long(hidden(station(seed)[:200], slice(-6, None)), site=seed) for seed in range(3)]
    table = pd.concat(sites).sort_values(["id", "timestamp"], ignore_index=True)
    options = {"id_column": ["site", "id"], "prediction_length": 3, "related": "site"}
    result = shipped.predict_df(table, **options).sort_values(["site", "id"], kind="stable", ignore_index=True)
    first = shipped.predict_df(sites[0], id_column="id", prediction_length=3, related=True)
    np.testing.assert_allclose(result["0.9"][:9], first["0.9"], rtol=1e-4)
    assert (first["0.9"] - first["0.1"])[:3].max() < 1.5

    lazy = shipped.predict_df(dd.from_pandas(table, 3), **options).compute()
    np.testing.assert_allclose(lazy["0.9"], result["0.9"], rtol=1e-4)
    table.to_csv(path := tmp_path / "sites.csv", index=False)
    flags = f"--id site --id id --related site --horizon 3 --output {tmp_path / 'out.csv'}"
    assert main(["forecast", str(path), *flags.split()]) == 0
    written = pd.read_csv(tmp_path / "out.csv").sort_values(["site", "id"], kind="stable")
    np.testing.assert_allclose(written["0.9"], result["0.9"], rtol=1e-4)


@pytest.mark.parametrize(
    ("related", "message"),
    [("region", "no column 'region'"), ("target", "each id's group"), ("shift", "several values"), (3, "True, False")],
)
def test_what_names_no_groups_is_refused(shipped, related, message):
    table = long(station()[:30], shift=np.arange(90) % 2)
    with pytest.raises(InputError, match=message):
        shipped.predict_df(table, id_column="id", related=related)
