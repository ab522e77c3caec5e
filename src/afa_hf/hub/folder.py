"""A checkpoint folder that stands alone: weights, config, code and card."""

import filecmp
import itertools
import json
import tempfile
from pathlib import Path
from typing import Any

from afa_hf.data.notes import note, warn
from afa_hf.hub.card import CARD, SECOND_CARD, TrainingReport, is_generated, render_card


def save_folder(model: Any, folder: Path, report: TrainingReport | None = None) -> None:
    """Save `model` with its code and card. Each file appears whole, and no file of the user's own is lost."""
    folder.mkdir(parents=True, exist_ok=True)
    card = CARD if is_generated(folder / CARD) or not (folder / CARD).exists() else SECOND_CARD
    if card != CARD:
        note(f"{folder / CARD} is your own, so the model card goes to {card}.")
    holds_our_code = _holds_our_code(folder)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".afa-") as scratch:
        model.attach_code()
        model.save_pretrained(scratch)
        (Path(scratch) / card).write_text(render_card(model, folder.as_posix(), report), "utf-8")
        # The config goes last, since it is what makes the folder a checkpoint.
        for file in sorted(Path(scratch).iterdir(), key=lambda path: path.name == "config.json"):
            target = folder / file.name
            is_foreign_code = file.suffix == ".py" and not holds_our_code
            if is_foreign_code or (file.name == card and not is_generated(target)):
                _make_room(target, file)
            # safetensors would leave the weights readable by their owner alone.
            file.chmod((Path(scratch) / "config.json").stat().st_mode)
            file.replace(target)


def find_card(folder: Path) -> Path | None:
    """The folder's card: README.md, unless the latest save had to leave that to the user."""
    cards = [folder / name for name in (SECOND_CARD, CARD) if (folder / name).is_file()]
    return folder / CARD if is_generated(folder / CARD) else next(iter(cards), None)


def _holds_our_code(folder: Path) -> bool:
    try:
        config = json.loads((folder / "config.json").read_bytes())
    except (OSError, ValueError):
        return False
    return isinstance(config, dict) and config.get("model_type") == "afa" and "auto_map" in config


def _make_room(target: Path, replacement: Path) -> None:
    if target.is_file() and not filecmp.cmp(target, replacement, shallow=False):
        names = (target.with_name(f"{target.name}.{number}.bak") for number in itertools.count(1))
        kept = target.rename(next(name for name in names if not name.exists()))
        warn(f"The checkpoint needs the name {target.name}, so your file is now {kept}.")
