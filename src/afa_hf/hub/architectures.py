"""The model classes that a checkpoint can hold, with what messages and cards say of each. A new model is one entry."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from afa_hf.hub import snippets

if TYPE_CHECKING:
    from afa_hf.model import AFAConfig


@dataclass(frozen=True)
class Architecture:
    """
    Attributes:
        class_name: its name in `afa_hf.model`, and under `architectures` in config.json.
        noun: what users call it.
        command: the command that takes it as `--model`.
        task, tags: the card's metadata on the Hub.
        summary: the card's first paragraph.
        usage: the card's paragraphs on how to use it, given the config and the checkpoint's name.
        card_fields: the fields of the config that the card lists.
    """

    class_name: str
    noun: str
    command: str
    task: str
    tags: tuple[str, ...]
    summary: str
    usage: Callable[[AFAConfig, str], list[str]]
    card_fields: tuple[str, ...]

    @property
    def model_class(self) -> Any:
        """Asking for it imports torch."""
        return getattr(importlib.import_module("afa_hf.model"), self.class_name)


_NETWORK_FIELDS = ("attention_type", "hidden_size", "num_hidden_layers", "num_attention_heads")

FORECASTER = Architecture(
    class_name="AFAForTimeSeriesPrediction",
    noun="forecaster",
    command="afa forecast",
    task="time-series-forecasting",
    tags=("probabilistic-forecasting",),
    summary="Quantile forecasts at any times, from readings that may be uneven, gappy or noisy. "
    "Before relying on it for other data, backtest it there with `afa evaluate`.",
    usage=snippets.forecaster_usage,
    card_fields=(
        *("target_names", "covariate_names", "prediction_length", "context_length", "season_length", "time_unit"),
        *_NETWORK_FIELDS,
        "channel_mixing",
    ),
)
ESTIMATOR = Architecture(
    class_name="AFAForStateEstimation",
    noun="state estimator",
    command="afa filter",
    task="other",
    tags=("state-estimation", "anomaly-detection"),
    summary="Recovers a signal from noisy, uneven readings with outliers. It holds the level, scale and dynamics of "
    "the readings that it was fitted to, so it suits only readings of the same process.",
    usage=snippets.filter_usage,
    card_fields=(
        *("target_names", "num_input_channels", "num_modes", "attention_type", "adaptive_noise"),
        *("time_step", "time_unit"),
    ),
)
DENOISER = Architecture(
    class_name="AFAForDenoising",
    noun="pretrained filter",
    command="afa filter",
    task="other",
    tags=("denoising", "imputation", "anomaly-detection"),
    summary="Recovers a signal from noisy, uneven readings with gaps and outliers, without being fitted to them.",
    usage=snippets.filter_usage,
    card_fields=_NETWORK_FIELDS,
)
ARCHITECTURES = {each.class_name: each for each in (FORECASTER, ESTIMATOR, DENOISER)}


def architecture_in(config: Mapping[str, Any]) -> Architecture:
    """The architecture of the checkpoint with this config.json."""
    names = config.get("architectures")
    return _first_known(map(str, names) if isinstance(names, list) else ())


def architecture_of(model: object) -> Architecture:
    names = [base.__name__ for base in type(model).__mro__]
    return DENOISER if "PlainDenoiser" in names else _first_known(names)


def _first_known(class_names: Iterable[str]) -> Architecture:
    # A user's own subclass saves under its own name. Loading it as a forecaster shows whether the weights fit.
    return next((ARCHITECTURES[name] for name in class_names if name in ARCHITECTURES), FORECASTER)
