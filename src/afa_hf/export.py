"""The forecaster's network as an ONNX file: all that is learned, which is the embedding, the layers and the head.

Shapes: B batch, C channels, N tokens, H queried times, Q quantile levels.
"""

import copy
import warnings
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from afa_hf.data.writing import atomic_path
from afa_hf.errors import InputError
from afa_hf.model import AFAConfig, AFAForTimeSeriesPrediction
from afa_hf.model.forecaster.candidates import Candidates
from afa_hf.model.forecaster.head import HeadInputs
from afa_hf.model.forecaster.inputs import gather_inputs
from afa_hf.model.forecaster.refiner_inputs import RefinerInputs
from afa_hf.model.forecaster.token_windows import SlotMap
from afa_hf.model.forecaster.tokens import tokenize
from afa_hf.pipeline.runners.onnx_forecaster import CONFIG_KEY, OnnxForecaster, network_inputs

try:
    import onnxruntime  # noqa: F401, since each export is checked with it
    from onnxscript import opset20
except ImportError as error:
    raise ImportError(f"ONNX export needs {error.name}. Install it with: pip install 'afa-hf[onnx]'") from error

__all__ = ["OnnxForecaster", "export_onnx"]

TOLERANCE = 1e-4
# These forms scan the tokens in a Python loop, which an export would freeze at one length.
UNSUPPORTED_ATTENTION = ("kalman", "separable")


def export_onnx(model: AFAForTimeSeriesPrediction, path: str | Path) -> None:
    """Write the network in float32, for any batch size, number of channels, context and horizon.

    The file appears only once it has matched PyTorch at other sizes than it was traced with.
    """
    if not isinstance(model, AFAForTimeSeriesPrediction):
        raise InputError(
            f"Only an AFAForTimeSeriesPrediction can be exported, and this is {type(model).__name__}. "
            "Merge an adapter first, with merge_and_unload()."
        )
    config = model.config
    if config.attention_type in UNSUPPORTED_ATTENTION:
        raise InputError(f"{config.attention_type!r} attention has no ONNX form. Train with another attention_type.")

    if config.sparse_channels:
        raise InputError("A model with sparse_channels has no ONNX form. Use PyTorch.")

    network = _Network(copy.deepcopy(model).to("cpu", torch.float32)).eval()
    example = _example(config, batch=2, channels=3, length=40, horizon=5)
    axes = _dynamic_axes(example, horizon=5)
    with atomic_path(path) as partial, torch.no_grad(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "# The axis name")  # that inputs share their axes, as they should
        program = torch.onnx.export(
            network,
            kwargs={"inputs": example},
            input_names=list(example),
            output_names=["scaled_quantiles"],
            dynamic_shapes={"inputs": axes},
            opset_version=opset20.version,
            custom_translation_table={torch.ops.aten.cummax.default: _running_max},
            verbose=False,
        )
        assert program is not None
        program.model.metadata_props[CONFIG_KEY] = config.to_json_string(use_diff=False)
        for node in program.model.graph.all_nodes():
            node.metadata_props.clear()  # stack traces, which hold the paths of this machine
        program.save(partial, external_data=False)

        other = _example(config, batch=3, channels=2, length=75, horizon=11)
        difference = (OnnxForecaster(partial).run_network(other) - network(other)).abs().max()
        if not difference <= TOLERANCE:
            raise InputError(f"The export differs from PyTorch by {difference:.2g}, so it was not kept. Use PyTorch.")


class _Network(nn.Module):
    """From tensors of shape (B, C, N or H, ...) to scaled quantiles (B, C, H, Q)."""

    def __init__(self, forecaster: AFAForTimeSeriesPrediction) -> None:
        super().__init__()
        self.backbone, self.head = forecaster.model, forecaster.head

    def forward(self, inputs: dict[str, Tensor]) -> Tensor:
        batch, channels = inputs["features"].shape[:2]
        rows: dict[str, Any] = {"covariates": None, "future_covariates": None}
        rows |= {name: tensor.flatten(0, 1) for name, tensor in inputs.items()}
        hidden_states = self.backbone.embed(rows["features"], rows["covariates"], rows.get("candidate_token_features"))
        hidden_states = self.backbone.apply_layers(hidden_states, rows["times"].mT, rows["key_mask"], channels)
        neighbours = candidates = for_refiner = None
        if self.head.mixer is not None:
            neighbours = SlotMap(rows["neighbour_cell"], rows["neighbour_share"])
            candidates = Candidates(*(rows[f"candidate_{field.name}"] for field in fields(Candidates)))
        if self.head.refiner is not None:
            for_refiner = RefinerInputs(*(rows[f"refiner_{field.name}"] for field in fields(RefinerInputs)))
        seasonal = (rows[name] for name in ("last", "unit", "alternatives", "clues", "future_covariates"))
        head_inputs = HeadInputs._make(
            [SlotMap(rows["query_cell"], rows["query_share"]), *seasonal, neighbours, candidates, for_refiner]
        )
        return self.head.read(hidden_states, head_inputs).unflatten(0, (batch, channels))


def _dynamic_axes(example: dict[str, Tensor], horizon: int) -> dict[str, dict[int, str]]:
    """An input's third axis counts the queried times or the tokens, unless it is 1."""
    third = {horizon: "horizon", example["features"].shape[2]: "tokens"}
    return {
        name: {0: "batch", 1: "channels"} | ({} if tensor.shape[2] == 1 else {2: third[tensor.shape[2]]})
        for name, tensor in example.items()
    }


def _example(config: AFAConfig, batch: int, channels: int, length: int, horizon: int) -> dict[str, Tensor]:
    def noise(*shape: int) -> Tensor:
        return torch.randn(batch, *shape, generator=torch.Generator().manual_seed(0))

    values = noise(length, channels).cumsum(1)
    values[0, :, 0] = values[1, : length // 2] = torch.nan  # so that a check sees the masks at work
    readings = gather_inputs(
        config,
        values,
        season_length=6,
        prediction_length=horizon,
        past_covariates=noise(length, config.num_past_covariates),
        future_covariates=noise(horizon, config.num_future_covariates),
    )
    return network_inputs(tokenize(readings, config, torch.float32), config)


def _running_max(values: Any, dim: int) -> tuple[Any, Any]:
    """`cummax` along the last axis, which ONNX lacks. It is quadratic, as the attention around it is."""
    op: Any = opset20  # its annotations do not admit the Python constants that it takes
    steps = op.Range(0, op.Squeeze(op.Shape(values, start=-1)), 1)
    is_earlier = op.GreaterOrEqual(op.Unsqueeze(steps, [1]), steps)
    candidates = op.Where(is_earlier, op.Unsqueeze(values, [-2]), op.Unsqueeze(values, [-1]))
    return op.ReduceMax(candidates, [-1], keepdims=0), op.ArgMax(candidates, axis=-1, keepdims=0)
