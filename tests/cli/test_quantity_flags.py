import io
import json

import numpy as np
import pandas as pd
import pytest

from afa_hf.cli.main import main


@pytest.fixture(autouse=True)
def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, times = np.random.default_rng(0), pd.date_range("2025-01-06", periods=24 * 14, freq="h")
    times = times[times.hour >= 8]
    use = rng.poisson(1, len(times))
    wind = rng.normal(0, 9, len(times)) % 360
    df = pd.DataFrame({"time": times, "kwh": 900.5 + use.cumsum(), "wind": wind, "calls": use})
    df.to_csv("site.csv", index=False)
    return df


def run(capsys, command):
    assert main(command.split()) == 0
    return capsys.readouterr()


def test_inspect_shows_what_was_found_and_flags_override_it(capsys):
    printed = run(capsys, "inspect site.csv --json")
    kwh, wind, calls = json.loads(printed.out)["series"]
    assert (kwh["kind"], wind["kind"], calls["lower_bound"]) == ("total", "angle", 0)
    assert calls["schedule"] == "Mon-Sun 08:00-23:00"
    assert all(flag in printed.err for flag in ("--kind", "--lower-bound", "--freq"))

    printed = run(capsys, "inspect site.csv --kind level --lower-bound none --upper-bound 2000")
    assert printed.out.splitlines()[2].split()[-3:] == ["season", "upper_bound", "schedule"]
    assert "--kind" not in printed.err


def test_flags_for_one_target_and_the_evidence_for_the_others(capsys):
    printed = run(capsys, "inspect site.csv --kind kwh=level --upper-bound calls=50 --upper-bound wind=360")
    kwh, wind, calls = (line.split() for line in printed.out.splitlines()[3:6])
    assert ("total" in kwh, "angle" in wind, "360" in wind, "50" in calls) == (False, True, True, True)
    assert "'wind', kind: its history gives odds of over 1,000 to 1 for angle against level" in printed.out


def test_totals_of_days_with_their_means_and_plots(capsys):
    printed = run(capsys, "forecast site.csv --target kwh calls --horizon 2d --sum-over 1d --mean --plot days.svg")
    result = pd.read_csv(io.StringIO(printed.out))
    assert list(result.timestamp) == ["2025-01-20 08:00:00", "2025-01-21 08:00:00"] * 2
    assert result["mean"].between(8, 26).all()
    run(capsys, "forecast site.csv --target wind --plot wind.svg")
    with open("wind.svg", encoding="utf-8") as picture:
        assert "350°" in picture.read()


def test_training_learns_the_rate_and_a_backtest_knows_what_it_saw(site, capsys, monkeypatch):
    from afa_hf.training import fit

    trained_on, build_model = [], fit.build_model
    monkeypatch.setattr(
        fit, "build_model", lambda series, *rest: trained_on.extend(series) or build_model(series, *rest)
    )
    with open("tiny.yaml", "w") as config:
        config.write("model: {hidden_size: 16, num_attention_heads: 2, num_hidden_layers: 1}\nbatch_size: 2")
    run(capsys, "train site.csv --target kwh --horizon 4 --from scratch --config tiny.yaml --max-steps 1 --output m")
    assert trained_on[0].values.sum() == pytest.approx(site.calls[1:].sum())
    assert "not trained on" in run(capsys, "evaluate site.csv --model m --origins 2").err
