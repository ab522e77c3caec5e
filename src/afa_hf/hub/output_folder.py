"""The folder that a run writes to: its progress while it trains, and the checkpoint once it is done.

A run's id lies among its progress until the checkpoint is whole, and then moves beside it. So wherever a run is
killed, the place of the id says whether it has finished.
"""

import json
import shutil
from pathlib import Path
from typing import Any

from afa_hf.data.writing import atomic_path
from afa_hf.errors import InputError
from afa_hf.hub.card import TrainingReport
from afa_hf.hub.folder import save_folder

PROGRESS = "in-progress"
RUN_ID = ".run-id"


def check_output_folder(folder: Path, *, resume: bool, overwrite: bool) -> None:
    """Refuse, before any slow work, to write where something would be lost."""
    nearest = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"Cannot write to {folder}: {nearest} is a file. Name a folder.")
    if overwrite or (resume and _recorded_id(folder)):
        return
    if (folder / PROGRESS / RUN_ID).exists():
        raise InputError(f"{folder} holds an unfinished run. Add --resume to continue it, or --overwrite to restart.")
    if any((folder / name).exists() for name in ("config.json", "model.safetensors")):
        raise InputError(f"{folder} already holds a checkpoint. Choose another folder, or add --overwrite.")


def open_progress(folder: Path, run_id: str, *, resume: bool, overwrite: bool) -> bool:
    """Prepare `folder / PROGRESS` for a run. Returns false if it is resumed but has nothing left to do."""
    check_output_folder(folder, resume=resume, overwrite=overwrite)
    progress = folder / PROGRESS
    if resume and (recorded := _recorded_id(folder)):
        if recorded != run_id:
            raise InputError(
                f"The run in {folder} had other data or settings. Repeat its command with --resume, "
                "or use --overwrite instead to start anew."
            )
        for scratch in folder.glob(".afa-*/"):  # of a publish that was killed
            shutil.rmtree(scratch)
        if (progress / RUN_ID).exists():
            return True
        shutil.rmtree(progress, ignore_errors=True)
        return False

    # The id goes first, so that no half-deleted save can be resumed.
    (progress / RUN_ID).unlink(missing_ok=True)
    if progress.exists():
        shutil.rmtree(progress)
    progress.mkdir(parents=True)
    with atomic_path(progress / RUN_ID) as partial:
        partial.write_text(run_id)
    return True


def last_save(folder: Path, written_last: str) -> Path | None:
    """The run's latest complete save: one in which the JSON file `written_last` parses."""
    saves = sorted((folder / PROGRESS).glob("checkpoint-*"), key=lambda path: int(path.name.rpartition("-")[2]))
    return next((save for save in reversed(saves) if _is_json(save / written_last)), None)


def publish(model: Any, folder: Path, report: TrainingReport | None = None) -> None:
    """Save `model` in `folder` with its code and card, and only then drop the run's progress."""
    save_folder(model, folder, report)
    _close_progress(folder)


def _close_progress(folder: Path) -> None:
    if (folder / PROGRESS / RUN_ID).exists():
        (folder / PROGRESS / RUN_ID).replace(folder / RUN_ID)
    else:
        (folder / RUN_ID).unlink(missing_ok=True)  # it names the run of an earlier checkpoint
    shutil.rmtree(folder / PROGRESS, ignore_errors=True)


def _recorded_id(folder: Path) -> str | None:
    """The id of the folder's unfinished run, or else of the run that made its checkpoint."""
    if (folder / PROGRESS / RUN_ID).exists():
        return (folder / PROGRESS / RUN_ID).read_text()
    is_finished = all((folder / name).exists() for name in (RUN_ID, "config.json", "model.safetensors"))
    return (folder / RUN_ID).read_text() if is_finished else None


def _is_json(path: Path) -> bool:
    try:
        json.loads(path.read_text())
    except (OSError, ValueError):
        return False
    return True
