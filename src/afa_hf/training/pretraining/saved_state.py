"""What a pretraining run keeps in its folder: the state to resume from, and the validation curve."""

from pathlib import Path

import pandas as pd
import torch

from afa_hf.data.writing import atomic_path
from afa_hf.errors import InputError
from afa_hf.training.pretraining.task import PretrainingTask

STATE_FILE, CURVE_FILE = "state.pt", "validation.csv"

Curve = list[dict[str, float]]


def save_state(
    folder: Path, step: int, task: PretrainingTask, optimizers: list[torch.optim.Optimizer], curve: Curve
) -> None:
    state = {
        "step": step,
        "history": task.run.history(step),
        "model": task.model.state_dict(),
        "optimizers": [optimizer.state_dict() for optimizer in optimizers],
        "random": torch.get_rng_state(),
        "curve": curve,
    }
    folder.mkdir(parents=True, exist_ok=True)
    with atomic_path(folder / STATE_FILE) as partial:
        torch.save(state, partial)
    if curve:
        with atomic_path(folder / CURVE_FILE) as partial:
            pd.DataFrame(curve).to_csv(partial, index=False, float_format="%.5g")


def restore_state(folder: Path, task: PretrainingTask, optimizers: list[torch.optim.Optimizer]) -> tuple[int, Curve]:
    """The number of steps already done, and the curve so far."""
    path = folder / STATE_FILE
    state = torch.load(path, map_location="cpu", weights_only=True)
    if state["history"] != task.run.history(state["step"]):
        raise InputError(
            f"{path} is the state of another run, with other settings. Restore them, or choose another folder."
        )
    # The filter's runs once stored these as one list.
    parts = state.get("parts") or [state["model"], *state["optimizers"]]
    for part, saved in zip((task.model, *optimizers), parts, strict=True):
        part.load_state_dict(saved)
    torch.set_rng_state(state["random"])
    return state["step"], state.get("curve", [])
