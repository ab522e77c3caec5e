"""The settings of a training run, and reading them from YAML."""

import difflib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import yaml
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from afa_hf.errors import InputError
from afa_hf.training.windows import Split


class TrainingRun(BaseModel):
    """The settings of a training run.

    Attributes:
        model: fields of `AFAConfig`.
        batch_size: the windows in a step, over all processes.
        gradient_accumulation_steps: take each step in this many parts, for the same result in less memory.
        learning_rate: by default 3e-3 from scratch, and from a checkpoint 3e-4, or 2e-3 if it gains a branch.
        patience: stop after this many validations without improvement.
        validation, holdout: the shares of each series' latest readings that choose the weights, and that stay
            unseen for `afa evaluate`.
        augment: damage training contexts with drops and spikes.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    model: dict[str, Any] = {}
    max_steps: int = Field(600, ge=1)
    batch_size: int = Field(32, ge=1)
    gradient_accumulation_steps: int = Field(1, ge=1)
    learning_rate: float | None = Field(None, gt=0)
    weight_decay: float = Field(0.01, ge=0)
    eval_steps: int = Field(50, ge=1)
    patience: int = Field(4, ge=1)
    validation: float = 0.1
    holdout: float = 0.1
    augment: bool = True
    seed: int = Field(0, ge=0, lt=2**32)

    @property
    def split(self) -> Split:
        return Split(self.validation, self.holdout)

    def device_batch_size(self, num_processes: int) -> int:
        """The windows in one forward pass."""
        parts = num_processes * self.gradient_accumulation_steps
        if self.batch_size % parts:
            raise InputError(
                f"A batch of {self.batch_size} cannot be split evenly over {num_processes} process(es) and "
                f"{self.gradient_accumulation_steps} accumulation step(s). Set batch_size to a multiple of {parts}."
            )
        return self.batch_size // parts


def load_run(paths: Sequence[str | Path] = (), **overrides: Any) -> TrainingRun:
    """Read a run's settings from YAML files. Later files win, and `overrides` that are not None win over all."""
    settings: dict[str, Any] = {"model": {}}
    for path in paths:
        try:
            content = yaml.safe_load(Path(path).read_bytes()) or {}
        except yaml.YAMLError as error:
            raise InputError(f"{path} is not valid YAML: {error}") from None
        if not isinstance(content, dict) or not isinstance(content.get("model", {}), dict):
            raise InputError(f"{path} must hold settings as 'name: value', with the model's indented under 'model:'.")
        check_names(content, TrainingRun.model_fields, f"setting in {path}")
        settings |= content | {"model": settings["model"] | content.get("model", {})}
    try:
        return TrainingRun(**settings | {name: value for name, value in overrides.items() if value is not None})
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(f"Bad {problem['loc'][0]} {problem['input']!r}. {problem['msg']}.") from None


def check_names(given: Iterable[str], known: Iterable[str], what: str) -> None:
    names = sorted(known)
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Choose from: {', '.join(names)}."
            raise InputError(f"Unknown {what}: {name!r}. {hint}")
