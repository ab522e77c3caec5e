from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAPipeline, pretrained_path
from afa_hf.cli.main import main
from afa_hf.data.series import Series
from afa_hf.errors import InputError
from afa_hf.pipeline.chances import chances
from afa_hf.transforms.distributions import QuantileKnots
from afa_hf.transforms.path_scores import path_scores


@pytest.fixture(scope="module")
def shipped():
    return AFAPipeline.from_pretrained(pretrained_path())


def daily(values):
    return pd.Series(values, pd.date_range("2024-01-01", periods=len(values)), name="y")


def plain(values):
    times = np.arange(len(values), dtype=float)
    return Series(None, "y", times, values, times=times)


NOISE = np.random.default_rng(0).normal(size=2000)


def test_chances_are_those_of_a_gaussian_whose_quantiles_are_given():
    truth, levels, series = NormalDist(10, 2), [0.1, 0.5, 0.9], plain(NOISE[:9])
    forecast = QuantileKnots(series, np.array([9.0]), np.array([list(map(truth.inv_cdf, levels))]), levels)
    found = chances(forecast, series, [4, 9.5, 12, 16], None)
    assert list(found) == ["p_above_4", "p_above_9.5", "p_above_12", "p_above_16"]
    np.testing.assert_allclose(
        np.concatenate([*found.values()]), [1 - truth.cdf(x) for x in (4, 9.5, 12, 16)], atol=1e-4
    )
    bounded = chances(forecast.clipped(9, 12), series, [8.9, 12], None)
    assert [own.item() for own in bounded.values()] == [1, 0]


def test_paths_of_rare_sales_hold_whole_sales_and_keep_the_mean():
    series = plain(np.tile([0.0, 0, 5, 0, 0, 0, 0], 10))
    knots = np.tile([-1.2816, 0, 1.2816], (200, 1))  # a standard normal, whose positive part has the mean 0.3989
    forecast = QuantileKnots(series, np.arange(70.0, 270), knots, [0.1, 0.5, 0.9]).clipped(0, np.inf)
    paths = forecast.sample_paths()
    assert set(np.unique(paths)) == {0, 5}
    assert paths.mean() == pytest.approx(0.3989, rel=0.05)
    np.testing.assert_allclose(forecast.mean(), 0.3989, rtol=0.01)


@pytest.mark.parametrize(("kept", "low", "high"), [(0.0, 0.85, 1.15), (0.8, 0.9, 1.35), (1.0, 0.9, 1.2)])
def test_the_sum_of_scores_spreads_as_that_of_an_autoregression(kept, low, high):
    values = NOISE.copy()
    for row in range(1, len(values)):
        values[row] += kept * values[row - 1]
    response = np.tril(kept ** np.subtract.outer(np.arange(14), np.arange(14)).clip(min=0))
    exact = np.linalg.norm((response / np.linalg.norm(response, axis=1, keepdims=True)).sum(axis=0))
    scores = path_scores(plain(values), 2000.0 + np.arange(14), 4000, torch.Generator().manual_seed(0)).numpy()
    np.testing.assert_allclose(scores.std(axis=1), 1, atol=0.05)
    assert low < scores.sum(axis=0).std() / exact < high


@pytest.mark.parametrize("length", [1, 2, 5, 13, 40])
@pytest.mark.parametrize("times", [[1], [1, 2, 3], [0.2, 0.4, 1], [-3, 500]])
def test_scores_are_standard_for_any_history_and_times(length, times):
    for values in (NOISE[:length], np.ones(length)):
        scores = path_scores(plain(values), length - 1.0 + np.array(times), 4000, torch.Generator().manual_seed(0))
        np.testing.assert_allclose(scores.std(dim=1), 1, atol=0.05)


@pytest.mark.parametrize(
    ("values", "limit", "sum_over"),
    [
        (50 + 5 * NOISE[:200], 53, None),
        (50 + 5 * NOISE[:200], 360, 7),
        (np.random.default_rng(0).poisson(3, 200), 3, None),
        (np.random.default_rng(0).poisson(3, 200), 23, 7),
        ((50 + 5 * NOISE[:200]).cumsum(), 360, 7),
    ],
    ids=["level", "total", "counts", "total of counts", "meter"],
)
def test_samples_chances_and_quantiles_agree(shipped, values, limit, sum_over):
    options = {"prediction_length": 14, "sum_over": sum_over, "kind": "total" if values[-1] > 1000 else "level"}
    forecast = shipped.predict_df(daily(values), exceed=[limit], **options)
    paths = shipped.sample_df(daily(values), num_samples=2000, **options)
    assert list(paths) == ["timestamp", "target_name", "sample", "value"]
    paths = paths.pivot(index="timestamp", columns="sample", values="value")
    assert paths.shape == (len(forecast), 2000)
    assert forecast[f"p_above_{limit}"].between(0.1, 0.6).all()
    np.testing.assert_allclose((paths > limit).mean(axis=1), forecast[f"p_above_{limit}"], atol=0.06)
    width = (forecast["0.9"] - forecast["0.1"]).mean()
    np.testing.assert_allclose(paths.quantile(0.9, axis=1), forecast["0.9"], atol=0.1 * width + 0.5)
    assert (paths % 1 == 0).all(axis=None) == (values.dtype.kind == "i")


def test_paths_follow_the_seed_and_differ_between_series(shipped):
    twins = pd.concat([daily(NOISE[:100]).reset_index(name="y").assign(id=name) for name in "ab"])

    def draw(table, **options):
        return shipped.sample_df(table, prediction_length=3, num_samples=300, id_column="id", **options)["value"]

    first, second = draw(twins).to_numpy().reshape(2, -1)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.15
    np.testing.assert_allclose(draw(twins[twins["id"] == "b"]), second, atol=1e-4)
    assert not np.allclose(draw(twins, seed=1)[:900], first, atol=0.1)


def test_bad_limits_and_counts_are_refused(shipped):
    for exceed in ("500", [np.nan], {"y": 3}):
        with pytest.raises(InputError, match="finite numbers"):
            shipped.predict_df(NOISE[:20], exceed=exceed)
    for options in ({"num_samples": 0}, {"num_samples": 2.5}, {"num_samples": 10**9}, {"exceed": 3}):
        with pytest.raises(InputError, match="amples"):
            shipped.sample_df(NOISE[:20], **options)


def test_the_command_gives_chances_and_samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    daily(NOISE[:50]).to_csv("y.csv", index_label="date")
    assert main(["forecast", "y.csv", "--horizon", "2", "--exceed", "-1", "0.5", "--output", "p.csv"]) == 0
    assert list(pd.read_csv("p.csv"))[-2:] == ["p_above_-1", "p_above_0.5"]
    assert main(["forecast", "y.csv", "--horizon", "2", "--samples", "3", "--output", "s.csv", "--plot", "s.svg"]) == 0
    assert pd.read_csv("s.csv")["sample"].tolist() == [0, 0, 1, 1, 2, 2]
    assert "sample paths" in (tmp_path / "s.svg").read_text("utf-8")
