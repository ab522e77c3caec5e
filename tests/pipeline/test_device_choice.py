import pytest
import torch

from afa_hf.errors import InputError
from afa_hf.model import AFAConfig, AFAForStateEstimation
from afa_hf.pipeline.afa_pipeline import AFAPipeline
from afa_hf.pipeline.device_choice import choose_device


@pytest.fixture
def machine_with(monkeypatch):
    def pretend(accelerator):
        monkeypatch.setattr(
            "torch.accelerator.current_accelerator", lambda **_: accelerator and torch.device(accelerator)
        )
        monkeypatch.setattr("torch.accelerator.device_count", lambda: 2)
        monkeypatch.setattr("transformers.pipelines.base.is_torch_mps_available", lambda: accelerator == "mps")

    return pretend


@pytest.mark.parametrize(
    ("accelerator", "asked", "for_forecaster", "for_estimator"),
    [
        (None, None, "cpu", "cpu"),
        (None, 0, "cpu", "cpu"),
        ("cuda", None, "cuda", "cpu"),
        ("cuda", "cpu", "cpu", "cpu"),
        ("cuda", -1, "cpu", "cpu"),
        ("cuda", "1", "cuda:1", "cuda:1"),
        ("mps", None, "cpu", "cpu"),
        ("mps", "mps", "mps", "cpu"),
        ("mps", 0, "mps:0", "cpu"),
    ],
)
def test_the_choice_of_device(pipeline, machine_with, accelerator, asked, for_forecaster, for_estimator):
    machine_with(accelerator)
    assert str(choose_device(pipeline.model, asked)) == for_forecaster
    assert str(choose_device(AFAForStateEstimation(AFAConfig()), asked)) == for_estimator


def test_a_mac_leaves_an_estimator_on_the_cpu(machine_with):
    machine_with("mps")
    assert AFAPipeline(model=AFAForStateEstimation(AFAConfig())).device.type == "cpu"


@pytest.mark.parametrize("asked", ["gpu", "mps", "cuda:2", 2])
def test_an_absent_device_is_refused(pipeline, machine_with, asked):
    machine_with("cuda")
    with pytest.raises(InputError, match="Choose from: cpu, cuda, cuda:0, cuda:1"):
        AFAPipeline(model=pipeline.model, device=asked)


def test_the_device_holds_in_a_process_group(monkeypatch, tmp_path):
    monkeypatch.setattr("afa_hf.pipeline.afa_pipeline.choose_device", lambda _, asked: torch.device(asked))
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/group", rank=0, world_size=1)
    try:
        pipeline = AFAPipeline(model=AFAForStateEstimation(AFAConfig()), device="meta")
    finally:
        torch.distributed.destroy_process_group()
    assert pipeline.device.type == pipeline.model.device.type == "meta"
