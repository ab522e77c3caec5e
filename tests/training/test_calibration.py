import pytest
import torch

from afa_hf import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.training.calibration import calibrate_bands

SIZES = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2, "num_hidden_layers": 1}


def batch(spread, count=40):
    return {"past_values": torch.randn(count, 60, 1), "future_values": spread * torch.randn(count, 50, 1)}


def coverage(model, windows):
    quantiles, targets = model(**windows).quantiles, windows["future_values"]
    return ((quantiles[..., 2] <= targets) & (targets <= quantiles[..., -3])).float().mean().item()


@pytest.mark.parametrize("design", [{}, {"whole_history": True, "refiner_size": 8}], ids=["windows", "refiner"])
def test_narrow_bands_come_to_hold_new_readings_and_are_saved_so(design, tmp_path):
    torch.manual_seed(0)
    model = AFAForTimeSeriesPrediction(AFAConfig(**SIZES, **design)).eval()
    calibrate_bands(model, [batch(1.0)])  # untrained bands may be further off than one calibration may move them
    model.head.widen_bands(0.4)
    new = batch(1.0)
    median = model(**new).prediction_outputs
    assert coverage(model, new) < 0.65
    assert calibrate_bands(model, [batch(1.0)]) > 1.3
    model.save_pretrained(tmp_path)
    loaded = AFAForTimeSeriesPrediction.from_pretrained(tmp_path)
    assert coverage(loaded, new) == pytest.approx(0.8, abs=0.04)
    torch.testing.assert_close(loaded(**new).prediction_outputs, median)


def test_a_few_targets_or_a_run_of_zeros_change_nothing():
    torch.manual_seed(0)
    model = AFAForTimeSeriesPrediction(AFAConfig(**SIZES))
    sparse = {"past_values": torch.zeros(40, 60, 1), "future_values": torch.zeros(40, 50, 1)}
    sparse["past_values"][:, 5] = 3
    assert calibrate_bands(model, [batch(5.0, count=1)]) == calibrate_bands(model, [sparse]) == 1
