"""`Trainer` with the defaults that AFA models need."""

import copy
import inspect
import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, IterableDataset
from transformers import TrainingArguments
from transformers.trainer_utils import EvalLoopOutput

from afa_hf.data.notes import warn
from afa_hf.hub.folder import writing_checkpoint
from afa_hf.model.modeling_base import AFAPreTrainedModel
from afa_hf.model.precision import has_float64
from afa_hf.training.collation import collate_windows
from afa_hf.training.hub_trainer import HubTrainer
from afa_hf.training.stale_marks import drop_stale_marks

UNDECAYED = frozenset({"dynamics", "system", "reweighting"})


class AFATrainer(HubTrainer):
    """The stock `Trainer` trains these models too. This one also

    - hides masked targets from `compute_metrics`;
    - pushes the model's code with it, to a repository that is private unless asked otherwise;
    - batches windows of unequal length, keeping float64;
    - gives every observed target the same weight, however they are spread over batches and processes;
    - drops the record of what the model was trained on, once that is no longer true;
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
        if args.n_gpu > 1:
            # `DataParallel` hides a module's parameters from its replicas.
            warn(f"Training on one of {args.n_gpu} GPUs. Start it with `accelerate launch` to use them all.")
            args._n_gpu = 1
        super().__init__(model, args, data_collator or collate_windows, *rest, **options)
        if isinstance(self.model, AFAPreTrainedModel):
            # A filter is scored on its inputs, and waiting for labels that it cannot take would leave `eval_loss` out.
            taken = inspect.signature(self.model.forward).parameters
            self.label_names = [name for name in args.label_names if name != "future_values" or name in taken]
        if isinstance(self.train_dataset, IterableDataset) and self.accelerator.dispatch_batches is None:
            # Dispatching joins the batches of all processes, which takes windows of one length.
            self.accelerator.dataloader_config.dispatch_batches = False
        self.accelerator.device_placement &= has_float64(self.args.device)
        # A forecaster's summed loss and number of targets, (examples, 2), for each batch of this step or evaluation.
        self._training_tally: list[Tensor] = []
        self._evaluation_tally: list[Tensor] = []

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._training_tally.clear()  # an interrupted step leaves its part behind
        if self.args.world_size > 1 and self.model_wrapped is self.model and not self.is_fsdp_enabled:
            # After `evaluate`, Accelerate would take the bare model for wrapped, and each process would train alone.
            vars(self.model).pop("_is_accelerate_prepared", None)
        return super().train(*args, **kwargs)

    def get_train_dataloader(self) -> DataLoader:
        if self.model is not None:
            drop_stale_marks(self.model, self.train_dataset)
        return super().get_train_dataloader()

    def get_decay_parameter_names(self, model: nn.Module) -> list[str]:
        return [name for name in super().get_decay_parameter_names(model) if UNDECAYED.isdisjoint(name.split("."))]

    def compute_loss(
        self, model: nn.Module, inputs: dict[str, Any], return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Any:
        loss, outputs = super().compute_loss(model, inputs, True, num_items_in_batch)
        is_model_loss = self.compute_loss_func is None and type(self).compute_loss is AFATrainer.compute_loss
        if is_model_loss and getattr(outputs, "num_targets", None) is not None:
            tally = torch.stack([outputs.loss_sums.detach(), outputs.num_targets], 1)
            if not model.training:
                self._evaluation_tally.append(tally)
            elif self._splits_steps():
                self._training_tally.append(tally)
                loss = outputs.loss_sums.sum()
        return (loss, outputs) if return_outputs else loss

    def training_step(self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any) -> Tensor:
        loss = super().training_step(model, inputs, *args, **kwargs)
        if self._training_tally:
            loss = self._average_over_targets(model) if self.accelerator.sync_gradients else torch.zeros_like(loss)
        if not math.isfinite(loss):
            raise FloatingPointError(
                f"The training loss became {float(loss)} at step {self.state.global_step + 1}. Lower the learning rate."
            )
        return loss

    def prediction_step(
        self, model: nn.Module, inputs: dict[str, Any], *args: Any, **kwargs: Any
    ) -> tuple[Tensor | None, Any, Any]:
        loss, outputs, labels = super().prediction_step(model, inputs, *args, **kwargs)
        if self._evaluation_tally and loss is not None:
            # This drops the repeats that fill up the last batch of each process.
            self._evaluation_tally[-1] = self.accelerator.gather_for_metrics(self._evaluation_tally[-1]).cpu()
        if isinstance(labels, Tensor) and "future_observed_mask" in inputs:
            # Metrics see only the labels, so a masked target must show there.
            labels = labels.masked_fill(~inputs["future_observed_mask"].to(labels.device, torch.bool), torch.nan)
        return loss, outputs, labels

    def evaluation_loop(self, *args: Any, **kwargs: Any) -> EvalLoopOutput:
        self._evaluation_tally.clear()
        output = super().evaluation_loop(*args, **kwargs)
        if self._evaluation_tally and output.metrics is not None:
            total, count = torch.cat(self._evaluation_tally).double().sum(0).tolist()
            output.metrics[kwargs.get("metric_key_prefix", "eval") + "_loss"] = total / max(count, 1)
        return output

    def _splits_steps(self) -> bool:
        """Whether a step sums several batches. DeepSpeed steps within its backward pass, too soon to rescale."""
        return self.args.gradient_accumulation_steps * self.args.world_size > 1 and not self.is_deepspeed_enabled

    def _average_over_targets(self, model: nn.Module) -> Tensor:
        """Turn the gradient of a step's summed losses into that of their mean, and return the mean.

        The division waits until now because only the forward pass knows which targets can be scored.
        """
        total, count = self.accelerator.reduce(torch.cat(self._training_tally).sum(0), "sum")
        count = max(count.item(), 1)
        # `Trainer` has averaged over the batches, and the wrapper of the model over the processes.
        factor = len(self._training_tally) * self.args.world_size / count
        for parameter in model.parameters():
            if parameter.grad is not None:
                parameter.grad *= factor
        self._training_tally.clear()
        return total / count

    def _prepare_input(self, data: Any) -> Any:
        # The model fetches what it needs from float64 inputs that its device cannot hold.
        return super()._prepare_input(data) if has_float64(self.args.device) else data

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        # With several processes the device is "cpu:0". Transformers 5.14 passes that to `torch.load`, which refuses it.
        if self.args.device.type == "cpu":
            self.args._setup_devices = torch.device("cpu")
        super()._load_optimizer_and_scheduler(checkpoint)

    def _save_checkpoint(self, *args: Any, **kwargs: Any) -> None:
        with writing_checkpoint(str(self.args.output_dir)):
            super()._save_checkpoint(*args, **kwargs)

    def _save_rng_state(self, output_dir: str) -> None:
        super()._save_rng_state(output_dir)
        # The file that marks a save as complete comes next, so every process must have written its part.
        self.accelerator.wait_for_everyone()
