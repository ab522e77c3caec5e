"""The AFA backbone: readings in, one hidden state for each window out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from transformers.utils import ModelOutput, can_return_tuple
from transformers.utils.output_capturing import capture_outputs

from .attention.cache import AFACache
from .attention.layer import AFAAttention
from .configuration_afa import AFAConfig
from .forecaster.candidates import TOKEN_FEATURES
from .forecaster.inputs import Inputs, gather_inputs
from .forecaster.timeline import SLOTS
from .forecaster.tokens import TOKEN_WIDTH, Tokens, rows_to_channels, tokenize
from .layers import AFALayer, FeedForward, ZeroLinear, head_clocks
from .modeling_base import AFAPreTrainedModel
from .precision import for_network, full_precision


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


class AFAModel(AFAPreTrainedModel):
    """The network without a head."""

    _can_record_outputs = {"hidden_states": AFALayer, "attentions": AFAAttention}  # noqa: RUF012

    def __init__(self, config: AFAConfig) -> None:
        super().__init__(config)
        self.embedding = nn.Linear(TOKEN_WIDTH, config.hidden_size)
        self.embedding_mlp = FeedForward(TOKEN_WIDTH, config.hidden_size, config.hidden_size)
        self.covariate_embedding = None
        if config.num_past_covariates:
            width = 2 * config.num_past_covariates * SLOTS
            self.covariate_embedding = FeedForward(width, config.hidden_size, config.hidden_size, last=ZeroLinear)
        self.candidate_embedding = None
        if config.whole_history:
            self.candidate_embedding = FeedForward(
                TOKEN_FEATURES, config.hidden_size, config.hidden_size, last=ZeroLinear
            )
        self.channel_embedding = None
        if config.sparse_channels:
            self.channel_embedding = nn.Linear(config.num_input_channels, config.hidden_size, bias=False)
        self.layers = nn.ModuleList(AFALayer(config, index) for index in range(config.num_hidden_layers))
        self.norm = nn.LayerNorm(config.hidden_size)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.embedding

    def tokenize(self, inputs: Inputs) -> Tokens:
        with full_precision(inputs.values.device):
            tokens = tokenize(inputs, self.config, torch.promote_types(self.dtype, torch.float32))
        return for_network(tokens, self.device, leave=("readings", "positions", "timeline", "scaler"))

    def embed(self, features: Tensor, covariates: Tensor, candidate_features: Tensor | None = None) -> Tensor:
        dtype = self.norm.weight.dtype
        # The residual stream keeps the weights' precision under autocast.
        embeds = (self.embedding(features.to(dtype)) + self.embedding_mlp(features.to(dtype))).to(dtype)
        if self.channel_embedding is not None:
            # A row's channel as a one-hot vector, scaled so that it starts as loud as the readings.
            count = self.config.num_input_channels
            identities = self.channel_embedding(count**0.5 * torch.eye(count, dtype=dtype, device=embeds.device))
            embeds = (embeds.unflatten(0, (-1, count)) + identities[:, None].to(dtype)).flatten(0, 1)
        if self.candidate_embedding is not None and candidate_features is not None:
            embeds = embeds + self.candidate_embedding(candidate_features.to(dtype))
        return embeds if self.covariate_embedding is None else embeds + self.covariate_embedding(covariates.to(dtype))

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
        for layer in self.layers:
            hidden_states = layer(hidden_states, times, key_mask, num_channels, output_attentions, cache=cache)
        return AFAModelOutput(last_hidden_state=self.norm(hidden_states), cache=cache)

    def encode(self, tokens: Tokens, **kwargs: Any) -> AFAModelOutput:
        times = head_clocks(tokens.windows.index, tokens.timeline.windows_per_season, self.config.num_attention_heads)
        candidate_features = None if tokens.candidates is None else tokens.candidates.token_features
        embeds = self.embed(tokens.features, tokens.covariates, candidate_features)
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
