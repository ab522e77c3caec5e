"""What every AFA model shares: its place in Transformers, and how its weights start."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from transformers import initialization as init
from transformers.utils import ModelOutput

from .attention.learned_dynamics import LearnedDynamics
from .checkpoint_io import PortableModel
from .configuration_afa import AFAConfig
from .layers import ZeroLinear


class AFAPreTrainedModel(PortableModel):
    config: AFAConfig
    base_model_prefix = "model"
    main_input_name = "past_values"
    input_modalities = "time"
    supports_gradient_checkpointing = True
    accepts_loss_kwargs = False
    _no_split_modules = ["AFALayer"]  # noqa: RUF012
    # A frequency rounded to half precision puts distant tokens out of phase.
    _keep_in_fp32_modules_strict = ["dynamics"]  # noqa: RUF012

    def __init__(self, config: AFAConfig) -> None:
        # Overrides passed to `from_pretrained` have not been checked yet.
        config.validate()
        super().__init__(config)

    @torch.no_grad()
    def _init_weights(self, module: nn.Module) -> None:
        if isinstance(module, LearnedDynamics):
            for name, value in module.initial_values().items():
                init.copy_(getattr(module, name), value)
        elif isinstance(module, nn.Linear):
            init.normal_(module.weight, std=0.0 if isinstance(module, ZeroLinear) else 0.7 * module.in_features**-0.5)
            if module.bias is not None:
                init.zeros_(module.bias)
        else:
            super()._init_weights(module)


@dataclass
class AFASampleOutput(ModelOutput):
    """`sequences` is (B, S, H, C), in the user's units."""

    sequences: Tensor | None = None
