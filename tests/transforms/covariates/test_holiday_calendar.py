import holidays
import numpy as np
import pandas as pd
import pytest

from afa_hf.data.columns import Columns
from afa_hf.data.panel import read_panel
from afa_hf.data.profile import ProfileOptions
from afa_hf.transforms.covariates.holiday_calendar import holiday_covariate, warn_about_calendar


def flags_for(code, values):
    table = values.rename_axis("time").reset_index(name="v")
    (series,) = read_panel(table, Columns("time", ("v",)), ProfileOptions("none")).targets
    covariate = holiday_covariate(code, series, series.times[-1:])
    return pd.DataFrame(covariate.values, covariate.instants)


def daily(first, last):
    return pd.Series(1.0, pd.date_range(first, last))


@pytest.mark.parametrize("code", ["DE-Augsburg", "de-augsburg", "DEU-AUGSBURG"])
def test_a_part_is_named_in_any_letter_case(code):
    assert flags_for(code, daily("2024", "2025")).loc["2024-08-08", 0] == 1


def test_a_feast_is_the_same_whether_or_not_its_date_is_estimated():
    calendar = holidays.country_holidays("ID", years=range(2015, 2041), language="en_US")
    dates = pd.to_datetime(calendar.get_named("Eid al-Fitr", lookup="startswith")).sort_values()
    assert {"estimated" in calendar[date] for date in dates[[0, -1]]} == {True, False}
    assert flags_for("ID", daily("2016", "2039")).loc[dates[[0, -2]], 1:].all().any()


@pytest.mark.parametrize(
    ("code", "years", "message"),
    [
        ("GB", ["2020", "2024"], "lacks Easter Monday, Late Summer Bank Holiday, which most of its parts keep"),
        ("DE-BY", ["1980", "2024"], "covers only 1991 to 2100"),
        ("IN-DL", ["1995", "2024"], "only from 2001 to 2035"),
        ("GB-ENG", ["2020", "2024"], None),
        ("DE-BY", ["1991", "2100"], None),
    ],
)
def test_what_a_calendar_lacks_is_said(caplog, code, years, message):
    warn_about_calendar(code, [np.array(years, "datetime64[us]")])
    assert [message in text for text in caplog.messages] == [True] * bool(message)


@pytest.mark.parametrize(
    ("rule", "side"),
    [("W", "right"), ("W-FRI", "right"), ("2W", "right"), ("W", "left"), ("ME", None), ("QE", None), ("MS", None)],
)
def test_a_step_gets_the_holidays_that_pandas_puts_in_it(rule, side):
    days = pd.date_range("2018", "2024")
    is_off = pd.Series(days.isin(pd.to_datetime(list(holidays.country_holidays("DE", years=range(2018, 2025))))), days)
    counts = is_off.resample(rule, label=side, closed=side).sum()[1:-1]
    flags = flags_for("DE", 100 - 10 * counts + np.random.default_rng(0).normal(size=len(counts)))[0]
    # The regression reads a row as the step that it starts.
    assert flags.groupby(pd.cut(flags.index, counts.index, right=False), observed=False).sum().tolist() == [
        *counts[:-1]
    ]
