"""What a monitor reports, and what it keeps quiet about."""

import numpy as np
import pandas as pd
import pytest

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
