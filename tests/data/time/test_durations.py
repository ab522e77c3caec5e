from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from afa_hf.data.time.durations import Duration, describe_seconds, parse_duration


@pytest.mark.parametrize(
    ("spellings", "amount", "unit"),
    [
        ([24, "24", " 24 steps", np.int64(24), "2.4e1"], 24, "steps"),
        (["1D", "24h", "24H", "1 day", "daily", "P1D"], 86400, "seconds"),
        ([timedelta(1), pd.Timedelta("1D"), pd.offsets.Day()], 86400, "seconds"),
        (["90min", "90T", "1.5 hours", "1h30min", np.timedelta64(90, "m")], 5400, "seconds"),
        (["W", "W-SUN", "1 Week", pd.offsets.Week(weekday=0)], 604800, "seconds"),
        (["ms"], 0.001, "seconds"),
        (["MS", "M", "ME", "1 month", pd.offsets.MonthEnd()], 1, "months"),
        (["Q", "QS-JAN", "3MS"], 3, "months"),
        (["1 year", "YS", "A-DEC", "12 months"], 12, "months"),
        (["5B", "5 business days"], 5, "business_days"),
    ],
)  # fmt: skip
def test_spellings(spellings, amount, unit):
    assert {parse_duration(spelling, "horizon") for spelling in spellings} == {Duration(amount, unit)}


@pytest.mark.parametrize(
    "given", ["", "soon", "6m", "nan", "NaT", "1.2.3", 0, -1, "-2 days", "1e999", float("nan"), True]
)
def test_nonsense_is_refused_by_name(given):
    with pytest.raises(ValueError, match="horizon"):
        parse_duration(given, "horizon")


@pytest.mark.parametrize(("seconds", "words"), [(0.02, "20 milliseconds"), (5400, "1.5 hours"), (86400, "1 day")])
def test_description(seconds, words):
    assert describe_seconds(seconds) == words
