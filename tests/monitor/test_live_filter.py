"""The filter on a stream, with its bounded key cache, against the same filter on a whole record."""

import numpy as np
import pytest

from afa_hf import AFAMonitor, AFAPipeline


@pytest.mark.parametrize("swing", [0, 1], ids=["wandering", "seasonal"])
def test_the_stream_agrees_with_the_whole_record(model, hourly, daily, swing):
    rng = np.random.default_rng(0)
    table = hourly(swing * daily(1200) + rng.normal(0, 0.1, 1200).cumsum() + rng.normal(0, 0.3, 1200))
    table = table[rng.random(1200) < 0.8]
    live = AFAMonitor(model).update(table).readings[-300:]
    whole = AFAPipeline.from_pretrained("afa-filter").filter_df(table)[-300:]
    assert np.abs(live["anomaly_score"].to_numpy() - whole["anomaly_score"]).mean() < 0.1
    assert (np.abs(live["filtered"].to_numpy() - whole["filtered"]) / whole["filtered_std"]).mean() < 0.1
    assert np.median(live["filtered_std"].to_numpy() / whole["filtered_std"]) == pytest.approx(1, abs=0.05)
