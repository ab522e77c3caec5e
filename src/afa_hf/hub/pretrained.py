"""The checkpoints that ship inside the package."""

from pathlib import Path

from afa_hf.errors import InputError

CHECKPOINTS = Path(__file__).parents[1] / "checkpoints"
DEFAULT_FORECASTER = "afa-base"


def pretrained_path(name: str = DEFAULT_FORECASTER) -> str:
    """The folder of a shipped checkpoint, ready for `from_pretrained`.

    Args:
        name: "afa-base", or the smaller and faster "afa-small" or "afa-tiny" to forecast, or "afa-filter" to filter.
    """
    shipped = sorted(config.parent.name for config in CHECKPOINTS.glob("*/config.json"))
    if name not in shipped:
        raise InputError(f"No checkpoint named {name!r} ships with afa_hf. Choose from: {', '.join(shipped)}.")
    return str(CHECKPOINTS / name)
