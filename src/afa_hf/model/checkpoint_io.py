"""How AFA models load, save and travel: safetensors only, and with their code when they leave home."""

import os
import re
from pathlib import Path
from typing import Any

from huggingface_hub.errors import StrictDataclassError
from safetensors import SafetensorError
from torch import distributed
from transformers import PreTrainedModel

from .remote_code import copy_code

_CONFIG = {"AutoConfig": "configuration_afa.AFAConfig"}
_BACKBONE = _CONFIG | {"AutoModel": "modeling_afa.AFAModel"}
AUTO_MAPS = {
    "AFAModel": _BACKBONE,
    "AFAForTimeSeriesPrediction": _BACKBONE
    | {"AutoModelForTimeSeriesPrediction": "modeling_forecast.AFAForTimeSeriesPrediction"},
    "AFAForStateEstimation": _CONFIG | {"AutoModel": "modeling_estimation.AFAForStateEstimation"},
    "AFAForDenoising": _CONFIG | {"AutoModel": "modeling_denoising.AFAForDenoising"},
}


class PortableModel(PreTrainedModel):
    """A saved folder holds the model's code exactly if its config has an `auto_map` that points to it."""

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: Any, *args: Any, **kwargs: Any) -> Any:
        """As in Transformers, except that weights come from safetensors only."""
        refusal = f"Cannot load the checkpoint {pretrained_model_name_or_path}"
        kwargs["use_safetensors"] = True
        try:
            return super().from_pretrained(pretrained_model_name_or_path, *args, **kwargs)
        except SafetensorError as error:
            raise ValueError(
                f"{refusal}: its weights are cut short or damaged ({error}). Save or download it again."
            ) from error
        except StrictDataclassError as error:
            raise ValueError(f"{refusal}: {error.__cause__ or error}") from error

    @staticmethod
    def _load_pretrained_model(
        model: Any, state_dict: dict | None, checkpoint_files: list[str] | None, *args: Any, **kwargs: Any
    ) -> Any:
        # For an adapter, Transformers falls back to a pickle whatever `use_safetensors` says.
        for file in checkpoint_files or ():
            if not str(file).endswith(".safetensors"):
                raise ValueError(f"{file} is a pickle, which can run code. Save the weights as safetensors.")
        return PreTrainedModel._load_pretrained_model(model, state_dict, checkpoint_files, *args, **kwargs)

    def attach_code(self) -> None:
        """Have later saves include the code, so that `trust_remote_code=True` loads them without this package."""
        family = next(base.__name__ for base in type(self).__mro__ if base.__name__ in AUTO_MAPS)
        self.config.auto_map = dict(AUTO_MAPS[family])

    def save_pretrained(self, save_directory: str | os.PathLike, *args: Any, **kwargs: Any) -> None:
        """As in Transformers. A model that was loaded with its code is saved with its code."""
        is_main_process = args[0] if args else kwargs.get("is_main_process", True)
        is_first_rank = not (distributed.is_available() and distributed.is_initialized()) or distributed.get_rank() == 0
        if getattr(self.config, "auto_map", None) and is_main_process and is_first_rank:
            # A loaded map may name anyone's code. What is saved is the code that is running.
            self.attach_code()
            copy_code(self.config.auto_map, Path(save_directory))
            if re.fullmatch(r"checkpoint-\d+", Path(save_directory).name):
                # `Trainer` pushes the folder above, to which it copies only the config and the weights.
                copy_code(self.config.auto_map, Path(save_directory).parent, overwrite=False)
        super().save_pretrained(save_directory, *args, **kwargs)

    def push_to_hub(self, repo_id: str, *, private: bool | None = True, **kwargs: Any) -> Any:
        """As in Transformers, except that the code goes too and a new repository is private by default."""
        self.attach_code()
        return super().push_to_hub(repo_id, private=private, **kwargs)
