"""The settings of all AFA models, and their checks. `AFAConfig` is their form in Transformers, and explains each."""

import math
from dataclasses import dataclass
from itertools import pairwise

from .attention.layer import ATTENTION_OPTIONS, check_attention_settings

# A checkpoint is written in the usual format unless it needs the latest, so that earlier releases can read it.
USUAL_FORMAT_VERSION, FORMAT_VERSION = 2, 4


def check_format(version: object) -> None:
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"This checkpoint has format version {version}, but this afa_hf reads versions up to {FORMAT_VERSION}. "
            "Upgrade afa_hf."
        )


@dataclass(kw_only=True, eq=False, repr=False)
class AFASettings:
    hidden_size: int = 64
    intermediate_size: int = 128
    num_hidden_layers: int = 2
    num_attention_heads: int = 4
    attention_type: str = "isotropic"
    weighting: str = "robust"
    value_dynamics: bool = False
    summed_precision: bool = False
    continuous_measurement: bool = False
    dropout: float | int = 0.0
    prediction_length: int = 24
    context_length: int = 512
    max_windows: int = 128
    whole_history: bool = False
    refiner_size: int = 0
    season_length: float | int | None = None
    quantile_levels: list[float] | tuple[float, ...] = (
        0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99,
    )  # fmt: skip
    channel_mixing: bool = False
    sparse_channels: bool = False
    num_past_covariates: int = 0
    num_future_covariates: int = 0
    covariate_loc: list[float | int] | None = None
    covariate_scale: list[float | int] | None = None
    covariate_names: list[str] | None = None
    target_names: list[str] | None = None
    time_unit: str | None = None
    trained_until: dict[str, float | int] | None = None
    format_version: int = USUAL_FORMAT_VERSION

    num_input_channels: int = 1
    num_modes: int = 1
    num_passes: int = 3
    inverse_penalty: float | int = 0.001
    prediction_gate: bool = False
    channel_loc: list[float | int] | None = None
    channel_scale: list[float | int] | None = None
    time_step: float | int = 1.0
    adaptive_noise: bool = False
    min_reading_noise: list[float | int] | None = None

    def check(self) -> None:
        """Run every method whose name starts with `validate_`, as Transformers does for a config."""
        for name in dir(AFASettings):
            if name.startswith("validate_"):
                getattr(self, name)()

    def validate_format(self) -> None:
        check_format(self.format_version)
        if (self.whole_history or self.sparse_channels) and self.format_version < 2:
            raise ValueError("whole_history and sparse_channels need format_version 2, and weights trained with them.")
        if self.adaptive_noise and self.format_version < 3:
            raise ValueError("adaptive_noise needs format_version 3. Set that too.")
        if self.refiner_size and self.format_version < 4:
            raise ValueError("refiner_size needs format_version 4, and weights trained with it.")

    def validate_network(self) -> None:
        options = [name for name in ATTENTION_OPTIONS if getattr(self, name)]
        check_attention_settings(
            self.hidden_size, self.num_attention_heads, self.attention_type, self.weighting, options
        )
        for name in ("intermediate_size", "num_hidden_layers", "prediction_length", "context_length", "max_windows"):
            if getattr(self, name) < 1:
                raise ValueError(f"{name} must be at least 1, got {getattr(self, name)}.")
        if not 0 <= self.dropout < 1:
            raise ValueError(f"dropout must be at least 0 and below 1, got {self.dropout}.")

    def validate_forecast(self) -> None:
        if self.season_length is not None and not 0 < self.season_length < math.inf:
            raise ValueError(f"season_length must be positive, or None for no season, got {self.season_length}.")
        levels = list(self.quantile_levels)
        if len(levels) < 2 or 0.5 not in levels or not all(low < high for low, high in pairwise([0, *levels, 1])):
            raise ValueError(
                f"quantile_levels must increase, lie between 0 and 1, and hold 0.5 and at least one more, got {levels}."
            )

    def validate_refiner(self) -> None:
        if self.refiner_size < 0 or (self.refiner_size and not self.whole_history):
            raise ValueError(
                f"refiner_size must be 0, or a width for a model with whole_history, got {self.refiner_size}."
            )

    def validate_sparse_channels(self) -> None:
        if self.sparse_channels and (self.whole_history or not self.channel_mixing):
            raise ValueError("sparse_channels needs channel_mixing and no whole_history. Train it from scratch.")

    def validate_covariates(self) -> None:
        count = self.num_past_covariates
        if not 0 <= self.num_future_covariates <= count:
            raise ValueError(
                f"num_future_covariates ({self.num_future_covariates}) must be between 0 and num_past_covariates "
                f"({count}): a covariate that is known in the future also has a past."
            )
        for name in ("covariate_loc", "covariate_scale", "covariate_names"):
            entries = getattr(self, name)
            if entries is not None and len(entries) != count:
                raise ValueError(f"{name} must have num_past_covariates ({count}) entries, but has {len(entries)}.")
        if (self.covariate_loc is None) != (self.covariate_scale is None):
            raise ValueError("Give both covariate_loc and covariate_scale, or neither.")
        if not all(scale > 0 for scale in self.covariate_scale or ()):
            raise ValueError(f"covariate_scale must be positive, got {self.covariate_scale}.")

    def validate_estimator(self) -> None:
        for name in ("num_input_channels", "num_modes", "num_passes", "time_step"):
            if not 0 < getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be positive, got {getattr(self, name)}.")
        if not self.inverse_penalty >= 0:
            raise ValueError(f"inverse_penalty must not be negative, got {self.inverse_penalty}.")
        for name in ("channel_loc", "channel_scale", "min_reading_noise"):
            entries = getattr(self, name)
            if entries is not None and len(entries) != self.num_input_channels:
                raise ValueError(
                    f"{name} must have num_input_channels ({self.num_input_channels}) entries, but has {len(entries)}."
                )
        if not all(scale > 0 for scale in self.channel_scale or ()):
            raise ValueError(f"channel_scale must be positive, got {self.channel_scale}.")
        if not all(0 <= noise < math.inf for noise in self.min_reading_noise or ()):
            raise ValueError(f"min_reading_noise must be finite and not negative, got {self.min_reading_noise}.")
