"""Copies a model's code into a checkpoint, flattened: Transformers loads remote code only from a flat folder."""

import re
from pathlib import Path

_RELATIVE_IMPORT = re.compile(r"^( *from )(\.+)([\w.]+)(?= import )", re.MULTILINE)


def copy_code(auto_map: dict[str, str], folder: Path, overwrite: bool = True) -> None:
    """Write the modules that `auto_map` names, and all that they import, side by side in `folder`."""
    pending = [Path(__file__).with_name(f"{target.partition('.')[0]}.py") for target in auto_map.values()]
    copied = set()
    folder.mkdir(parents=True, exist_ok=True)
    while pending:
        source = pending.pop()
        if source in copied:
            continue
        copied.add(source)
        code = source.read_text("utf-8")
        for _, dots, module in _RELATIVE_IMPORT.findall(code):
            pending.append(source.parents[len(dots) - 1].joinpath(*module.split(".")).with_suffix(".py"))
        flat = _RELATIVE_IMPORT.sub(lambda found: f"{found[1]}.{found[3].rpartition('.')[2]}", code)
        if overwrite or not (folder / source.name).exists():
            (folder / source.name).write_text(flat, "utf-8")
