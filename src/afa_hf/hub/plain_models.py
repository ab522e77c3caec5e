"""Loads a checkpoint's folder with torch and safetensors alone, which spares a command seconds of imports."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import nn

from afa_hf.hub.architectures import DENOISER, FORECASTER, architecture_in
from afa_hf.hub.checkpoints import load_strict, read_config
from afa_hf.model.denoiser.denoising import PlainDenoiser
from afa_hf.model.forecaster.network import PlainForecaster
from afa_hf.model.settings import AFASettings

PLAIN_CLASSES: dict[str, type[nn.Module]] = {FORECASTER.class_name: PlainForecaster, DENOISER.class_name: PlainDenoiser}


def load_for_inference(checkpoint: str, **hub_options: Any) -> Any:
    """A located checkpoint, in float32 on the CPU: as a plain module if it can be, or else for Transformers."""
    config = read_config(checkpoint, **hub_options)
    architecture, weights = architecture_in(config), Path(checkpoint, "model.safetensors")
    if architecture.class_name in PLAIN_CLASSES and weights.is_file() and not any(hub_options.values()):
        try:
            settings = AFASettings(
                **{each.name: config[each.name] for each in fields(AFASettings) if each.name in config}
            )
            settings.check()
            model = PLAIN_CLASSES[architecture.class_name](settings)
            model.load_state_dict(load_file(weights))
            return model.eval()
        except (ValueError, TypeError, RuntimeError, SafetensorError):
            pass  # Transformers either copes with the folder, or says what is wrong with it
    return load_strict(architecture.model_class, checkpoint, **hub_options)
