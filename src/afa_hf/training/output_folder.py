"""The folder that a run writes to: its progress while it trains, and the checkpoint once it is done."""

import json
import shutil
import tempfile
from pathlib import Path
from typing import Any

PROGRESS = "in-progress"


def check_output_folder(folder: Path, *, resume: bool, overwrite: bool) -> None:
    """Refuse, before any slow work, to write where something would be lost."""
    nearest = next(path for path in (folder.resolve(), *folder.resolve().parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"Cannot write to {folder}: {nearest} is a file. Name a folder.")
    unfinished = (folder / PROGRESS).exists()
    if unfinished and not (resume or overwrite):
        raise ValueError(f"{folder} holds an unfinished run. Add --resume to continue it, or --overwrite to restart.")
    finished = any((folder / name).exists() for name in ("config.json", "model.safetensors"))
    if finished and not (overwrite or (resume and unfinished)):
        raise ValueError(f"{folder} already holds a checkpoint. Choose another folder, or add --overwrite.")


def open_progress(folder: Path, description: dict[str, Any], *, resume: bool) -> Path | None:
    """Prepare `folder / PROGRESS` for the run that `description` identifies. Returns the save to resume from, if any."""
    progress = folder / PROGRESS
    record = progress / "run.json"
    if resume and _is_json(record):
        if json.loads(record.read_text()) != json.loads(json.dumps(description)):
            raise ValueError(
                f"The unfinished run in {folder} had other data or settings. Repeat its command with --resume, "
                "or use --overwrite instead to start anew."
            )
        saves = sorted(progress.glob("checkpoint-*"), key=lambda path: int(path.name.rpartition("-")[2]))
        # Trainer writes its state last, so a save that was cut short has none that parses.
        return next((save for save in reversed(saves) if _is_json(save / "trainer_state.json")), None)
    shutil.rmtree(progress, ignore_errors=True)
    progress.mkdir(parents=True)
    record.write_text(json.dumps(description))
    return None


def publish(model: Any, folder: Path) -> None:
    """Save `model` in `folder`, each file whole, and only then drop the run's progress."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".afa-") as scratch:
        model.save_pretrained(scratch)
        # The config goes last, since it is what makes the folder a checkpoint.
        for file in sorted(Path(scratch).iterdir(), key=lambda path: path.name == "config.json"):
            file.replace(folder / file.name)
    shutil.rmtree(folder / PROGRESS, ignore_errors=True)


def _is_json(path: Path) -> bool:
    try:
        json.loads(path.read_text())
    except (OSError, ValueError):
        return False
    return True
