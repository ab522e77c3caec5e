import pytest
import torch

from afa_hf.errors import InputError
from afa_hf.training.processes import trains_on_cpu


def pretend_accelerator(monkeypatch, kind):
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda **_: kind and torch.device(kind))


@pytest.mark.parametrize(
    ("present", "asked", "on_cpu"),
    [
        (None, None, True),
        ("mps", None, True),
        ("mps", "mps", False),
        ("cuda", None, False),
        ("cuda", "cuda:0", False),
        ("cuda", "cpu", True),
    ],
)
def test_the_device_is_the_one_asked_for_or_else_an_accelerator_with_float64(monkeypatch, present, asked, on_cpu):
    pretend_accelerator(monkeypatch, present)
    assert trains_on_cpu(asked) is on_cpu


@pytest.mark.parametrize(
    ("present", "asked", "cure"),
    [(None, "cuda", "Choose cpu"), ("cuda", "gpu", "cpu or cuda"), ("cuda", "cuda:1", "CUDA_VISIBLE_DEVICES")],
)
def test_a_device_that_training_cannot_use_is_refused(monkeypatch, present, asked, cure):
    pretend_accelerator(monkeypatch, present)
    with pytest.raises(InputError, match=cure):
        trains_on_cpu(asked)
