"""The configuration shared by all AFA models."""

from typing import Any

from huggingface_hub.dataclasses import strict
from transformers import PreTrainedConfig

from .settings import FORMAT_VERSION, AFASettings, check_format


@strict
class AFAConfig(AFASettings, PreTrainedConfig):
    """The settings of every model in the family.

    Args:
        hidden_size, intermediate_size, num_hidden_layers, num_attention_heads: the size of the network.
        attention_type: "isotropic", "radial_tangential", "radial_tangential_norm", "tensor", "separable", "kalman",
            or the "rotary" control.
        weighting: how a key that does not fit is discounted, "robust" or "gaussian".
        value_dynamics, summed_precision, continuous_measurement: variants of the attention; see `AFAAttention`.
        dropout: dropout on each block's residual branches.
        prediction_length: the horizon when a call names none. Any other can be asked for.
        context_length: how many of the latest readings training and the pipeline pass. The model takes any number.
        max_windows: the model reads only this many of the latest windows that hold a reading.
        whole_history: also read profiles of up to three cycles from all the readings given, however old. Training
            and the pipeline then pass the whole history, and only the latest `context_length` readings become tokens.
        refiner_size: the width of a second network, which corrects the forecast at each time from the latest single
            readings, earlier stretches that began alike, and a regression. 0 for none. It needs `whole_history`.
        season_length: the season when a call names none, in the unit of the times.
        quantile_levels: increasing levels between 0 and 1 that include 0.5.
        channel_mixing: let the channels of a series inform each other.
        sparse_channels: the channels are always the same `num_input_channels` variables, each with few readings. The
            model learns which is which, scales them by `channel_loc` and `channel_scale`, and steps by `time_step`.
        num_past_covariates: columns of `past_covariates`.
        num_future_covariates: columns of `future_covariates`, whose history is the first columns of `past_covariates`.
        covariate_loc, covariate_scale: a fixed scaling for each covariate. Without it each context scales its own.
        covariate_names, target_names, time_unit: what the model was trained on, for the pipeline.
        trained_until: hashes of a few training readings, each with the time up to which its series was trained on.
            Backtests use them to start later.
        format_version: the layout of the checkpoint.

    Only for `AFAForStateEstimation`, which besides these reads `attention_type` and `weighting`:
        num_input_channels: the channels that observe one state together.
        num_modes: the complex modes of that state. Each is a damped rotation, or at frequency 0 a level.
        num_passes: reweighting passes of the attention, with tied weights.
        inverse_penalty: the weight of |W_o W_v - I|^2 in the loss, which keeps each token close to its reading.
        prediction_gate: let a learned gate mix the latest estimate into its prediction.
        channel_loc, channel_scale: the fixed scaling of each channel; by default 0 and 1.
        time_step: the typical time between readings, in which the learned rates are counted.
        adaptive_noise: estimate the reading noise and the process noise anew as the readings arrive.
        min_reading_noise: for each channel, the deviation below which adapted noise may not fall; by default 0.
    """

    model_type = "afa"
    keys_to_ignore_at_inference = ["loc", "scale", "hidden_states", "attentions", "loss_sums", "num_targets"]  # noqa: RUF012

    def __post_init__(self, **kwargs: Any) -> None:
        # JSON has no tuples, and a config should equal its saved copy.
        self.quantile_levels = list(self.quantile_levels)
        if self.adaptive_noise:
            self.format_version = max(self.format_version, 3)
        if self.refiner_size:
            self.format_version = max(self.format_version, 4)
        super().__post_init__(**kwargs)
        # `AutoModel` looks through these to choose between the backbone and the estimator.
        self.architectures = self.architectures or []

    @classmethod
    def from_dict(cls, config_dict: dict[str, Any], **kwargs: Any) -> Any:
        # A newer format may fail any other check first, with a message that misleads.
        check_format(config_dict.get("format_version", FORMAT_VERSION))
        # This key would let a checkpoint name a pickle as its weights.
        config_dict.pop("transformers_weights", None)
        if "adaptive_noise" in kwargs:  # Transformers would set it too late to decide the format
            config_dict = config_dict | {"adaptive_noise": kwargs.pop("adaptive_noise")}
        return super().from_dict(config_dict, **kwargs)
