import numpy as np
import pandas as pd
import pytest

from afa_hf.model import AFAConfig, AFAForStateEstimation


@pytest.fixture
def filtered(pipeline):
    estimator = AFAForStateEstimation(AFAConfig(channel_loc=[0], channel_scale=[10], attention_type="kalman"))

    def run(values, **options):
        df = pd.DataFrame({"timestamp": range(len(values)), "target": values})
        return pipeline.filter_df(df, estimator=estimator, **options)

    return run


def test_an_angle_is_filtered_as_if_it_did_not_wrap(filtered):
    wander = 15 * np.sin(np.arange(100) / 10) + np.random.default_rng(0).normal(0, 3, 100)
    line, circle = filtered(wander, kind="level"), filtered(wander % 360)
    for name in ("observed", "filtered", "smoothed"):
        np.testing.assert_allclose(circle[name], line[name] % 360, atol=1e-6)
    np.testing.assert_allclose(circle["anomaly_score"], line["anomaly_score"], atol=1e-6)


def test_a_reset_is_no_anomaly_but_a_glitch_is(filtered):
    total = 5000 + np.random.default_rng(0).gamma(2, 1, 120).cumsum()
    total[80:] -= total[80]
    readings = total.copy()
    readings[30], readings[50:55] = 0, np.nan
    result = filtered(readings)
    np.testing.assert_array_equal(result["observed"], readings)
    assert list(np.flatnonzero(result["anomaly_score"] > 4)) == [30]
    assert list(np.flatnonzero(result["smoothed"].diff() < -1e-9)) == [80]
    np.testing.assert_allclose(result["smoothed"], total, atol=10)


def test_estimates_keep_within_bounds(filtered):
    values = np.append(np.linspace(-9, 0, 25), np.zeros(15))
    assert filtered(values, kind="level", upper_bound=np.inf)["filtered"].max() > 0
    assert filtered(values, kind="level", upper_bound=0)["filtered"].max() == 0
