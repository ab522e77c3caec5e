import numpy as np
import pandas as pd
import pytest

from afa_hf.data.regular_times import regular_instants
from afa_hf.data.rows import read_instants
from afa_hf.data.time.clocks import to_timestamps
from afa_hf.data.time.durations import parse_duration


@pytest.mark.parametrize("zone", [None, "Europe/Berlin", "Asia/Kolkata"])
@pytest.mark.parametrize("freq", ["15min", "h", "D", "B", "MS", "ME", "QS", "YS"])
def test_uneven_dates_get_the_round_times_that_pandas_gives(freq, zone):
    days = np.sort(np.random.default_rng(0).uniform(0, 900, 40))
    dates = (pd.Timestamp("2023-02-10", tz=zone) + pd.to_timedelta(days, "D")).as_unit("us")
    grid = to_timestamps(regular_instants(*read_instants(pd.Series(dates)), parse_duration(freq, "freq")), dates.tz)
    expected = pd.date_range("2023-01-01", "2026-01-01", freq=freq, tz=zone, unit="us")
    assert grid.equals(expected[(expected >= dates[0]) & (expected <= dates[-1])])


@pytest.mark.parametrize("freq", ["h", "7D"])
def test_dates_that_keep_a_grid_of_their_own_stay_on_it(freq):
    dates = pd.date_range("2024-01-03 00:07", periods=30, freq=freq, unit="us")
    grid = regular_instants(dates.delete([4, 5, 20]).to_numpy(), None, parse_duration(freq, "freq"))
    np.testing.assert_array_equal(grid, dates)


@pytest.mark.parametrize(
    ("times", "freq", "expected"),
    [
        ([3, 4, 9, 16], 5, [5, 10, 15]),
        ([0.1, 0.3, 0.7], 0.1, [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]),
        ([1, 2], 0.5, [1.0, 1.5, 2.0]),
        ([0.2, 0.4], 1, []),
    ],
)
def test_numbers_get_exact_multiples(times, freq, expected):
    assert regular_instants(np.array(times), None, parse_duration(freq, "freq")).tolist() == expected
