"""A stream behaves as a stream: however it is cut, restarted, repeated or spoiled."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from afa_hf import AFAMonitor

LENGTH = 560


@pytest.fixture(scope="module")
def fleet(hourly, daily):
    """Three sensors that move together and one at uneven times, with a fault each."""
    rng, parts = np.random.default_rng(0), []
    for seed, name in enumerate("abcd"):
        values = daily(LENGTH, seed)
        values[300 + 40 * seed :][: 1 + 30 * seed] += 9
        table = hourly(values).assign(id=name)
        if name == "d":
            table = table.assign(timestamp=table["timestamp"] + pd.to_timedelta(rng.integers(0, 50, LENGTH), "min"))
            table = table[rng.random(LENGTH) < 0.8].drop(index=range(200, 240), errors="ignore")
        parts.append(table)
    return pd.concat(parts).sort_values("timestamp", kind="stable", ignore_index=True)


def in_order(*tables):
    return pd.concat(tables).sort_values(["id", "timestamp"], ignore_index=True)


@pytest.fixture(scope="module")
def at_once(model, fleet):
    monitor = AFAMonitor(model)
    readings = monitor.update(fleet, id_column="id", related=True).readings
    assert set(monitor.incidents()["id"]) == set("abcd")
    return in_order(readings), monitor.incidents()


@settings(max_examples=4, deadline=None)
@given(cuts=st.lists(st.tuples(st.integers(1, 2080), st.booleans()), min_size=3, max_size=6))
def test_any_pieces_with_any_restarts_give_the_same(model, fleet, at_once, tmp_path_factory, cuts):
    state, parts, done = tmp_path_factory.mktemp("monitor") / "state.db", [], 0
    monitor = AFAMonitor(model, state)
    for stop, restarts in [*sorted(cuts), (len(fleet), True)]:
        parts += [monitor.update(fleet[done:stop], id_column="id", related=True).readings] if stop > done else []
        done = stop
        if restarts:
            monitor.close()
            monitor = AFAMonitor(model, state)
    pd.testing.assert_frame_equal(in_order(*parts), at_once[0], rtol=1e-5)
    pd.testing.assert_frame_equal(monitor.incidents(), at_once[1], rtol=1e-5)


def test_one_row_at_a_time_gives_the_same(model, fleet, at_once):
    monitor, first = AFAMonitor(model), int(fleet.query("id == 'a'").index[295])
    parts = [fleet[:first], *(fleet[row : row + 1] for row in range(first, first + 60)), fleet[first + 60 :]]
    readings = [monitor.update(part, id_column="id", related=True).readings for part in parts]
    pd.testing.assert_frame_equal(in_order(*readings), at_once[0], rtol=1e-5)
    pd.testing.assert_frame_equal(monitor.incidents(), at_once[1], rtol=1e-5)


def test_no_later_reading_changes_an_earlier_result(model, fleet, at_once):
    cut = fleet["timestamp"][700]
    changed = fleet.assign(target=fleet["target"].where(fleet["timestamp"] < cut, 1e4 * np.sin(fleet.index)))
    readings = in_order(AFAMonitor(model).update(changed, id_column="id", related=True).readings)
    pd.testing.assert_frame_equal(readings[readings["timestamp"] < cut], at_once[0][readings["timestamp"] < cut])


def test_readings_sent_again_change_nothing_and_late_ones_are_counted(model, fleet, at_once, caplog):
    monitor = AFAMonitor(model)
    first = monitor.update(fleet[:900], id_column="id", related=True)
    late = fleet[500:503].assign(timestamp=fleet["timestamp"] + pd.Timedelta("1s"))
    second = monitor.update(pd.concat([fleet[400:], late]))
    assert (second.repeated, second.late) == (500, 3)
    assert "3 late reading(s)" in caplog.text
    again = monitor.update(fleet)
    assert (len(again.readings), len(again.incidents), again.repeated) == (0, 0, len(fleet))
    pd.testing.assert_frame_equal(in_order(first.readings, second.readings), at_once[0], rtol=1e-5)


def test_a_sensor_with_bad_data_does_not_stop_the_others(model, hourly, daily):
    good = hourly(daily(300)).assign(id="good")
    junk = np.resize(np.array(["3.5", "broken", np.inf, -9999, 1e300, None, 4.5, 0], object), 300)
    bad = hourly(junk).assign(id="bad")
    bad.loc[[40, 50], "timestamp"] = [pd.NaT, pd.Timestamp("2190-01-01")]
    update = AFAMonitor(model).update(pd.concat([good, bad]), id_column="id")
    alone = AFAMonitor(model).update(good, id_column="id").readings
    pd.testing.assert_frame_equal(update.readings.query("id == 'good'").reset_index(drop=True), alone, rtol=1e-5)
    assert set(update.readings.query("id == 'bad'")["observed"]) == {0, 3.5, 4.5}
    assert update.unusable == 152


def test_a_dask_table_is_replayed_as_a_pandas_one(model, fleet):
    dd = pytest.importorskip("dask.dataframe")
    local, spread = AFAMonitor(model), AFAMonitor(model)
    expected = local.update(fleet[:1800], id_column="id")
    update = spread.update(dd.from_pandas(fleet[:1800], npartitions=2), id_column="id")
    options = {"check_dtype": False, "rtol": 1e-5}
    pd.testing.assert_frame_equal(in_order(update.readings.compute()), in_order(expected.readings), **options)
    later = [in_order(monitor.update(fleet[1800:]).readings) for monitor in (local, spread)]
    pd.testing.assert_frame_equal(*later, **options)
    pd.testing.assert_frame_equal(local.incidents(), spread.incidents(), **options)


def test_the_forecast_comes_from_the_stored_state(model, hourly, daily, tmp_path):
    with AFAMonitor(model, tmp_path / "state.db") as monitor:
        monitor.update(hourly(daily(480)))
    forecast = AFAMonitor(model, tmp_path / "state.db").forecast("1 day")
    assert forecast["timestamp"].tolist() == list(pd.date_range("2024-01-21", periods=24, freq="h"))
    np.testing.assert_allclose(forecast["predictions"], 20 + 5 * np.sin(np.arange(24) * np.pi / 12), atol=0.5)
