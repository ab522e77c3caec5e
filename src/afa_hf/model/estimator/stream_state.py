"""All that a streaming estimator remembers, and its file format."""

import os
import tempfile
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save_file
from torch import Tensor

from .adaptive_noise import NoiseBelief

FORMAT = "afa-stream-state"
# Version 2 adds the fields of `noise`. A state without them is written as version 1, which earlier releases read.
PLAIN_VERSION, ADAPTIVE_VERSION = "1", "2"
PLAIN_FIELDS = ("mean", "cov", "streak", "time")


@dataclass(frozen=True)
class AFAStreamState:
    """B streams, N states, C channels; all float64. It belongs to the estimator that made it.

    Attributes:
        mean, cov: (B, N) and (B, N, N), the belief at `time`.
        streak: (B, C) how many outliers have come in a row.
        time: (B,) of the latest row, in the user's unit; -inf until the first reading.
        noise: what an estimator with `adaptive_noise` has learned of the noise.
    """

    mean: Tensor
    cov: Tensor
    streak: Tensor
    time: Tensor
    noise: NoiseBelief | None = None

    def save(self, path: str | os.PathLike) -> None:
        """Write a safetensors file, whole or not at all."""
        fields = {name: getattr(self, name) for name in PLAIN_FIELDS} | (self.noise._asdict() if self.noise else {})
        tensors = {name: tensor.contiguous() for name, tensor in fields.items()}
        version = ADAPTIVE_VERSION if self.noise else PLAIN_VERSION
        with tempfile.TemporaryDirectory(dir=Path(path).parent, prefix=".afa-") as scratch:
            partial = Path(scratch) / "state"
            save_file(tensors, partial, metadata={"format": FORMAT, "format_version": version})
            partial.replace(path)

    @classmethod
    def load(cls, path: str | os.PathLike, device: torch.device | str = "cpu") -> "AFAStreamState":
        try:
            with safe_open(path, "pt", device=str(device)) as file:
                metadata = file.metadata() or {}
                if metadata.get("format") != FORMAT:
                    raise ValueError(f"{path} is not a streaming state. Name a file that `state.save` wrote.")
                if (version := metadata.get("format_version")) not in (PLAIN_VERSION, ADAPTIVE_VERSION):
                    raise ValueError(
                        f"{path} has format version {version}, but this afa_hf reads versions up to "
                        f"{ADAPTIVE_VERSION}. Upgrade afa_hf."
                    )
                noise = NoiseBelief(*map(file.get_tensor, NoiseBelief._fields)) if version == ADAPTIVE_VERSION else None
                return cls(**{name: file.get_tensor(name) for name in PLAIN_FIELDS}, noise=noise)
        except SafetensorError as error:
            raise ValueError(f"{path} is damaged ({error}). Start the stream again with state=None.") from error
