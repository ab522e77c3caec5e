"""Load a checkpoint once for each process, since other libraries clone and rebuild their models freely."""

from functools import lru_cache
from pathlib import Path

from afa_hf.hub.checkpoints import locate_checkpoint
from afa_hf.hub.pretrained import DEFAULT_FORECASTER
from afa_hf.pipeline.afa_pipeline import AFAPipeline

# A name, not a path, so that a pickled adapter finds the same weights on another machine.
DEFAULT_MODEL = DEFAULT_FORECASTER


def cached_pipeline(model_path: str | Path, revision: str | None, device: str | None) -> AFAPipeline:
    """The pipeline of a shipped checkpoint, a folder or a Hub id. A folder that was written since is read again."""
    checkpoint = locate_checkpoint(model_path)
    config = Path(checkpoint, "config.json")  # the last file to be saved
    if config.is_file():
        return _load(str(config.parent.resolve()), revision, device, config.stat().st_mtime_ns)
    return _load(checkpoint, revision, device, None)


@lru_cache(maxsize=4)
def _load(checkpoint: str, revision: str | None, device: str | None, written_at: int | None) -> AFAPipeline:
    return AFAPipeline.from_pretrained(checkpoint, revision=revision, device=device)
