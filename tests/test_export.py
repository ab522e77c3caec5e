import importlib
import io
import pickle
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction, AFAPipeline
from afa_hf.cli.main import main
from afa_hf.export import OnnxForecaster, export_onnx

SIZES = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1}


@pytest.fixture(scope="module", params=[False, True], ids=["one season", "whole history and refiner"])
def model(request):
    """With every optional branch, so that one export covers them all."""
    torch.manual_seed(0)
    design = {"whole_history": True, "refiner_size": 8} if request.param else {}
    config = AFAConfig(**SIZES, channel_mixing=True, num_past_covariates=2, num_future_covariates=1, **design)
    model = AFAForTimeSeriesPrediction(config).eval().requires_grad_(False)
    for parameter in model.parameters():  # branches that start at zero would hide their inputs
        parameter += 0.1 * torch.randn_like(parameter)
    return model


@pytest.fixture(scope="module")
def exported(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("onnx") / "forecaster.onnx"
    export_onnx(model, path)
    return path


@pytest.mark.parametrize(
    ("batch", "length", "channels", "horizon", "season"),
    [(1, 17, 1, 5, None), (1, 1, 1, 1, None), (5, 700, 2, 60, 24), (2, 90, 4, 300, 7.5)],
)
def test_onnx_matches_pytorch_at_other_sizes(model, exported, batch, length, channels, horizon, season):
    torch.manual_seed(0)
    values = torch.randn(batch, length, channels, dtype=torch.float64)
    values[:, 3::5] = values[1:2, : length // 2] = values[2:3, :, 0] = values[3:4] = torch.nan
    inputs = {
        "past_times": 1.7e9 + (2 * torch.rand(batch, length, dtype=torch.float64)).cumsum(1),
        "past_covariates": torch.randn(batch, length, 2),
        "future_covariates": torch.randn(batch, horizon, 1),
        "season_length": season,
    }
    quantiles = OnnxForecaster(exported)(values.numpy(), **inputs)
    assert quantiles.shape == (batch, horizon, channels, 13)
    torch.testing.assert_close(quantiles, model(values, **inputs).quantiles, rtol=1e-4, atol=1e-4)


def test_the_pipeline_and_the_commands_run_the_file_as_they_do_the_model(model, exported, tmp_path, caplog, capsys):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(212, 3)), columns=["y", "known", "past"])
    table = table.assign(timestamp=pd.date_range("2025", periods=212, freq="h"))
    table["y"] = (table["y"] + 5 * np.sin(table.index * np.pi / 12))[:200]
    table.to_csv(file := tmp_path / "readings.csv", index=False)
    options = {"target": "y", "covariates": "known", "past_covariates": "past", "prediction_length": 12}
    expected = AFAPipeline(model=model).predict_df(table, **options)
    pipeline = pickle.loads(pickle.dumps(AFAPipeline.from_pretrained(exported)))
    pd.testing.assert_frame_equal(pipeline.predict_df(table, **options), expected, atol=1e-3)

    flags = [str(file), "--target", "y", "--covariates", "known", "--past-covariates", "past", "--horizon", "12"]
    assert main(["forecast", *flags, "--model", str(exported)]) == 0
    np.testing.assert_allclose(pd.read_csv(io.StringIO(capsys.readouterr().out))["0.9"], expected["0.9"], atol=1e-3)
    assert main(["evaluate", *flags, "--origins", "2", "--model", str(exported)]) == 0
    assert main(["train", *flags, "--from", str(exported), "--output", str(tmp_path / "tuned")]) == 1
    assert "detects no season" not in caplog.text
    pipeline.model(np.ones((1, 9, 1)), past_covariates=np.ones((1, 9, 2)), future_covariates=np.ones((1, 2, 1)))
    assert "detects no season" in caplog.text


def test_the_runtime_takes_as_many_threads_as_pytorch(exported, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert OnnxForecaster(exported).session.get_session_options().intra_op_num_threads == 3


def test_the_file_stands_alone_and_names_no_local_path(exported):
    assert list(exported.parent.iterdir()) == [exported]
    assert Path(torch.__file__).parent.as_posix().encode() not in exported.read_bytes()


def test_what_cannot_be_exported_or_loaded_is_refused(model, exported, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match="no ONNX form"):
        export_onnx(AFAForTimeSeriesPrediction(AFAConfig(**SIZES, attention_type="kalman")), tmp_path / "kalman.onnx")
    with pytest.raises(ValueError, match="this is AFAModel"):
        export_onnx(model.model, tmp_path / "backbone.onnx")
    (tmp_path / "cut.onnx").write_bytes(exported.read_bytes()[:1000])
    with pytest.raises(ValueError, match="Export it again"):
        OnnxForecaster(tmp_path / "cut.onnx")

    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    monkeypatch.delitem(sys.modules, "afa_hf.export")
    with pytest.raises(ImportError, match=r"needs onnxruntime.*afa-hf\[onnx\]"):
        importlib.import_module("afa_hf.export")
