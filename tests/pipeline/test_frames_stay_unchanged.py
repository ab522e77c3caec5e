"""pandas 2 does not copy on write, so there a careless assignment would reach into the user's own table."""

import numpy as np
import pandas as pd
import pytest

from afa_hf import AFAPipeline


def untidy(length, start):
    """Out of order, with all that gets cleaned: sentinels, infinities, words for missing, and times as text."""
    rng = np.random.default_rng(0)
    times = pd.date_range(start, periods=length, freq="h")
    df = pd.DataFrame({"id": np.repeat(["a", "b"], length), "timestamp": np.tile(times, 2), "bar": 0.5})
    df["other bar"] = 1.0
    df[["target", "other", "heat"]] = rng.normal(20, 2, (2 * length, 3))
    df.loc[[3, 5], ["target", "heat"]] = [[-9999.0, np.inf], [np.inf, -9999.0]]
    df["other"] = df["other"].astype(object).mask(df.index == 4, "offline")
    df["spelled"] = df["timestamp"].dt.strftime("%Y-%m-%d %H:%M")
    return df[::-1].copy()


@pytest.mark.parametrize("time", ["timestamp", "spelled"])
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("predict_df", {"covariates": "heat", "lower_bound": 19}),
        ("predict_df", {"kind": "angle"}),
        ("filter_df", {"error": ["bar", "other bar"], "lower_bound": 19}),
    ],
)
def test_neither_a_call_nor_a_change_to_its_result_alters_the_tables_given(method, options, time):
    future = untidy(6, "2024-01-04")[["id", time, "heat"][: 3 if "covariates" in options else 2]]
    given = [untidy(72, "2024-01-01"), future]
    copies = [table.copy(deep=True) for table in given]
    call = getattr(AFAPipeline.from_pretrained("afa-tiny"), method)
    result = call(*given, id_column="id", timestamp_column=time, target=["target", "other"], **options)
    result.iloc[:] = result.iloc[[-1] * len(result)].set_axis(result.index)
    for table, copy in zip(given, copies, strict=True):
        pd.testing.assert_frame_equal(table, copy, check_exact=True)
        assert not table.attrs
