"""The AFA backbone: readings in, one hidden state for each window out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers.modeling_layers import GradientCheckpointingLayer
from transformers.utils import ModelOutput, can_return_tuple
from transformers.utils.output_capturing import capture_outputs

from .attention.cache import AFACache
from .attention.layer import AFAAttention
from .configuration_afa import AFAConfig
from .forecaster.inputs import gather_inputs
from .forecaster.network import Backbone
from .forecaster.tokens import Tokens, rows_to_channels
from .layers import Block
from .modeling_base import AFAPreTrainedModel


@dataclass
class AFAModelOutput(ModelOutput):
    """B batch, C channels, N tokens. Each channel is a row of its own, in the order `b * C + c`.

    Attributes:
        last_hidden_state: (B * C, N, hidden) the windows that hold readings or are queried, in order of time.
        token_mask: (B * C, N) false for the padding after a row's last token.
        loc, scale: (B, 1, C) the scaling of each channel.
        cache: the tokens read so far, if asked for.
        hidden_states: (B * C, N, hidden) for the embedding and each layer.
        attentions: (B * C, heads, N, N) for each layer.
    """

    last_hidden_state: Tensor | None = None
    token_mask: Tensor | None = None
    loc: Tensor | None = None
    scale: Tensor | None = None
    cache: AFACache | None = None
    hidden_states: tuple[Tensor, ...] | None = None
    attentions: tuple[Tensor, ...] | None = None


class AFALayer(GradientCheckpointingLayer, Block):
    """A block whose activations Transformers can recompute in the backward pass."""


class AFAModel(AFAPreTrainedModel, Backbone):
    """The network without a head."""

    _can_record_outputs = {"hidden_states": AFALayer, "attentions": AFAAttention}  # noqa: RUF012

    def __init__(self, config: AFAConfig) -> None:
        super().__init__(config)
        self.add_modules(config, AFALayer)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.embedding

    @capture_outputs
    def run_layers(
        self,
        hidden_states: Tensor,
        times: Tensor | None,
        key_mask: Tensor,
        num_channels: int = 1,
        cache: AFACache | None = None,
        **kwargs: Any,
    ) -> AFAModelOutput:
        output_attentions = bool(kwargs.get("output_attentions", self.config.output_attentions))
        hidden_states = self.apply_layers(hidden_states, times, key_mask, num_channels, output_attentions, cache)
        return AFAModelOutput(last_hidden_state=hidden_states, cache=cache)

    def encode(self, tokens: Tokens, **kwargs: Any) -> AFAModelOutput:
        embeds, times = self.embed_tokens(tokens)
        return AFAModelOutput(
            **self.run_layers(embeds, times, tokens.key_mask, tokens.num_channels, **kwargs, return_dict=True),
            token_mask=~tokens.windows.is_padding,
            loc=rows_to_channels(tokens.scaler.loc, tokens.num_channels),
            scale=rows_to_channels(tokens.scaler.scale, tokens.num_channels),
        )

    @can_return_tuple
    def forward(
        self,
        past_values: Tensor | None = None,
        past_observed_mask: Tensor | None = None,
        past_times: Tensor | None = None,
        future_times: Tensor | None = None,
        season_length: Tensor | float | None = None,
        prediction_length: int | None = None,
        past_covariates: Tensor | None = None,
        *,
        cycle_lengths: Tensor | Sequence[float] | None = None,
        inputs_embeds: Tensor | None = None,
        times: Tensor | None = None,
        key_mask: Tensor | None = None,
        cache: AFACache | None = None,
        use_cache: bool = False,
        **kwargs: Any,
    ) -> AFAModelOutput:
        """Takes either readings, as `AFAForTimeSeriesPrediction` does, or tokens of your own.

        Args:
            inputs_embeds: (B, N, hidden) tokens, with their `times` and `key_mask` as in `AFAAttention`.
            cache: the output's `cache` from the call on the earlier tokens. It is extended in place.
            use_cache: start a cache. Readings cannot use one, since each new reading rescales and recuts the rest.
        """
        if inputs_embeds is not None and past_values is None:
            if key_mask is None:
                key_mask = torch.ones_like(inputs_embeds[..., 0], dtype=torch.bool)
            cache = AFACache() if use_cache and cache is None else cache
            return self.run_layers(inputs_embeds, times, key_mask, cache=cache, **kwargs, return_dict=True)
        if past_values is None or use_cache or any(x is not None for x in (inputs_embeds, times, key_mask, cache)):
            raise ValueError(
                "Pass either past_values, or inputs_embeds. Only the latter takes times, key_mask or a cache."
            )
        inputs = gather_inputs(
            self.config,
            past_values,
            past_observed_mask,
            past_times,
            future_times,
            season_length,
            prediction_length,
            past_covariates,
            cycle_lengths=cycle_lengths,
        )
        return self.encode(self.tokenize(inputs), **kwargs)
