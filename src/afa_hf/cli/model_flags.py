"""The flags with which a command finds its checkpoint and places it on a device."""

from __future__ import annotations

import argparse
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from afa_hf.data.notes import warn
from afa_hf.hub.checkpoints import TableSettings, is_onnx_file, locate_checkpoint, read_table_settings
from afa_hf.hub.pretrained import pretrained_path

if TYPE_CHECKING:
    from afa_hf.pipeline.afa_pipeline import AFAPipeline

MODEL_HELP = "a checkpoint's folder or Hub id (default: the shipped forecaster)"


def add_model_flags(parser: argparse.ArgumentParser, default_device: str = "a GPU with float64, else cpu") -> None:
    parser.add_argument("--revision", metavar="REV", help="the branch, tag or commit of a checkpoint on the Hub")
    parser.add_argument("--device", help=f"where the model runs, as cpu or cuda (default: {default_device})")


def find_forecaster(name: str | None, revision: str | None) -> tuple[str, TableSettings]:
    """The checkpoint and what it expects of a table, without importing torch."""
    if name and is_onnx_file(name):
        check_revision(name, revision)
        config = load_forecaster(name, device=None, revision=None).config
        return name, TableSettings(**{field.name: getattr(config, field.name) for field in fields(TableSettings)})
    checkpoint = locate_checkpoint(name or pretrained_path())
    check_revision(checkpoint, revision)
    return checkpoint, read_table_settings(checkpoint, revision=revision)


def check_revision(checkpoint: str | None, revision: str | None) -> None:
    if revision and (checkpoint is None or Path(checkpoint).expanduser().exists()):
        warn("--revision has no effect, because the model does not come from the Hub.")


def load_forecaster(checkpoint: str, *, device: str | None, revision: str | None) -> Any:
    """Without Transformers, if the checkpoint is a folder. Importing it takes longer than most forecasts."""
    if is_onnx_file(checkpoint):
        from afa_hf.pipeline.runners.onnx_forecaster import OnnxForecaster

        if device not in (None, "cpu"):
            warn("--device has no effect on an ONNX file, which runs on the CPU.")
        return OnnxForecaster(checkpoint)
    from afa_hf.hub.plain_models import load_for_inference
    from afa_hf.pipeline.device_choice import choose_device

    model = load_for_inference(checkpoint, revision=revision)
    return model.to(choose_device(model, device))


def load_pipeline(checkpoint: str, *, device: str | None, revision: str | None = None) -> AFAPipeline:
    """This imports torch, which takes seconds, so a command first says what it can about its input."""
    from afa_hf.pipeline.afa_pipeline import AFAPipeline

    return AFAPipeline.from_pretrained(checkpoint, device=device, revision=revision)
