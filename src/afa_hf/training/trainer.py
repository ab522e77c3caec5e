"""`Trainer` with the defaults that AFA models need."""

import copy
import math
from typing import Any

import torch
from torch import Tensor, nn
from transformers import Trainer, TrainingArguments

from afa_hf.training.collation import collate_windows


class AFATrainer(Trainer):
    """The stock `Trainer` trains these models too. This one also

    - passes `future_values` to `compute_metrics` as the labels;
    - batches windows of unequal length, keeping float64;
    - keeps weight decay off the dynamics, whose rates and variances it would pull towards 1;
    - stops at a loss that is not finite, where `Trainer` would leave it out of the logs and carry on.
    """

    def __init__(
        self,
        model: Any = None,
        args: TrainingArguments | None = None,
        data_collator: Any = None,
        *rest: Any,
        **options: Any,
    ) -> None:
        args = copy.copy(args) if args is not None else TrainingArguments(output_dir="tmp_trainer")
        args.logging_nan_inf_filter = False
        if args.label_names is None:
            args.label_names = ["future_values"]
        super().__init__(model, args, data_collator or collate_windows, *rest, **options)

    def get_decay_parameter_names(self, model: nn.Module) -> list[str]:
        return [name for name in super().get_decay_parameter_names(model) if "dynamics" not in name.split(".")]

    def training_step(self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> Tensor:
        loss = super().training_step(model, inputs, *args, **kwargs)
        if not math.isfinite(loss):
            raise FloatingPointError(
                f"The training loss became {float(loss)} at step {self.state.global_step + 1}. Lower the learning rate."
            )
        return loss

    def prediction_step(
        self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any
    ) -> tuple[Tensor | None, Any, Any]:
        loss, outputs, labels = super().prediction_step(model, inputs, *args, **kwargs)
        if isinstance(labels, Tensor) and "future_observed_mask" in inputs:
            # Metrics see only the labels, so a masked target must show there.
            labels = labels.masked_fill(~inputs["future_observed_mask"].to(labels.device, torch.bool), torch.nan)
        return loss, outputs, labels
