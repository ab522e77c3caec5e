"""What a monitor reports, and what it keeps quiet about."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from afa_hf import AFAMonitor

HOUR = pd.Timedelta("1h")
START, STOP = 700, 780
FAULT = slice(START, STOP)


def with_fault(values, kind):
    values, steps = values.copy(), np.arange(len(values))
    if kind == "spike":
        values[START] += 15
    elif kind == "shift":
        values[FAULT] += 8
    elif kind == "drift":
        values += (steps - START).clip(min=0) / 25
    elif kind == "stuck":
        values[FAULT] = values[START]
    elif kind == "cycle":
        values[FAULT] -= 5 * np.sin(2 * np.pi * steps[FAULT] / 24)
    elif kind == "noise":
        values[FAULT] += np.random.default_rng(1).normal(0, 2, STOP - START)
    elif kind == "silence":
        values[START + 1 : STOP] = np.nan
    return values


@pytest.fixture(scope="module")
def faulty(model, hourly, daily):
    kinds = ["healthy", "spike", "shift", "drift", "stuck", "cycle", "noise", "silence"]
    table = hourly(**{kind: with_fault(daily(), kind) for kind in kinds})
    return table, AFAMonitor(model).update(table, related=False)


@pytest.mark.parametrize("kind", ["spike", "shift", "drift", "stuck", "cycle", "noise", "silence"])
def test_a_fault_is_one_incident_of_its_kind(faulty, kind):
    table, update = faulty
    (incident,) = update.incidents.query("target_name == @kind").itertuples()
    began, slack = table["timestamp"][START], (48 if kind == "drift" else 12) * HOUR
    assert incident.kind == kind
    assert abs(incident.start - began) <= slack
    assert began <= incident.detected <= began + 2 * slack
    if kind == "drift":
        assert pd.isna(incident.end)
    else:
        assert abs(incident.end - table["timestamp"][START if kind == "spike" else STOP]) <= slack
    assert incident.severity >= 1
    assert "Check" in incident.description
    alarms = update.readings.query("target_name == @kind and alarm")["timestamp"].tolist()
    assert alarms == ([] if kind == "silence" else [incident.detected])


def test_a_healthy_sensor_has_no_incident_and_a_close_band(faulty):
    _, update = faulty
    assert "healthy" not in set(update.incidents["target_name"])
    readings = update.readings.query("target_name == 'healthy'")[200:]
    truth = 20 + 5 * np.sin(2 * np.pi * readings["timestamp"].dt.hour / 24)
    assert readings["observed"].between(readings["lower"], readings["upper"]).mean() > 0.98
    assert (readings["upper"] - readings["lower"]).median() < 1.5 * 2 * 2.576 * 0.3
    assert (readings["filtered"] - truth).std() < (readings["observed"] - truth).std() * 0.7


def kinds_of(model, table, sensitivity=1.0, **options):
    return AFAMonitor(model, sensitivity=sensitivity).update(table, **options).incidents["kind"].tolist()


def test_a_lasting_change_becomes_the_new_normal(model, hourly, daily):
    values = daily(1500) + 10 * (np.arange(1500) >= 500)
    values[1400] += 12
    shift, spike = AFAMonitor(model).update(hourly(values)).incidents.itertuples()
    assert (shift.kind, spike.kind) == ("shift", "spike")
    assert "counts as normal" in shift.description
    assert shift.end < spike.start


def test_a_nightly_job_is_no_incident_but_the_same_spike_by_day_is(model, hourly, daily):
    values = daily() + 25 * (np.arange(900) % 24 == 2)
    assert kinds_of(model, hourly(values)) == []
    values[24 * 30 + 14] += 25
    assert kinds_of(model, hourly(values)) == ["spike"]


def test_a_sensor_that_sticks_during_a_drift_is_stuck_from_then_on(model, hourly, daily):
    values = with_fault(daily(), "drift")
    values[760:800] = values[760]
    table = hourly(values)
    stuck = AFAMonitor(model).update(table).incidents.query("kind == 'stuck'")
    assert stuck["start"].tolist() == [table["timestamp"][760]]


def test_the_sensitivity_moves_the_limit(model, hourly, daily):
    values = daily()
    values[[400, 600, 800]] += [1.5, 3, 9]
    counts = [len(kinds_of(model, hourly(values), sensitivity)) for sensitivity in (0.1, 1.0, 4.0)]
    assert counts[0] < counts[1] < counts[2]
    with pytest.raises(ValueError, match="positive number"):
        AFAMonitor(model, sensitivity=0)


def test_check_opens_a_silence_once_and_the_next_reading_ends_it(model, hourly, daily):
    table, monitor = hourly(daily(200)), AFAMonitor(model)
    monitor.update(table[:150])
    times = table["timestamp"]
    assert monitor.check(times[152]).empty
    assert monitor.check(times[160])[["kind", "start"]].to_numpy().tolist() == [["silence", times[149]]]
    assert monitor.check(times[170]).empty
    assert monitor.update(table[174:]).incidents[["kind", "end"]].to_numpy().tolist() == [["silence", times[174]]]
    assert len(monitor.incidents()) == 1


def test_a_meters_reset_a_turn_past_north_and_closing_time_are_no_incidents(model, hourly, daily):
    total = daily().cumsum()
    total[600:] -= total[599]
    table = hourly(meter=total, wind_direction=(338 + daily(seed=1)) % 360)
    assert kinds_of(model, table, kind={"wind_direction": "angle"}) == []
    shop = hourly(daily(1800))
    assert kinds_of(model, shop[shop["timestamp"].dt.hour.between(9, 17)]) == []
    table.loc[750:, "meter"] = total[750]
    assert len(kinds_of(model, table[["timestamp", "meter"]])) == 1


@pytest.fixture(scope="module")
def rooms(hourly):
    """Four rooms that follow one wandering temperature."""
    rng = np.random.default_rng(0)
    shared = 20 + lfilter([1], [1, -0.95], rng.normal(0, 0.7, 900))
    return hourly(**{name: shared + rng.normal(0, 0.1, 900) for name in "abcd"})


def test_the_sensor_that_leaves_its_group_is_reported(model, rooms):
    table = rooms.assign(c=rooms["c"] + (rooms.index - 700).to_numpy().clip(0, 60) / 20)
    assert kinds_of(model, table, related=False) == []
    assert AFAMonitor(model).update(table).incidents["target_name"].tolist() == ["c"]


def test_an_event_that_all_share_is_one_incident(model, rooms):
    table = rooms.copy()
    table.loc[700, list("abcd")] += 15
    (description,) = AFAMonitor(model).update(table).incidents["description"]
    assert "shared by 4 sensors" in description
    assert kinds_of(model, table, related=False) == 4 * ["spike"]
