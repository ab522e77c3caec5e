"""A checkpoint folder that stands alone: weights, config, code and card."""

import filecmp
import itertools
import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from afa_hf.data.notes import note, warn
from afa_hf.hub.card import CARD, SECOND_CARD, TrainingReport, is_generated, render_card

_FAILED_WRITE = re.compile(r"I/O error|IoError|inline_container|iostream error|cannot be opened|open file failed")


def save_folder(model: Any, folder: Path, report: TrainingReport | None = None) -> None:
    """Save `model` with its code and card. Each file appears whole, and no file of the user's own is lost."""
    folder.mkdir(parents=True, exist_ok=True)
    card = CARD if is_generated(folder / CARD) or not (folder / CARD).exists() else SECOND_CARD
    if card != CARD:
        note(f"{folder / CARD} is your own, so the model card goes to {card}.")
    our_code = _code_in_use(folder)
    with writing_checkpoint(folder), tempfile.TemporaryDirectory(dir=folder, prefix=".afa-") as scratch:
        model.attach_code()
        model.save_pretrained(scratch)
        (Path(scratch) / card).write_text(render_card(model, folder.as_posix(), report), "utf-8")
        # The config goes last, since it is what makes the folder a checkpoint.
        for file in sorted(Path(scratch).iterdir(), key=lambda path: path.name == "config.json"):
            target = folder / file.name
            is_foreign_code = file.suffix == ".py" and file.name not in our_code
            if is_foreign_code or (file.name == card and not is_generated(target)):
                _back_up_if_different(target, file)
            # safetensors would leave the weights readable by their owner alone.
            file.chmod((Path(scratch) / "config.json").stat().st_mode)
            file.replace(target)


@contextmanager
def writing_checkpoint(folder: Path | str) -> Iterator[None]:
    """safetensors and `torch.save` report a full disk with errors of their own, which would pass for our faults."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, OSError) and not _FAILED_WRITE.search(str(error)):
            raise
        raise OSError(
            f"Cannot write the checkpoint in {folder} ({' '.join(str(error).split())}). "
            "Free some disk space, or check the folder's permissions."
        ) from error


def find_card(folder: Path) -> Path | None:
    """The folder's card: README.md, unless the latest save had to leave that to the user."""
    cards = [folder / name for name in (SECOND_CARD, CARD) if (folder / name).is_file()]
    return folder / CARD if is_generated(folder / CARD) else next(iter(cards), None)


def _code_in_use(folder: Path) -> set[str]:
    """The names of the code files of the AFA checkpoint in `folder`. Any other file may be the user's own."""
    from transformers.dynamic_module_utils import get_relative_import_files

    try:
        config = json.loads((folder / "config.json").read_bytes())
        targets = config["auto_map"].values() if config["model_type"] == "afa" else ()
        entries = [folder / f"{target.partition('.')[0]}.py" for target in targets]
        return {Path(file).name for entry in entries for file in (str(entry), *get_relative_import_files(entry))}
    except (OSError, ValueError, LookupError, TypeError, AttributeError):  # no such checkpoint, or a damaged one
        return set()


def _back_up_if_different(target: Path, replacement: Path) -> None:
    if target.is_file() and not filecmp.cmp(target, replacement, shallow=False):
        names = (target.with_name(f"{target.name}.{number}.bak") for number in itertools.count(1))
        kept = target.rename(next(name for name in names if not name.exists()))
        warn(f"The checkpoint needs the name {target.name}, so your file is now {kept}.")
