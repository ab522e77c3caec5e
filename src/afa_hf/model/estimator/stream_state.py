"""All that a streaming estimator remembers, and its file format."""

import os
import tempfile
from dataclasses import dataclass, fields
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

FORMAT, FORMAT_VERSION = "afa-stream-state", 1


@dataclass(frozen=True)
class AFAStreamState:
    """B streams, N states, C channels; all float64. It belongs to the estimator that made it.

    Attributes:
        mean, cov: (B, N) and (B, N, N), the belief at `time`.
        streak: (B, C) how many outliers have come in a row.
        time: (B,) of the latest row, in the user's unit; -inf until the first reading.
    """

    mean: Tensor
    cov: Tensor
    streak: Tensor
    time: Tensor

    def save(self, path: str | os.PathLike) -> None:
        """Write a safetensors file, whole or not at all."""
        tensors = {field.name: getattr(self, field.name).contiguous() for field in fields(self)}
        with tempfile.TemporaryDirectory(dir=Path(path).parent, prefix=".afa-") as scratch:
            partial = Path(scratch) / "state"
            save_file(tensors, partial, metadata={"format": FORMAT, "format_version": str(FORMAT_VERSION)})
            partial.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike, device: torch.device | str = "cpu") -> "AFAStreamState":
        try:
            with safe_open(path, "pt", device=str(device)) as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != FORMAT:
                    raise ValueError(f"{path} is not a streaming state. Name a file that `state.save` wrote.")
                if metadata.get("format_version") != str(FORMAT_VERSION):
                    raise ValueError(
                        f"{path} has format version {metadata.get('format_version')}, but this afa_hf reads version "
                        f"{FORMAT_VERSION}. Upgrade afa_hf."
                    )
                return cls(**{field.name: file.get_tensor(field.name) for field in fields(cls)})
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged ({error}). Start the stream again with state=None.") from error
