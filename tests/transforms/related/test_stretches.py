import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from afa_hf.transforms.covariates.regression import Power, fit_changes
from afa_hf.transforms.related.stretches import Stretches


def uneven(seed):
    rng = np.random.default_rng(seed)
    times, rows = rng.uniform(0.5, 1.5, 200).cumsum(), np.arange(start := rng.integers(1, 150), start + 9)
    return times, np.setdiff1d(np.arange(200), rows), rows, rng.normal(size=(200, 2)).astype(np.float32)


@given(st.integers(0, 999))
def test_the_line_joins_the_readings_at_the_edges(seed):
    times, known, rows, values = uneven(seed)
    line, _ = Stretches.around(times, known, rows).terms(values, [])
    np.testing.assert_allclose(line[:, 1], np.interp(times[rows], times[known], values[known, 1]), atol=1e-5)


@given(st.integers(0, 999), st.booleans())
def test_a_held_out_stretch_is_as_long_as_the_gap_and_hidden_from_its_estimate(seed, is_last):
    times, known, rows, values = uneven(seed)
    known = known[known < rows[0]] if is_last and rows[0] > 90 else known
    asked = Stretches.around(times, known, rows)
    held = asked.held_out()
    assert held.sides == asked.sides
    assert abs(np.quantile(held.lengths, 0.5 if all(held.sides) else 0.95) - asked.lengths.max()) < 2.5

    own = held.owner == held.owner[seed % len(held.owner)]
    changed = values.copy()
    changed[held.rows[own]] += 100
    for one, other in zip(held.terms(values, []), held.terms(changed, []), strict=True):
        np.testing.assert_allclose(one[..., own, :], other[..., own, :], atol=1e-4)


def test_doing_without_a_source_equals_fitting_without_it():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=2000)
    features = (signal + 0.5 * rng.normal(size=(3, 2000))).astype(np.float32)
    fit = fit_changes(features.copy(), np.ones(3), np.eye(3, dtype=bool), signal, 0 * signal, [Power()], False, True)
    coefficients, shares = fit.given(np.array([[True, False, True], [False, False, False]]))
    expected = np.linalg.lstsq(features[[0, 2]].T, signal)[0]
    np.testing.assert_allclose(coefficients, [[expected[0], 0, expected[1]], [0, 0, 0]], atol=0.01)
    np.testing.assert_allclose(shares, [(8 / 9) / (12 / 13), 0], atol=0.01)  # n sensors explain 4n / (4n + 1)
