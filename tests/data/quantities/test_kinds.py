import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.data.quantities.angles import nearest_turn, unwrap
from afa_hf.data.quantities.kinds import Declared, detect_quantity
from afa_hf.data.quantities.running_totals import find_faults, rise_per_step
from afa_hf.errors import InputError

RNG = np.random.default_rng(0)
STEPS = np.arange(600)
USE, NOISE = RNG.gamma(2, 0.5, 600), RNG.normal(size=600)
METER = 5000 + USE.cumsum()


def detect(values, name="value", freq="h", **declared):
    instants = pd.date_range("2000-01-01", periods=len(values), freq=freq).to_numpy()
    known = ~np.isnan(values := np.asarray(values, float))
    return detect_quantity(name, instants[known], values[known], Declared(**declared))


def changed(values, rows, new):
    values = values.copy()
    values[rows] = new
    return values


def restarted(rows):
    return np.concatenate([part.cumsum() for part in np.split(USE, rows)])


KINDS = {
    "meter": (METER, "total"),
    "with gaps": (changed(METER, STEPS % 3 == 0, np.nan), "total"),
    "rounded": (np.floor(METER / 8), "total"),
    "several resets": (restarted([90, 310, 400, 570]), "total"),
    "roll-overs": (METER % 100, "total"),
    "drops out to zero": (changed(METER, [50, 200, 201, 202, 230], 0), "total"),
    "small correction": (changed(METER, 300, METER[299] - 0.1), "total"),
    "count that stalls": (np.minimum(STEPS // 3, 12), "total"),
    "reset every day": (restarted(STEPS[24::24]), "level"),
    "one reading negative": (changed(METER, 300, -1), "total"),
    "many tiny dips": (5000 + changed(USE, STEPS % 25 == 0, -0.01).cumsum(), "total"),
    "short, with a new meter": (np.append(METER[:12], USE[:6].cumsum()), "total"),
    "too short": (METER[:10], "level"),
    "noisy trend": (STEPS + 2 * NOISE + 10, "level"),
    "random walk": (100 + NOISE.cumsum(), "level"),
    "constant": (np.full(50, 7), "level"),
    "north wind": (10 * NOISE % 360, "angle"),
    "gusty north-east wind": ((45 + 50 * NOISE).round(-1) % 360, "angle"),
    "south wind, signed": ((20 * NOISE) % 360 - 180, "angle"),
    "turning steadily": ((1.1 * STEPS + NOISE) % 360, "angle"),
    "uniform up to 360": (RNG.uniform(0, 360, 600), "level"),
    "machine on and off": ((STEPS // 10 % 2) * np.minimum(350 + 3 * NOISE, 360), "level"),
    "machine that idles": (np.where(STEPS // 10 % 2, np.minimum(350 + 3 * NOISE, 360), np.abs(2 * NOISE)), "level"),
    "north wind with a bad reading": (changed(10 * NOISE % 360, 50, 720), "angle"),
    "wave from 0 to 360": (180 + 179 * np.sin(STEPS / 9), "level"),
}


@pytest.mark.parametrize("case", KINDS)
def test_kinds(case):
    values, kind = KINDS[case]
    assert detect(values).kind == kind


def test_a_name_marks_a_direction_that_has_not_wrapped_unless_it_is_in_other_units():
    values = 30 + 8 * NOISE
    assert [detect(values, name).kind for name in ("WindDir", "heading_deg", "temp_deg")] == ["angle", "angle", "level"]
    assert detect(np.radians(values), "heading").kind == "level"


def test_a_name_only_proposes():
    counts = RNG.poisson(150 - 145 * np.cos(STEPS * np.pi / 12))
    assert detect(counts, "direction").kind == "level"
    assert detect(changed(np.abs(20 + 8 * NOISE), 120, 358), "Bearing vibration").kind == "level"
    assert detect(100 + NOISE.cumsum(), "meter").kind == "level"
    assert detect(METER, "revenue").kind == "total"


def test_smooth_growth_is_a_close_call_that_a_name_tips():
    values = 1000 * 1.02 ** STEPS[:36] + NOISE[:36]
    assert (detect(values).kind, detect(values).rival) == ("total", "level")
    assert [detect(values, name).kind for name in ("revenue", "odometer")] == ["level", "total"]
    assert detect(METER).rival is None


def test_resets_recur_only_if_their_level_has_predicted_them():
    assert detect(METER % 100).reset == pytest.approx((100, 0), abs=1)
    assert detect(restarted([90, 310, 400, 570])).reset is None
    assert detect(restarted([50, 100, 150])).reset is None  # it has long passed that level


def test_a_population_is_a_smooth_total_and_a_meter_is_not():
    assert detect(1e6 * 1.002 ** STEPS[:200], freq="MS").is_smooth
    assert not detect(METER[:200], freq="D").is_smooth


BOUNDS = {
    "counts": (RNG.poisson(0.7, 600), 0, math.inf),
    "positive temperature": (np.abs(8 + 3 * NOISE), -math.inf, math.inf),
    "touched zero once": (NOISE - NOISE.min(), -math.inf, math.inf),
    "has been below zero": (NOISE.round(), -math.inf, math.inf),
    "humidity": ((85 + 10 * NOISE).round().clip(max=100), -math.inf, 100),
    "inverter": ((3000 + 2500 * NOISE).clip(0, 4600), 0, 4600),
    "on or off": (NOISE > 0, 0, math.inf),
    "price on a plateau": (np.append(50 + NOISE, [60] * 30), -math.inf, math.inf),
    "index at 100 for a while": (np.append(np.linspace(80, 96, 40) + NOISE[:40], [100] * 3), -math.inf, math.inf),
    "exact cycle": (5 + np.sin(STEPS * np.pi / 12).round(6), -math.inf, math.inf),
}


@pytest.mark.parametrize("case", BOUNDS)
def test_bounds(case):
    values, lower, upper = BOUNDS[case]
    assert detect(values)[:3] == ("level", lower, upper)


def test_what_is_declared_overrides_what_is_found():
    inverter = BOUNDS["inverter"][0]
    assert detect(METER, kind="level").kind == "level"
    assert detect(inverter, lower_bound=-math.inf)[1:3] == (-math.inf, 4600)
    assert detect(inverter, lower_bound=5000)[1:3] == (5000, math.inf)


@pytest.mark.parametrize(
    "declared",
    [{"kind": "meter"}, {"kind": {"a": "meter"}}, {"upper_bound": math.nan}, {"lower_bound": 2, "upper_bound": 1}],
    ids=str,
)
def test_impossible_declarations(declared):
    with pytest.raises(InputError):
        Declared(**declared)


def test_glitches_are_told_from_resets():
    values = changed(METER, [50, 51, 80, 200], [1, 1, 1, 99999])
    values[400:] -= values[400]
    faults = find_faults(values)
    assert np.flatnonzero(faults.is_glitch).tolist() == [50, 51, 80, 200]
    assert np.flatnonzero(faults.is_reset).tolist() == [400]
    rises = rise_per_step(STEPS.astype(float), values, 1.0)[1]
    assert np.flatnonzero(np.isnan(rises)).tolist() == [399]
    assert np.nansum(rises) == pytest.approx(USE[1:].sum() - USE[400])


@given(seed=st.integers(0, 999))
def test_a_steady_rate_is_found_whenever_the_total_is_read(seed):
    times = np.random.default_rng(seed).exponential(1, 100).cumsum()
    rises = rise_per_step(times, 7 + 3 * times, 0.5)[1]
    np.testing.assert_allclose(rises[~np.isnan(rises)], 1.5)


@given(seed=st.integers(0, 999), speed=st.floats(-100, 100))
def test_unwrapping_recovers_the_path(seed, speed):
    path = speed * STEPS[:100] + np.random.default_rng(seed).normal(0, 4, 100)
    np.testing.assert_allclose(np.diff(unwrap(path % 360)), np.diff(path), atol=1e-8)


def test_an_outlier_adds_no_turn():
    values = changed(5 * NOISE, [100, 101, 300], [130, 250, 181]) % 360
    line = unwrap(values)
    np.testing.assert_allclose(nearest_turn(line, values), values)
    assert abs(line[-1] - line[0]) < 30
