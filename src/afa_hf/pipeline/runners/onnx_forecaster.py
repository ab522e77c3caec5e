"""A forecaster whose network is an ONNX file. The pipeline runs it as it does any other.

Scaling and cutting readings into tokens stay in PyTorch, since their shapes depend on the data.
Shapes: B batch, C channels, H queried times, Q quantile levels.
"""

import json
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from afa_hf.data.notes import warn
from afa_hf.errors import InputError
from afa_hf.model import AFAConfig
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.network import PlainForecast
from afa_hf.model.forecaster.tokens import Tokens, rows_to_channels, tokenize
from afa_hf.model.layers import head_clocks

CONFIG_KEY = "afa_config"


class OnnxForecaster(nn.Module):
    """A file from `export_onnx`, for `AFAPipeline(model=...)`.

    `session_options`, such as `providers`, go to ONNX Runtime. It uses as many threads as PyTorch does, unless they
    hold `sess_options`.
    """

    device, dtype, input_modalities = torch.device("cpu"), torch.float32, "time"

    def __init__(self, path: str | Path | bytes, **session_options: Any) -> None:
        super().__init__()
        try:
            import onnxruntime
        except ImportError:
            raise InputError("An ONNX file needs onnxruntime. Install it with: pip install 'afa-hf[onnx]'") from None
        threads = onnxruntime.SessionOptions()
        threads.intra_op_num_threads = torch.get_num_threads()  # which follows OMP_NUM_THREADS
        try:
            self._file, self._options = (
                path if isinstance(path, bytes) else Path(path).expanduser().read_bytes(),
                session_options,
            )
            self.session = onnxruntime.InferenceSession(self._file, **{"sess_options": threads} | session_options)
        except Exception as error:  # ONNX Runtime's errors share no narrower base
            raise InputError(f"Cannot load {path!s:.200} ({error}). Export it again.") from error
        metadata = self.session.get_modelmeta().custom_metadata_map
        if CONFIG_KEY not in metadata:
            raise InputError(f"{path!s:.200} is not an AFA forecaster. Name a file that export_onnx wrote.")
        self.config = AFAConfig.from_dict(json.loads(metadata[CONFIG_KEY]))
        self.eval()

    def forward(
        self, past_values: Any, *, prediction_length: int | None = None, return_dict: bool = False, **inputs: Any
    ) -> Any:
        """Quantiles (B, H, C, Q) in float64 and the user's units, from the model's inputs as tensors or arrays."""
        if inputs.get("season_length") is None and self.config.season_length is None:
            warn(
                "Called on arrays, the forecaster detects no season, and may be far off without one. Pass "
                "season_length, which is 0 for none, or use AFAPipeline(model=forecaster).predict_df."
            )
        tensors = {name: _as_tensor(value) for name, value in inputs.items() if value is not None}
        readings = gather_inputs(self.config, _as_tensor(past_values), prediction_length=prediction_length, **tensors)
        tokens = tokenize(readings, self.config, torch.float32)
        scaled = self.run_network(network_inputs(tokens, self.config))
        quantiles = rows_to_channels(tokens.scaler.decode(scaled.flatten(0, 1)), tokens.num_channels)
        return PlainForecast(quantiles) if return_dict else quantiles

    __call__ = forward  # so that `help` shows the arguments, which a module's own call hides

    def run_network(self, inputs: dict[str, Tensor]) -> Tensor:
        feed = {wanted.name: inputs[wanted.name].numpy() for wanted in self.session.get_inputs()}
        return torch.from_numpy(self.session.run(None, feed)[0])

    def can_generate(self) -> bool:
        return False

    def save_pretrained(self, *args: Any, **kwargs: Any) -> None:
        raise InputError("An ONNX file cannot become a checkpoint again. Save the model that it was exported from.")

    def __reduce__(self) -> tuple:
        """A session cannot be pickled, and a cluster's workers may lack the file."""
        return partial(type(self), **self._options), (self._file,)


def network_inputs(tokens: Tokens, config: AFAConfig) -> dict[str, Tensor]:
    """Files that were exported earlier call their inputs by these names, so the names stay."""
    windows, profiles = tokens.windows, tokens.profiles
    rows = {
        "features": tokens.features,
        "times": head_clocks(windows.index, tokens.timeline.windows_per_season, config.num_attention_heads).mT,
        "key_mask": tokens.key_mask,
        "last": profiles.last,
        "unit": profiles.error_scale,
        "alternatives": profiles.alternatives,
        "clues": profiles.slot_features,
        "query_cell": windows.queries.cell,
        "query_share": windows.queries.share.float(),
        "covariates": tokens.covariates,
        "future_covariates": tokens.future_covariates,
    }
    if windows.neighbours is not None:
        rows |= {"neighbour_cell": windows.neighbours.cell, "neighbour_share": windows.neighbours.share.float()}
        rows |= {f"candidate_{name}": tensor for name, tensor in vars(tokens.candidates).items()}
    if tokens.refiner_inputs is not None:
        rows |= {f"refiner_{name}": tensor for name, tensor in vars(tokens.refiner_inputs).items()}
    return {name: x.unflatten(0, (-1, tokens.num_channels)).contiguous() for name, x in rows.items() if x.numel()}


def _as_tensor(value: Any) -> Tensor:
    # Straight to float64, since a list of large timestamps would otherwise pass through float32.
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()
